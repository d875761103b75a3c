"""The door: what is taken, what is held, and how held rows get in. Of one series and of a fleet."""

import json

import pandas as pd
import pytest

import weakl
from tests.chain.kit import joining, vintages
from tests.fleet.fleets import run, site
from tests.fleet.service import ALONE, END, FLEET, Service, assert_same, days
from weakl.errors import InputError
from weakl.model.new_names import near_names, refuse_row_numbers
from weakl.reading.fleet.names import SiteNames

pytestmark = pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")
slow = pytest.mark.slow

DAY = pd.Timedelta(days=1)
TODAY = pd.Timestamp("2021-01-01") + END * DAY


def moved(rows, count):
    return rows.assign(time=rows["time"] + count * DAY)


def held(service):
    """The reason and the count of what still waits."""
    return [(own["reason"], own["rows"]) for own in json.loads(service.command("history", "--json"))["held"]]


def issued(service):
    (moment,) = set(service.model.forecast(max_age="9999d")["issued"])
    return moment


def count_of(service, rows):
    return len(service.own(rows))


@slow
@pytest.mark.parametrize(("ahead", "reason"), [(3, "in the future"), (-999, "stray stamps")])
def test_actuals_from_the_future_are_held_and_zeros_there_are_no_readings(used, ahead, reason, monkeypatch):
    monkeypatch.setattr("weakl.data.quality.stamps.now", lambda: TODAY.value // 1000)
    rows = moved(days(END, END + 2), ahead)
    with pytest.warns(weakl.WeaklWarning, match="so they are held"):
        assert used.update(rows) == 1
    used.update(days(END + 1, END + 2).assign(load=0.0))
    assert issued(used) == TODAY and held(used) == [(reason, count_of(used, rows))]


@slow
def test_a_misdated_day_is_held_once_with_status_3_and_trust_lets_it_in(used, fresh, tmp_path):
    rows = moved(days(END, END + 1), 30)
    used.own(rows).to_csv(file := tmp_path / "day.csv", index=False)
    first, again = (json.loads(used.command("update", "--data", file, "--json", status=3)) for _ in range(2))
    assert (first["number"], again["number"], first["held"]) == (1, None, count_of(used, rows))
    assert used.model.history()["held"].tolist() == [count_of(used, rows)]
    assert_same(used, fresh)
    used.command("update", "--trust")
    assert issued(used) == TODAY + 31 * DAY and not held(used)
    with pytest.raises(InputError, match="which 2 has let in"):
        used.undo(1)
    used.undo()
    assert issued(used) == TODAY and held(used) == [("a leap in time", count_of(used, rows))]
    used.undo(1)
    assert not held(used)
    with pytest.raises(InputError, match="no rows are held"):
        used.model.update(trust=True)


@slow
def test_a_real_gap_is_borne_out_by_the_next_rows(used, fresh, tmp_path):
    expected = fresh.copy(tmp_path / "expected")
    used.update(days(END + 12, END + 13))
    used.update(days(END + 13, END + 14))
    expected.update(days(END + 12, END + 14), trust=True)
    assert not held(used)
    assert_same(used, expected, totals=False)


@slow
def test_one_site_that_leaps_ahead_of_its_fleet_is_not_borne_out_by_going_on(fleet):
    for day in (END, END + 1):
        fleet.update(pd.concat([moved(days(day, day + 1, ["north"]), 20), days(day, day + 1, ["south"])]))
    assert issued(fleet) == TODAY + 2 * DAY and held(fleet) == [("a leap in time", 2)] * 2


@slow
def test_another_meters_history_is_held_but_revisions_and_corrections_are_taken(used, fresh, tmp_path):
    other = days(END - 20, END + 1).eval("load = load / 2")
    used.update(other)
    assert held(used) == [("another history", count_of(used, other))]
    assert_same(used, fresh)
    used.model.save(tmp_path / "copy")
    copy = Service(tmp_path / "copy")
    copy.update(days(END - 1, END).eval("load = 1.01 * load"))
    with pytest.raises(InputError, match=r"update 2 holds no rows.* of 1, add --held"):
        copy.model.update(trust=True)
    copy.change(lambda model: model.update(trust=True, held=1))
    assert issued(copy) == TODAY + DAY
    copy.update(days(END - 20, END + 1))  # The right values fit the weeks before them.
    copy.update(days(END - 9, END).eval("load = 1.25 * load"))  # A cold spell that the estimates had missed.
    with pytest.warns(weakl.WeaklWarning, match="replace 4 old readings, from 2021-03-02"):
        copy.update(days(60, 62).eval("load = 1.02 * load"))
    assert not held(copy)


@slow
def test_a_slip_of_unit_gives_status_3_until_it_is_converted(used, fresh, tmp_path):
    for first, last, status in ((END, END + 1, 3), (END + 1, END + 20, 0)):
        used.own(days(first, last).eval("load = 1000 * load")).to_csv(file := tmp_path / "day.csv", index=False)
        used.command("update", "--data", file, status=status)
    used.retune()
    coming = used.own(days(END + 20, END + 22))
    found = used.model.forecast(coming.drop(columns="load"))
    assert found["forecast"].sum() == pytest.approx(coming["load"].sum(), rel=0.05)


@slow
def test_a_near_name_is_held_and_a_new_site_is_not(fleet):
    rows = days(END, END + 1, ["north", "south", "harbour"])
    rows.loc[rows.index[rows["site"] == "north"][0], "site"] = "nroth"
    with pytest.warns(weakl.WeaklWarning, match="nroth: 1 row.*probably those of `north`"):
        fleet.update(rows)
    assert fleet.model.sites == ["harbour", "north", "south"] and held(fleet) == [("a near name", 1)]
    fleet.command("update", "--trust")
    assert "nroth" in fleet.model.sites and not held(fleet)


@slow
def test_a_new_site_in_another_unit_or_that_adds_up_the_others_is_held(fleet):
    rows = days(END, END + 1)
    whole = rows.groupby("time", as_index=False).agg({"load": "sum", "temperature": "first"}).assign(site="Total")
    fleet.update(pd.concat([rows, whole, site("quay", 1000, END, END + 1), site("works", 5, END, END + 1)]))
    assert sorted(held(fleet)) == [("a sum of sites", 2), ("far too large", 2)] and "works" in fleet.model.sites


@slow
def test_a_gap_that_other_blocks_bridge_is_no_leap(fleet):
    fleet.update(days(END, END + 1).eval("temperature = temperature + (site == 'north')"))
    fleet.update(pd.concat([days(END + 1, END + 20, ["south"]), days(END + 18, END + 20, ["north"])]))
    assert len(fleet.model._index.blocks) == 2 and not held(fleet)


@slow
def test_a_new_site_with_a_near_name_is_started_with_all_its_rows_once_both_report(fleet):
    fleet.update(days(END, END + 1, ["south", "north 2nd"]).replace("north 2nd", "north mill"))
    fleet.update(days(END + 1, END + 2, ["north", "south", "north mill"]))
    assert len(fleet.model.site("north mill")._model.rows) == 4 and not held(fleet)


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ({"mill": 23, "quay": 24, "f07": 24, "mlil": 1}, {"mlil": "mill"}),
        ({"quay": 24, "f07": 24, "old mill": 24}, {"old mill": "mill"}),
        ({"mill": 24, "quay": 24, "f07": 20, "f70": 4}, {"f70": "f07"}),
        ({"mill": 24, "quay": 24, "f07": 24, "old mill": 24}, {}),
        ({"mill": 24, "quay": 24, "f08": 24}, {}),
        ({"quay": 24, "f07": 24, "school": 24}, {}),
        ({"old mill": 24}, {}),
    ],
)
def test_a_name_is_near_only_if_a_site_lacks_its_rows(rows, expected):
    known = {"mill", "quay", "f07"}
    assert near_names(rows, sorted(rows.keys() - known), known) == expected


