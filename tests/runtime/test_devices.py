"""GPUs, on a stand-in device."""

import numpy as np
import pytest
import torch

from tests.runtime.stand_in_gpu import OnDevice, stand_in_gpu
from tests.support import SMALL_JOB, assert_same_result, run, small_job
from weakl import RunError
from weakl.linalg.batched import TorchBackend
from weakl.runtime.engine import Compute
from weakl.runtime.steps import Steps
from weakl.search.worker import Outcome


@pytest.fixture(scope="module")
def on_cores(tmp_path_factory):
    return run(SMALL_JOB, tmp_path_factory.mktemp("cores"), device="cpu")


@pytest.fixture
def gpu():
    with stand_in_gpu() as calls:
        yield calls


@pytest.fixture
def faulty_gpu(gpu, monkeypatch):
    fetch = TorchBackend.fetch
    monkeypatch.setattr(TorchBackend, "fetch", lambda self, array: fetch(self, array).astype(np.float16).astype(float))


def test_the_stand_in_refuses_what_a_gpu_would():
    placed = OnDevice(torch.ones(2))
    with pytest.raises(RuntimeError, match="same device"):
        placed + torch.ones(2)
    with pytest.raises((RuntimeError, TypeError)):
        placed.numpy()
    assert (placed + placed).cpu().numpy().tolist() == [2, 2]


def test_a_whole_run_on_cuda_matches_the_cores_and_says_what_ran_where(gpu, on_cores, tmp_path):
    found = run(SMALL_JOB, tmp_path, device="cuda")
    assert_same_result(found, on_cores, rtol=1e-8)
    compute = found.summary["compute"]
    assert (compute["device"], compute["retries"], len(compute["workers"])) == ("cuda", 0, 1)
    assert compute["steps"]["additive search"]["cuda"]["operations"] == ["gram", "scores"]
    assert "scores" not in compute["steps"]["refits"]["cuda"]["operations"]
    assert gpu["linalg_cholesky_ex"] > 10


@pytest.mark.parametrize(("strategy", "operation"), [("gradient", "gradients"), ("evidence", "evidence")])
def test_the_other_strategies_run_on_cuda(gpu, tmp_path, strategy, operation):
    terms = {"temperature": SMALL_JOB["terms"]["temperature"] | {"modes": 3}}
    job = small_job(terms=terms, search={"strategy": strategy, "starts": 1}, online=None)
    found = run(job, tmp_path / "cuda", device="cuda").summary
    assert operation in found["compute"]["steps"]["additive search"]["cuda"]["operations"]
    expected = run(job, tmp_path / "cpu", device="cpu").summary
    assert found["additive"]["score"] == pytest.approx(expected["additive"]["score"], rel=1e-6)


def test_a_task_that_leaves_its_gpu_alone_counts_as_run_on_the_host():
    steps = Steps()
    steps.add("refits", "cuda", Outcome())
    assert steps.by_step == {"refits": {"cpu": {"tasks": 1, "operations": []}}}


def test_auto_uses_the_gpu_and_the_cores_together(gpu, on_cores, tmp_path):
    found = run(SMALL_JOB, tmp_path, workers=2)
    assert found.summary["compute"]["device"] == "cpu+cuda"
    assert_same_result(found, on_cores, rtol=1e-8)


def test_a_device_that_computes_wrongly_takes_no_task(faulty_gpu, on_cores, tmp_path):
    found = run(SMALL_JOB, tmp_path / "auto", workers=2)
    assert_same_result(found, on_cores, rtol=0)
    assert found.summary["compute"]["device"] == "cpu"
    assert any("worker 0 failed to start" in text and "known solve" in text for text in found.summary["warnings"])
    with pytest.raises(RunError, match="cuda device got a known solve wrong"):
        run(SMALL_JOB, tmp_path / "cuda", device="cuda")


@pytest.mark.parametrize(
    ("asked", "cores", "gpus", "on_gpus", "on_cpus"),
    [
        ({}, 8, 0, 0, 8),
        ({}, 8, 2, 2, 6),
        ({}, 1, 2, 2, 0),
        ({"workers": 3}, 8, 2, 2, 1),
        ({"gpus_per_worker": 0.5}, 8, 2, 4, 4),
        ({"device": "cuda"}, 8, 2, 2, 0),
        ({"device": "cuda", "workers": 5}, 0, 0, 5, 0),
        ({"gpus_per_worker": 0.5, "workers": 5}, 0, 0, 5, 0),
        ({"device": "cpu"}, 8, 2, 0, 8),
        ({"backend": "kernel"}, 8, 2, 0, 8),
        ({"backend": "torch"}, 8, 2, 2, 0),
    ],
)
def test_who_works_where(asked, cores, gpus, on_gpus, on_cpus):
    assert [hardware.device for hardware in Compute(**asked).devices(cores, gpus)] == ["cuda"] * on_gpus + [
        "cpu"
    ] * on_cpus
