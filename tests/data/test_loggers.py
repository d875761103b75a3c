"""Counters, tariffs, steps that change, stamps that are a little off, and declared marks: in a run and a morning."""

import numpy as np
import pandas as pd
import pytest

import weakl
from tests.data import forms
from tests.data.forms import HOUR, as_counter, saved
from weakl import InputError, WeaklWarning
from weakl.reading.request import Request
from weakl.reading.source import MainSource
from weakl.reading.table import read_table

pytestmark = pytest.mark.filterwarnings("error::weakl.WeaklWarning")
ZONE = "Europe/Warsaw"


def loads(start="2022-03-01", days=70, zone=ZONE, step="h"):
    frame = forms.series(start, days, zone, step)
    return frame.assign(load=np.random.default_rng(7).uniform(2, 9, len(frame)).round(2))


def read(tmp_path, frame, **keys):
    return weakl.read_table(saved(tmp_path, frame), **{"time": "time", "target": "load", "timezone": ZONE} | keys)


def morning(past, new, target="load", **keys):
    """The `new` rows, as a model reads them that was trained on the `past` ones."""
    source, request = MainSource(time="time", **keys), Request([target], target, numeric=[target])
    trained = read_table(source, request, past)
    return read_table(source, request, new, trained.detected_format, trained.step).frame


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found.reset_index(drop=True), expected.reset_index(drop=True))


LOADS = loads()
PERIODS = {
    "daily": lambda times: times.dt.date,
    "daily 06:00": lambda times: (times.dt.tz_localize(None) - 6 * HOUR).dt.date,
    "daily 00:00 UTC": lambda times: times.dt.tz_convert("UTC").dt.date,
    "weekly": lambda times: times.dt.isocalendar().week,
    "monthly": lambda times: times.dt.month,
    "monthly 12:00": lambda times: np.searchsorted([0, 9 * 24 + 12, 38 * 24 + 11, 66 * 24 + 11], times.index, "right"),
}


@pytest.mark.parametrize("restarts", PERIODS)
@pytest.mark.parametrize("is_stated", [False, True])
def test_a_counter_that_starts_again_gives_each_steps_load(tmp_path, restarts, is_stated):
    meter = as_counter(LOADS, PERIODS[restarts](LOADS["time"]))[8:]
    assert_same(read(tmp_path, meter, cumulative=restarts if is_stated else True)[1:], LOADS[9:])


@pytest.mark.parametrize(("step", "restarts"), [("h", "daily"), ("D", "monthly"), ("D", "weekly")])
@pytest.mark.parametrize("shift", [0, 1])
def test_a_counter_shows_which_end_of_its_step_is_stamped(tmp_path, step, restarts, shift):
    truth = loads(zone=None, step=step)
    meter = as_counter(truth, PERIODS[restarts](truth["time"]), shift)
    assert_same(read(tmp_path, meter, cumulative=True, timezone=None)[1:], truth[1:])


def test_a_daily_counter_of_a_load_that_is_mostly_zero_loses_no_energy(tmp_path):
    truth = LOADS.assign(load=LOADS["load"] * (np.random.default_rng(1).random(len(LOADS)) < 0.04))
    truth.loc[48:72, "load"] = [0.5, *[0] * 23, 8]  # It starts again without a fall.
    found = read(tmp_path, as_counter(truth, truth["time"].dt.date), cumulative=True)
    assert_same(found, truth)


def test_a_counter_that_is_read_just_after_its_restart_has_no_last_step(tmp_path):
    meter = as_counter(LOADS, LOADS["time"].dt.date)
    meter.loc[meter["time"].dt.hour == 0, "load"] = 0
    with pytest.warns(WeaklWarning, match="70 steps have no load"):
        found = read(tmp_path, meter, cumulative=True)
    assert_same(found, LOADS.assign(load=LOADS["load"].mask(LOADS["time"].dt.hour == 23)))


def test_a_register_that_drops_out_every_night_is_no_counter(tmp_path):
    meter = forms.as_register(LOADS[:240], 5000)
    meter.loc[meter["time"].dt.hour == 1, "load"] = 0
    with pytest.warns(WeaklWarning, match="falls without rolling over"):
        assert read(tmp_path, meter, cumulative=True)["load"].max() < 9


@pytest.mark.parametrize(("days", "start"), [(200, 0), (40, 5000)])
def test_a_meter_that_is_swapped_as_a_month_begins_is_no_counter(tmp_path, days, start):
    truth = loads("2022-03-01", days, None, "D")
    meter = forms.as_register(truth, start)
    meter.loc[31:, "load"] -= meter["load"][31] - 3
    with pytest.warns(WeaklWarning, match="falls without rolling over"):
        assert_same(read(tmp_path, meter, cumulative=True, timezone=None)[1:31], truth[:30])


