import shutil

import pytest
from playwright.sync_api import sync_playwright

import weakl
from tests.conftest import unavailable
from tests.models.test_hierarchical import wide
from tests.runs.test_other_jobs import HIERARCHY
from tests.support import cli, run, small_data, small_job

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


def opened(browser, folder, width=1280):
    """The page with every chart drawn, and what went wrong or left the file."""
    page, faults, address = (
        browser.new_page(viewport={"width": width, "height": 900}),
        [],
        (folder / "report.html").as_uri(),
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
