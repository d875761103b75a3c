"""One contract for every engine. Ray and Dask are started through the product's loopback launchers."""

import contextlib
import functools
import os
import signal
import sys
import threading
import time

import cloudpickle
import pytest

from tests.support import SMALL_JOB, assert_same_result, run
from weakl import InputError
from weakl.compute.runtime.connection import open_engine, ray_session
from weakl.compute.runtime.dask_connection import local_dask
from weakl.compute.runtime.engine import Compute
from weakl.compute.runtime.scheduler import Scheduler, SlotPool
from weakl.compute.search import search
from weakl.compute.search.search import Crash, ScoreRequest, gather
from weakl.runs import run as running

ENGINES = ["inline", *(pytest.param(name, marks=pytest.mark.slow) for name in ("ray", "dask"))]


@pytest.fixture(scope="module", params=ENGINES)
def scheduler(request):
    """One pair of workers for all tests of an engine, since starting them is what takes time."""
    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    with contextlib.ExitStack() as stack:
        client = stack.enter_context(local_dask(2)) if request.param == "dask" else None
        compute = Compute(engine=request.param, client=client, workers=2, device="cpu")
        if request.param == "ray":
            stack.enter_context(ray_session(compute))
        found = Scheduler(stack.enter_context(open_engine(compute)), wait=60)
        found.wait_for_workers()
        yield found


def pool(scheduler, key, data):
    return SlotPool(scheduler, key, [f"slot {number}" for number in range(len(data))], data)


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(search.Search, "split", small_boxes)
        return run(SMALL_JOB, tmp_path_factory.mktemp("undisturbed"), workers=1, placement="slot")


def small_boxes(self, box):
    return box.halves() if box.size > 4 else None


def test_results_come_in_slot_order(scheduler):
    requests = [
        ScoreRequest(lambda workspace, factor=factor: factor * workspace.data, about=factor) for factor in range(9)
    ]
    found = {request.about: results for request, results in pool(scheduler, "order", [1, 2, 3]).map(requests)}
    assert found == {factor: [factor, 2 * factor, 3 * factor] for factor in range(9)}


def test_a_worker_keeps_its_cache_between_tasks(scheduler):
    def stamp(workspace):
        return bytes(workspace.cached("stamp", lambda: memoryview(os.urandom(8))))

    stamps = {gather(pool(scheduler, "cache", [0]), stamp)[0] for _ in range(8)}
    assert len(stamps) <= 2


def test_a_refusal_reaches_the_caller_unchanged(scheduler):
    def refuse(workspace):
        raise InputError("slot 1 has no rows.")

    with pytest.raises(InputError, match=r"^slot 1 has no rows\.$"):
        gather(pool(scheduler, "refusal", [0, 1]), refuse)


@pytest.mark.parametrize("placement", ["slot", "box"])
def test_a_job_gives_the_same_bits(scheduler, undisturbed, tmp_path, monkeypatch, placement):
    @contextlib.contextmanager
    def shared_workers(compute, session, in_processes):
        monkeypatch.setattr(session, "pool", functools.partial(keyed, session.pool))
        monkeypatch.setattr(scheduler, "placement", placement)
        session.attach(scheduler)
        yield scheduler

    def keyed(make, key, *rest):
        return make(f"{key} {placement}", *rest)

    monkeypatch.setattr(search.Search, "split", small_boxes)
    monkeypatch.setattr(running, "_workers", shared_workers)
    found = run(SMALL_JOB, tmp_path)
    assert found.summary["additive"]["placement"] == placement
    assert_same_result(found, undisturbed, rtol=0)


def test_each_slot_runs_once_and_one_that_always_fails_spares_the_others(scheduler):
    def invert(workspace):
        time.sleep(0.02)
        return workspace.slot.number, 1 / workspace.data

    found = list(pool(scheduler, "each", [1, 2, 0, 4, 5, 8, 10]).each(invert))
    expected = {slot: (slot, 1 / data) for slot, data in enumerate([1, 2, 1, 4, 5, 8, 10])}
    assert len(found) == 7
    assert dict(found) == expected | {2: Crash("slot 2", "ZeroDivisionError: division by zero")}


def test_a_killed_worker_is_replaced_and_its_tasks_are_repeated(scheduler, tmp_path):
    driver = os.getpid()

    def die_once(workspace):
        if workspace.data == 3 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            sys.exit() if os.getpid() == driver else os.kill(os.getpid(), signal.SIGKILL)
        return workspace.data

    def whoami(workspace):
        time.sleep(0.05)
        return os.getpid(), threading.get_ident()

    assert gather(pool(scheduler, "killed", range(6)), die_once) == list(range(6))
    assert sum(state.troubles["losses"] for state in scheduler.workers) == 1
    deadline = time.monotonic() + 90
    while len(set(gather(pool(scheduler, "killed", range(6)), whoami))) < 2:
        assert time.monotonic() < deadline, "the replacement never took a task"
