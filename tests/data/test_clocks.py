"""What a file says of its clock, and what its rows show."""

import numpy as np
import pandas as pd
import pytest

import weakl
from tests.data.forms import HOUR, as_text, saved, series, with_daily_shape
from weakl import InputError, WeaklWarning, read_table
from weakl.chain.preparation import Preparation
from weakl.data.cohort_rows import CohortRows
from weakl.data.layout import Layout
from weakl.model.new_rows import new_rows
from weakl.reading import table as tables
from weakl.reading.evidence import shape_moves
from weakl.reading.request import Request
from weakl.reading.source import MainSource
from weakl.reading.statements import side_in_header
from weakl.reading.table import Table

pytestmark = pytest.mark.filterwarnings("error::weakl.WeaklWarning")


def stamped(frame, zone, name="time", shift=0 * HOUR):
    return pd.DataFrame({name: (frame["time"] + shift).dt.tz_convert(zone).dt.tz_localize(None), "load": frame["load"]})


@pytest.mark.parametrize(
    ("header", "clock", "zone"),
    [
        ("MTU (CET/CEST)", "Europe/Paris", "Europe/Helsinki"),
        ("Zeit [MEZ]", "Europe/Berlin", "Europe/Berlin"),
        ("Zeit [MEZ]", "Etc/GMT-1", "Europe/Berlin"),
        ("time_eet", "Europe/Riga", "Europe/Oslo"),
        ("Time (GMT/BST)", "Europe/London", "Europe/London"),
        ("Time UTC+05:30", "Asia/Kolkata", "Europe/Paris"),
        ("Time (UTC+1)", "Europe/Paris", "Europe/Paris"),
        ("Time (EST)", "Etc/GMT+5", "America/Toronto"),
        ("Time (EST)", "America/New_York", "America/Chicago"),
        ("Time (CST)", "Asia/Shanghai", "Asia/Shanghai"),
        ("datetime_beginning_ept", "America/New_York", "America/Chicago"),
        ("Time (Pacific Standard Time)", "Etc/GMT+8", "America/Denver"),
        ("Time (Europe/Athens)", "Europe/Athens", "Europe/Paris"),
        ("Time (+02:00)", "Etc/GMT-2", "Europe/Paris"),
        ("Time (local standard time)", "Etc/GMT-1", "Europe/Paris"),
        ("West time est", "Europe/Paris", "Europe/Paris"),
    ],
)
def test_a_zone_in_the_header_is_obeyed(tmp_path, header, clock, zone):
    frame = series("2022-03-10", 21, zone)
    pd.testing.assert_frame_equal(read_table(saved(tmp_path, stamped(frame, clock, header)), timezone=zone), frame)


@pytest.mark.parametrize(
    ("preamble", "clock"),
    [
        ([["Time zone", "America/Chicago"]], "America/Chicago"),
        ([["# Zeitzone: UTC+2"]], "Etc/GMT-2"),
        ([["Source", "Latitude", "Time Zone"], ["NSRDB", "40.5", "-7"]], "Etc/GMT+7"),
        ([["lat", "utc_offset_seconds", "timezone"], ["52.5", "3600", "Europe/Berlin"]], "Etc/GMT-1"),
        ([["Les heures sont en UTC"]], "UTC"),
        ([["Report time: 2022-08-01 10:00 UTC"], ["Period ending 31 July"], ["Region", "WEST"]], "Europe/Paris"),
    ],
)
def test_a_zone_in_the_preamble_is_obeyed(tmp_path, preamble, clock):
    frame = series("2022-07-01", 3, "Europe/Paris")
    path = saved(tmp_path, as_text(stamped(frame, clock), preamble))
    pd.testing.assert_frame_equal(read_table(path, timezone="Europe/Paris"), frame)


def test_a_column_of_zones_is_obeyed_if_it_names_one_clock(tmp_path):
    frame = series("2022-11-04", 4, "America/Chicago")
    rows = stamped(frame, "America/New_York")
    rows["Time Zone"] = frame["time"].dt.tz_convert("America/New_York").dt.strftime("%Z")
    pd.testing.assert_frame_equal(
        read_table(saved(tmp_path, rows), timezone="America/Chicago", columns=["load"]), frame
    )
    of_two_sites = rows[:2].assign(**{"Time Zone": ["EST", "PST"]})
    assert read_table(saved(tmp_path, of_two_sites))["time"].dt.tz is None


