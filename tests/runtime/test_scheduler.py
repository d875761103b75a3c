import math
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.runtime.simulation import SimulatedEngine
from weakl import InputError, RunError
from weakl.compute.runtime.scheduler import ATTEMPTS, DEPTH, Scheduler, SlotPool
from weakl.compute.search.search import Crash, ScoreRequest
from weakl.compute.search.worker import Outcome


def drive(engine, slots, requests):
    scheduler = engine.scheduler = Scheduler(engine, wait=60)
    scheduler.wait_for_workers()
    pool = SlotPool(scheduler, "rows", [f"slot {slot}" for slot in range(slots)], list(range(slots)))
    return {request.task: results for request, results in pool.map(ScoreRequest(task) for task in range(requests))}


def complete(slots, requests):
    return {task: [(task, slot) for slot in range(slots)] for task in range(requests)}


@pytest.mark.parametrize(
    ("workers", "slots", "held"),
    [(2, 6, [[0, 2, 4], [1, 3, 5]]), (48, 48, [[slot] for slot in range(48)]), (6, 2, [[0], [1]] * 3)],
)
def test_each_worker_receives_its_own_slots_once_and_no_task_runs_twice(workers, slots, held):
    engine = SimulatedEngine(workers)
    assert drive(engine, slots, 30) == complete(slots, 30)
    assert engine.received == held
    assert len(engine.ran) == 30 * slots and engine.most_in_flight == DEPTH


@given(st.integers(0, 10**6), st.integers(1, 7), st.integers(1, 7), st.sampled_from([0.001, 1.0]))
def test_every_result_arrives_in_slot_order_whatever_breaks(seed, workers, slots, pace):
    random, deaths = np.random.default_rng(seed), iter(range(ATTEMPTS - 1))
    speeds, starts = pace * random.lognormal(0, 1.5, workers), random.exponential(4, workers)
    engine = SimulatedEngine(
        workers,
        speeds.__getitem__,
        starts.__getitem__,
        lambda *_: random.random() < 0.1 and next(deaths, None) is not None,
    )
    assert drive(engine, slots, 9) == complete(slots, 9)


def test_an_idle_worker_takes_over_from_a_slow_one():
    engine = SimulatedEngine(2, lambda worker: 5.0 if worker else 1.0)
    drive(engine, 8, 30)
    assert engine.clock < 250, "200 s if perfectly shared, and 600 s if each kept to its own slots"


def test_a_frozen_worker_does_not_hold_up_the_run():
    engine = SimulatedEngine(2, lambda worker: 1e6 if worker else 1.0)
    assert drive(engine, 4, 5) == complete(4, 5)
    assert engine.clock < 100
    assert [report["stalls"] for report in reports(engine)] == [0, 1]


def test_work_starts_on_the_ready_workers_and_late_ones_join():
    engine = SimulatedEngine(3, ready_at=[0, 20, math.inf].__getitem__)
    drive(engine, 6, 20)
    assert {worker for worker, *_ in engine.ran} == {0, 1} and engine.clock < 80


def test_workers_that_never_come_are_an_error_within_the_deadline():
    engine = SimulatedEngine(2, ready_at=lambda worker: math.inf)
    with pytest.raises(InputError, match="no worker could start within 60 s"):
        drive(engine, 2, 1)
    assert engine.clock < 61


def test_a_task_that_always_kills_its_worker_is_blamed_alone():
    found = drive(
        SimulatedEngine(2, lambda worker: 0.001, kills=lambda _, call: (call.task, call.slot.number) == (3, 5)), 8, 6
    )
    assert found == complete(8, 6) | {3: Crash("slot 5", "killed")}


def test_requests_are_drawn_only_as_they_are_needed():
    scheduler, drawn = Scheduler(SimulatedEngine(2), wait=60), []
    next(
        SlotPool(scheduler, "rows", "abcd", [0, 1, 2, 3]).map(
            drawn.append(task) or ScoreRequest(task) for task in range(10**9)
        )
    )
    assert len(drawn) <= 4


def test_a_long_search_sends_its_quick_tasks_in_bundles_of_a_second():
    engine = SimulatedEngine(2, lambda worker: 0.1)
    with mock.patch.object(engine, "submit", wraps=engine.submit) as submit:
        drive(engine, 48, 25)
    bundles = [len(call.args[1]) for call in submit.call_args_list]
    assert bundles[:8] == [1] * 8 and max(bundles) <= 10 and len(bundles) < 48 * 25 / 5
    assert engine.clock < 62, "60 s if perfectly shared"


def reports(engine):
    return [state.describe() for state in engine.scheduler.workers]


