"""A fleet of cohorts: how they are found, what may not move a site, and mornings that equal the backtest."""

import shutil

import numpy as np
import pandas as pd
import pytest

import weakl
from tests.fleet.fleets import DAYS, in_order, job, long, of_site, run, site
from weakl.data.fleet import cohorts
from weakl.fitting.cohort import CohortJob
from weakl.job.file import JobFile
from weakl.model.block_model import BlockModel
from weakl.model.ledger import Ledger
from weakl.runs.check import describe_plan
from weakl.runs.fleet import rounds
from weakl.runs.run import plan_job

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")]

JOB = job(fleet={"cohorts": True}, refit={"robust": True})
SIZES = {"a": 1, "b": 0.01, "c": 30, "d": 2, "e": 5}
OUTPUTS = ["forecast", "q05", "q95"]


def days(first, last):
    return long(*(site(name, size, first, last) for name, size in SIZES.items()))


@pytest.fixture(scope="module")
def early(tmp_path_factory):
    run(JOB, folder := tmp_path_factory.mktemp("early"), days(0, 120))
    return folder


def test_check_counts_the_cohorts_and_says_what_keeps_sites_apart():
    def described(tables):
        warmer = site("warmer").eval("temperature = temperature + 1")
        data = long(days(0, DAYS).drop(index=[40, 333]), warmer)
        return describe_plan(plan_job(JobFile.open(tables), data)[0])["fleet"]

    shared, apart = described(JOB), described(job())
    assert (shared["cohort_sizes"], shared["not_shared"]) == ([5, 1], None)
    assert apart["cohorts"] == 6 and "fleet.cohorts" in apart["not_shared"]
    assert 0 < shared["core_seconds"] < apart["core_seconds"]


def test_a_cohort_is_factored_on_the_workers_device(early, tmp_path):
    from tests.gpu.stand_in import stand_in_gpu

    with stand_in_gpu():
        found = run(JOB, tmp_path, days(0, 120), device="cuda")
    assert {"gram", "factors", "products"} <= set(found.summary["compute"]["steps"]["sites"]["cuda"]["operations"])
    pd.testing.assert_frame_equal(found.forecasts, weakl.load_run(early).forecasts, rtol=1e-7)


def test_the_layout_of_the_file_does_not_matter(early, tmp_path):
    wide = days(0, 120).pivot(index=["time", "temperature"], columns="site", values="load").reset_index()
    found = run(JOB | {"fleet": {"cohorts": True, "columns": list(SIZES)}}, tmp_path, wide)
    assert found.summary["fleet"]["blocks"] == 1
    pd.testing.assert_frame_equal(found.forecasts, weakl.load_run(early).forecasts, check_exact=True)


def test_weather_that_departs_in_the_test_period_changes_nothing_before(early, tmp_path):
    data = days(0, 120)
    data.loc[data["site"].eq("c") & data["time"].eq("2021-04-28"), "temperature"] -= 5
    done = run(JOB, tmp_path, data)
    found, expected = in_order(done.forecasts), in_order(weakl.load_run(early).forecasts)
    is_moved = ~np.isclose(found["forecast"], expected["forecast"], rtol=1e-9, atol=0)
    assert done.summary["fleet"]["blocks"] == 2
    assert set(found["site"][is_moved]) == {"c"} and found["time"][is_moved].min() == pd.Timestamp("2021-04-28")


def test_how_a_cohort_is_cut_into_blocks_moves_no_site(tmp_path, monkeypatch):
    monkeypatch.setattr(rounds, "MOST_SAMPLED_SITES", 2)
    monkeypatch.setattr(cohorts, "MOST_BLOCK_SITES", 3)
    expected = run(JOB, tmp_path / "two blocks", days(0, 120))
    monkeypatch.setattr(cohorts, "MOST_BLOCK_SITES", 2)
    found = run(JOB, tmp_path / "four blocks", days(0, 120))
    assert found.summary["fleet"]["blocks"] == 4
    pd.testing.assert_frame_equal(in_order(found.forecasts), in_order(expected.forecasts), rtol=1e-9)
    pd.testing.assert_frame_equal(found.totals, expected.totals, rtol=1e-9)


def test_a_site_that_is_added_or_broken_later_moves_no_other(early, tmp_path):
    out, expected = shutil.copytree(early, tmp_path / "run"), weakl.load_run(early).forecasts
    added = site("added", last=120).eval("load = load * temperature")
    data = long(days(0, 120), added).astype({"load": object})
    data.loc[data.index[data["site"] == "b"][30], "load"] = "oops"
    again = run(JOB, out, data)
    assert again.sites.set_index("site")["status"][["added", "b"]].tolist() == ["ok", "failed"]
    for name in "acde":
        pd.testing.assert_frame_equal(of_site(again.forecasts, name), of_site(expected, name), rtol=1e-10)