def test_headers_that_mean_an_end():
    ends = "HourEnding|INTERVAL_END|Period ending (EST)|Datum bis|Horodate de fin|Hora final|endTime|valid_to|Eindtijd"
    others = "Time|Weekend date|SETTLEMENTDATE|Start - End|Calendar day|Time (HE/HNE)|Final timestamp|Time to date"
    assert [name for name in ends.split("|") if side_in_header(name) != "end"] == []
    assert [name for name in others.split("|") if side_in_header(name) == "end"] == []


def test_stated_keys_win_and_a_week_ending_is_not_moved(tmp_path):
    frame = series("2022-01-10", 3, "Europe/Paris")
    path = saved(tmp_path, stamped(frame, "Europe/Paris", "Hour Ending (EET)"))
    found = read_table(path, timezone="Europe/Paris", file_timezone="Europe/Paris", stamps="start")
    pd.testing.assert_frame_equal(found, frame)
    weeks = series("2022-01-02", 70, step="7D")
    pd.testing.assert_frame_equal(read_table(saved(tmp_path, weeks.rename(columns={"time": "Week ending"}))), weeks)


def test_a_table_that_was_read_and_saved_is_not_shifted_again(tmp_path):
    frame = series("2022-01-10", 3, "Europe/Paris")
    table = read_table(saved(tmp_path, stamped(frame, "UTC", "End (UTC)", HOUR)), time="End (UTC)")
    table.to_parquet(tmp_path / "tidy.parquet")
    assert list(read_table(tmp_path / "tidy.parquet")["time"]) == list(frame["time"])


def test_one_file_shows_what_cet_means_in_the_others(tmp_path):
    frame = series("2022-10-20", 15, "Europe/Paris")
    for number, part in enumerate((frame[:72], frame[72:])):
        saved(tmp_path, stamped(part, "Etc/GMT-1", "Time (CET)"), f"{number}.csv")
    pd.testing.assert_frame_equal(read_table(tmp_path / "*.csv", timezone="Europe/Paris"), frame)


def test_a_model_reads_new_rows_as_it_was_trained_to(tmp_path):
    frame = series("2022-01-10", 3, "Europe/Paris")
    name = "Hour Ending (EET)"
    path = saved(tmp_path, stamped(frame, "Europe/Athens", name, HOUR))
    source = MainSource(path=str(path), time=name, timezone="Europe/Paris")
    request = Request(["load"], "load")
    trained = tables.read_table(source, request)
    assert list(tables.read_table(source, request, None, trained.detected_format, "1h").frame[name]) == list(
        frame["time"]
    )


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_the_zone_that_a_file_names_can_be_ignored(tmp_path, zone):
    rows = stamped(series("2022-01-10", 3, "Europe/Paris"), "Europe/Paris", "Time (EET)")
    found = read_table(saved(tmp_path, rows), timezone=zone, file_timezone=False)
    assert list(found["time"]) == list(rows["Time (EET)"].dt.tz_localize(zone))


def test_a_model_remembers_a_preamble_that_new_files_lack(tmp_path):
    frame = series("2022-01-10", 3, "Europe/Paris")
    rows = stamped(frame, "UTC", shift=HOUR)
    source = MainSource(
        path=str(saved(tmp_path, as_text(rows, [["Times are UTC, hour ending"]]))), timezone="Europe/Paris"
    )
    detected_format = tables.read_table(source, Request(["load"], "load")).detected_format
    saved(tmp_path, rows[-1:])
    assert list(tables.read_table(source, Request(["load"], "load"), None, detected_format, "1h").frame["time"]) == [
        frame["time"].max()
    ]


def test_rows_that_show_a_clock_that_never_changes_stop_the_reader(tmp_path):
    zone = "Australia/Hobart"
    frame = with_daily_shape(series("2024-03-15", 45, zone, "30min"))
    for number, part in enumerate((frame[:1100], frame[1100:])):  # Neither file shows it alone.
        saved(tmp_path, stamped(part, "Etc/GMT-10"), f"{number}.csv")
    with pytest.raises(InputError, match=f'moves by an hour when the clocks of {zone} change.*"UTC".*"Etc/GMT-10"'):
        read_table(tmp_path / "*.csv", target="load", timezone=zone)
    pd.testing.assert_frame_equal(read_table(tmp_path / "*.csv", timezone=zone, file_timezone="Etc/GMT-10"), frame)
    with pytest.warns(WeaklWarning, match="`?file_timezone"):
        read_table(tmp_path / "*.csv")
    local = stamped(frame, zone).drop_duplicates("time")
    assert len(read_table(saved(tmp_path, local), timezone=zone)) == len(read_table(tmp_path / "load.dat")) == 45 * 48


