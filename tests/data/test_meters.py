"""Registers, import and export channels, and NEM12."""

import numpy as np
import pandas as pd
import pytest

import weakl
from tests.data import forms
from weakl import InputError, WeaklWarning
from weakl.reading.request import Request
from weakl.reading.source import MainSource
from weakl.reading.table import read_table

LOAD = forms.series("2022-03-25", 5, "Europe/Paris").assign(load=lambda own: (own["load"] % 7 + 1) * 1.1)


def read(tmp_path, frame, **keys):
    return weakl.read_table(forms.saved(tmp_path, frame), target="load", timezone="Europe/Paris", **keys)


@pytest.mark.parametrize(("start", "limit", "key"), [(5, 1e9, True), (99_800, 1e5, True), (65_400, 65_536, 65_536)])
def test_a_register_gives_each_steps_rise_through_a_rollover(tmp_path, start, limit, key):
    meter = forms.as_register(LOAD, start, limit)
    assert meter["load"].is_monotonic_increasing == (start == 5)
    pd.testing.assert_frame_equal(read(tmp_path, meter, cumulative=key).dropna(ignore_index=True), LOAD)


def test_a_register_has_no_load_across_a_gap_or_a_new_meter(tmp_path):
    meter = forms.as_register(LOAD, 40_000)
    meter.loc[50:, "load"] -= 39_000
    with pytest.warns(WeaklWarning, match="falls without rolling over, first in the step from 2022-03-27 01:00"):
        found = read(tmp_path, meter.drop(index=20), cumulative=True).dropna(ignore_index=True)
    pd.testing.assert_frame_equal(found, LOAD.drop(index=[19, 20, 49]).reset_index(drop=True))


def test_a_register_at_a_longer_step_gives_its_energy(tmp_path):
    found = read(tmp_path, forms.as_register(LOAD, 0), cumulative=True, step="1d").dropna()
    expected = LOAD.set_index("time")["load"].resample("D").sum()
    np.testing.assert_allclose(found["load"], expected[found["time"]])
    assert len(found) >= 4


@pytest.mark.parametrize("is_long", [False, True])
@pytest.mark.parametrize("cumulative", [False, True])
def test_channels_give_the_net_load(tmp_path, is_long, cumulative):
    sent = LOAD.assign(load=np.arange(len(LOAD)) % 11 * 1.0)
    parts = [forms.as_register(own, 700) if cumulative else own for own in (LOAD, sent)]
    if is_long:
        rows = pd.concat([parts[0].assign(way="IN"), parts[1].assign(way="Out")]).sort_values("time", kind="stable")
        keys = {"channel": "way", "net": {"in": 1, "out": -1}}
    else:
        rows, keys = parts[0].assign(sent=parts[1]["load"]), {"net": {"load": 1, "sent": -1}}
    found = read(tmp_path, rows, columns=[], cumulative=cumulative, **keys).dropna(ignore_index=True)
    pd.testing.assert_frame_equal(found, LOAD.assign(load=LOAD["load"] - sent["load"]))


def test_an_empty_export_is_a_gap_unless_the_day_has_none(tmp_path):
    rows = LOAD.assign(sent=np.where(LOAD.index < 24, np.nan, 1.0))
    rows.loc[30, "sent"] = rows.loc[31, "load"] = np.nan
    expected = (LOAD["load"] - (LOAD.index >= 24)).mask(LOAD.index.isin([30, 31]))
    pd.testing.assert_series_equal(read(tmp_path, rows, net={"load": 1, "sent": -1})["load"], expected)


def test_channels_that_are_unknown_or_absent_are_named(tmp_path):
    rows = pd.concat([LOAD.assign(way="in"), LOAD.assign(way="kvar")])
    with pytest.warns(WeaklWarning, match="no factor for the `way` kvar"):
        assert read(tmp_path, rows, channel="way", net={"in": 1})["load"].tolist() == LOAD["load"].tolist()
    with pytest.raises(InputError, match="has no `sent`, for the net load"):
        read(tmp_path, LOAD, net={"load": 1, "sent": -1})


def day(date, value, count=48, quality="A"):
    return f"300,{date},{','.join(str(value + number) for number in range(count))},{quality},,,20230411060000,"


