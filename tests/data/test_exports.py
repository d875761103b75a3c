"""Calendars, stamps and names as meters' systems export them."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

import weakl
from tests.support import run, small_job
from weakl import InputError
from weakl.reading.holding import HELD
from weakl.reading.request import Request
from weakl.reading.source import MainSource
from weakl.reading.table import read_table
from weakl.settings import parse

LOAD = weakl.simulated_load(273, "6h")


@pytest.fixture
def source(tmp_path):
    """A load, joined to a flag and a price at twelve hours, and a tariff for each day."""
    other = pd.DataFrame({"time": pd.date_range("2021-01-01", periods=40, freq="12h"), "price": np.arange(40.0)})
    other = other.assign(flag=other.index % 3 == 0, tariff=other["price"].where(other.index % 2 == 0))
    other.to_csv(tmp_path / "other.csv", index=False)
    LOAD[:40].to_csv(tmp_path / "load.csv", index=False)
    return {"path": str(tmp_path / "load.csv"), "time": "time", "join": {"path": str(tmp_path / "other.csv")}}


def test_flags_and_daily_values_are_held_unless_the_job_says_otherwise(source):
    table = weakl.read_table(**source)[:6]
    assert table["flag"].tolist() == [1, 1, 0, 0, 0, 0] and table["tariff"].tolist() == [0, 0, 0, 0, 2, 2]
    assert table["price"].tolist() == [0, 0.5, 1, 1.5, 2, 2.5]
    source["join"]["interpolate"] = True
    assert weakl.read_table(**source).loc[1, ["flag", "tariff"]].tolist() == [0.5, 0.5]


def test_a_model_reads_joined_columns_as_it_was_trained_to(source):
    source, request = parse(MainSource, source), Request(["load", "flag"], "load")
    detected = json.loads(json.dumps(read_table(source, request).detected_format))
    assert read_table(source, request, detected_format=detected, step="6h").frame["flag"][1] == 1
    del detected[1][HELD]
    assert read_table(source, request, detected_format=detected, step="6h").frame["flag"][1] == 0.5


@pytest.mark.parametrize("zone", ["America/Chicago", "Europe/Paris", "Australia/Sydney"])
def test_hours_that_end_by_the_new_clock_in_spring_and_the_old_in_autumn(zone, tmp_path):
    ends = pd.date_range("2023-03-01 01:00", "2023-11-10", freq="h", tz=zone, unit="us")
    hour = pd.Timedelta(hours=1)
    stamps = np.maximum(ends.tz_localize(None), (ends - hour).tz_localize(None) + hour)
    pd.DataFrame({"Hour_End": stamps, "load": np.arange(len(ends))}).to_csv(tmp_path / "load.csv", index=False)
    table = weakl.read_table(tmp_path / "load.csv", timezone=zone)
    assert table["load"].tolist() == list(range(len(ends))) and (table.iloc[:, 0] == ends - hour).all()


@pytest.mark.parametrize("is_file", [True, False])
def test_long_meter_numbers_survive_an_empty_cell(is_file, tmp_path):
    names = [990000000000000101, 990000000000000102]
    sites = pa.array([None, *np.repeat(names, len(LOAD)).tolist()[1:]])
    table = pa.Table.from_pandas(pd.concat([LOAD, LOAD]), preserve_index=False).replace_schema_metadata(None)
    parquet.write_table(table := table.append_column("site", sites), tmp_path / "load.parquet")
    job = small_job(fleet={"site": "site"}, online=None)
    found = run(job, tmp_path / "run", tmp_path / "load.parquet" if is_file else table, workers=1)
    assert found.sites["site"].tolist() == list(map(str, names))


def test_row_numbers_are_refused_as_sites(tmp_path):
    with pytest.raises(InputError, match="`index` names 1,092 sites, and none has more than 1 row"):
        run(small_job(fleet={"site": "index"}), tmp_path, LOAD.reset_index(), workers=1)


def test_a_long_value_is_cut_short_in_its_message(tmp_path):
    with pytest.raises(InputError, match=r"intervals.quantiles: .* at most 199") as refusal:
        run(small_job(intervals={"quantiles": [number / 1001 for number in range(1, 1001)]}), tmp_path)
    assert len(str(refusal.value)) < 300


def test_columns_of_one_name_are_numbered_and_refused_only_when_asked_for_by_it(tmp_path):
    rows = "".join(f"2021-01-0{day},{day},kWh,{10 * day},kWh\n" for day in range(1, 5))
    (path := tmp_path / "load.csv").write_text("time,load,unit,load,unit\n" + rows)
    assert list(weakl.read_table(path)) == ["time", "load #1", "unit #1", "load #2", "unit #2"]
    assert weakl.read_table(path, time="time", columns=["load #2"])["load #2"].tolist() == [10, 20, 30, 40]
    with pytest.raises(InputError, match=r"columns 2 and 4 are both `load`\. Rename one, or ask for `load #1`"):
        weakl.read_table(path, target="load")


def test_a_fleets_load_must_not_be_there_twice(tmp_path):
    data = pd.concat([LOAD.assign(site="north"), LOAD[["load"]]], axis=1)
    data.to_csv(tmp_path / "load.csv", index=False)
    with pytest.raises(InputError, match="are both `load`"):
        run(small_job(fleet={"site": "site"}), tmp_path / "run", tmp_path / "load.csv", workers=1)


def test_the_advice_on_several_sites_is_the_callers_to_follow_and_merges_none(tmp_path):
    sites = pd.concat([LOAD.assign(site="north"), LOAD.assign(site="south", load=1.0)])
    sites.to_csv(tmp_path / "load.csv", index=False)
    with pytest.raises(InputError, match=r"name their column in `sites`\.$"):
        weakl.read_table(tmp_path / "load.csv")
    with pytest.raises(InputError, match=r"or `fleet.site`\.$"):
        run(small_job(), tmp_path / "run", sites)


@pytest.mark.parametrize("fleet", [{}, {"fleet": {"site": "site"}}])
@pytest.mark.parametrize(
    ("count", "message"), [(1000, "lists 1,000 times, and the limit is 288"), (144, "8,640 forecasts of every row")]
)
def test_too_many_issues_or_leads_are_refused_before_any_work(tmp_path, fleet, count, message):
    times = [f"{minute // 60:02}:{minute % 60:02}" for minute in range(count)]
    job = small_job(data={"issue_time": times, "ahead": "60d"}, online=None, **fleet)
    with pytest.raises(InputError, match=message) as refusal:
        run(job, tmp_path, weakl.simulated_load(273, "15min").assign(site="north"), workers=1)
    assert len(str(refusal.value)) < 300


def test_a_mornings_message_offers_no_key_that_it_cannot_take(tmp_path):
    model = run(small_job(), tmp_path).model
    day = weakl.simulated_load(274, "6h")[-4:]
    with pytest.raises(InputError, match=r"appears twice.* only this model's sites\.$"):
        model.update(pd.concat([day, day.assign(load=1.0)]))
    with pytest.raises(InputError, match=r"under `missing`\. A model keeps its job's keys"):
        model.update(day.assign(load="broken"))
