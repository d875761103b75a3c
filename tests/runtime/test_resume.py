import errno
import functools
import json
import os
import signal
import subprocess

import numpy as np
import pandas as pd
import pytest

import weakl
from tests.support import (
    PENALTIES,
    SMALL_JOB,
    assert_same_result,
    cli,
    command,
    run,
    small_data,
    small_job,
    summary_of,
    wait_for,
    write_job,
)
from weakl import InputError, RunError
from weakl.chain.refits import FitPeriods, Form
from weakl.compute.search import search, stage
from weakl.compute.search.load_stages import AdditiveStage, IntradayStage, OnlineStage

LONG = {"from": 1e-7, "to": 10, "count": 40}


def temperature(**settings):
    return small_job(terms={"temperature": SMALL_JOB["terms"]["temperature"] | settings})


def evaluated(found):
    return [found.summary[name]["evaluated"] for name in found.stages]


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    return run(SMALL_JOB, tmp_path_factory.mktemp("undisturbed"))


@pytest.fixture
def small_boxes(monkeypatch):
    monkeypatch.setattr(search.Search, "split", lambda self, box: box.halves() if box.size > 4 else None)


@pytest.mark.parametrize("workers", [1, 2, 3])
def test_the_number_of_workers_changes_nothing(tmp_path, undisturbed, workers):
    assert_same_result(run(SMALL_JOB, tmp_path, workers=workers), undisturbed, rtol=0)


@pytest.mark.parametrize("winner", ["shared", "per_slot"])
@pytest.mark.slow
def test_widening_scores_only_what_is_new_and_narrowing_nothing(tmp_path, winner):
    def job(**settings):
        return temperature(**settings) | {"search": {"winner": winner}}

    assert evaluated(run(job(), tmp_path / "run")) == [24, 6]
    assert evaluated(run(job(), tmp_path / "run")) == [0, 0]
    for name, settings, new in [
        ("wide", {"modes": [5, 2, 3], "penalty": [1e-8, *PENALTIES]}, 21),
        ("narrow", {"modes": 2, "penalty": [1.0, 1e-2]}, 0),
    ]:
        found = run(job(**settings), tmp_path / "run")
        assert evaluated(found)[0] == new
        assert_same_result(found, run(job(**settings), tmp_path / name), rtol=1e-9)
    assert summary_of(tmp_path / "run" / "earlier" / "1")["additive"]["configs"] == 24
    weakl.load_model(tmp_path / "run" / "earlier" / "1")


def test_a_widened_range_meets_the_earlier_values(tmp_path):
    run(temperature(modes=2, penalty={"from": 1e-5, "to": 1, "count": 11}), tmp_path)
    assert evaluated(run(temperature(modes=2, penalty={"from": 1e-7, "to": 10, "count": 17}), tmp_path))[0] == 6 * 3


def test_a_large_grid_keeps_its_best_and_narrowing_it_rescores_the_boxes_cut(tmp_path, monkeypatch):
    job = small_job(
        terms={name: {"kind": "fourier", "modes": 2, "penalty": LONG} for name in ("temperature", "smoothed")},
        online=None,
    )
    whole = run(job, tmp_path / "whole")
    monkeypatch.setattr(search, "MOST_SCORES_KEPT", 1000)
    monkeypatch.setattr(search.Search, "split", lambda self, box: box.halves() if box.size > 800 else None)
    large = run(job, tmp_path / "large")
    assert len(large.scores()) < 400 and large.status()["stages"]["additive"]["scored"] == 1600
    pd.testing.assert_frame_equal(large.top(count=100), whole.top(count=100), rtol=1e-10)
    assert evaluated(run(job, tmp_path / "large")) == [0]
    job["terms"]["temperature"]["penalty"] = list(whole.scores()["temperature.penalty"].unique()[:-1])
    assert evaluated(run(job, tmp_path / "large")) == [19 * 40]


@pytest.mark.parametrize(
    ("job", "change", "named"),
    [
        (
            SMALL_JOB,
            lambda data: data.assign(temperature=data["temperature"].mask(data.index == 100, 40)),
            "column `temperature`",
        ),
        (SMALL_JOB, lambda data: data.drop(index=100), "the rows of the data"),
        (small_job(search={"metric": "mae"}), None, "search.metric"),
        (small_job(periods={"train": ["2021-02-01", "2021-07-01"]}), None, "periods.train"),
        (
            small_job(features={"smoothed": {"kind": "smooth", "column": "temperature", "half_life": "2d"}}),
            None,
            "column `smoothed`",
        ),
        (temperature(extrapolate="linear"), None, "terms.temperature"),
    ],
)
@pytest.mark.slow
def test_a_change_is_named_and_nothing_is_mixed_or_overwritten_unasked(tmp_path, job, change, named):
    data, before = change(small_data()) if change else None, run(SMALL_JOB, tmp_path / "run").summary
    with pytest.raises(InputError, match=f"change to .*{named}.*--overwrite"):
        run(job, tmp_path / "run", data)
    assert summary_of(tmp_path / "run") == before and weakl.load_run(tmp_path / "run").status()["state"] == "done"
    assert_same_result(run(job, tmp_path / "run", data, overwrite=True), run(job, tmp_path / "fresh", data))
    assert evaluated(run(SMALL_JOB, tmp_path / "run", overwrite=True)) == [0, 0]