def test_where_winter_time_is_utc_such_rows_settle_it(tmp_path):
    frame = with_daily_shape(series("2023-10-10", 40, "Europe/Lisbon"))
    pd.testing.assert_frame_equal(read_table(saved(tmp_path, stamped(frame, "UTC")), timezone="Europe/Lisbon"), frame)


def test_weather_without_its_repeated_hour_stops_the_reader(tmp_path):
    frame = series("2023-10-25", 9, "Europe/Rome")
    path = saved(tmp_path, stamped(frame, "Europe/Rome"))
    join = {"path": str(saved(tmp_path, stamped(frame, "UTC").rename(columns={"load": "wind"}), "wind.csv"))}
    with pytest.raises(InputError, match=r"wind.csv: no hour is skipped or repeated"):
        read_table(path, timezone="Europe/Rome", join=join)
    found = read_table(path, timezone="Europe/Rome", join=join | {"file_timezone": "UTC"})
    assert found["wind"].equals(found["load"])
    with pytest.warns(WeaklWarning, match="no hour is skipped or repeated"):  # Both have 24 hours on every day.
        assert len(read_table(saved(tmp_path, stamped(frame, "UTC")), timezone="Europe/Rome", join=join)) == len(frame)


def test_forecasts_that_start_a_step_after_their_issue_are_no_ends(tmp_path):
    frame = series("2022-01-10", 4)
    runs = frame[1:73].assign(issued=lambda own: (own["time"] - HOUR).dt.normalize()).rename(columns={"load": "wind"})
    for day in range(3):
        saved(tmp_path, runs[24 * day : 24 * (day + 1)], f"{day}.csv")
    source = MainSource(time="time", join={"path": str(tmp_path / "*.csv"), "time": "time", "issued": "issued"})
    assert list(tables.read_table(source, Request(["load", "wind"], "load"), frame).vintages[0]["time"]) == list(
        runs["time"]
    )


@pytest.mark.parametrize("step", ["D", "6h"])
def test_local_days_that_are_stored_in_utc(tmp_path, step):
    frame = series("2023-03-10", 40, step=step).assign(time=lambda own: own["time"].dt.tz_localize("Europe/Vienna"))
    path = saved(tmp_path, stamped(frame, "UTC"))
    pd.testing.assert_frame_equal(read_table(path, timezone="Europe/Vienna"), frame)
    with pytest.raises(InputError, match="Set `timezone` to the local zone"):
        read_table(path)


def test_days_that_run_from_past_midnight_to_midnight(tmp_path):
    frame = series("2022-01-10", 3, step="30min")
    ends = frame.assign(time=frame["time"] + HOUR / 2)
    with pytest.raises(InputError, match=r'from 00:30 to midnight.*stamps = "end"'):
        read_table(saved(tmp_path, ends))
    pd.testing.assert_frame_equal(read_table(saved(tmp_path, ends), stamps="start"), ends)
    for day in range(3):  # Three such files are no chance.
        saved(tmp_path, ends[48 * day : 48 * (day + 1)], f"{day}.csv")
    pd.testing.assert_frame_equal(read_table(tmp_path / "*.csv"), frame)


@pytest.mark.parametrize("clock", [lambda hour: f"{hour + 1:02}:00", lambda hour: f"{hour:02}:59:59"])
def test_stamps_that_only_an_end_would_have_are_read_as_ends(tmp_path, clock):
    frame = series("2022-01-10", 3)[:60]
    rows = frame.assign(time=frame["time"].dt.strftime("%Y-%m-%d ") + frame["time"].dt.hour.map(clock))
    saved(tmp_path, rows[:48], "1.csv"), saved(tmp_path, rows[48:], "2.csv")
    source, request = MainSource(path=str(tmp_path / "*.csv"), time="time"), Request(["load"], "load")
    trained = tables.read_table(source, request)
    pd.testing.assert_frame_equal(trained.frame, frame)
    morning = tables.read_table(source, request, rows[55:56], trained.detected_format, "1h").frame
    pd.testing.assert_frame_equal(morning, frame[55:56].reset_index(drop=True))


@pytest.mark.parametrize(("zone", "key"), [(None, "`timezone`"), ("America/Chicago", "`file_timezone`")])
def test_a_repeated_hour_is_never_put_down_to_duplicates(tmp_path, zone, key):
    path = saved(tmp_path, stamped(series("2022-10-29", 3, "Europe/Paris"), "Europe/Paris"))
    with pytest.raises(InputError, match=key) as error:
        read_table(path, timezone=zone)
    assert "`duplicates`" not in str(error.value)