def test_counters_in_a_net_load_at_a_longer_step_and_in_a_morning(tmp_path):
    days = LOADS["time"].dt.date
    meter, sent = as_counter(LOADS, days), LOADS.assign(load=LOADS["load"].to_numpy()[::-1])
    both = meter.assign(sent=as_counter(sent, days)["load"])
    found = read(tmp_path, both, columns=[], cumulative=True, net={"load": 1, "sent": -1})
    np.testing.assert_allclose(found["load"], LOADS["load"] - sent["load"], atol=1e-9)
    np.testing.assert_allclose(
        read(tmp_path, meter, cumulative=True, step="1d")["load"], LOADS["load"].groupby(days).sum()
    )
    assert_same(morning(meter[:480], meter[503:507], cumulative=True, timezone=ZONE)[1:], LOADS[504:507])


@pytest.mark.parametrize(
    ("restarts", "keys", "message"),
    [
        ("daily 06:00", {"cumulative": "daily"}, 'Set cumulative = "daily 06:00"'),
        ("daily 06:00", {"cumulative": True, "step": "1d"}, "within a step of 1d"),
        (None, {"cumulative": "daily"}, "does not start again each day"),
        (None, {"cumulative": "hourly"}, 'Write "daily"'),
    ],
)
def test_keys_that_a_counter_contradicts_are_refused(tmp_path, restarts, keys, message):
    meter = as_counter(LOADS, PERIODS[restarts](LOADS["time"])) if restarts else forms.as_register(LOADS, 0)
    with pytest.raises(InputError, match=message):
        read(tmp_path, meter, **keys)


WEEK = LOADS[:168]
TARIFF = np.where(WEEK["time"].dt.hour.between(7, 21), "high", "low")


@pytest.mark.parametrize("is_long", [False, True])
def test_tariffs_that_take_turns_add_up_and_a_row_without_any_is_a_gap(tmp_path, is_long):
    rows = pd.concat([WEEK.assign(way=TARIFF).drop(index=30), WEEK.assign(way="out", load=1.0)])
    keys = {"net": {"high": 1, "low": 1, "out": -1}} | ({"channel": "way"} if is_long else {})
    rows = rows if is_long else rows.pivot(index="time", columns="way", values="load").reset_index()
    expected = WEEK.assign(load=(WEEK["load"] - 1).mask(WEEK.index == 30))
    assert_same(read(tmp_path, rows, columns=[], **keys), expected)
    new = rows[rows["time"].isin(WEEK["time"][150:152])]
    assert_same(morning(rows, new, timezone=ZONE, **keys), expected[150:152])


def test_channels_that_run_together_excuse_no_gap(tmp_path):
    rows = pd.concat([WEEK.assign(way="shop").drop(index=30), WEEK.assign(way="flat").drop(index=31)])
    found = read(tmp_path, rows, channel="way", net={"shop": 1, "flat": 1})
    assert found.index[found["load"].isna()].tolist() == [30, 31]


def test_registers_that_take_turns_stand_still_in_between(tmp_path):
    rows = as_counter(WEEK, TARIFF).assign(way=TARIFF).eval("load = load + 4000")
    found = read(tmp_path, rows, channel="way", net={"high": 1, "low": 1}, cumulative=True)
    assert_same(found[8:], WEEK[8:])


FINE = loads("2022-01-03", 24, None, "15min")


def coarse(how, step="h", rows=FINE):
    return rows.resample(step, on="time").agg(how).reset_index()


@pytest.mark.parametrize("how", ["sum", "mean"])
@pytest.mark.parametrize("keys", [{}, {"step": "1h"}])
@pytest.mark.parametrize("is_fine_first", [False, True])
def test_a_step_that_changes_adds_up_energy_and_averages_power(tmp_path, how, keys, is_fine_first):
    parts = [FINE[:960], coarse(how)[240:]] if is_fine_first else [coarse(how)[:240], FINE[960:]]
    assert_same(read(tmp_path, pd.concat(parts), timezone=None, **keys), coarse(how))
    for new in (FINE[-96:], coarse(how)[-24:], pd.concat([coarse(how)[-24:-12], FINE[-48:]])):
        assert_same(morning(pd.concat(parts), new, **keys), coarse(how)[-24:])


