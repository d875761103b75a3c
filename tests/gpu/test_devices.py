"""Which work goes to which device, and what happens when one is at fault. All on a stand-in GPU."""

import numpy as np
import pytest
import torch

from tests.fleet import fleets
from tests.fleet.service import END, FLEET, days
from tests.gpu import emulator
from tests.gpu.stand_in import OnDevice, stand_in_gpu
from tests.runtime.simulation import SimulatedEngine
from tests.support import SMALL_JOB, assert_same_result, run, small_job
from weakl import RunError
from weakl.compute.runtime import pool
from weakl.compute.runtime.engine import Compute
from weakl.compute.runtime.scheduler import Scheduler
from weakl.fitting import searches
from weakl.numerics.linalg.batched import TorchBackend
from weakl.numerics.linalg.gpu import start


@pytest.fixture(scope="module")
def on_cores(tmp_path_factory):
    return run(SMALL_JOB, tmp_path_factory.mktemp("cores"), device="cpu")


@pytest.fixture
def gpu():
    with stand_in_gpu() as calls:
        yield calls


@pytest.fixture
def small_grids_count(monkeypatch):
    """As work for a GPU."""
    for module in (searches, pool):
        monkeypatch.setattr(module, "LEAST_GPU_SECONDS", 0)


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


def test_auto_starts_no_gpu_for_a_small_grid_or_a_fleet(gpu, on_cores, tmp_path):
    assert_same_result(run(SMALL_JOB, tmp_path / "grid", workers=2), on_cores, rtol=0)
    assert fleets.run(FLEET, tmp_path / "fleet", days(0, END), device="auto").summary["compute"]["device"] == "cpu"
    assert not gpu


def test_auto_gives_a_quick_gpu_the_grids_and_nothing_else(gpu, small_grids_count, on_cores, tmp_path, monkeypatch):
    monkeypatch.setattr(start, "speed_in_cores", lambda backend: 100)
    found = run(SMALL_JOB, tmp_path, workers=2)
    assert_same_result(found, on_cores, rtol=1e-9)
    steps = found.summary["compute"]["steps"]
    on_gpu = {step: own["cuda"]["operations"] for step, own in steps.items() if "cuda" in own}
    assert on_gpu == {"additive search": ["scores"], "online search": ["scores"]}
    assert found.summary["additive"]["placement"] == "box"


@pytest.mark.parametrize(("speed", "devices"), [(100, {"cuda"}), (1.5, {"cpu", "cuda"})])
def test_the_cores_take_boxes_only_beside_a_gpu_that_is_no_quicker_than_they(
    gpu, small_grids_count, tmp_path, monkeypatch, speed, devices
):
    monkeypatch.setattr(start, "speed_in_cores", lambda backend: speed)
    monkeypatch.setattr(
        "weakl.compute.search.splitting.BoxSplitter.split", lambda self, box: box.halves() if box.size > 1 else None
    )
    monkeypatch.setattr(searches, "warn_of_edges", lambda *given: [])
    found = run(small_job(online=None), tmp_path, workers=2)
    assert set(found.summary["compute"]["steps"]["additive search"]) == devices


def test_a_slots_larger_boxes_go_to_the_gpu_too(gpu, small_grids_count, on_cores, tmp_path, monkeypatch):
    monkeypatch.setattr(start, "speed_in_cores", lambda backend: 100)
    for least, devices in ((1, ["cpu"]), (0, ["cuda"])):
        monkeypatch.setattr("weakl.compute.search.stage.LEAST_GPU_TASK_SECONDS", least)
        found = run(SMALL_JOB, tmp_path / str(least), workers=1, placement="slot")
        assert list(found.summary["compute"]["steps"]["additive search"]) == devices
        assert_same_result(found, on_cores, rtol=1e-9)


@pytest.mark.parametrize(("gpu_start", "waited"), [(1, 3), (12, 12), (500, 30)])
def test_a_search_waits_a_while_for_a_gpu_that_starts_after_the_cores(gpu_start, waited):
    engine = SimulatedEngine(3, ready_at=lambda worker: (gpu_start, 0, 1000)[worker])
    engine.hardware = Compute().on_gpu()
    Scheduler(engine, 120).wait_for_workers()
    assert engine.now() == pytest.approx(waited, abs=0.2)


def test_auto_leaves_a_gpu_alone_that_is_slower_than_a_core(gpu, small_grids_count, on_cores, tmp_path):
    found = run(SMALL_JOB, tmp_path, workers=2, placement="box")
    assert gpu and found.summary["compute"]["device"] == "cpu"
    assert_same_result(found, on_cores, rtol=0)


def without_nvrtc(device):
    raise ImportError("No module named 'cuda'")


def with_a_slip_in_one_kernel(device):
    def launch(name, blocks, shared, arguments):
        is_wrong = name == "score_leaves_16" and arguments["is_absolute"]
        emulator.launch(name, blocks, shared, arguments | ({"is_absolute": 0} if is_wrong else {}))

    return launch


@pytest.mark.parametrize(
    ("launcher", "reason"),
    [(without_nvrtc, "No module named 'cuda'"), (with_a_slip_in_one_kernel, "absolute losses of 16 columns")],
)
def test_a_worker_whose_kernels_fail_says_so_and_uses_torch(gpu, on_cores, tmp_path, monkeypatch, launcher, reason):
    monkeypatch.setattr(start, "launcher", launcher)
    found = run(SMALL_JOB, tmp_path, device="cuda")
    assert [found.summary["compute"][key] for key in ("device", "backend")] == ["cuda", "torch"]
    assert any(reason in text and "so it uses torch" in text for text in found.summary["warnings"])
    assert_same_result(found, on_cores, rtol=1e-9)


def test_a_device_that_computes_wrongly_takes_no_task(faulty_gpu, small_grids_count, on_cores, tmp_path):
    found = run(SMALL_JOB, tmp_path / "auto", workers=2)
    assert_same_result(found, on_cores, rtol=0)
    assert found.summary["compute"]["device"] == "cpu"
    assert any("worker 0 failed to start" in text and "known solve" in text for text in found.summary["warnings"])
    with pytest.raises(RunError, match=r"cuda device got a known solve wrong.*Try --backend torch"):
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
        ({"backend": "kernel", "device": "cuda"}, 8, 2, 2, 0),
        ({"backend": "torch"}, 8, 2, 2, 0),
    ],
)
def test_who_works_where(asked, cores, gpus, on_gpus, on_cpus):
    assert [hardware.device for hardware in Compute(**asked).devices(cores, gpus)] == ["cuda"] * on_gpus + [
        "cpu"
    ] * on_cpus
