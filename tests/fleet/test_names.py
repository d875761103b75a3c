"""A morning's other spellings of a site's name."""

import shutil

import pandas as pd
import pytest

import weakl
from tests.fleet.fleets import JOB, long, run, site
from weakl.reading.fleet.names import SiteNames

pytestmark = pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")

KNOWN = ["007", "12", "1200", "Mill Lane", "feeder 1 12", "541448820000123457", "bay 1.05", "East", "east"]


@pytest.mark.parametrize(
    "name, expected",
    {
        "7": "007",
        "12.0": "12",
        "1,200": "1200",
        "1.2E+03": "1200",
        "MILL LANE": "Mill Lane",
        "Mill\xa0 Lane": "Mill Lane",
        "mill_lane": "Mill Lane",
        "MillLane": "Mill Lane",
        "Feeder 01 012": "feeder 1 12",
        "0541448820000123457": "541448820000123457",
    }.items(),
)
def test_another_spelling_is_the_known_site(name, expected):
    assert SiteNames(KNOWN, are_files=False).site_of(name) == expected


@pytest.mark.parametrize(
    "name", ["70", "120", "1.2", "feeder 11 2", "541448820000123456", "bay 1.5", "east", "EAST", "12_20230411"]
)
def test_other_sites_and_names_that_could_be_several_stay_apart(name):
    assert SiteNames(KNOWN, are_files=False).site_of(name) == name


@pytest.mark.parametrize(
    "name, expected",
    {
        "east_20230411": "east",
        "2023-04-11 East": "east",
        "east-11.04.2023": "east",
        "east_20230411T0630": "east",
        "new_20230411": "new",
        "east_20231341": "east_20231341",
        "20230411": "20230411",
    }.items(),
)
def test_a_date_in_a_files_name_does_not_count(name, expected):
    assert SiteNames(["east", "west"], are_files=True).site_of(name) == expected


def test_numbers_that_look_like_dates_tell_sites_apart():
    names = SiteNames(["m_20110101", "m_20120202"], are_files=True)
    assert names.site_of("m_20130303") == "m_20130303"
    with pytest.warns(weakl.WeaklWarning, match="could be any of m_20110101, m_20120202"):
        names.warn_of_matches()


def days(first, last):
    return long(site("007", 1, first, last), site("Mill Lane", 2, first, last))


def as_long(rows, folder, names):
    return rows.replace({"site": names})


def as_wide(rows, folder, names):
    wide = rows.pivot(index=["time", "temperature"], columns="site", values="load").rename(columns=names)
    return wide.reset_index().rename_axis(columns=None)


def as_files(rows, folder, names):
    folder.mkdir()
    for name, own in rows.groupby("site"):
        own.drop(columns="site").to_csv(folder / f"{names[name] + '_20210521' if names else name}.csv", index=False)
    return str(folder)


@pytest.mark.parametrize(
    "form, keys",
    [(as_long, {"site": "site"}), (as_wide, {"columns": ["*7", "M*"]}), (as_files, {"files": True})],
)
def test_respelt_rows_give_the_totals_of_the_usual_spelling(form, keys, tmp_path):
    usual = run(JOB | {"fleet": keys}, tmp_path / "run", form(days(0, 140), tmp_path / "past", {})).model
    respelt = weakl.load_model(shutil.copytree(tmp_path / "run", tmp_path / "copy"))
    usual.update(form(days(140, 141), tmp_path / "usual", {}))
    with pytest.warns(weakl.WeaklWarning, match="2 name.* were read as another spelling.* as `Mill Lane`"):
        respelt.update(form(days(140, 141), tmp_path / "respelt", {"007": "7", "Mill Lane": "MILL LANE"}))
    coming = form(days(141, 142).assign(load=float("nan")), tmp_path / "coming", {})
    assert respelt.sites == ["007", "Mill Lane"]
    pd.testing.assert_frame_equal(respelt.forecast_totals(coming), usual.forecast_totals(coming))
    assert set(respelt.forecast(coming, sites="mill lane")["site"]) == {"Mill Lane"}


def test_two_columns_for_one_site_are_refused(tmp_path):
    fleet = run(JOB | {"fleet": {"columns": ["*7", "M*"]}}, tmp_path, as_wide(days(0, 140), None, {})).model
    with pytest.raises(weakl.InputError, match="`007` and `7` are both the site `007`"):
        fleet.update(as_wide(days(140, 141), None, {}).assign(**{"7": 1.0}))


def test_a_respelt_column_need_not_match_the_pattern(tmp_path):
    fleet = run(JOB | {"fleet": {"columns": ["*7", "M*"]}}, tmp_path, as_wide(days(0, 140), None, {})).model
    rows = as_wide(days(140, 141), None, {})
    assert fleet.update(rows.rename(columns=str.lower))["changed"].tolist() == [2, 2]
