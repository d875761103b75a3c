"""A model's new rows are read as its old ones were, however few or scattered they are."""

import numpy as np
import pandas as pd
import pytest

import weakl
from tests.support import run, small_data, small_job
from weakl import InputError, WeaklWarning

pytestmark = pytest.mark.filterwarnings("ignore:Some forecast rows have inputs outside")

DATA = small_data()
CUT = "2021-09-20"


def job(terms=None, features=None, **data):
    plain = small_job(data=data, online=None, features=features or {})
    return plain | {"terms": terms or {"yesterday": {"kind": "linear"}, "temperature": {"kind": "linear"}}}


def before(frame):
    return frame[frame["time"] < CUT]


def on(frame, day):
    return frame[frame["time"].dt.normalize() == day]


def saved(frame, file):
    frame.to_csv(file, index=False)
    return str(file)


def test_scattered_revisions_with_end_stamps_land_on_their_own_rows(tmp_path):
    ends = DATA.assign(time=DATA["time"] + pd.Timedelta(hours=6))
    model = run(job(stamps="end"), tmp_path / "run", saved(before(ends), tmp_path / "load.csv")).model
    same = ends[ends["time"].isin(pd.date_range("2021-09-10 12:00", periods=4, freq="2D"))]
    assert model.update(saved(same, tmp_path / "same.csv")) == 0


def test_a_frame_from_read_table_is_not_shifted_again(tmp_path):
    ends = DATA.assign(time=DATA["time"] + pd.Timedelta(hours=6))
    table = weakl.read_table(saved(ends, tmp_path / "load.csv"), time="time", stamps="end")
    found, expected = run(job(stamps="end"), tmp_path / "ends", table), run(job(), tmp_path / "starts", DATA)
    pd.testing.assert_frame_equal(found.forecasts, expected.forecasts)
    assert list(found.model.forecast(table[-4:].drop(columns="load"))["time"]) == list(DATA["time"][-4:])


def test_part_of_a_step_never_replaces_the_whole(tmp_path):
    hourly = small_data("1h")
    model = run(job(step="1d", resample="sum"), tmp_path, before(hourly)).model
    assert model.update(on(hourly, CUT)) == 1
    with pytest.warns(WeaklWarning, match="no whole step"):
        assert model.update(hourly[hourly["time"].between("2021-09-20 08:00", "2021-09-21 07:00")]) == 0
    assert model.last_actual == pd.Timestamp(CUT)


def test_sites_keep_their_spelling_and_foreign_rows_stay_out(tmp_path):
    names = ["007", "541448820000123457", "12"]
    sites = pd.concat([DATA.assign(site=name) for name in names])
    found = run(job(split_by="site"), tmp_path / "run", saved(before(sites), tmp_path / "load.csv"))
    model, day = found.model, on(DATA, CUT)
    assert set(found.forecasts["slot"]) == set(names)
    for name in names:
        assert model.update(saved(day.assign(site=name), tmp_path / "new.csv")) == 4
    with pytest.raises(InputError, match="no `site` 7; it has 007"):
        model.update(day.assign(site=7))
    with pytest.warns(WeaklWarning, match="4 rows were left out"):
        assert model.update(pd.concat([day.assign(site="007"), day.assign(site="new")])) == 0
    with pytest.raises(InputError, match="between the model's steps of 6h"):
        model.update(day.assign(site="007", time=day["time"] + pd.Timedelta(hours=1)))


def test_a_site_column_that_follows_the_time_is_not_crossed_with_it(tmp_path):
    load = DATA.assign(hour=DATA["time"].dt.hour).drop(columns="temperature")
    weather = saved(DATA[["time", "temperature"]], tmp_path / "weather.csv")
    model = run(job(split_by="hour", join={"path": weather}), tmp_path / "run", before(load)).model
    assert list(model.forecast(on(load, CUT).assign(load=None), join=weather)["slot"]) == ["0", "6", "12", "18"]


def test_a_missing_holiday_flag_is_named(tmp_path):
    flagged = DATA.assign(closed=DATA["time"].dt.day % 9 == 0)
    features = {"off": {"kind": "holiday", "column": "closed"}}
    model = run(job({"off": {"kind": "linear"}}, features), tmp_path, before(flagged)).model
    with pytest.warns(WeaklWarning, match="4 rows to forecast lack `closed`"):
        model.forecast(on(DATA, CUT).drop(columns="load"))


def test_a_coarser_observed_column_counts_only_once_its_step_has_ended(tmp_path):
    daily = DATA.set_index("time")["temperature"].resample("1D").mean()
    features = {name: {"kind": "lag", "column": "temperature", "lag": "newest"} for name in ("known", "yesterday")}

    def forecast(changed_from):
        weather = saved((daily + 30 * (daily.index >= changed_from)).reset_index(), tmp_path / "weather.csv")
        data = {"issue_time": "14:00", "observed": ["temperature"], "join": {"path": weather}}
        found = run(
            job({"known": {"kind": "linear"}}, features, **data), tmp_path / changed_from, DATA[["time", "load"]]
        )
        return list(on(found.forecasts, "2021-09-11")["additive"])

    assert forecast("2021-09-10") == forecast("2022-01-01") != forecast("2021-09-09")


def test_a_rerun_replaces_the_model_only_if_it_differs_and_then_has_its_updates(tmp_path):
    model = run(job(), tmp_path, before(DATA)).model
    model.update(DATA)
    model.save(tmp_path / "model")
    assert run(job() | {"title": "New"}, tmp_path, before(DATA)).model.last_actual == DATA["time"].max()
    again = run(job(missing=[-999]), tmp_path, before(DATA))
    assert again.model.last_actual == DATA["time"].max()
    assert again.model.update(DATA[-8:].assign(load=-999.0, temperature=np.nan)) == 0


def test_a_rerun_on_less_data_says_what_the_model_lacks(tmp_path):
    run(job(), tmp_path, DATA)
    again = run(job(), tmp_path, before(DATA))
    assert any("Give those rows to `weakl update`" in warning for warning in again.summary["warnings"])


def test_a_model_that_cannot_be_written_leaves_the_old_one_in_place(tmp_path, monkeypatch):
    last = run(job(), tmp_path, before(DATA)).model.last_actual

    def full(model, writer):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("weakl.model.index.write_block", full)
    with pytest.raises(weakl.RunError, match="No space"):
        run(job(), tmp_path, DATA)
    assert weakl.load_model(tmp_path).last_actual == last