def test_a_season_does_not_pass_for_a_change_from_energy_to_power(tmp_path):
    year = loads("2022-01-03", 200, None, "30min")
    year["load"] *= np.geomspace(0.1, 1, len(year))
    found = read(tmp_path, pd.concat([coarse("sum", rows=year)[:2400], year[4800:]]), timezone=None)
    assert_same(found, coarse("sum", rows=year))


def test_values_that_show_neither_energy_nor_power_get_a_question(tmp_path):
    rows = pd.concat([coarse("mean")[:240].eval("load = 2 * load"), FINE[960:]])
    with pytest.raises(InputError, match='set resample = "sum" if it is energy'):
        read(tmp_path, rows)
    assert len(read(tmp_path, rows, resample="mean")) == 24 * 24


@pytest.mark.parametrize(("name", "how"), [("Use (kWh)", "sum"), ("gas_m3", "sum"), ("kWh/h", "mean"), ("kW", "mean")])
def test_the_loads_name_says_how_finer_rows_are_gathered(tmp_path, name, how):
    fine, hourly = (rows.rename(columns={"load": name}) for rows in (FINE, coarse(how)))
    assert_same(read(tmp_path, fine, target=name, step="1h", timezone=None), hourly)
    assert_same(morning(hourly, fine[-96:], name), hourly[-24:])


def test_a_finer_export_of_unknown_kind_is_refused():
    with pytest.raises(InputError, match=r'rows of 15min, between .* resample = "sum"'):
        morning(coarse("sum"), FINE[-96:])


def test_a_few_days_of_longer_sums_are_left_out(tmp_path):
    rows = pd.concat([FINE[:960], coarse("sum")[240:288], FINE[1152:]])
    with pytest.warns(WeaklWarning, match="line 962: 48 values of `load` are of a longer step"):
        assert_same(read(tmp_path, rows, timezone=None).dropna(), FINE.drop(index=range(960, 1152)))


@pytest.mark.parametrize(("step", "count"), [("30min", 3), ("h", 24), ("D", 3)])
@pytest.mark.parametrize("stamps", ["start", "end"])
def test_a_coarser_export_replaces_no_finer_reading(step, count, stamps):
    def stamped(rows):
        return rows.assign(time=rows["time"] + int(stamps == "end") * rows["time"].diff().mode()[0])

    with pytest.raises(InputError, match=r"only every .* reads steps of 15min"):
        morning(stamped(FINE), stamped(coarse("sum", step)[-count:]), stamps=stamps)
    new = pd.concat([stamped(FINE[-192:-96]), stamped(coarse("sum")[-24:])])
    with pytest.warns(WeaklWarning, match="24 values of `load` are of a longer step"):
        assert_same(morning(stamped(FINE), new, stamps=stamps).dropna(), FINE[-192:-96])


@pytest.mark.parametrize("rows", [[3, 99, 195, 291], [0, 4], [0, 4, 12, 16, 17]])
def test_scattered_revisions_are_no_coarser_export(rows):
    assert_same(morning(FINE, FINE.iloc[rows]), FINE.iloc[rows])


def test_a_clock_change_makes_no_finer_export():
    rows = loads("2022-10-25", 7, "UTC", "2h")
    rows["time"] = (rows["time"] + HOUR).dt.tz_convert(ZONE)
    assert_same(morning(rows, rows[59:61], timezone=ZONE), rows[59:61])


@pytest.mark.parametrize(("first", "shift"), [("2022-03-01 00:00", 0), ("2022-02-28 24:00", 0), ("", 1)])
def test_a_morning_takes_24_00_as_its_run_did(tmp_path, first, shift):
    truth = loads(days=4, zone=None)
    written = (truth["time"] - HOUR).dt.strftime("%Y-%m-%d ") + ((truth["time"] - HOUR).dt.hour + 1).map(
        "{:02}:00".format
    )
    rows = truth.assign(time=[first, *written[1:]])[0 if first else 9 :]
    expected = truth.assign(time=truth["time"] - shift * HOUR)
    assert_same(read(tmp_path, rows, timezone=None), expected.loc[rows.index])
    assert_same(morning(rows, rows.loc[25:48]), expected.loc[25:48])


def test_a_model_of_an_earlier_format_still_takes_a_days_last_instant_for_midnight():
    truth = loads(days=9, zone=None, step="D")
    rows = truth.assign(time=truth["time"] - pd.Timedelta("1ms").as_unit("us"))
    assert_same(morning(rows, rows[-2:]), rows[-2:])
    assert_same(read_table(MainSource(time="time"), Request(["load"], "load"), rows[-2:], [{}], "1d").frame, truth[-2:])


def off(frame, most, unit="s"):
    moves = np.random.default_rng(2).integers(-most, most + 1, len(frame))
    return frame.assign(time=frame["time"] + pd.to_timedelta(moves, unit))


