"""The secrets of a URI reach no message, no stored file and no cluster."""

import tomllib

import pytest

import weakl
from tests.storage.mock_cloud import SECRET
from tests.support import cli
from weakl import InputError
from weakl.compute.runtime.submission import Cluster
from weakl.job.file import JobFile
from weakl.reading.files import find_files
from weakl.runs.submit import checked_out, stage_morning
from weakl.storage.location import Location
from weakl.storage.uri import redact, without_secrets

WITH_SECRETS = {
    f"s3://key:{SECRET}@bucket/run?region=eu-west-3": "s3://bucket/run?region=eu-west-3",
    f"s3://key:12/{SECRET}+?a=@bucket/a@b": "s3://bucket/a@b",
    f"s3://key:a@{SECRET}@bucket/202?/run": "s3://bucket/202?/run",
    f"s3://bucket/run?token={SECRET}&scheme=http": "s3://bucket/run?scheme=http",
    f"s3://bucket/run?endpoint_override=me:{SECRET}@host": "s3://bucket/run",
    f"abfs://account@host:9/box/run?sv=1&sig={SECRET}&enable_tls=false": "abfs://account@host:9/box/run?enable_tls=false",
    f"https://me:{SECRET}@host:9/run": "https://host:9/run",
}


@pytest.mark.parametrize(("uri", "harmless"), WITH_SECRETS.items())
def test_a_uri_loses_its_secrets_and_nothing_else(uri, harmless, tmp_path):
    assert without_secrets(uri) == without_secrets(harmless) == checked_out(harmless) == harmless
    try:
        shown = repr(Location.of(uri))
    except InputError as error:
        shown = str(error)
    assert SECRET not in shown + redact(uri)
    for send in (lambda: checked_out(uri), lambda: stage_morning([uri], tmp_path, upload=False)):
        with pytest.raises(InputError, match="holds credentials") as caught:
            send()
        assert SECRET not in str(caught.value)


def test_the_address_of_a_cluster_may_hold_none(s3):
    with pytest.raises(InputError, match="holds credentials") as caught:
        Cluster(f"http://me:{SECRET}@{s3.address}", "/run")
    assert SECRET not in str(caught.value)


@pytest.mark.slow
def test_init_leaves_them_out_and_its_job_runs_with_those_of_the_environment(s3, tmp_path, monkeypatch):
    data = weakl.simulated_load(120, "6h")
    s3.objects = {f"{name}.csv": data[["time", name]].to_csv(index=False).encode() for name in ("load", "temperature")}
    job = tmp_path / "job.toml"
    said = cli("init", s3.uri("load.csv"), "--join", s3.uri("temperature.csv"), "--out", job)
    assert "left out of the job" in said.stdout and SECRET not in said.stdout + said.stderr + job.read_text()
    path = tomllib.loads(job.read_text())["data"]["path"]
    assert path == s3.uri("load.csv").replace(f"dummy:{SECRET}@", "")
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "other")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "dummy")
    assert len(weakl.read_table(path, time="time")) == len(data)


def test_a_path_beside_a_job_in_a_store_is_in_that_store(cloud):
    cloud.objects = {"jobs/job.toml": b'[data]\npath = "../data/?.csv"', "data/a.csv": b"rows"}
    path = JobFile.open(cloud.uri("jobs/job.toml")).content["data"]["path"]
    assert path == cloud.uri("data/?.csv") and find_files([path])[0].read() == b"rows"


@pytest.mark.slow
def test_no_file_of_a_run_holds_them(cloud):
    data = weakl.simulated_load(60, "6h")
    for site in ("north", "south"):
        cloud.objects[f"data/{site}.csv"] = data.assign(site=site).to_csv(index=False).encode()
    cloud.objects["sites.csv"] = b"site\nnorth\nsouth\n"
    job = {
        "data": {"path": cloud.uri("data/*.csv"), "time": "time", "target": "load"},
        "periods": {
            "train": ["2021-01-01", "2021-02-05"],
            "validation": ["2021-02-05", "2021-02-15"],
            "test": ["2021-02-15", "2021-03-01"],
        },
        "terms": {"temperature": {"kind": "linear", "penalty": 1}},
        "fleet": {"site": "site", "sites": cloud.uri("sites.csv")},
    }
    weakl.run(job, cloud.uri("run"), engine="inline")
    assert not [request.key for request in cloud.log if request.method == "PUT" and SECRET.encode() in request.body]
    assert len(weakl.load_run(cloud.uri("run")).sites) == 2


@pytest.mark.parametrize("arguments", [["history", "model", "URI"], ["monitor", "model", "--out=URI"]])
def test_no_message_repeats_them_from_the_command_line(arguments):
    arguments = [own.replace("URI", "s3://KEY:TOPSECRET@bucket/file") for own in arguments]
    message = cli(*arguments, status=2, env=None).stderr
    assert "s3://bucket/file" in message and "TOPSECRET" not in message