@pytest.mark.parametrize(
    "marks", [("02:00", "02:00 DST"), ("02:00", "02:00*"), ("2A:00", "2B:00"), ("02:00 CEST", "02:00 CET")]
)
def test_marks_of_the_repeated_hour(tmp_path, marks):
    frame = series("2022-10-30", 2, "Europe/Berlin")
    clocks = list(frame["time"].dt.strftime("%H:%M"))
    clocks[2:4] = marks
    path = saved(tmp_path, frame.assign(time=frame["time"].dt.strftime("%Y-%m-%d ") + clocks))
    pd.testing.assert_frame_equal(read_table(path, timezone="Europe/Berlin"), frame)


@pytest.mark.parametrize(
    ("day", "first_hours"),
    [
        ("2019-11-03", [1, 2, 2, 3]),
        ("2019-11-03", [1, 2, "02X", 3]),
        ("2019-11-03", [1, 2, 25, 3]),
        ("2019-03-10", [1, 2, 4]),
        ("2019-03-10", [1, 3, 4]),
    ],
)
def test_hours_that_are_numbered_by_the_clock(tmp_path, day, first_hours):
    frame = series(day, 3, "America/New_York")
    hours = [*first_hours, *range(first_hours[-1] + 1, 25), *range(1, 25), *range(1, 25)]
    path = saved(tmp_path, pd.DataFrame({"Date": frame["time"].dt.date, "HE": hours, "load": frame["load"]}))
    pd.testing.assert_frame_equal(read_table(path, timezone="America/New_York"), frame)


@pytest.mark.parametrize("start", ["2019-11-02", "2019-03-09"])
def test_24_hours_on_every_day_keep_their_clock_times(tmp_path, start):
    times = series(start, 3)["time"]
    path = saved(tmp_path, pd.DataFrame({"Date": times.dt.date, "Hour": times.dt.hour + 1, "load": times.dt.hour}))
    with pytest.warns(WeaklWarning):
        found = read_table(path, timezone="America/New_York", skipped_times="drop")
    assert len(found) >= 71 and (found["time"].dt.hour == found["load"]).all()


def test_a_midnight_that_closes_its_day(tmp_path):
    frame = series("2022-01-10", 3)
    ends = frame["time"].dt.strftime("%Y-%m-%d ") + (frame["time"] + HOUR).dt.strftime("%H:%M")
    pd.testing.assert_frame_equal(read_table(saved(tmp_path, frame.assign(time=ends)), stamps="end"), frame)


def test_days_without_a_midnight(tmp_path):
    zone = "America/Santiago"
    daily = read_table(saved(tmp_path, series("2022-09-08", 6, step="D")), timezone=zone)
    assert list(daily["time"].dt.day) == list(range(8, 14))
    lagged = weakl.add_features(daily, {"before": weakl.Lag("load")})
    np.testing.assert_array_equal(lagged["before"][1:], daily["load"][:-1])
    preparation = Preparation(layout=Layout("load", timezone=zone, step="1d"))
    table, known = Table(daily[4:5], "1d", ("time",), [], []), CohortRows.of_series(daily[3:4], "load")
    assert len(new_rows(table, np.ones((1, 1)), known, preparation)) == 1
    path = saved(tmp_path, series("2022-09-08", 6, zone).assign(load=1.0))
    sums = read_table(path, timezone=zone, target="load", step="1d", resample="sum")
    assert list(sums["time"]) == list(daily["time"]) and list(sums["load"]) == [24, 24, 24, 23, 24, 24]


@pytest.mark.parametrize(("day", "hours"), [("2022-03-27", 5), ("2022-10-30", 7)])
def test_a_step_of_hours_holds_the_whole_clock_change(tmp_path, day, hours):
    path = saved(tmp_path, series(day, 2, "Europe/Paris").assign(load=1.0))
    sums = read_table(path, timezone="Europe/Paris", target="load", step="6h", resample="sum")
    assert list(sums["time"].dt.hour) == [0, 6, 12, 18] * 2 and list(sums["load"]) == [hours, *[6] * 7]


def test_a_load_that_is_lowest_by_day_shows_utc_and_noise_shows_nothing(tmp_path):
    frame = series("2023-10-20", 30, "America/Denver")
    hours = frame["time"].dt.tz_convert("UTC").dt.hour  # It follows the sun, so its shape stays when clocks change.
    path = saved(tmp_path, stamped(frame.assign(load=900 - 300 * np.cos((hours - 10) * np.pi / 12)), "UTC"))
    with pytest.raises(InputError, match="the load is lowest by day"):
        read_table(path, timezone="America/Denver")
    wall = pd.DatetimeIndex(series("2023-10-20", 30)["time"])
    noise = np.random.default_rng(0).random((40, len(wall)))
    assert not any(shape_moves(wall, own, "America/Denver") for own in noise)