@pytest.mark.parametrize(
    ("step", "most", "unit"), [("D", 40, "s"), ("h", 1, "min"), ("5min", 9000, "ms"), ("10s", 900, "ms")]
)
def test_stamps_that_are_a_little_off_go_on_their_step(tmp_path, step, most, unit):
    truth = loads(days=30, zone=None, step=step)[:500]
    assert_same(read(tmp_path, off(truth, most, unit), timezone=None), truth)
    assert_same(morning(off(truth, most, unit), off(truth, most, unit)[-1:]), truth[-1:])


def test_rounding_comes_before_the_clock_change_the_shift_and_the_gathering(tmp_path):
    truth = loads("2022-10-28", 4)
    ends = truth.assign(time=(truth["time"] + HOUR).dt.tz_localize(None))
    assert_same(read(tmp_path, off(ends, 3), stamps="end"), truth)
    assert_same(read(tmp_path, off(FINE, 3), step="1h", resample="sum", timezone=None), coarse("sum"))
    assert_same(morning(FINE, FINE[-4:].assign(time=FINE["time"] + pd.Timedelta("3s"))), FINE[-4:])


@pytest.mark.parametrize(("step", "offset"), [("h", "51min"), ("15min", "450s"), ("D", "86399s")])
def test_a_steady_offset_stays(tmp_path, step, offset):
    rows = loads(days=5, zone=None, step=step).assign(time=lambda own: own["time"] + pd.Timedelta(offset).as_unit("us"))
    assert_same(read(tmp_path, rows, timezone=None), rows)
    assert_same(morning(rows, rows[-1:]), rows[-1:])


def test_a_reading_that_was_polled_twice_is_their_mean(tmp_path):
    again = FINE[9:10].assign(time=FINE["time"][9] + pd.Timedelta("200ms"), load=FINE["load"][9] + 1)
    found = read(tmp_path, pd.concat([FINE, again]), timezone=None)
    assert_same(found, FINE.assign(load=FINE["load"] + 0.5 * (FINE.index == 9)))


def marked(mark):
    return WEEK[:6].assign(load=[mark, 12, 0.5, 40, 99, 3], sun=[0, 0, mark or 5, 1, 1, 1])


@pytest.mark.parametrize(
    ("line", "mark"),
    [
        ("# -9999 denotes a missing value.", -9999),
        ("NODATA_value,-999.9", -999.9),
        ("The value for missing source data that cannot be computed: -999", -999),
        ("Fehlwerte sind mit -777 gekennzeichnet", -777),
        ("Valeur manquante : 9999", 9999),
        ("No reading = -1", -1),
        ("M = missing", "M"),
        ("Missing,-1", -1),
        ("A = actual; M = missing", "M"),
        ("Gaps are marked as 'err'", "err"),
        ("Invalid values: ***", "***"),
        ("Missing readings are shown as 0.", 0),
    ],
)
@pytest.mark.parametrize("is_below", [False, True])
def test_a_declared_mark_is_a_missing_value(tmp_path, line, mark, is_below):
    table = marked(mark).to_csv(index=False)
    found = read(tmp_path, (f"{table}{line}\n" if is_below else f"{line}\n{table}").encode())
    assert found["load"].isna().tolist() == [True, *[False] * 5] and found["sun"].isna().sum() == bool(mark)


@pytest.mark.parametrize(
    "line",
    [
        "Missing values: 12",
        "Missing values: 0",
        "Number of missing values is 40",
        "Gaps of up to 3 hours were filled",
        "Missing: 0.5 %",
        "Missing since 2022-03-12",
        "Rating: 99",
        "Status: 0 = ok; 3 = missing",
        "Codes: 0 = missing 40 = measured",
        "Quality flag 3 = invalid",
        "Readings below -3.7 are invalid",
        "Missing rows,12,Longitude,-3.7,Latitude,40",
    ],
)
def test_a_count_of_missing_values_is_no_mark(tmp_path, line):
    rows = marked(-3.7).assign(load=[0, 12, 0.5, 40, 99, 3])
    assert not read(tmp_path, f"{line}\n{rows.to_csv(index=False)}".encode()).isna().any(axis=None)


def test_a_model_remembers_a_declared_mark(tmp_path):
    path = saved(tmp_path, forms.as_text(WEEK, [["Missing: -999"]]))
    source, request = MainSource(path=str(path), time="time", timezone=ZONE), Request(["load"], "load")
    known = read_table(source, request).detected_format
    assert read_table(source, request, marked(-999), known, "1h").frame["load"].count() == 5
