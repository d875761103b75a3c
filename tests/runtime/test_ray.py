"""Real Ray processes, always started through the product's loopback launcher."""

import json
import os
import random
import re
import shutil
import signal
import subprocess
import sys

import pytest

import weakl
from tests.conftest import ROOT, unavailable
from tests.runtime.faults import SLOW_JOB, kill_during
from tests.support import SMALL_JOB, assert_same_result, cli, command, run, small_data, summary_of, wait_for, write_job
from weakl.runtime.connection import environment
from weakl.runtime.local_cluster import LocalCluster, free_port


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
    cli("run", job, "--out", folder / "run")
    return job, weakl.load_run(folder / "run")


def on(cluster, *flags):
    return "--address", cluster.address, "--device", "cpu", *flags


def busy_workers(out):
    try:
        workers = json.loads((out / "status.json").read_text())["workers"]
    except FileNotFoundError:
        return []
    return [worker for worker in workers if worker["tasks"] and worker["ready"]]


@pytest.mark.parametrize("workers", [1, 2, 3])
def test_ray_gives_the_inline_result_from_python(cluster, small, tmp_path, workers):
    found = run(SMALL_JOB, tmp_path, address=cluster.address, workers=workers, device="cpu")
    assert found.summary["compute"]["engine"] == "ray"
    assert_same_result(found, small, rtol=0)


@pytest.mark.parametrize(("share", "gpus"), [(1, ["0", "1"]), (0.5, ["0", "0", "1", "1"])])
def test_each_actor_is_pinned_to_its_gpu_or_its_share(cluster, slow, tmp_path, share, gpus):
    cli("run", slow[0], "--out", tmp_path, *on(cluster, "--gpus-per-worker", share))
    workers = summary_of(tmp_path)["compute"]["workers"]
    assert (
        sorted(worker["cuda_visible_devices"] for worker in workers)
        == sorted(worker["gpus"][0] for worker in workers)
        == gpus
    )


def test_a_gpu_that_torch_cannot_see_and_resources_that_never_come_are_errors(cluster, tmp_path):
    job = write_job(tmp_path)
    assert (
        "torch sees no GPU"
        in cli("run", job, "--out", tmp_path / "run", "--address", cluster.address, "--device", "cuda", status=2).stderr
    )
    with LocalCluster(cpus=0) as empty, environment(empty.client_environment):
        assert (
            "no worker could start within 2 s"
            in cli("run", job, "--out", tmp_path / "run", *on(empty, "--wait", 2), status=2).stderr
        )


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
    cli("run", slow[0], "--out", tmp_path, *on(cluster))
    assert_same_result(weakl.load_run(tmp_path), slow[1], rtol=1e-8)


def test_a_configuration_that_always_kills_its_actor_is_isolated_and_tried_again_later(cluster, small, tmp_path):
    script = f"""
import dataclasses, os, weakl
from weakl.runs.load import plan as load_plan

@dataclasses.dataclass(frozen=True)
class Poisoned(load_plan.AdditiveStage):
    def score(self, workspace, box):
        poison = {{"temperature.penalty": 1.0, "smoothed.penalty": 1.0, "temperature.modes": 2}}
        if box.holds(box.config(0) | poison) and workspace.slot.number == 1:
            os._exit(1)
        return super().score(workspace, box)

load_plan.AdditiveStage = Poisoned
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
    cli("run", slow[0], "--out", tmp_path)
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
    wait_for(lambda: list(tmp_path.rglob("grid-*.parquet")))
    assert "already running" in cli(*submit, status=2).stderr
    outputs += [cli(*submit, "--stop")]
    assert weakl.load_run(tmp_path / "a b; c").status()["state"] in ("stopped", "dead")
    outputs += [cli(*submit)]
    assert "already stored" in outputs[-1].stdout and "Test RMSE" in outputs[-1].stdout
    assert_same_result(weakl.load_run(tmp_path / "a b; c"), slow[1], rtol=1e-8)
    outputs += [cli(*submit, "--set", "data.target=lode", status=2)]
    assert "Did you mean `load`" in outputs[-1].stdout
    assert not any(cluster.token in output.stdout + output.stderr for output in outputs)
    assert not any(cluster.token.encode() in file.read_bytes() for file in tmp_path.rglob("*") if file.is_file())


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
    if not shutil.which("strace"):
        unavailable("strace is not installed.")
    trace = [
        "strace",
        "--follow-forks",
        "--seccomp-bpf",
        "--trace=connect,bind,listen,sendto,sendmmsg",
        "-yy",
        "-o",
        tmp_path / "trace",
    ]
    (home := tmp_path / "home").mkdir()
    settings = {"HOME": str(home), "WEAKL_CACHE_DIR": str(weakl.cache.cache_root())}
    # strace returns only once every process has ended, so this also shows that none is left behind.
    done = subprocess.run(
        [*trace, *command("demo", "--out", tmp_path / "run")],
        env=os.environ | settings,
        capture_output=True,
        text=True,
        timeout=300,
        cwd=ROOT,
    )
    assert done.returncode == 0 and "SIMULATED" in done.stdout, done.stderr
    calls = (tmp_path / "trace").read_text(errors="replace").splitlines()
    reached = {
        address
        for call in calls
        if " bind(" not in call
        for address in re.findall(r'inet_(?:addr\(|pton\(AF_INET6, )"([^"]+)"', call)
    }
    listening = set(re.findall(r"listen\(\d+<TCP(?:v6)?:\[\[?(.+?)\]?:\d+\]>", "\n".join(calls)))
    assert reached and listening
    assert reached | listening <= {"127.0.0.1", "::ffff:127.0.0.1", "::1"}
    assert not list(home.iterdir())
    summary = summary_of(tmp_path / "run")
    assert summary["online"]["test"]["rmse"] < summary["additive"]["test"]["rmse"] / 2
