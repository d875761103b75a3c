"""A total counts each load once, and says what it had to do without."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.fleet.fleets import job, long, run, site
from tests.fleet.service import END, FLEET, days
from weakl.chain.counting import counted
from weakl.chain.history import Checkpoint, History
from weakl.chain.tables import ChainTables
from weakl.chain.timeline import Timeline
from weakl.data import clock
from weakl.data.cohort_rows import CohortRows
from weakl.data.fleet.twins import Span, twins
from weakl.data.layout import Layout
from weakl.fitting.plan import fallback_spec

pytestmark = pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")

DAY = clock.TICKS_PER_DAY


def morning(model, truth):
    """The forecasts of some rows, and the whole fleet's."""
    weather = truth.drop(columns="load")
    return model.forecast(weather, archive=False), model.forecast_totals(weather, archive=False)


def assert_total_is_of(totals, truth, quality="ok"):
    assert totals["forecast"].sum() == pytest.approx(truth["load"].sum(), rel=0.1)
    assert set(totals["sites"]) == {truth["site"].nunique()} and set(totals["quality"]) == {quality}


@settings(max_examples=25)
@given(st.lists(st.tuples(st.integers(0, 400), st.integers(1, 250)), max_size=3))
def test_a_site_counts_as_the_plain_rule_says(spells):
    times, load = pd.date_range("2021-01-01", periods=600, freq="6h"), np.full(600, np.nan)
    for first, count in spells:
        load[first : first + count] = 1
    ticks, layout = clock.ticks(times), Layout(time="time", target="load", step="6h")
    spec = fallback_spec(layout, ChainTables(), int(ticks[8]), int(ticks[9]))
    timeline = Timeline(CohortRows.of(pd.DataFrame({"time": times}), load[None]), spec.preparation)
    replay, read = History(checkpoint=Checkpoint(clock.BEGINNING)).on(spec, timeline, 0), ticks[~np.isnan(load)]

    def counts(tick, known):
        recent = read[(read <= known) & (read // DAY > known // DAY - 56)]
        return tick in read or (len(recent) >= 2 and known - recent[-1] <= (2 + 3 * len(set(recent // DAY))) * DAY)

    assert counted(replay)[0].tolist() == list(map(counts, replay.ticks, replay.rows.known_until))


def span(first, last, size=1.0, seed=0, gap=(0, 0)):
    ticks = np.arange(0, 200 * DAY, DAY // 4)
    load = size * (100 + 10 * np.sin(ticks / DAY * 2 * np.pi) + np.random.default_rng(seed).normal(size=len(ticks)))
    is_read = (ticks >= first * DAY) & (ticks < last * DAY) & ~((ticks >= gap[0] * DAY) & (ticks < gap[1] * DAY))
    return Span.of(ticks, ticks, np.where(is_read, load, np.nan), DAY // 4)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        (span(0, 190), span(190, 200, seed=1), {"mill": "f12"}),
        (span(0, 190), span(180, 200), {"mill": "f12"}),
        (span(0, 200), span(195, 200), {"f12": "mill"}),
        (span(0, 200, gap=(190, 194)), span(190, 194, seed=1), {"f12": "mill"}),
        (span(0, 200), span(190, 200, seed=1), {}),
        (span(0, 190), span(190, 200, size=0.5, seed=1), {}),
        (span(0, 170), span(190, 200, seed=1), {}),
        (span(0, 199), span(199, 200, seed=1), {"mill": "f12"}),
        (span(0, 190), span(0, 200, seed=1, gap=(180, 190)), {}),
    ],
    ids=[
        "renamed",
        "overlap",
        "a copy",
        "named back",
        "both live",
        "other size",
        "much later",
        "a day ago",
        "both old",
    ],
)
def test_twins_are_one_load_under_two_names(old, new, expected):
    spans = {"mill": old, "f12": new, "other": span(0, 200, size=7, seed=9)}
    assert twins(spans, 200 * DAY - DAY // 4, 144 * DAY) == expected
    assert not twins(spans, 200 * DAY - DAY // 4, 144 * DAY, listed=spans)


def test_a_near_name_needs_less_and_a_copy_that_a_morning_started_stays_one():
    other = {"other": span(0, 200, size=7, seed=9)}
    for last, first in ((199, 199), (170, 190)):
        spans = other | {"mill": span(0, last), "old mill": span(first, 200, seed=1)}
        assert twins(spans, 200 * DAY - DAY // 4, 144 * DAY) == {"mill": "old mill"}
    assert not twins(other | {"f1": span(0, 199), "f12": span(199, 200, seed=1)}, 200 * DAY - DAY // 4, 144 * DAY)
    copies = dict.fromkeys(["mill", "Mill (2)", "mill2", "quay"], span(0, 200))
    assert twins(copies, 200 * DAY, 144 * DAY) == {"Mill (2)": "mill"}
    spans = other | {"mill": span(0, 200), "copy": span(0, 200)}
    assert [twins(spans, 200 * DAY, 144 * DAY, started=own) for own in ([], ["copy"])] == [{}, {"copy": "mill"}]


@pytest.mark.slow
def test_a_renamed_site_counts_once_and_a_silent_one_leaves(fleet, tmp_path):
    def renamed(rows):
        return rows.replace("north", "f12")

    fleet.update(renamed(days(END, END + 8)))
    truth = renamed(days(END + 8, END + 10))
    forecasts, totals = morning(fleet.model, truth)
    assert_total_is_of(totals, truth, "twins")
    is_left_out = forecasts["quality"].str.contains("not in totals")
    assert set(forecasts["site"][is_left_out]) == {"north"}
    np.testing.assert_allclose(forecasts[~is_left_out].groupby("time")["forecast"].sum(), totals["forecast"])
    fleet.command("forecast", "--out", tmp_path / "week.csv", "--no-archive", status=3)
    fleet.update(days(END + 8, END + 55, ["south"]))
    truth = days(END + 55, END + 57, ["south"])
    assert_total_is_of(morning(fleet.model, truth)[1], truth)


@pytest.mark.slow
def test_a_backtests_total_is_the_sum_of_its_rows_and_counts_each_load_once(tmp_path):
    others = (
        site("late", 30, 100),
        site("old name", 0.2, 0, 130),
        site("new name", 0.2, 130),
        site("a ", 1, 60, 61)[:1].assign(site="typo"),
    )
    done = run(job(fleet={"cohorts": True}), tmp_path, long(site("a"), *others))
    by_time, totals = done.forecasts.groupby("time"), done.totals.set_index("time")
    np.testing.assert_allclose(totals["forecast"], by_time["forecast"].sum())
    names = by_time["site"].agg(set)
    assert all(len(own & {"old name", "new name"}) == 1 and "typo" not in own for own in names[:-20])
    assert names.iloc[-1] == {"a", "late", "new name"} and names.iloc[0] == {"a", "old name"}


@pytest.mark.slow
@pytest.mark.parametrize("is_late", [True, False])
def test_a_unit_that_changes_in_the_train_period_is_that_of_the_other_sites(is_late, tmp_path):
    data, truth = days(0, END), days(END, END + 2)
    data.loc[(data["site"] == "north") & ((data["time"] >= "2021-02-20") == is_late), "load"] *= 1000
    assert_total_is_of(morning(run(FLEET, tmp_path, data).model, truth)[1], truth)


@pytest.mark.slow
def test_a_site_that_fails_gets_a_marked_stand_in(tmp_path):
    data = days(0, END + 2, ["north", "south", "harbour"])
    data.loc[data["site"] == "harbour", "temperature"] += 0.1
    is_past = data["time"] < pd.Timestamp("2021-01-01") + pd.Timedelta(days=END)
    model, truth = run(FLEET, tmp_path, data[is_past]).model, data[~is_past]
    for file in (tmp_path / "model" / "blocks").glob("harbour*/*"):
        file.write_bytes(b"")
    forecasts, totals = morning(model, truth)
    assert_total_is_of(totals, truth, "stand-in")
    own = forecasts[forecasts["site"] == "harbour"].merge(truth)
    assert set(own["quality"]) == {"stand-in"} and own["load"].between(own["q05"], own["q95"]).all()
    np.testing.assert_allclose(own["forecast"], own["load"], rtol=0.15)