def test_row_numbers_are_refused_and_a_new_district_is_not():
    numbers = dict.fromkeys(map(str, range(8)), 1)
    with pytest.raises(InputError, match="look like row numbers"):
        refuse_row_numbers(numbers, list(numbers), "site", is_daily=True)
    meters = [str(7000 + number) for number in range(200)]
    with pytest.raises(InputError, match="200 sites"):
        refuse_row_numbers(dict.fromkeys(meters, 1), meters, "site", is_daily=False)
    refuse_row_numbers(dict.fromkeys(meters, 1), meters, "site", is_daily=True)
    refuse_row_numbers(dict.fromkeys(meters, 24), meters, "site", is_daily=False)


@pytest.mark.parametrize(
    ("name", "saved", "read"),
    [("Łódź", "cp1250", "cp1252"), ("Орёл", "cp1251", "mac_roman"), ("Évry", "utf-8", "cp1252")],
)
def test_a_name_in_another_code_page_is_its_sites(name, saved, read):
    names = SiteNames([name, "Brno", "Plzeň"], False)
    assert names.site_of(name.encode(saved).decode(read)) == name and names.site_of("Zürich") == "Zürich"
    with pytest.warns(weakl.WeaklWarning, match="`encoding`"):
        names.warn_of_matches()


@slow
def test_a_model_in_live_service_issues_for_now_or_fails(fresh, monkeypatch, tmp_path, recwarn):
    def hours_later(hours):
        moment = (TODAY + pd.Timedelta(hours=hours)).to_pydatetime().timestamp()
        monkeypatch.setattr("weakl.data.quality.stamps.now", lambda: int(moment) * 10**6)

    def issue(data=None, **options):
        return set(fresh.model.forecast(data, archive=False, **options)["issued"])

    for hours, options in ((7, {"max_age": "8h"}), (7, {}), (31, {"at": TODAY}), (31, {"max_age": "2d"}), (9000, {})):
        hours_later(hours)
        assert issue(**options) == {TODAY}
    assert not [own for own in recwarn if " old" in str(own.message)]
    hours_later(5 * 24 + 7)
    assert issue() == {TODAY + 5 * DAY}
    fresh.command("forecast", "--out", tmp_path / "week.csv", "--no-archive", status=3)
    assert pd.read_csv(tmp_path / "week.csv")["quality"].str.contains("old actuals").all()
    with pytest.raises(InputError, match="more than 30h ago"):
        issue(max_age="30h")
    with pytest.raises(InputError, match="its data has no row for these days"):
        issue(fresh.own(days(END, END + 2).drop(columns="load")))


