"""Real Ray processes, always started through the product's loopback launcher."""

import json
import os
import random
import signal
import subprocess
import sys
from unittest import mock

import pytest

import weakl
from tests.fleet import fleets
from tests.fleet.service import END, FLEET, days
from tests.runtime.faults import SLOW_JOB, kill_during
from tests.runtime.tracing import traced
from tests.support import SMALL_JOB, assert_same_result, cli, command, run, small_data, summary_of, wait_for, write_job
from weakl.compute.runtime import scheduler
from weakl.compute.runtime.connection import environment, ray_session
from weakl.compute.runtime.engine import Compute
from weakl.compute.runtime.local_cluster import LocalCluster, Node, free_port

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cluster():
    """A head without CPUs, so that every actor lives on a node that can be taken away."""
    with LocalCluster(cpus=0, gpus=0, jobs_api=True) as started, environment(started.client_environment):
        started.node = started.add_node(cpus=3, gpus=2)
        yield started


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return run(SMALL_JOB, tmp_path_factory.mktemp("small"))


@pytest.fixture(scope="module")
def slow(tmp_path_factory):
    """A job of some seconds, and its undisturbed run."""
    folder = tmp_path_factory.mktemp("slow")
    job = write_job(folder, SLOW_JOB, small_data("1h"))
    return job, run(SLOW_JOB, folder / "run", small_data("1h"))


def on(cluster, *flags):
    return "--address", cluster.address, "--device", "cpu", *flags


def busy_workers(out):
    try:
        workers = json.loads((out / "status.json").read_text())["workers"]
    except FileNotFoundError:
        return []
    return [worker for worker in workers if worker["tasks"] and worker["ready"]]


@pytest.mark.parametrize(("share", "gpus"), [(1, ["0", "1"]), (0.5, ["0", "0", "1", "1"])])
def test_each_actor_is_pinned_to_its_gpu_or_its_share_and_gives_the_inline_result(
    cluster, small, tmp_path, monkeypatch, share, gpus
):
    monkeypatch.setattr(scheduler, "START_GRACE_SECONDS", 120)
    found = run(SMALL_JOB, tmp_path, address=cluster.address, device="cpu", gpus_per_worker=share)
    workers = found.summary["compute"]["workers"]
    assert sorted(worker["cuda_visible_devices"] for worker in workers) == gpus
    assert sorted(worker["gpus"][0] for worker in workers) == gpus
    assert found.summary["compute"]["engine"] == "ray"
    assert_same_result(found, small, rtol=0)


def test_auto_goes_on_with_the_cores_when_the_gpus_do_not_work(cluster, small, tmp_path, monkeypatch):
    monkeypatch.setattr(scheduler, "START_GRACE_SECONDS", 120)
    monkeypatch.setattr("weakl.fitting.searches.LEAST_GPU_SECONDS", 0)
    found = run(SMALL_JOB, tmp_path, address=cluster.address)
    assert [worker["failed_starts"] > 0 for worker in found.summary["compute"]["workers"]] == [True, True, False]
    assert any("torch sees no GPU" in warning for warning in found.summary["warnings"])
    assert_same_result(found, small, rtol=0)


def test_a_machine_without_a_node_is_sent_to_submit(cluster, tmp_path):
    with (
        mock.patch("ray._private.services.find_node_ids", return_value={"of another cluster"}),
        pytest.raises(weakl.InputError, match=r"runs no node .* `weakl submit JOB --address http://127.0.0.1:8265"),
    ):
        run(SMALL_JOB, tmp_path, address=cluster.address)


def test_a_gpu_that_torch_cannot_see_and_resources_that_never_come_are_errors(cluster, tmp_path):
    with pytest.raises(weakl.InputError, match="torch sees no GPU"):
        run(SMALL_JOB, tmp_path, address=cluster.address, device="cuda", workers=1)
    with ray_session(Compute(address=cluster.address)):
        import ray

        ray.get(ray.util.placement_group([{"CPU": 3}]).ready())
        with pytest.raises(weakl.InputError, match="no worker could start within 1 s"):
            run(SMALL_JOB, tmp_path, engine="ray", device="cpu", workers=1, wait=1)


def test_a_lost_head_is_named(slow, tmp_path):
    with LocalCluster(cpus=1) as doomed, environment(doomed.client_environment):
        arguments = command("run", slow[0], "--out", tmp_path, *on(doomed))
        with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True) as driver:
            try:
                wait_for(lambda: list(tmp_path.rglob("grid-*.parquet")))
                doomed.close()
                message = driver.communicate(timeout=120)[1]
            finally:
                driver.kill()
    assert driver.returncode == 1 and f"head at {doomed.address} has stopped answering" in message


