"""A held calendar answers as the package did when it was made."""

import json

import numpy as np
import pandas as pd
import pytest

from tests.other_holidays import other_release
from weakl import Bridge, Feast, Holiday, HolidayName, InputError, Weekday, add_features
from weakl.data import clock
from weakl.data.features import installed_calendar
from weakl.data.features.feature import Series
from weakl.data.holiday_calendar import INSTALLED, HolidayCalendar
from weakl.data.layout import Layout
from weakl.errors import held_warnings

LAYOUT = Layout("load", step="1d", country="US")


def stored(*features, first="2021-01-01", last="2022-06-30"):
    ticks = clock.ticks(pd.DatetimeIndex([first, last]).as_unit("us")).tolist()
    return json.loads(json.dumps(installed_calendar(dict(enumerate(features)), LAYOUT, *ticks).to_stored()))


def values(feature, calendar, first, last):
    with held_warnings() as warned:
        series = Series(pd.date_range(first, last, unit="us"), LAYOUT, frozenset(), calendar=calendar)
        return feature.values(series).tolist(), warned


@pytest.mark.parametrize(
    "feature",
    [
        Holiday(),
        Holiday("AU"),
        Holiday("ECB"),
        Holiday("DE", share=True, offset=-366),
        Holiday("CN", share=True),
        HolidayName("DE", "BY", offset=1),
        Bridge("IL"),
        Bridge(),
        Feast("thanksgiving", before=4, after=7),
        Feast("thanksgiving", country="CA"),
    ],
    ids=repr,
)
def test_a_feature_keeps_its_values_and_warnings_under_another_release(feature):
    span = "2021-01-01", "2037-06-30"
    held, expected = stored(feature), values(feature, INSTALLED, *span)
    with other_release():
        assert values(feature, HolidayCalendar.from_stored(held), *span) == expected
        assert values(feature, INSTALLED, *span) != expected


def test_a_feast_without_a_country_is_held():
    feature, series = Feast("thanksgiving"), pd.date_range("2021-11-01", "2021-11-30", unit="us")
    layout = Layout("load", step="1d")
    held = installed_calendar({"feast": feature}, layout, *clock.ticks(series[[0, -1]]).tolist()).to_stored()
    with other_release():
        found = feature.values(Series(series, layout, frozenset(), calendar=HolidayCalendar.from_stored(held)))
    assert series[found > 0].day.tolist() == [25]


@pytest.mark.parametrize("feature", [HolidayName(), Holiday("DE", share=True), Feast("thanksgiving")], ids=repr)
def test_the_installed_package_answers_for_other_years(feature):
    calendar = HolidayCalendar.from_stored(stored(feature))
    inside, _ = values(feature, INSTALLED, "2019-01-01", "2037-12-31")
    with other_release():
        before, after = (values(feature, INSTALLED, f"{year}", f"{year}-12-31")[0] for year in (2018, 2038))
        assert values(feature, calendar, "2018-01-01", "2038-12-31")[0] == before + inside + after


def test_only_what_the_features_read_is_stored():
    assert stored(Weekday(), Feast("easter")) == []
    found = {
        tuple(entry["place"]): (list(entry["tables"]), entry["missed"], entry["weekend"])
        for entry in stored(Holiday(share=True), Feast("thanksgiving"), Bridge("IL"), Holiday("DE-BY"))
    }
    assert found == {
        ("US", None): (["shares", "thanksgiving"], None, [5, 6]),
        ("IL", None): (["numbers", "week"], None, [4, 5]),
        ("DE", "BY"): (["numbers"], [], [5, 6]),
    }


@pytest.mark.filterwarnings("error")
def test_years_ahead_that_the_package_does_not_know_are_left_to_a_later_release():
    for entry in stored(HolidayName("IN"), Feast("diwali", country="FJ"), last="2026-06-30"):
        assert [table["last_year"] for table in entry["tables"].values()] == [2035]
    (entry,) = stored(HolidayName("JP"), first="2095-06-01", last="2096-06-01")
    assert entry["ends"] == entry["tables"]["numbers"]["last_year"] < 2111
    # The years of its rows are held as they were fitted, even without holidays.
    (entry,) = stored(HolidayName("JP"), first="2095-06-01", last="2105-06-01")
    assert entry["tables"]["numbers"]["last_year"] == 2105


def test_an_unknown_place_names_its_feature():
    with pytest.raises(InputError, match=r"features\.1: unknown `region` 'XX' of DE"):
        stored(Holiday(), Bridge("DE", "XX"))


def test_add_features_asks_the_installed_package():
    rows = pd.DataFrame({"time": pd.date_range("2024-03-09", periods=2)})
    with other_release():
        np.testing.assert_array_equal(add_features(rows, {"x": Holiday("FR")})["x"], [0, 1])
