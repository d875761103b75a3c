import json
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

import weakl
from tests.conftest import unavailable
from tests.fleet.fleets import job
from tests.fleet.service import END, days
from tests.models.test_hierarchical import wide
from tests.runs.test_other_jobs import HIERARCHY
from tests.support import cli, run, small_data, small_job
from weakl.report.monitor import monitor_page

HOSTILE = '</script><img src=x onerror="window.broken=1"><b>{{7*7}}'
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def browser():
    if not shutil.which("chromium"):
        unavailable("Chromium is not on the PATH.")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder, data = tmp_path_factory.mktemp("report"), small_data()
    data = data.assign(**{HOSTILE: data["temperature"], "kind": [HOSTILE, "plain", "plain"] * 364})
    terms = {
        HOSTILE: {"kind": "fourier", "modes": 2, "penalty": [0.1, 1, "off"]},
        "kind": {"kind": "categorical"},
        "trend": {"kind": "linear", "column": "time", "by": "kind"},
    }
    run(small_job(terms=terms, intervals={}) | {"title": HOSTILE}, folder, data)
    return folder


def opened(browser, folder, width=1280, name="report.html"):
    """The page with every chart drawn, and what went wrong or left the file."""
    page, faults, address = (
        browser.new_page(viewport={"width": width, "height": 900}),
        [],
        (folder / name).as_uri(),
    )
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("pageerror", faults.append)
    page.on("request", lambda request: request.url != address and faults.append(request.url))
    page.goto(address)
    for chart in page.locator("figure").all():
        chart.scroll_into_view_if_needed()
        chart.locator(".main-svg").first.wait_for()
    return page, faults


def drawn(chart):
    return chart.locator(".plot").evaluate("plot => JSON.stringify(plot.data)")


@pytest.mark.parametrize("width", [1280, 390])
@pytest.mark.slow
def test_the_page_works_offline_and_fits_the_screen(browser, finished, width):
    page, faults = opened(browser, finished, width)
    assert page.locator("h2").all_inner_texts() == [
        "How good is it?",
        "What did it learn?",
        "Was the search sound?",
        "What ran?",
    ]
    for chart in page.locator("figure:has(select)").all():
        for control in chart.locator("select").all():
            before = drawn(chart)
            control.select_option(index=control.evaluate("own => (own.selectedIndex + 1) % own.length"))
            assert drawn(chart) != before or control.evaluate("own => own.length") == 1
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert not faults and (finished / "report.html").stat().st_size < 10e6


@pytest.mark.parametrize("width", [1280, 390])
def test_axes_are_ranked_on_one_scale_and_the_top_configurations_need_no_scrolling(browser, finished, width):
    page, found = opened(browser, finished, width)[0], weakl.load_run(finished)
    shares = found.importance("additive")
    (bars,) = json.loads(drawn(page.locator('[data-chart="additive:importance"]')))
    np.testing.assert_allclose(bars["x"], 100 * shares, rtol=0.01)
    profiles = page.locator('figure.small[data-chart^="additive:"]')
    assert profiles.locator("strong").all_inner_texts() == list(shares.index)
    assert (
        len({tuple(plot.evaluate("plot => plot.layout.yaxis.range")) for plot in profiles.locator(".plot").all()}) == 1
    )
    tables = page.locator(".ranks").first.locator(".scroll")
    assert tables.locator("th:not(:first-child)").all_inner_texts() == [str(rank) for rank in range(1, 11)]
    for table in tables.all():
        assert table.locator("td:first-child").all_inner_texts()[1:] == list(shares.index)
        assert table.evaluate("own => own.scrollWidth <= own.clientWidth")


def test_names_and_labels_stay_text(browser, finished):
    page, faults = opened(browser, finished)
    effect = page.locator('[data-chart="effect"]')
    for term, shown in ((HOSTILE, ".xtitle"), ("kind", ".xtick text"), ("trend", ".legendtext")):
        effect.locator("select").first.select_option(term)
        assert HOSTILE in effect.locator(shown).first.text_content()
    assert page.locator("h1").inner_text() == HOSTILE
    assert (page.locator("img, b").count(), page.evaluate("window.broken"), faults) == (0, None, [])