def test_a_fault_of_the_worker_replaces_no_fitted_model(early, tmp_path, monkeypatch):
    def out_of_memory(self, *arguments):
        if self.choice.is_fitted:
            raise MemoryError
        return backtest(self, *arguments)

    out, coming = shutil.copytree(early, tmp_path / "run"), days(120, 121).drop(columns="load")
    expected, backtest = weakl.load_model(out).forecast(coming), CohortJob.backtest
    with monkeypatch.context() as patch, pytest.raises(weakl.RunError, match="5 of 5 sites"):
        patch.setattr(CohortJob, "backtest", out_of_memory)
        run(JOB, out, days(0, 121))
    pd.testing.assert_frame_equal(weakl.load_model(out).forecast(coming), expected)
    assert set(run(JOB, out, days(0, 121)).sites["status"]) == {"ok"}


def test_faulty_mornings_equal_the_backtest_for_sites_and_totals(early, tmp_path):
    data = days(0, DAYS)
    day = (data["time"] - data["time"].min()).dt.days
    data.loc[data["site"].eq("a") & day.between(124, 126), "load"] = np.nan
    data.loc[data["site"].eq("c") & day.eq(131), "load"] *= 1000
    expected = run(JOB, tmp_path / "whole", data)
    fleet = weakl.load_model(shutil.copytree(early, tmp_path / "run"))
    # One site's day 122 comes three weeks late, and another's day 133 is wrong until the next morning.
    is_late, is_revised = data["site"].eq("d") & day.eq(122), data["site"].eq("e") & day.eq(133)
    for number in range(120, DAYS - 1):
        first = data.assign(load=data["load"].mask(is_revised, 1.1 * data["load"]))[day.eq(number) & ~is_late]
        fleet.update(pd.concat([first, data[is_late & (number == 143)], data[is_revised & (number == 134)]]))
        if number >= 143 or number < 122:
            coming = data[day == number + 1].drop(columns="load")
            pairs = [(fleet.forecast(coming), expected.forecasts), (fleet.forecast_totals(coming), expected.totals)]
            for found, backtest in pairs:
                same_rows = in_order(backtest[backtest["time"].isin(coming["time"])])
                np.testing.assert_allclose(found[OUTPUTS], same_rows[OUTPUTS], rtol=1e-7)


def test_a_usual_morning_neither_reads_nor_rewrites_the_history(early, tmp_path, monkeypatch):
    def recent_only(self, after=-1):
        assert after >= 0
        return rows(self, after)

    fleet, rows = weakl.load_model(shutil.copytree(early, tmp_path / "run")), Ledger.rows
    before = {path: path.stat().st_mtime_ns for path in tmp_path.glob("run/model/blocks/*/[rsot]*")}
    monkeypatch.setattr(Ledger, "rows", recent_only)
    assert fleet.update(days(120, 121))["changed"].tolist() == [2] * 5
    assert set(fleet.forecast(days(121, 122).drop(columns="load"))["quality"]) == {"ok"}
    assert len(before) == 4 and before == {path: path.stat().st_mtime_ns for path in before}


def test_a_job_may_keep_only_its_scores(early, tmp_path):
    found, expected = (
        run(JOB | {"fleet": {"cohorts": True, "keep": "scores"}}, tmp_path, days(0, 120)),
        weakl.load_run(early),
    )
    assert not list(tmp_path.glob("forecasts.parquet/*"))
    pd.testing.assert_frame_equal(*(done.sites.drop(columns="seconds") for done in (found, expected)))
    pd.testing.assert_frame_equal(found.totals, expected.totals)
    with pytest.raises(weakl.InputError, match='keep = "scores"'):
        _ = found.forecasts


def test_a_lone_sites_absent_rows_take_their_weather_from_a_neighbour(tmp_path):
    whole = site("b")
    is_out = whole["time"].dt.normalize() == "2021-05-10"
    empty = run(job(), tmp_path / "empty", long(site("a"), whole.assign(load=whole["load"].mask(is_out))))
    absent = run(job(), tmp_path / "absent", long(site("a"), whole[~is_out]))
    pd.testing.assert_frame_equal(absent.totals, empty.totals)
    assert set(absent.totals["sites"]) == {2}


