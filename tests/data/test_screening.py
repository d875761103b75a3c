"""Each kind of fault is found, from the past alone, and the real thing is left in."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import weakl
from weakl.data import clock
from weakl.data.carry import Carry
from weakl.data.quality.filling import Calendar, filled_labels, filled_measurements
from weakl.data.quality.screening import REASONS, Readings, in_one_unit, verdicts
from weakl.data.quality.stamps import stray_stamps

DATA = weakl.simulated_load(200, "1h")
TICKS = clock.ticks(pd.DatetimeIndex(DATA["time"]))
LOAD, TEMPERATURE, ROWS = DATA["load"].to_numpy(), DATA["temperature"].to_numpy(), np.arange(len(DATA))
AT = 2000


def judged(values, unit_from=clock.FOREVER, threshold=5.0, trusted=False, ticks=TICKS):
    readings = Readings(np.array([values], float), np.full((1, len(ticks)), trusted), Calendar(ticks, ticks), unit_from)
    return verdicts(readings, threshold, Carry(), "load")[0]


def reasons(values, is_load=True, ticks=TICKS):
    return np.array(REASONS)[judged(values, clock.FOREVER if is_load else None, ticks=ticks)]


def filled(values, ticks, weekly):
    calendar = Calendar(ticks, ticks)
    seasons = calendar.seasons(values, calendar.days[0], np.ptp(calendar.days) + 1)
    season = seasons[calendar.days - calendar.days[0], calendar.phases]
    return filled_measurements(values[None], calendar, weekly, lambda site, rows: season[rows], Carry(), "load")[0]


def during(count, first=AT):
    return (first <= ROWS) & (first + count > ROWS)


@pytest.mark.parametrize(
    ("count", "faulty", "reason"),
    [
        (1, 1.6 * LOAD, "spike"),
        (5, 0.4 * LOAD, "spike"),
        (1, 4.3e9, "counter reset"),
        (1, -8.7e5, "counter reset"),
        (100, 0, "zeros"),
        (200, 1000 * LOAD, "unit slip"),
        (200, LOAD / 1000, "unit slip"),
    ],
)
def test_a_fault_is_named_and_nothing_else(count, faulty, reason):
    np.testing.assert_array_equal(reasons(np.where(during(count), faulty, LOAD)), np.where(during(count), reason, ""))


@pytest.mark.parametrize(("ratio", "days"), [(1e3, 1), (1e6, 1), (1e-3, 3)])
def test_a_power_of_a_thousand_is_converted_for_as_long_as_it_lasts(ratio, days):
    values = np.where(during(1500), ratio * LOAD, LOAD)
    found = judged(values, unit_from=0)
    np.testing.assert_array_equal(found > 0, during(24 * days + 1))
    np.testing.assert_allclose(in_one_unit(values, found)[found <= 0], LOAD[found <= 0])


@pytest.mark.parametrize("ratio", [10, 0.1, 100, 60, 1 / 60, 3600, -1])
def test_any_other_slip_of_unit_is_held_for_as_long_as_it_lasts(ratio):
    np.testing.assert_array_equal(judged(np.where(during(1500), ratio * LOAD, LOAD), unit_from=0) != 0, during(1500))


NOISY = LOAD * np.random.default_rng(5).lognormal(0, 0.8, len(ROWS))
SOLAR = np.maximum(0, -np.cos(ROWS * np.pi / 12)) * np.random.default_rng(6).uniform(0.3, 1, len(ROWS) // 24).repeat(24)


@pytest.mark.parametrize(
    ("load", "ratio", "threshold"),
    [
        (NOISY, 100, 5),
        (NOISY, 1e3, 5),
        (NOISY, 1e-3, 5),
        (SOLAR, 100, 5),
        (SOLAR, 1e-3, 5),
        (LOAD, 0.01, None),
        (LOAD, 10, None),
    ],
)
def test_a_slip_reaches_no_model_however_rough_the_load_or_plain_the_job(load, ratio, threshold):
    values = np.where(during(1500), ratio * load, load)
    found = judged(values, 0, threshold)
    is_taken = (found <= 0) & ~during(36 if threshold else 50) & ~during(36, AT + 1500)
    np.testing.assert_allclose(in_one_unit(values, found)[is_taken], load[is_taken])
    # Without a daily shape, a fall by a thousand may be a standby, so it is held and not converted.
    is_converted = ratio == 1e3 or (ratio == 1e-3 and load is SOLAR)
    assert is_taken[AT + 1536 :].mean() > 0.95 and (is_taken[during(1500)].mean() > 0.9) == is_converted


@pytest.mark.parametrize("glitch", [0, 1])
def test_one_odd_reading_does_not_let_a_long_slip_in(glitch):
    values = np.where(ROWS >= AT, 10 * LOAD, LOAD) * np.where(ROWS == AT + 900, glitch / 10, 1)
    assert np.flatnonzero(judged(values, unit_from=0)[AT:] == 0).tolist() == [900] * glitch


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("noise", "standby"), [(0.05, 10), (0.35, 0.1)])
def test_a_standby_without_the_loads_shape_is_real_even_at_a_units_ratio(seed, noise, standby):
    random = np.random.default_rng(seed)
    load = (100 + 40 * np.sin(ROWS * np.pi / 12)) * random.lognormal(0, noise, len(ROWS))
    found = judged(np.where(ROWS < AT, load, standby * random.lognormal(0, 0.3, len(ROWS))), unit_from=0)
    assert (found[AT + 15 * 24 :] != 0).mean() < 0.01 and found.min() == 0


@pytest.mark.parametrize(("first", "summer"), [(0, 0.01), (AT, 0.05)], ids=["a second winter", "a first winter"])
def test_heating_that_starts_is_no_slip(first, summer):
    is_summer = during(1200, 800) if summer < 0.02 else first > ROWS
    found = judged(np.where(is_summer, summer, 1) * LOAD, unit_from=TICKS[1500])
    assert not found[AT + 15 * 24 :].any()


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (30 + np.random.default_rng(0).normal(0, 1, len(ROWS)), {}),
        (1000 * LOAD, {"unit_from": TICKS[AT + 15 * 24]}),
        (1000 * LOAD, {"trusted": during(24, AT + 100)}),
    ],
    ids=["a shutdown", "a unit from before the validation", "a trusted unit"],
)
def test_a_real_change_is_still_accepted(values, options):
    assert not judged(np.where(ROWS >= AT, values, LOAD), **{"unit_from": 0} | options)[AT + 20 * 24 :].any()


def test_without_a_threshold_only_gross_readings_are_set_aside():
    load, temperature = LOAD.copy(), TEMPERATURE.copy()
    load[[500, 600, 700, 800, 900, 950]] = 999_999, -99_999, 0.01, 2 * LOAD[800], 0, LOAD[950] / 3
    load[1000:1100] = LOAD[1000]
    temperature[[500, 600]] = -999, TEMPERATURE[600] + 20
    assert np.flatnonzero(judged(load, 0, None)).tolist() == [500, 600, 700]
    assert np.flatnonzero(judged(temperature, None, None)).tolist() == [500]


def test_a_stuck_meter_is_found_within_hours_and_never_accepted():
    found = reasons(np.where(during(600), LOAD[AT], LOAD))
    assert (found[AT + 6 : AT + 600] == "stuck").all() and not (found != "")[~during(600)].any()


@pytest.mark.parametrize("row", [0, 30])
def test_a_fault_in_the_first_week(row):
    np.testing.assert_array_equal(reasons(np.where(row == ROWS, 1e6, LOAD)) != "", row == ROWS)


@pytest.mark.parametrize(("count", "faulty"), [(1, 85), (1, -999), (72, TEMPERATURE + 273.15)])
def test_faults_of_the_weather(count, faulty):
    np.testing.assert_array_equal(reasons(np.where(during(count), faulty, TEMPERATURE), False) != "", during(count))


@pytest.mark.parametrize("factor", [0.3, 0.6, 2.5])
def test_a_lasting_change_of_level_is_accepted_after_a_day_and_may_be_undone(factor):
    found = np.flatnonzero(reasons(np.where(during(400), factor * LOAD, LOAD)) != "")
    assert 0 < len(found) <= 25 and found.max() < AT + 25


@pytest.mark.parametrize(("jump", "reason"), [(0.11, ""), (0.13, "spike")])
def test_a_spike_is_at_least_twelve_percent_of_the_load(jump, reason):
    calm = 1000 + np.random.default_rng(0).normal(0, 1, len(ROWS))
    assert reasons(calm * (1 + jump * during(1)))[AT] == reason


def test_the_real_thing_is_left_in():
    random, hours = np.random.default_rng(0), DATA["time"].dt.hour.to_numpy()
    wave = np.interp(ROWS, [AT, AT + 36, AT + 150, AT + 170], [0, 1, 1, 0])
    sun = (
        np.sin(np.pi * (hours - 6) / 12).clip(0)
        * random.beta(1, 0.6, 200).repeat(24)
        * random.uniform(0.5, 1, len(ROWS))
    )
    at_work = (hours > 7) & (hours < 18) & (random.random(200).repeat(24) < 0.4)
    loads = {
        "heat wave": LOAD * (1 + 0.6 * wave),
        "lockdown": LOAD * np.interp(ROWS, [AT, AT + 24], [1, 0.7]),
        "net of solar": LOAD - 1500 * sun,
        "often zero": at_work * random.gamma(4, 10, len(ROWS)),
        "whole numbers": (LOAD / 100).round(),
        "held for four rows": LOAD[::4].repeat(4),
        "constant": np.full(len(ROWS), 7),
    }
    weather = {
        "hot spell": TEMPERATURE + 15 * wave,
        "sun": 900 * sun,
        "rain": random.gamma(0.5, 2, len(ROWS)) * (random.random(len(ROWS)) < 0.1),
    }
    counts = {name: (reasons(values, name in loads) != "").sum() for name, values in (loads | weather).items()}
    assert counts == dict.fromkeys(counts, 0)


@settings(max_examples=20)
@given(row=st.integers(200, len(ROWS) - 1), seed=st.integers(0, 99), unit=st.sampled_from([2.0**-20, 1, 2.0**20]))
def test_verdicts_and_stand_ins_depend_neither_on_later_rows_nor_on_the_units(row, seed, unit):
    random = np.random.default_rng(seed)
    values = LOAD * random.choice([1, 0, 3, np.nan], len(ROWS), p=[0.9, 0.02, 0.02, 0.06])
    np.testing.assert_array_equal(reasons(unit * values[:row], ticks=TICKS[:row]), reasons(values)[:row])
    for weekly in (False, True):
        whole = filled(values, TICKS, weekly)
        np.testing.assert_allclose(filled(values[:row], TICKS[:row], weekly), whole[:row])


def test_a_short_gap_is_filled_from_its_neighbours_and_a_long_one_from_the_season():
    data = weakl.simulated_load(730, "3h")
    ticks, true = clock.ticks(pd.DatetimeIndex(data["time"])), data["temperature"].to_numpy()
    short, long = np.arange(len(true)) % 50 == 49, (data["time"] >= "2022-02-01").to_numpy()
    assert np.abs(filled(np.where(short, np.nan, true), ticks, False) - true)[short].mean() < 0.6
    summer = data["time"].between("2022-06-01", "2022-09-01")
    assert abs((filled(np.where(long, np.nan, true), ticks, False) - true)[summer].mean()) < 2


def test_a_label_is_filled_from_the_same_weekday():
    days = DATA["time"].dt.day_name().to_numpy(str)
    np.testing.assert_array_equal(filled_labels(np.where(during(300), "", days), Calendar(TICKS, TICKS))[0], days)


def test_stray_stamps_are_few_and_far():
    year = 365 * clock.TICKS_PER_DAY
    assert np.flatnonzero(stray_stamps(np.concatenate([[0], TICKS, [TICKS[-1] + 70 * year]]))).tolist() == [
        0,
        len(TICKS) + 1,
    ]
    assert not stray_stamps(np.concatenate([TICKS, TICKS + 2 * year])).any()


@pytest.mark.parametrize("cycle", [24, 168])
@pytest.mark.parametrize("hours", [1, 3])
def test_what_returns_at_one_time_of_the_day_or_week_is_accepted_by_its_third_time(cycle, hours):
    returns = (ROWS >= AT) & ((ROWS - AT) % cycle < hours)
    found = np.flatnonzero(reasons(LOAD + 1500 * returns) != "")
    assert found[0] == AT and found.max() < AT + 2 * cycle


def test_jumps_that_come_at_no_even_steps_stay_suspect():
    jumps = np.isin(ROWS, AT + 24 * np.array([0, 5, 16, 22, 39]))
    np.testing.assert_array_equal(reasons(LOAD + 1500 * jumps) != "", jumps)


@pytest.mark.parametrize("seed", range(5))
def test_a_slip_of_the_unit_never_lets_itself_in_within_two_weeks_however_noisy_the_load(seed):
    random = np.random.default_rng(seed)
    noisy, slipped = LOAD * random.lognormal(0, 0.15, len(ROWS)), during(13 * 24, random.integers(1000, 4000))
    assert (reasons(np.where(slipped, noisy / 1000, noisy))[slipped] != "").all()


def test_fahrenheit_for_celsius_is_set_aside_for_two_weeks_and_then_converted():
    values = np.where(ROWS >= AT, 1.8 * TEMPERATURE + 32, TEMPERATURE)
    readings = Readings(values[None], np.zeros((1, len(ROWS)), bool), Calendar(TICKS, TICKS), is_temperature=True)
    numbers = verdicts(readings, 5.0, Carry(), "temperature")[0]
    found = np.where(numbers > 0, np.nan, in_one_unit(values, numbers))
    np.testing.assert_allclose(found, np.where(during(14 * 24), np.nan, TEMPERATURE), atol=1e-9)


def test_a_shut_down_is_accepted_after_two_weeks_for_good_and_its_end_at_once():
    np.testing.assert_array_equal(reasons(np.where(during(60 * 24), 0, LOAD)) != "", during(14 * 24))


def test_the_way_back_from_an_absurd_change_is_open_months_later():
    np.testing.assert_array_equal(reasons(np.where(during(90 * 24), LOAD / 30, LOAD)) != "", during(14 * 24))


def test_a_charger_on_standby_is_believed_after_its_first_sessions():
    random, load = np.random.default_rng(3), np.zeros(len(ROWS))
    for day in np.flatnonzero(random.random(199) < 0.3):
        start = 24 * day + random.integers(8, 22)
        load[start : start + 3] = random.uniform(6, 11)
    found = reasons(load + random.uniform(0.005, 0.02, len(ROWS)))
    assert (found[AT:] == "").all()


@pytest.mark.parametrize(("hours", "factor"), [(1, 30), (3, 1000), (3, 10), (3, 30)])
def test_faults_that_keep_coming_are_not_taken_for_sessions(hours, factor):
    starts = np.arange(500, len(ROWS) - 30, 131)
    is_faulty = np.isin(ROWS, starts[:, None] + np.arange(hours))
    assert (reasons(np.where(is_faulty, factor * LOAD, LOAD))[is_faulty] != "").all()
