"""Data and run folders on S3, against a moto server on loopback."""

import dataclasses
import json
import logging
import threading
import time

import boto3
import pytest
from moto.server import ThreadedMotoServer

import weakl
from tests.support import SMALL_JOB, assert_same_result, cli, run, small_data, small_job, wait_for, write_job
from weakl import InputError, RunError
from weakl.runtime.connection import environment
from weakl.search import search
from weakl.storage import lease, outage
from weakl.storage.location import Location

pytestmark = pytest.mark.slow


class Outage:
    """While it lasts, the server answers every request with a server error that pyarrow does not retry by itself.

    It also refuses every `flaky`th of the `requests`.
    """

    def __init__(self):
        self.begun = threading.Event()
        self.refused = self.requests = self.flaky = 0

    def wrap(self, application):
        def answer(request, respond):
            self.requests += 1
            if not self.begun.is_set() and not (self.flaky and self.requests % self.flaky == 0):
                return application(request, respond)
            self.refused += 1
            request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
            respond("507 Insufficient Storage", [("Content-Length", "0")])
            return [b""]

        return answer


OUTAGE = Outage()


@pytest.fixture(scope="module")
def uri():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    server._server.app = OUTAGE.wrap(server._server.app)
    endpoint = f"127.0.0.1:{server.get_host_and_port()[1]}"
    keys = {"AWS_ACCESS_KEY_ID": "testing", "AWS_SECRET_ACCESS_KEY": "hunter2", "AWS_DEFAULT_REGION": "us-east-1"}
    with environment(keys | {"AWS_EC2_METADATA_DISABLED": "true"}):
        boto3.client("s3", endpoint_url=f"http://{endpoint}").create_bucket(Bucket="bucket")
        yield (
            lambda path: f"s3://testing:hunter2@bucket/{path}?endpoint_override={endpoint}&scheme=http&region=us-east-1"
        )
    server.stop()


def test_a_run_reads_writes_resumes_and_forecasts_on_s3(uri, tmp_path):
    Location.of(uri("data/load.parquet")).write(small_data().to_parquet())
    arguments = ["run", write_job(tmp_path), "--data", uri("data/*.parquet"), "--out", uri("run")]
    run(SMALL_JOB, uri("run"))
    outputs = [cli(*arguments), cli("status", uri("run"), "--json")]
    found = weakl.load_run(uri("run"))
    assert found.summary["additive"]["evaluated"] == 0 and json.loads(outputs[-1].stdout)["state"] == "done"
    assert_same_result(found, run(SMALL_JOB, tmp_path / "local"))
    assert len(found.model.forecast(small_data()[-4:].assign(load=None))) == 4
    stored = [
        (Location.of(uri("run")) / name).read().decode()
        for name in ("run.json", "summary.json", "report.html", "model/model.json")
    ]
    assert not any("hunter2" in text for text in [*stored, *(output.stdout + output.stderr for output in outputs)])


def test_the_requests_of_a_read_do_not_grow_with_its_size(uri):
    def requests(read):
        before = OUTAGE.requests
        return read(), OUTAGE.requests - before

    file, content = Location.of(uri("large")), bytes(range(256)) * 2**14
    file.write(content)
    assert requests(file.read) == (content, 2)
    assert requests(lambda: file.read_range(1000, 2**21)) == (content[1000 : 1000 + 2**21], 2)
    (empty := file.parent / "empty").write(b"")
    assert empty.read() == b""


def test_a_missing_object_is_not_waited_for(uri):
    absent = dataclasses.replace(Location.of(uri("absent")), patience=5)
    for read in (absent.read, lambda: absent.read_range(0, 10)):
        with pytest.raises(OSError, match="absent"):
            read()


def test_a_manifest_that_grows_while_it_is_read_is_not_damaged(uri, monkeypatch):
    def replaced_once_opened(location, opened=Location._opened):
        monkeypatch.undo()
        source = opened(location)
        file.write_json({"sites": ["north", "south"]})
        return source

    (file := Location.of(uri("growing.json"))).write_json({"sites": []})
    monkeypatch.setattr(Location, "_opened", replaced_once_opened)
    assert file.read_json() == {"sites": ["north", "south"]}


def test_a_beating_driver_keeps_its_folder_and_a_silent_one_loses_it(uri, monkeypatch):
    folder = Location.of(uri("shared"))
    first = lease.Lease(folder, dict)
    with first.held(), first.beating(), pytest.raises(InputError, match="another driver"):
        run(SMALL_JOB, uri("shared"))
    monkeypatch.setattr(lease, "SILENCE_SECONDS", 0.5)
    monkeypatch.setattr(lease, "TRUST_SECONDS", 0.2)
    elsewhere = {"id": "gone", "host": "another machine", "pids": "", "pid": 1, "started": 0}
    (folder / "status.json").write_json({"state": "running", "updated": time.time(), "driver": elsewhere})
    assert run(SMALL_JOB, uri("shared")).status()["state"] == "done"


def test_the_workers_go_on_while_the_store_is_away_and_nothing_is_lost(uri, tmp_path, monkeypatch):
    monkeypatch.setattr(search.Search, "split", lambda self, box: box.halves() if box.size > 4 else None)
    monkeypatch.setattr(outage, "FIRST_PAUSE_SECONDS", 0.05)
    job = small_job(online=None)
    expected = run(job, tmp_path)
    score_grid = search.Search.score_grid

    def during_an_outage(self):
        OUTAGE.begun.set()
        try:
            score_grid(self)
            wait_for(lambda: OUTAGE.refused > 20)
        finally:
            OUTAGE.begun.clear()

    monkeypatch.setattr(search.Search, "score_grid", during_an_outage)
    found = run(job, uri("outage"))
    assert_same_result(found, expected, rtol=0)
    assert any("s3://bucket was out of reach" in warning for warning in found.summary["warnings"])


@pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")
def test_patience_has_a_deadline_and_is_not_spent_on_a_refusal(uri):
    patient = dataclasses.replace(Location.of(uri("file")), patience=600)
    with pytest.raises(FileNotFoundError):
        patient.read()
    with pytest.raises(OSError, match="NO_SUCH_BUCKET"):
        dataclasses.replace(patient, path="other/file").write(b"")
    OUTAGE.begun.set()
    try:
        with pytest.raises(RunError, match=r"s3://bucket has been out of reach for 0\.2 s .* --storage-wait"):
            dataclasses.replace(patient, patience=0.2).write(b"")
    finally:
        OUTAGE.begun.clear()