def test_appended_rows_do_not_invalidate_the_search(tmp_path):
    run(SMALL_JOB, tmp_path, small_data()[:1000])
    assert evaluated(run(SMALL_JOB, tmp_path)) == [0, 0]


def test_renaming_classes_keeps_the_scores(tmp_path, request):
    job = small_job(online={"intraday": True})
    run(job, tmp_path)
    for renamed in (AdditiveStage, OnlineStage, IntradayStage, FitPeriods, Form, weakl.Fourier):
        request.addfinalizer(functools.partial(setattr, renamed, "__name__", renamed.__name__))
        renamed.__name__ = f"New{renamed.__name__}"
    again = run(job, tmp_path)
    assert [again.summary[stage]["evaluated"] for stage in again.stages] == [0, 0, 0]


def test_a_folder_with_someone_elses_results_is_left_alone(tmp_path):
    (tmp_path / "summary.json").write_text("mine")
    with pytest.raises(InputError, match=r"already holds summary\.json"):
        run(SMALL_JOB, tmp_path)
    assert (tmp_path / "summary.json").read_text() == "mine"


def test_truncated_and_corrupted_parts_are_detected_and_recomputed(tmp_path, undisturbed, small_boxes):
    run(SMALL_JOB, tmp_path)
    truncated, corrupted, *_ = sorted((tmp_path / "scores" / "additive").rglob("*.parquet"))
    truncated.write_bytes(truncated.read_bytes()[:50])
    content = bytearray(corrupted.read_bytes())
    content[100] ^= 1
    corrupted.write_bytes(content)
    found = run(SMALL_JOB, tmp_path)
    assert evaluated(found) == [6, 0] and found.summary["additive"]["damaged_parts"] == 2
    assert_same_result(found, undisturbed)


@pytest.mark.parametrize("writes", range(1, 26, 3))
@pytest.mark.slow
def test_a_disk_that_fills_at_any_write_gives_a_clear_error_and_resumes(
    tmp_path, undisturbed, small_boxes, monkeypatch, writes
):
    room = iter(range(writes))

    def fsync(descriptor):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as full:
        full.setattr(os, "fsync", fsync)
        try:
            run(SMALL_JOB, tmp_path)
        except RunError as error:
            assert "No space left on device" in str(error) and "run the same command again" in str(error)
        else:
            assert writes > 20
    stored = len(list(tmp_path.rglob("additive/*/*.parquet")))
    found = run(SMALL_JOB, tmp_path)
    assert evaluated(found)[0] == 24 - 3 * stored and not list(tmp_path.rglob("*.partial"))
    assert_same_result(found, undisturbed)


def test_a_fault_in_every_task_ends_in_an_error(tmp_path, monkeypatch):
    monkeypatch.setattr(stage.TreeStage, "score", lambda *_, **__: 1 / 0)
    with pytest.raises(RunError, match=r"crash every time.*ZeroDivisionError"):
        run(SMALL_JOB, tmp_path)
    assert weakl.load_run(tmp_path).status()["state"] == "failed"


def test_an_absurd_grid_is_refused_with_its_size_and_the_flag(tmp_path):
    terms = {f"copy_{number}": {"kind": "fourier", "column": "temperature", "penalty": LONG} for number in range(8)}
    with pytest.raises(InputError, match=f"{24 * 40**8:,} configurations.*--max-configs"):
        run(small_job(terms=terms, search={"strategy": "grid"}), tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_a_second_driver_is_refused_ctrl_c_stops_cleanly_and_a_dead_driver_blocks_nothing(tmp_path):
    terms = {
        f"copy_{number}": {"kind": "fourier", "column": "temperature", "modes": 6, "penalty": LONG}
        for number in range(4)
    }
    job, out = write_job(tmp_path, small_job(terms=terms, search={"strategy": "grid"})), tmp_path / "run"

    def parts():
        return len(list(out.rglob("grid-*.parquet")))

    for stop, state in [(signal.SIGINT, "stopped"), (signal.SIGKILL, "dead"), (signal.SIGTERM, "stopped")]:
        before = parts()
        with subprocess.Popen(
            command("run", job, "--out", out, "--workers", 1),
            stderr=subprocess.PIPE,
            text=True,
            # A shell's background jobs inherit an ignored SIGINT.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        ) as driver:
            try:
                wait_for(lambda before=before: parts() > before)
                if stop == signal.SIGINT:
                    assert f"another driver (process {driver.pid}" in cli("run", job, "--out", out, status=2).stderr
                    live = json.loads(cli("status", out, "--json").stdout)
                    assert live["state"] == "running" and live["stages"]["additive"]["rate"] > 0
            finally:
                driver.send_signal(stop)
            message = driver.communicate()[1]
        assert stop == signal.SIGKILL or (
            driver.returncode == 1 and "run the same command again" in message and "Traceback" not in message
        )
        status = weakl.load_run(out).status()
        assert status["state"] == state and np.isfinite(status["stages"]["additive"]["best_score"])
    assert "Best additive so far: temperature.penalty" in cli("status", out).stdout
    assert "has not finished" in (out / cli("report", out).stdout.strip()).read_text()