def test_sites_that_are_multiples_of_one_profile_get_a_report(tmp_path):
    run(JOB, tmp_path, long(*(site("a").eval(f"load = {size} * load").assign(site=str(size)) for size in (1, 3, 7))))
    assert "Skill over persistence" in (tmp_path / "report.html").read_text()


def test_data_that_is_changed_and_put_back_loses_no_site_and_no_update(early, tmp_path):
    out, changed = shutil.copytree(early, tmp_path / "run"), days(0, 120)
    changed.loc[changed.index[changed["site"] == "c"][100], "load"] *= 1.01
    run(JOB, out, changed).model.update(days(120, 122))
    fleet = run(JOB, out, days(0, 120)).model
    assert set(fleet.forecast(days(122, 123).drop(columns="load"))["site"]) == set(SIZES)
    assert fleet.site("a").last_actual == days(120, 122)["time"].max()


@pytest.mark.parametrize(
    "pattern", ["blocks/*/state-*", "blocks/*/rows-*", "blocks/*/older-*", "blocks/*/tuning-*", "totals-*", "sums-*"]
)
def test_running_again_mends_a_damaged_file(early, tmp_path, pattern):
    out, coming = shutil.copytree(early, tmp_path / "run"), days(120, 121).drop(columns="load")
    next((out / "model").glob(pattern)).write_bytes(b"x")
    again = run(JOB, out, days(0, 120))
    pd.testing.assert_frame_equal(again.model.forecast_totals(coming), weakl.load_model(early).forecast_totals(coming))
    assert all(file.stat().st_size > 1 for file in (out / "model").glob(pattern))
    assert bool(list(out.glob("earlier/damaged/*/rows-*"))) == ("rows" in pattern or "tuning" in pattern)


def test_damaged_totals_stop_no_update(early, tmp_path):
    damaged, whole = (weakl.load_model(shutil.copytree(early, tmp_path / name)) for name in ("damaged", "whole"))
    next((tmp_path / "damaged" / "model").glob("totals-*")).write_bytes(b"x")
    with pytest.warns(weakl.WeaklWarning, match="summed again"):
        assert damaged.update(days(120, 130))["changed"].tolist() == [20] * 5
    whole.update(days(120, 130))
    coming = days(130, 131).drop(columns="load")
    pd.testing.assert_frame_equal(damaged.forecast_totals(coming), whole.forecast_totals(coming), rtol=1e-9)


def test_what_one_site_writes_while_the_weather_is_out_reaches_no_other(early):
    fleet, blank = weakl.load_model(early), days(120, 121).assign(load=np.nan, temperature=np.nan)
    junk = blank.assign(temperature=np.where(blank["site"] == "a", 0, np.nan))
    found, expected = (of_site(fleet.forecast(rows), "b") for rows in (junk, blank))
    pd.testing.assert_frame_equal(found, expected)
    one_blank = days(120, 121).drop(columns="load")
    one_blank.loc[0, "temperature"] = np.nan
    assert set(fleet.forecast(one_blank)["quality"]) == {"ok"}


def test_a_mornings_totals_hold_every_site_whatever_rows_each_lists(early):
    fleet, coming = weakl.load_model(early), days(120, 121).drop(columns="load")
    uneven = long(coming.drop(index=0), site("b", first=121, last=122).drop(columns="load"))
    pd.testing.assert_frame_equal(fleet.forecast_totals(uneven), fleet.forecast_totals(coming))
    assert fleet.forecast(uneven)["site"].value_counts().to_dict() == dict.fromkeys(SIZES, 2) | {"b": 4}


def test_a_site_that_crashes_a_morning_stops_no_other(early, tmp_path, monkeypatch):
    def crash_on_c(model, *arguments):
        if "c" in model.names:
            raise ZeroDivisionError
        return taking_in(model, *arguments)

    fleet, whole = (weakl.load_model(shutil.copytree(early, tmp_path / name)) for name in ("run", "whole"))
    whole.update(days(120, 121))
    coming, taking_in = days(121, 122).drop(columns="load"), BlockModel.taking_in
    with monkeypatch.context() as patch:
        patch.setattr(BlockModel, "taking_in", crash_on_c)
        assert fleet.update(days(120, 121))["problem"].notna().tolist() == [name == "c" for name in SIZES]
        found = fleet.forecast(coming)
        assert set(found["site"]) == set(SIZES) and set(found["site"][found["quality"] == "stand-in"]) == {"c"}
    assert fleet.update(days(120, 121))["changed"].tolist() == [2 * (name == "c") for name in SIZES]
    pd.testing.assert_frame_equal(fleet.forecast(coming), whole.forecast(coming), rtol=1e-9)