def test_an_actor_is_killed_and_then_its_node_and_another_joins(cluster, slow, tmp_path):
    arguments = command("run", slow[0], "--out", tmp_path, *on(cluster, "--workers", 2, "--backend", "torch"))
    with subprocess.Popen(arguments, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as driver:
        try:
            victim = wait_for(lambda: busy_workers(tmp_path))[0]
            os.kill(victim["pid"], signal.SIGKILL)
            wait_for(lambda: any(worker["losses"] for worker in busy_workers(tmp_path)))
            cluster.node.stop()
            cluster.node = cluster.add_node(cpus=3, gpus=2)
            wait_for(lambda: any(worker["node"] != victim["node"] for worker in busy_workers(tmp_path)))
            stored = len(list(tmp_path.rglob("grid-*.parquet")))
            wait_for(lambda: len(list(tmp_path.rglob("grid-*.parquet"))) > stored + 1)
        finally:
            driver.terminate()
    assert weakl.load_run(tmp_path).status()["retries"] >= 2
    assert_same_result(run(SLOW_JOB, tmp_path, small_data("1h")), slow[1], rtol=1e-8)


def test_a_configuration_that_always_kills_its_actor_is_isolated_and_tried_again_later(cluster, small, tmp_path):
    script = f"""
import dataclasses, os, weakl
from weakl.fitting import search_plan

@dataclasses.dataclass(frozen=True)
class Poisoned(search_plan.AdditiveStage):
    def score(self, workspace, box):
        poison = {{"temperature.penalty": 1.0, "smoothed.penalty": 1.0, "temperature.modes": 2}}
        if box.holds(box.config(0) | poison) and workspace.slot.number == 1:
            os._exit(1)
        return super().score(workspace, box)

search_plan.AdditiveStage = Poisoned
weakl.run({str(write_job(tmp_path))!r}, {str(tmp_path / "run")!r}, address={cluster.address!r}, workers=3, device="cpu")
"""
    subprocess.run([sys.executable, "-W", "ignore", "-c", script], check=True, timeout=300)
    section = summary_of(tmp_path / "run")["additive"]
    assert (section["evaluated"], section["failed"], section["best"]) == (23, 1, small.summary["additive"]["best"])
    assert (section["crashed"][0]["slot"], section["crashed"][0]["config"]["smoothed.penalty"]) == ("06:00", 1.0)
    assert_same_result(run(SMALL_JOB, tmp_path / "run"), small)


def test_a_driver_killed_in_each_stage_resumes_and_leaves_no_process(slow, tmp_path):
    moments = random.Random(0)
    for stage, longest in (("additive search", 2.5), ("online search", 1.0), ("writing results", 0.2)):
        assert kill_during(stage, moments.uniform(0, longest), slow[0], tmp_path, "--engine", "ray")
    run(SLOW_JOB, tmp_path, small_data("1h"))
    assert [summary_of(tmp_path)[name]["evaluated"] for name in ("additive", "online")] == [0, 0]
    assert_same_result(weakl.load_run(tmp_path), slow[1], rtol=0)


def test_a_job_is_submitted_stopped_and_submitted_again(cluster, slow, tmp_path):
    submit = [
        "submit",
        slow[0],
        "--address",
        cluster.jobs_address,
        "--out",
        tmp_path / "a b; c",
        "--device",
        "cpu",
        "--workers",
        1,
    ]
    outputs = [cli(*submit, "--backend", "torch", "--detach")]
    assert weakl.load_run(tmp_path / "a b; c").status()["state"] in ("pending", "running")
    wait_for(lambda: list(tmp_path.rglob("grid-*.parquet")))
    assert "already running" in cli(*submit, "--detach").stdout
    assert "with other settings or data" in cli(*submit, "--set", "search.metric=mae", status=2).stderr
    outputs += [cli(*submit, "--stop")]
    assert weakl.load_run(tmp_path / "a b; c").status()["state"] in ("stopped", "dead")
    outputs += [cli(*submit, "--detach"), cli(*submit)]
    assert "already running" in outputs[-1].stdout
    assert weakl.load_run(tmp_path / "a b; c").job["data"]["path"] == str(slow[0].with_name("load.parquet"))
    assert "already stored" in outputs[-1].stdout and "Test RMSE" in outputs[-1].stdout
    assert_same_result(weakl.load_run(tmp_path / "a b; c"), slow[1], rtol=1e-8)
    outputs += [cli(*submit, "--set", "data.target=lode", status=2)]
    assert "Did you mean `load`" in outputs[-1].stdout and "weakl-upload" not in outputs[-1].stdout
    assert "unknown key `mode`" in cli(*submit, "--set", "online.terms.level.mode=1", status=2).stderr
    assert weakl.load_run(tmp_path / "a b; c").status()["state"] == "done"
    outputs += [cli(*submit, "--set", "data.target=lode", "--detach")]
    assert "Did you mean `load`" in cli("status", tmp_path / "a b; c", "--watch", status=1).stdout
    assert not any(cluster.token in output.stdout + output.stderr for output in outputs)
    assert not any(cluster.token.encode() in file.read_bytes() for file in tmp_path.rglob("*") if file.is_file())


def test_workers_see_the_users_cloud_credentials_and_leave_them_in_place(tmp_path, monkeypatch):
    files = [tmp_path / ".aws/credentials", tmp_path / ".config/gcloud/application_default_credentials.json"]
    for file in files:
        file.parent.mkdir(parents=True)
        file.write_text("secret")
    monkeypatch.setenv("HOME", str(tmp_path))
    names = [str(file.relative_to(tmp_path)) for file in files]
    script = f"import pathlib; assert all((pathlib.Path.home() / name).read_text() == 'secret' for name in {names})"
    node = Node(["-c", f"{script}; print('Ray runtime started', flush=True); import signal; signal.pause()"], {})
    try:
        node.wait_until_started()
    finally:
        node.stop()
    assert not node.folder.exists() and sorted(path for path in tmp_path.rglob("*") if path.is_file()) == files


def test_what_a_submission_refuses(cluster, tmp_path):
    job, out = write_job(tmp_path), tmp_path / "run"

    def refusal(address=cluster.jobs_address, out=out, **options):
        return cli("submit", job, "--address", address, "--out", out, status=2, **options).stderr

    wrong = {**os.environ, "RAY_AUTH_TOKEN": "f" * 64}
    assert "refused the token" in refusal(env=wrong)
    assert "token" in cli("run", job, "--out", out, *on(cluster), status=2, env=wrong).stderr
    assert "no Jobs API answers" in refusal(f"http://127.0.0.1:{free_port()}")
    assert (
        "no Ray cluster answers"
        in cli("run", job, "--out", out, "--address", f"127.0.0.1:{free_port()}", status=2).stderr
    )
    assert "is a relative path" in refusal(out="runs/here")
    assert "hunter2" not in refusal(out="s3://key:hunter2@bucket/run")
    os.truncate(tmp_path / "load.parquet", 101 * 2**20)
    assert "Ray uploads at most 100 MiB" in refusal()


def test_the_demo_runs_on_a_ray_that_touches_loopback_only(tmp_path):
    assert "SIMULATED" in traced(command("demo", "--sweep", "--out", tmp_path / "run"), tmp_path)
    summary = summary_of(tmp_path / "run")
    assert (summary["compute"]["engine"], summary["data"]["slots"], summary["warnings"]) == ("ray", 48, [])
    assert {"temperature.penalty", "temperature.modes"} < set(weakl.load_run(tmp_path / "run").top())
    assert summary["online"]["test"]["rmse"] < summary["additive"]["test"]["rmse"] / 2


@pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")
def test_a_morning_is_submitted_to_a_ray_without_tokens_by_someone_who_has_one(tmp_path):
    def submit(*arguments, **options):
        return cli("submit", *arguments, "--address", bare.jobs_address, cwd=tmp_path, env=with_token, **options)

    folder, with_token = tmp_path / "run", os.environ | {"RAY_AUTH_TOKEN": "f" * 64, "RAY_AUTH_MODE": "disabled"}
    fleet = fleets.run(FLEET, folder, days(0, END)).model
    (tmp_path / "venv").mkdir()  # By default, Ray leaves a folder of this name out of an upload.
    days(END, END + 1).to_csv(tmp_path / "venv/new.csv", index=False)
    with LocalCluster(1, jobs_api=True, authenticate=False) as bare:
        assert "is a relative path" in submit("forecast", folder, "--out", "week.csv", status=2).stderr
        assert "`undo` cannot be submitted" in submit("undo", folder, status=2).stderr
        assert "--trustt" in submit("update", folder, "--trustt", status=2).stderr
        assert '"number": 1' in submit("update", folder, "--data", "venv/new.csv", "--trust", "--json").stdout
        del with_token["RAY_AUTH_MODE"]
        assert "No job is running" in submit("update", folder, "--stop").stdout
    assert fleet.history()[["changed", "trust"]].to_numpy().tolist() == [[4, True]]