@given(
    st.integers(0, 10**6),
    st.integers(2, 40),
    st.sampled_from([1, 3, 48]),
    st.sampled_from(["kills", "fails", "starts"]),
)
@settings(max_examples=40)
def test_one_healthy_worker_among_sick_ones_finishes_the_run(seed, workers, slots, sickness):
    random = np.random.default_rng(seed)
    healthy = {0, *random.choice(workers, random.integers(workers)).tolist()}
    sick = {
        "kills": lambda worker, call: worker not in healthy,
        "fails": lambda worker, call: worker not in healthy,
        "starts": healthy.__contains__,
    }
    starts = random.uniform(0, 8, workers)
    engine = SimulatedEngine(workers, lambda worker: 0.2, starts.__getitem__, **{sickness: sick[sickness]})
    assert drive(engine, slots, 6) == complete(slots, 6)
    assert not any(reports(engine)[worker]["problem"] for worker in healthy)


def test_a_sick_worker_is_retired_replaced_less_and_less_often_and_reported():
    engine = SimulatedEngine(2, fails=lambda worker, call: worker == 1)
    assert drive(engine, 4, 100) == complete(4, 100)
    assert 3 <= engine.lives[1] < 15 and engine.clock < 405
    assert reports(engine)[1]["retirements"] >= 3
    assert "worker 1 was retired for failing its tasks (broken)" in engine.scheduler.roster.troubles()


def test_a_lone_worker_whose_device_goes_bad_is_replaced_before_any_task_is_given_up():
    engine = SimulatedEngine(1, fails=lambda worker, call: call.task >= 2 and not engine.lives[0])
    assert drive(engine, 1, 5) == complete(1, 5)


def test_workers_that_all_fail_to_start_are_an_error_that_gives_the_cause():
    engine = SimulatedEngine(3, starts=lambda worker: False)
    with pytest.raises(RunError, match="no worker can start: no libblas"):
        drive(engine, 2, 1)
    assert engine.clock < 10


def test_a_frozen_worker_is_reported_and_replaced_even_if_it_is_the_only_one():
    engine = SimulatedEngine(1, lambda worker: 1e6 if len(engine.ran) == 3 else 0.1)
    scheduler = Scheduler(engine, wait=60)
    found = list(SlotPool(scheduler, "rows", "a", [0]).map(ScoreRequest(task, size=1) for task in range(6)))
    assert len(found) == 6 and engine.clock < 130
    assert "worker 0 froze or was cut off" in scheduler.roster.troubles()


def test_a_task_that_is_merely_long_is_no_trouble():
    engine = SimulatedEngine(2, lambda worker: 500.0)
    assert drive(engine, 1, 1) == complete(1, 1)
    assert engine.scheduler.roster.troubles() is None and engine.clock < 501


@pytest.mark.parametrize("slots", [1, 48])
@pytest.mark.parametrize("gain", [2, 10, 40])
def test_a_gpu_and_cores_share_the_work_by_their_speed(slots, gain):
    engine = SimulatedEngine(5, lambda worker: 1.0 if worker else 1 / gain)
    scheduler = Scheduler(engine, wait=60)
    pool = SlotPool(scheduler, "rows", range(slots), range(slots))
    tasks = 48 * gain
    assert len(list(pool.map(ScoreRequest(task, size=1) for task in range(tasks // slots)))) == tasks // slots
    assert engine.clock < 1.15 * tasks / (4 + gain)


class UnevenEngine(SimulatedEngine):
    """A task is its own seconds."""

    def outcome(self, worker, call):
        self.ran.append(call.task)
        return Outcome(call.task, call.task)


@pytest.mark.parametrize(("weight", "runs"), [("cost", 1), ("size", 1), (None, 3)])
def test_a_long_task_is_repeated_only_if_its_size_does_not_explain_it_and_at_most_twice(weight, runs):
    scheduler = Scheduler(engine := UnevenEngine(100), wait=60)
    scheduler.wait_for_workers()
    requests = [ScoreRequest(seconds, **({weight: seconds} if weight else {})) for seconds in [2] * 50 + [3000]]
    assert len(list(SlotPool(scheduler, "rows", "a", [0]).map(requests))) == 51
    assert engine.ran.count(3000) == runs and scheduler.roster.troubles() is None


def test_no_long_task_waits_behind_another_while_a_worker_is_free():
    scheduler = Scheduler(engine := UnevenEngine(2), wait=60)
    scheduler.wait_for_workers()
    list(SlotPool(scheduler, "rows", "a", [0]).map(ScoreRequest(seconds, cost=seconds) for seconds in (60, 20, 20, 20)))
    assert engine.clock < 61


@pytest.mark.parametrize(("hosts", "seconds"), [(2, 200), (1, 20_000)])
def test_a_frozen_host_does_not_use_up_a_tasks_repeats(hosts, seconds):
    engine = SimulatedEngine(16, lambda worker: 1e9 if worker < 8 and not engine.lives[worker] else 10.0)
    scheduler = Scheduler(engine, wait=60)
    scheduler.wait_for_workers()
    for state in scheduler.workers:
        state.detail = state.detail | {"host": state.number * hosts // 16}
    assert len(list(SlotPool(scheduler, "rows", "a", [0]).map([ScoreRequest(0, cost=1.0)]))) == 1
    assert engine.clock < seconds
