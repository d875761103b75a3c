"""An earlier model's new files land on the instants that its own release gave them."""

import json

import pandas as pd
import pytest

from tests.conftest import ROOT
from tests.data.forms import HOUR, as_text, saved
from weakl.migrate.reading import current_habits, current_reading
from weakl.model.new_rows import Reading

PARIS = "Europe/Paris"
STAMPS = pd.date_range("2022-01-10 06:00", periods=4, freq="h", unit="us")
REQUEST = {"columns": ["load", "temperature"], "target": "load"}


def first_format(**source):
    habits = [{"interval": "1h"} for _ in range(1 + len(source.get("join", ())))]
    return {"source": source, "habits": habits, "request": REQUEST}


def new_rows(settings, path, join=()):
    stored = json.loads(json.dumps(current_reading(settings)))
    return Reading.from_stored(stored).of_files(path, join, "1h").frame


@pytest.mark.parametrize(
    ("header", "preamble", "keys", "first"),
    [
        ("Hour ending", "", {"timezone": PARIS}, "06:00+01:00"),
        ("Hour ending", "", {"timezone": PARIS, "stamps": "end"}, "05:00+01:00"),
        ("Time (EET)", "", {"timezone": PARIS}, "06:00+01:00"),
        ("Time (UTC+10)", "", {"timezone": PARIS}, "06:00+01:00"),
        ("Time (EST)", "", {}, "06:00"),
        ("time_utc", "", {"timezone": PARIS}, "06:00Z"),
        ("Hour ending (GMT)", "", {}, "06:00Z"),
        ("time_utc", "", {"timezone": PARIS, "file_timezone": "Europe/Athens"}, "06:00+02:00"),
        ("time_utc", "", {"timezone": PARIS, "time": None}, "06:00Z"),
        ("time_utc", "", {"timezone": PARIS, "time": "time", "rename": {"time": "time_utc"}}, "06:00+01:00"),
        ("time", "Times are UTC and hour ending", {"timezone": PARIS}, "06:00+01:00"),
    ],
)
def test_a_first_model_heeds_only_its_keys_and_utc_in_the_name_of_its_time(tmp_path, header, preamble, keys, first):
    rows = pd.DataFrame({header: STAMPS, "load": 1.5})
    path = saved(tmp_path, as_text(rows, [[preamble]] if preamble else ()))
    found = new_rows(first_format(**{"time": header, **keys}), path).iloc[:, 0]
    assert list(found) == list(pd.date_range(f"2022-01-10 {first}", periods=4, freq="h"))


def test_each_joined_source_keeps_its_own_clock(tmp_path):
    main = saved(tmp_path, pd.DataFrame({"time_utc": STAMPS, "load": 1.5}), "load.csv")
    weather = pd.DataFrame({"Hour ending (EET)": STAMPS + HOUR, "temperature": [0.5, 1.5, 2.5, 3.5]})
    settings = first_format(time="time_utc", timezone=PARIS, join=[{"time": "Hour ending (EET)"}])
    found = new_rows(settings, main, [saved(tmp_path, weather, "weather.csv")])
    assert found["temperature"].tolist() == [0.5, 1.5, 2.5, 3.5]


def test_numbered_hours_go_on_counting_the_time_since_midnight(tmp_path):
    rows = pd.DataFrame({"date": "2022-10-30", "hour": range(1, 25), "load": 1.5})
    found = new_rows(first_format(time=["date", "hour"], timezone=PARIS), saved(tmp_path, rows))
    assert list(found["time"]) == list(pd.date_range("2022-10-30", periods=24, freq="h", tz=PARIS))


def test_columns_that_look_like_steps_are_not_taken_for_the_load(tmp_path):
    rows = pd.DataFrame({"date": ["2022-01-10", "2022-01-11"], **{f"h{hour}": 1.5 for hour in range(1, 25)}})
    settings = current_reading(first_format(time="date"))
    table = Reading.from_stored(settings).of_files(saved(tmp_path, rows.assign(temperature=2.5)), (), "1d")
    assert "load" not in table.frame and len(table.frame) == 2


@pytest.mark.parametrize("version", [2, 3])
def test_a_later_model_loses_only_its_mark(version):
    manifest = ROOT / "tests" / "fixtures" / f"format-{version}" / "models" / "week" / "model.json"
    settings = json.loads(manifest.read_text())["settings"]
    found = current_reading(settings)
    assert found["habits"] == current_habits(settings["habits"])
    assert [known.pop("obeys_files") for known in settings["habits"]] == ["yes", "yes"]
    assert found == settings


def test_a_joined_source_with_leads_gets_no_stamps_and_a_second_migration_changes_nothing():
    found = current_reading(first_format(time="time", join=[{"issued": "issued", "lead": "lead"}]))
    assert Reading.from_stored(found).source.joined[0].stamps is None
    assert current_reading(found) == found
