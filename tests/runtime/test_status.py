"""What `status` and the progress say before a run starts, while it goes on, and after its grid is widened."""

import http.server
import json
import re
import subprocess
import threading

import pytest

import weakl
from tests.runtime.faults import SLOW_JOB
from tests.support import PENALTIES, SMALL_JOB, cli, command, run, small_data, small_job, write_job
from weakl.cli.printing import progress_line
from weakl.compute.runtime import pending
from weakl.compute.runtime.engine import Compute
from weakl.compute.search import splitting
from weakl.job.file import JobFile
from weakl.runs.progress import Observer
from weakl.runs.run import run_job
from weakl.storage.location import Location


@pytest.fixture
def submit():
    """Note a job on a mock of the Jobs API. Setting `submit.job` changes what that says of it."""

    class Jobs(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200 if self.path == "/api/jobs/weakl-1" else 404)
            self.end_headers()
            self.wfile.write(json.dumps(note.job).encode())

    def note(folder):
        note.job = {"status": "PENDING", "message": None}
        pending.note_submission(str(folder), f"http://127.0.0.1:{server.server_port}", "weakl-1")

    with http.server.HTTPServer(("127.0.0.1", 0), Jobs) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield note
        server.shutdown()


def test_a_submitted_run_is_pending_until_its_driver_starts_and_so_is_a_finished_one_again(tmp_path, submit):
    job, folder = write_job(tmp_path), tmp_path / "runs/new"
    for stages in ([], ["additive", "online"]):
        submit(folder)
        assert folder.exists() == bool(stages) and "State: pending" in cli("status", "runs/new", cwd=tmp_path).stdout
        opened = weakl.load_run(folder)
        assert list(opened.status()["stages"]) == stages
        cli("run", job, "--out", folder)
        submit.job = {"status": "SUCCEEDED", "message": ""}
        assert opened.status()["state"] == "done" and opened.stages == ["additive", "online"]


def test_a_job_that_never_takes_its_folder_does_not_stay_pending(tmp_path, submit, monkeypatch):
    submit(tmp_path)
    submit.job = {"status": "FAILED", "message": "Its last logs:\nError: no column `lode`.\n"}
    assert "ended with: no column `lode`." in cli("status", tmp_path, "--watch", status=1).stdout
    submit.job = {"status": "STOPPED", "message": ""}
    assert weakl.load_run(tmp_path).status()["state"] == "stopped"
    submit.job = {"status": "SUCCEEDED", "message": ""}
    assert "this machine does not see its folder" in cli("status", tmp_path, status=2).stderr
    submit.job = {}
    assert weakl.load_run(tmp_path).status()["state"] == "pending"
    monkeypatch.setattr(pending, "LONGEST_START_SECONDS", 0)
    assert weakl.load_run(tmp_path).status()["state"] == "dead"


def test_a_later_run_outdates_a_refused_job(tmp_path, submit):
    submit(tmp_path)
    submit.job = {"status": "FAILED", "message": "refused"}
    assert run(SMALL_JOB, tmp_path).status()["state"] == "done"


@pytest.mark.slow
def test_watching_goes_from_pending_through_the_time_left_to_done(tmp_path, submit):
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

    monkeypatch.setattr(splitting.BoxSplitter, "split", lambda self, box: box.halves() if box.size > 1 else None)
    run(small_job(online=None), tmp_path)
    temperature = SMALL_JOB["terms"]["temperature"] | {"penalty": [1e-8, 1e-7, *PENALTIES]}
    file, seen = JobFile.open(small_job(terms={"temperature": temperature}, online=None)), []
    run_job(file, Location.of(tmp_path), Compute(workers=1), Positions(), small_data())
    assert {reused for worked, reused in seen if worked} == {24} and seen[-1][0] == 12
