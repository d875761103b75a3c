"""What `status` and the progress say before a run starts, while it goes on, and after its grid is widened."""

import json
import re
import subprocess

import pytest

import weakl
from tests.runtime.faults import SLOW_JOB
from tests.support import PENALTIES, SMALL_JOB, cli, command, run, small_data, small_job, write_job
from weakl.cli.printing import progress_line
from weakl.job.file import JobFile
from weakl.runs.progress import Observer
from weakl.runs.run import run_job
from weakl.runtime.engine import Compute
from weakl.search import splitting
from weakl.storage import pending
from weakl.storage.location import Location


def submit(folder):
    with pending.pending(str(folder)):
        pass


def test_a_submitted_run_is_pending_until_its_driver_starts_and_so_is_a_finished_one_again(tmp_path):
    for _ in range(2):
        submit(tmp_path / "runs/new")
        assert "State: pending" in cli("status", tmp_path / "runs/new").stdout
        opened = weakl.load_run(tmp_path / "runs/new")
        run(SMALL_JOB, tmp_path / "runs/new")
        assert opened.status()["state"] == "done" and opened.stages == ["additive", "online"]


def test_a_job_that_is_refused_on_the_cluster_or_never_starts_does_not_stay_pending(tmp_path, monkeypatch):
    submit(tmp_path / "refused")
    with pytest.raises(weakl.InputError):
        run(small_job(data={"target": "lode"}), tmp_path / "refused")
    assert "Did you mean `load`" in cli("status", tmp_path / "refused", "--watch", status=1).stdout
    submit(tmp_path / "lost")
    monkeypatch.setattr(pending, "LONGEST_START_SECONDS", 0)
    assert "has not started" in weakl.load_run(tmp_path / "lost").status()["error"]


def test_a_submission_that_fails_leaves_no_mark_and_a_folder_of_the_cluster_alone_is_not_made_here(tmp_path):
    with pytest.raises(weakl.RunError), pending.pending(str(tmp_path)):
        raise weakl.RunError("refused")
    submit("/weakl-only-on-the-cluster/run")
    assert not list(tmp_path.iterdir()) and not Location.of("/weakl-only-on-the-cluster").names()


@pytest.mark.slow
def test_watching_goes_from_pending_through_the_time_left_to_done(tmp_path):
    submit(tmp_path / "run")
    arguments = command("status", tmp_path / "run", "--watch", "--json")
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True) as watcher:
        try:
            assert json.loads(watcher.stdout.readline())["state"] == "pending"
            job = write_job(tmp_path, SLOW_JOB, small_data("30min"))
            cli("run", job, "--out", tmp_path / "run", "--workers", 1, "--set", "search.metric=mae")
            seen = [json.loads(line) for line in watcher.communicate(timeout=60)[0].splitlines()]
        finally:
            watcher.kill()
    assert watcher.returncode == 0 and seen[-1]["state"] == "done"
    left = [stage["seconds_left"] for status in seen for stage in status["stages"].values()]
    assert any(seconds and seconds > 0 for seconds in left) and left[-1] is None
    lines = "\n".join(map(progress_line, seen[:-1]))
    assert re.search(r"^running: additive search, [\d,]+ of 331,776, [\d,]+/s, [\d.]+ s left$", lines, re.MULTILINE)


def test_after_widening_progress_counts_all_that_is_stored_before_any_new_work(tmp_path, monkeypatch):
    class Positions(Observer):
        def progress(self, stage):
            seen.append((stage.worked, stage.reused))

    monkeypatch.setattr(splitting.Splitter, "split", lambda self, box: box.halves() if box.size > 1 else None)
    run(small_job(online=None), tmp_path)
    temperature = SMALL_JOB["terms"]["temperature"] | {"penalty": [1e-8, 1e-7, *PENALTIES]}
    file, seen = JobFile.open(small_job(terms={"temperature": temperature}, online=None)), []
    run_job(file, Location.of(tmp_path), Compute(workers=1), Positions(), small_data())
    assert {reused for worked, reused in seen if worked} == {24} and seen[-1][0] == 12
