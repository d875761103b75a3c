"""Data and run folders on S3, against a moto server on loopback."""

import dataclasses
import json
import logging
import threading
import time
from unittest import mock

import boto3
import pytest
from moto.server import ThreadedMotoServer

import weakl
from tests.support import SMALL_JOB, assert_same_result, cli, run, small_data, small_job, wait_for, write_job
from weakl import InputError, RunError
from weakl.compute.runtime.connection import environment
from weakl.compute.search import search
from weakl.storage import lease, object_store, outage
from weakl.storage.location import Location

pytestmark = pytest.mark.slow


class Outage:
    """While it lasts, the server answers every request with a server error.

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


def test_a_file_is_created_once_whatever_its_name(uri):
    folder = Location.of(uri("my data/é#1+100%"))
    folder.require_conditional_writes()
    (folder / "1.json").create(b"first")
    with pytest.raises(FileExistsError):
        (folder / "1.json").create(b"second")
    assert (folder.files_below(), (folder / "1.json").read()) == (["1.json"], b"first")
    folder.empty()
    assert not folder.names()


def test_a_large_object_is_sent_in_parts(uri, monkeypatch):
    monkeypatch.setattr(object_store, "ONE_PART_BYTES", 2**20)
    file, content, before = Location.of(uri("large")), bytes(range(256)) * 2**15, OUTAGE.requests
    file.write(content)
    assert OUTAGE.requests > before + 2 and file.read() == content


def test_a_beating_driver_keeps_its_folder_and_a_silent_one_loses_it(uri, monkeypatch):
    folder = Location.of(uri("shared"))
    first = lease.Lease(folder, dict)
    with first.held(), first.beating(), pytest.raises(InputError, match="another driver"):
        run(SMALL_JOB, uri("shared"))
    monkeypatch.setattr(lease, "SILENCE_SECONDS", 0.5)
    monkeypatch.setattr(lease, "TRUST_SECONDS", 0.2)
    elsewhere = {"id": "gone", "host": "another machine", "pids": "", "pid": 1, "started": 0}
    (folder / lease.CLAIMS / "gone").write_json(elsewhere)
    (folder / "status.json").write_json({"state": "running", "updated": time.time(), "driver": elsewhere})
    assert run(SMALL_JOB, uri("shared")).status()["state"] == "done"


def test_the_workers_go_on_while_the_store_is_away_and_nothing_is_lost(uri, tmp_path, monkeypatch):
    monkeypatch.setattr(search.Search, "split", lambda self, box: box.halves() if box.size > 4 else None)
    monkeypatch.setattr(outage, "FIRST_PAUSE_SECONDS", 0.05)
    job = small_job(online=None)
    expected = run(job, tmp_path)
    score_grid, warn = search.Search.score_grid, mock.Mock(wraps=outage.warn)
    monkeypatch.setattr(outage, "warn", warn)

    def during_an_outage(self):
        OUTAGE.begun.set()
        try:
            score_grid(self)
            wait_for(lambda: OUTAGE.refused > 20 and warn.called)  # Quick tries alone give no warning.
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
    with pytest.raises(OSError, match="no bucket `other`"):
        dataclasses.replace(patient, path="other/file").write(b"")
    OUTAGE.begun.set()
    try:
        with pytest.raises(RunError, match=r"s3://bucket has been out of reach for 0\.2 s .* --storage-wait"):
            dataclasses.replace(patient, patience=0.2).write(b"")
    finally:
        OUTAGE.begun.clear()
