import datetime
import json

import pandas as pd
import pytest

from weakl import Feast, Holiday, HolidayName, InputError, SpecialDays, WeaklWarning, add_features
from weakl.data import public_holidays
from weakl.data.feasts import feasts_kept
from weakl.data.features import KINDS
from weakl.settings import parse_kind


def marked(feature, year=2022, step="D", **settings):
    frame = pd.DataFrame({"time": pd.date_range(f"{year}-01-01", f"{year}-12-31", freq=step), "load": 0.0})
    values = add_features(frame, {"made": feature}, **settings).set_index("time")["made"]
    return {f"{day:%m-%d}": value for day, value in values[values > 0].items()}


def test_a_holiday_keeps_its_number_across_years_and_locales(monkeypatch):
    monkeypatch.setenv("LANGUAGE", "uk")
    public_holidays.names_in.cache_clear()
    first, second = marked(HolidayName("FR"), 2031), marked(HolidayName("FR"), 2032)
    assert first["04-14"] == second["03-29"] == public_holidays.name_number("Easter Monday")
    assert len(set(first.values())) == 11
    american = marked(HolidayName(offset=1), country="US")
    assert american["12-24"] == first["12-25"] != american["12-25"]


def test_regional_holidays_count_by_their_share():
    shares = marked(Holiday("GB", share=True))
    assert (shares["04-15"], shares["04-18"], shares["11-30"]) == (1, 0.75, 0.25)
    assert marked(Holiday("GB", "SCT", share=True)) == marked(Holiday("GB", "SCT"))


def test_long_rows_count_their_holidays():
    assert marked(Holiday("FR", whole_step=True), step="MS")["05-01"] == 3
    assert marked(Holiday("US", whole_step=True), step="7D")["11-19"] == 1
    with pytest.warns(WeaklWarning, match="whole_step"):
        marked(Holiday("US"), step="7D")


@pytest.mark.parametrize(
    ("feast", "country", "day"),
    [
        ("easter", None, "04-17"),
        ("orthodox_easter", "GR", "04-24"),
        ("chinese_new_year", "CN", "02-01"),
        ("chinese_new_year", "VN", "02-01"),
        ("chinese_new_year", None, "02-01"),
        ("mid_autumn", "KR", "09-10"),
        ("eid_al_fitr", "TR", "05-02"),
        ("eid_al_adha", "FR", "07-09"),
        ("diwali", "IN", "10-24"),
        ("passover", None, "04-16"),
        ("thanksgiving", "US", "11-24"),
        ("thanksgiving", "CA", "10-10"),
    ],
)
def test_the_days_around_a_feast_are_numbered(feast, country, day):
    found = marked(Feast(feast, before=2, after=1), country=country)
    assert list(found.values()) == [1, 2, 3, 4] and found[day] == 3


def test_the_feasts_that_a_country_keeps():
    kept = {country: feasts_kept(country) for country in ("FR", "GR", "TR", "US", "JP")}
    assert kept == {
        "FR": ["easter"],
        "GR": ["orthodox_easter"],
        "TR": ["eid_al_fitr", "eid_al_adha"],
        "US": ["thanksgiving"],
        "JP": [],
    }


def test_special_days_are_dates_yearly_days_and_spans():
    feature = SpecialDays([datetime.date(2022, 3, 1), "2021-05-05", "07-04", ["12-31", "01-01"], ["2022-08-01"] * 2])
    assert list(marked(feature)) == ["01-01", "03-01", "07-04", "08-01", "12-31"]
    assert parse_kind(KINDS, json.loads(json.dumps(feature.to_dict()))) == feature
    assert list(marked(SpecialDays(["07-04"], offset=1))) == ["07-03"]
    for days in (["13-01"], [["2022-01-02", "2022-01-01"]], [["01-01", "2022-01-01"]], "07-04"):
        with pytest.raises(InputError, match="`days`"):
            SpecialDays(days)