NEM12 = [
    "100,NEM12,202304110600,FROM,TO",
    "200,TEST000001,E1E2B1Q1,1,E1,N1,METER1,kWh,30,",
    *(day("20230401", 9), day("20230402", 2, quality="V"), "400,1,46,A,,", "400,47,48,N,,", day("20230401", 1)),
    "200,TEST000001,E1E2B1Q1,2,E2,N2,METER1,Wh,15,",
    day("20230401", 0, 96),
    "200,TEST000001,E1E2B1Q1,3,B1,N1,METER1,kWh,30,",
    day("20230402", 100),
    "200,TEST000001,E1E2B1Q1,4,Q1,,METER1,kVArh,30,",
    day("20230401", 500),
    "200,TEST000002,E1,1,E1,N1,METER2,MWH,30,",
    day("20230401", 0),
    "900",
]


@pytest.mark.parametrize("first", [0, 1])
def test_nem12_gives_each_meters_import_and_export_in_market_time(tmp_path, first):
    path = forms.saved(tmp_path, "\r\n".join(NEM12[first:]).encode())
    table = weakl.read_table(path, sites="NMI", timezone="Australia/Sydney")
    one, two = (rows.reset_index(drop=True) for _, rows in table.groupby("NMI"))
    steps = np.arange(48)
    assert one["time"].tolist() == list(pd.date_range("2023-04-01", periods=96, freq="30min", tz="Etc/GMT-10"))
    expected = [*(1 + steps + (4 * steps + 1) / 1000), *(2 + steps[:46]), np.nan, np.nan]
    np.testing.assert_allclose(one["import"], expected)
    np.testing.assert_allclose(one["export"], [*0 * steps, *(100 + steps)])
    np.testing.assert_allclose(two["import"], 1000 * steps)


@pytest.mark.parametrize(
    ("line", "text", "message"),
    [
        (2, day("20230401", 1, 47), "line 3 is no whole NEM12 record"),
        (2, day("20230401", 1, 96), "line 3 is no whole NEM12 record"),
        (1, "200,TEST000001,E1,1,E1,N1,METER1,kW,30,", 'line 2: the channel E1 is in "kW"'),
        (0, "100,NEM13,202304110600,FROM,TO", "is NEM13"),
    ],
)
def test_a_broken_nem12_file_is_refused_with_its_line(tmp_path, line, text, message):
    with pytest.raises(InputError, match=message):
        weakl.read_table(forms.saved(tmp_path, "\n".join([*NEM12[:line], text, *NEM12[line + 1 :]]).encode()))


def test_one_reading_that_is_too_low_costs_two_steps_and_gives_no_huge_load(tmp_path):
    meter = forms.as_register(LOAD, 40_000)
    meter.loc[20, "load"] = 0
    with pytest.warns(WeaklWarning, match="falls without rolling over"):
        found = read(tmp_path, meter, cumulative=True).dropna(ignore_index=True)
    pd.testing.assert_frame_equal(found, LOAD.drop(index=[19, 20]).reset_index(drop=True))


def test_an_export_register_that_is_empty_for_a_day_is_a_gap(tmp_path):
    rows = forms.as_register(LOAD, 700)
    rows["sent"] = np.where(rows["time"].dt.day == 28, np.nan, 20_000)
    found = read(tmp_path, rows, columns=[], cumulative=True, net={"load": 1, "sent": -1}).dropna()
    pd.testing.assert_frame_equal(
        found.reset_index(drop=True), LOAD[LOAD["time"].isin(found["time"])].reset_index(drop=True)
    )
    assert len(found) == len(LOAD) - 25


def test_a_nem12_day_without_its_import_is_a_gap(tmp_path):
    lines = [*NEM12[:3], NEM12[9], day("20230401", 1), day("20230402", 1)]
    table = weakl.read_table(forms.saved(tmp_path, "\n".join(lines).encode()))
    assert table["import"].notna().tolist() == [True] * 48 + [False] * 48


@pytest.mark.parametrize("first", [{}, {"stamps": "end"}, {"net": {"load": 1, "sent": -1}}, None])
def test_a_frame_that_was_read_gets_the_keys_that_it_has_not_had(tmp_path, first):
    keys = {"net": {"load": 1, "sent": -1}, "cumulative": True}
    frame = read(tmp_path, forms.as_register(LOAD, 700).eval("sent = load / 4"), **(keys if first is None else first))
    source = MainSource(time="time", timezone="Europe/Paris", **keys)
    found = read_table(source, Request(["load"], "load", numeric=["load"]), frame).frame.dropna(ignore_index=True)
    pd.testing.assert_frame_equal(found, LOAD.eval("load = 0.75 * load"))