@pytest.mark.slow
def test_a_hierarchy_and_an_unfinished_run(browser, tmp_path):
    run(HIERARCHY, tmp_path, wide(rows=60))
    page, faults = opened(browser, tmp_path)
    assert "weakl_t" in drawn(page.locator('[data-chart="error_by_level"]')) and not faults
    (tmp_path / "summary.json").unlink()
    cli("report", tmp_path)
    page, faults = opened(browser, tmp_path)
    assert "has not finished" in page.inner_text("header") and page.locator("figure").count() > 5 and not faults


def test_a_notebook_gets_the_same_figures(finished):
    found = weakl.load_run(finished)
    figures = found.figures(term="smoothed", slot="06:00", axes=["smoothed.penalty", "temperature.penalty"])
    assert figures["forecast"].data[-1].y == pytest.approx(list(found.forecasts["actual"]), rel=1e-4)
    assert figures["effect"].layout.title.text == "Effects, smoothed, 06:00"
    assert figures["additive:smoothed.penalty"].data[0].y == pytest.approx(
        list(found.scores().groupby("smoothed.penalty")["score"].min() ** 0.5)
    )
    with pytest.raises(weakl.InputError, match="Did you mean `smoothed`"):
        found.figures(term="smooth")


@pytest.fixture(scope="module")
def monitored(tmp_path_factory):
    """A fleet in which one site is at risk, and another has fallen silent."""
    folder, names = tmp_path_factory.mktemp("monitor"), ["north", HOSTILE]
    pd.DataFrame({"site": names, "import_rating": [1, None], "area": HOSTILE}).to_csv(folder / "sites.csv", index=False)
    keys = {"cohorts": True, "sites": str(folder / "sites.csv"), "totals": ["area"]}
    with warnings.catch_warnings(action="ignore", category=weakl.WeaklWarning):
        model = run(job(fleet=keys, data={"ahead": "2d"}, archive={}), folder, days(0, END, names), workers=1).model
        for day in range(END, END + 4):
            model.update(days(day, day + 1, ["north"]))
            sent = model.forecast(days(day + 1, day + 3).drop(columns="load").query("site == 'north'"))
    cli("monitor", folder, status=3)
    return folder, sent


@pytest.mark.slow
@pytest.mark.parametrize("width", [1280, 390])
def test_the_monitors_page_shows_the_coming_days_and_who_needs_a_look(browser, monitored, width):
    folder, sent = monitored
    page, faults = opened(browser, folder, width, "monitor.html")
    assert page.locator("h2").all_inner_texts() == [
        "What is coming?",
        "What needs a look?",
        "How good were the forecasts?",
    ]
    sites, totals = (page.locator(f'[data-chart="{name}"]') for name in ("sites", "totals"))
    assert sites.locator("option").all_inner_texts() == ["north", HOSTILE]
    assert totals.locator("option").all_inner_texts() == ["The whole fleet", f"area: {HOSTILE}"]
    sites.locator("select").select_option(index=1)
    for chart, expected in ((sites, sent[sent["site"] == HOSTILE]), (totals, sent.groupby("time")[["forecast"]].sum())):
        curves = {trace["name"]: trace["y"] for trace in json.loads(drawn(chart))}
        assert curves["forecast"][-4:] == pytest.approx(expected["forecast"].tolist(), rel=1e-4)
        assert None not in curves["90 % interval"][-4:]
    assert "north\t100%\timport" in page.inner_text("#risks")
    assert f"{HOSTILE}\tGone silent" in page.inner_text("#alerts")
    assert page.locator("#site-table tbody tr").count() == 2
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert (page.locator("img, b").count(), page.evaluate("window.broken"), faults) == (0, None, [])


def test_the_monitors_page_stays_small_whatever_the_fleet(monitored):
    with warnings.catch_warnings(action="ignore", category=weakl.WeaklWarning):
        found = weakl.load_model(monitored[0]).monitor().described()
    names = [f"{number:<<400}" for number in range(50_000)]
    found |= {key: [found[key][0] | {"site": name} for name in names] for key in ("by_site", "alerts", "risks")}
    values = np.random.default_rng(0).normal(size=(30_000, 4))
    rows = pd.DataFrame(values, columns=["actual", "forecast", "q05", "q95"])
    rows["time"] = pd.date_range("2021", periods=len(rows), freq="5min")
    fans = [(name, rows) for name in names]
    page = monitor_page("large", found, fans, fans, {"target": "load", "zone": ""}, names)
    assert 6e6 < len(page) < 10e6
