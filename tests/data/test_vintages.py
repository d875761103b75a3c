import numpy as np
import pandas as pd
import pytest

from weakl import InputError, WeaklWarning
from weakl.data.vintages import AVAILABLE
from weakl.reading.request import Request
from weakl.reading.source import MainSource
from weakl.reading.table import read_table
from weakl.settings import parse

HOUR = pd.Timedelta("1h")
ZONE = "Europe/Paris"
REQUEST = Request(["load", "temp", "wind"], "load", numeric=["load", "temp", "wind"], optional=["load"])
TIMES = pd.date_range("2022-10-27", periods=24 * 6, freq="h", tz=ZONE, unit="us")
MAIN = pd.DataFrame({"time": TIMES, "load": 1.0, "temp": 5.0})


def forecasts(leads):
    """Twice a day. `temp` is linear in the lead, from a level that tells the issue."""
    rows = [
        (issue, issue + lead * HOUR, 1000.0 * number + lead, 3.0)
        for number, issue in enumerate(TIMES[::12].tz_convert("UTC"))
        for lead in leads
    ]
    return pd.DataFrame(rows, columns=["run", "valid", "temp", "wind"])


def read(folder, weather, main=MAIN, model=None, data=None, **keys):
    weather.to_csv(folder / "weather.csv", index=False)
    join = {"path": str(folder / "weather.csv"), "issued": "run", **keys}
    source = parse(MainSource, {"time": "time", "timezone": ZONE, "join": join, **(data or {})})
    return read_table(source, REQUEST, main, model and model.detected_format, model and model.step)


@pytest.mark.parametrize("leads", [range(25), range(0, 25, 3), [*range(12), *range(12, 25, 3)]])
def test_each_vintage_is_interpolated_by_itself(tmp_path, leads):
    table = read(tmp_path, forecasts(leads).sample(frac=1, random_state=0), available_after="4h")
    found = table.vintages[0]
    found = found[found["time"] <= found[AVAILABLE] + 20 * HOUR]
    expected = forecasts(range(25)).sort_values(["valid", "run"])
    assert list(found) == ["time", AVAILABLE, "temp", "wind"]
    assert list(found["time"]) == list(expected["valid"]) and list(found[AVAILABLE]) == list(expected["run"] + 4 * HOUR)
    np.testing.assert_allclose(found["temp"], expected["temp"])
    assert table.frame["temp"].eq(5).all() and table.frame["wind"].isna().all() and len(table.frame) == len(MAIN)


def test_a_hole_in_a_vintage_is_not_bridged(tmp_path):
    found = read(tmp_path, forecasts([0, 1, 2, 3, 8, 9, 10]), available_after="0h").vintages[0]
    assert set((found["time"] - found[AVAILABLE]) / HOUR) == {0, 1, 2, 3, 8, 9, 10}


def test_finer_vintages_give_the_means_of_their_whole_steps(tmp_path):
    found = read(tmp_path, forecasts(range(40)), data={"step": "1d"}).vintages[0]
    assert list(found["temp"][:3]) == [11.5, 1023.5, 2011.5]


def test_local_issue_times_are_not_shifted_with_interval_ends(tmp_path):
    weather = forecasts(range(1, 25))
    local = weather.assign(
        **{name: weather[name].dt.tz_convert(ZONE).dt.tz_localize(None) for name in ("run", "valid")}
    )
    found = read(tmp_path, local, stamps="end").vintages[0].sort_values([AVAILABLE, "time"])
    assert list(found["time"]) == list(weather["valid"] - HOUR) and list(found[AVAILABLE]) == list(weather["run"])


def test_duplicate_late_and_unmarked_vintages_are_named(tmp_path):
    weather = forecasts(range(24))
    twice = pd.concat([weather, weather[:1].assign(temp=-1.0)])
    with pytest.raises(InputError, match=r"line 290: the forecast of .* issued at .* appears twice.*`duplicates`"):
        read(tmp_path, twice)
    assert read(tmp_path, twice, duplicates="last").vintages[0]["temp"][0] == -1
    with pytest.warns(WeaklWarning, match=r"issued after that time.*\(12 such rows"):
        assert len(read(tmp_path, forecasts(range(-2, 3))).vintages[0]) == 60
    with pytest.raises(InputError, match=r"appears twice.*`issued`"):
        read(tmp_path, weather, issued=None, time="valid")


@pytest.mark.parametrize("main", [None, MAIN[:0], MAIN[:3]])
def test_a_model_reads_vintages_with_or_without_main_rows(tmp_path, main):
    model = read(tmp_path, forecasts(range(24)))
    table = read(tmp_path, forecasts(range(24)), main, model)
    pd.testing.assert_frame_equal(table.vintages[0], model.vintages[0])
    assert len(table.frame) == (0 if main is None else len(main))


def test_a_model_reads_plain_weather_without_main_rows(tmp_path):
    weather = pd.DataFrame({"time": TIMES, "wind": np.arange(float(len(TIMES)))})
    model = read(tmp_path, weather, issued=None)
    frame = read(tmp_path, weather[-30:].assign(temp=1.0), None, model, issued=None).frame
    pd.testing.assert_frame_equal(frame[["time", "wind"]], weather[-30:].reset_index(drop=True))
