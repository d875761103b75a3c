"""Data and run folders on S3, against a moto server on loopback."""

import json
import time

import boto3
import pytest
from moto.server import ThreadedMotoServer

import weakl
from tests.support import SMALL_JOB, assert_same_result, cli, run, small_data, write_job
from weakl import InputError
from weakl.runtime.connection import environment
from weakl.storage import lease
from weakl.storage.location import Location


@pytest.fixture(scope="module")
def uri():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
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
    outputs = [cli(*arguments), cli(*arguments), cli("status", uri("run"), "--json")]
    found = weakl.load_run(uri("run"))
    assert found.summary["additive"]["evaluated"] == 0 and json.loads(outputs[-1].stdout)["state"] == "done"
    assert_same_result(found, run(SMALL_JOB, tmp_path / "local"))
    assert len(found.model.forecast(small_data()[-4:].assign(load=None))) == 4
    stored = [
        (Location.of(uri("run")) / name).read().decode()
        for name in ("run.json", "summary.json", "report.html", "model/model.json")
    ]
    assert not any("hunter2" in text for text in [*stored, *(output.stdout + output.stderr for output in outputs)])


def test_a_beating_driver_keeps_its_folder_and_a_silent_one_loses_it(uri, monkeypatch):
    folder = Location.of(uri("shared"))
    first = lease.Lease(folder, dict)
    with first.held(), first.beating(), pytest.raises(InputError, match="another driver"):
        run(SMALL_JOB, uri("shared"))
    monkeypatch.setattr(lease, "SILENCE_SECONDS", 2)
    elsewhere = {"id": "gone", "host": "another machine", "pids": "", "pid": 1, "started": 0}
    (folder / "status.json").write_json({"state": "running", "updated": time.time(), "driver": elsewhere})
    assert run(SMALL_JOB, uri("shared")).status()["state"] == "done"