@slow
def test_rows_that_an_issue_does_not_reach_are_named(fresh):
    with pytest.warns(weakl.WeaklWarning, match="6 rows, from 2021-05-13 00:00:00 on, lie beyond this issue"):
        fresh.model.forecast(fresh.own(days(END, END + 5).drop(columns="load")), archive=False)


@pytest.fixture(scope="module", params=["series", "fleet"])
def with_vintages(request, tmp_path_factory):
    folder, rows, is_fleet = tmp_path_factory.mktemp("vintages"), days(0, END), request.param == "fleet"
    job = joining(FLEET if is_fleet else ALONE, vintages(site("north", last=END), "2021-04-01"), folder)
    run(job, folder / "run", rows if is_fleet else rows[rows["site"] == "north"].drop(columns="site"))
    return Service(folder / "run")


SPOILT = {
    "far outside all that was observed": lambda table: table.eval("temperature = temperature + 273.15"),
    "has no value of temperature": lambda table: table.rename(columns={"temperature": "t2m"}),
    "ahead of their time": lambda table: table.assign(
        **{name: table[name] + pd.Timedelta(days=365) for name in ("time", "issued")}
    ),
}


@pytest.mark.parametrize("message", SPOILT)
@slow
def test_a_useless_weather_file_is_named_and_changes_no_forecast(with_vintages, message, tmp_path):
    used, expected = with_vintages.copy(tmp_path / "used"), with_vintages.copy(tmp_path / "expected")
    issued = vintages(site("north", last=END + 4), TODAY + pd.Timedelta(days=1))[:6]
    SPOILT[message](issued).to_parquet(tmp_path / "weather.parquet")
    with pytest.warns(weakl.WeaklWarning, match=message):
        used.update(days(END, END + 1), join=tmp_path / "weather.parquet")
    expected.update(days(END, END + 1))
    pd.testing.assert_frame_equal(used.model.forecast(), expected.model.forecast())


@slow
def test_an_undo_takes_a_vintage_out(with_vintages, tmp_path):
    used = with_vintages.copy(tmp_path / "used")
    vintages(site("north", last=END + 4), TODAY)[:6].to_parquet(tmp_path / "weather.parquet")
    used.change(lambda model: model.update(join=tmp_path / "weather.parquet"))
    assert not used.model.forecast().equals(with_vintages.model.forecast())
    used.undo()
    pd.testing.assert_frame_equal(used.model.forecast(), with_vintages.model.forecast(), rtol=1e-8)


@slow
def test_a_weather_file_in_another_unit_moves_no_issue(with_vintages, tmp_path):
    used = with_vintages.copy(tmp_path / "used")
    late = vintages(site("north", last=END + 6), TODAY + pd.Timedelta(days=2))
    late.eval("temperature = temperature + 273.15").to_csv(tmp_path / "kelvin.csv", index=False)
    with pytest.warns(weakl.WeaklWarning, match="far outside all that was observed"):
        used.change(lambda model: model.update(join=tmp_path / "kelvin.csv"))
    assert issued(used) == issued(with_vintages) and held(used)[0][0] == "wild weather"
