"""Independent tasks, such as a fleet's blocks: on a run's workers, or on workers that are started for them."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Protocol, TypeVar

from threadpoolctl import threadpool_limits

from weakl.compute.runtime.engine import Compute, local_gpus
from weakl.compute.runtime.pool import SlotPool, on_slot
from weakl.compute.runtime.scheduler import ATTEMPTS, Scheduler
from weakl.compute.search.search import Crash
from weakl.compute.search.worker import Call, Hardware, SlotKey, Task, Worker
from weakl.errors import RunError, warn
from weakl.machine import local_workers

START_SECONDS = 4.0
"""Of a process. One is started for each time that the tasks cost as much."""


_checked_here: set[Hardware] = set()
"""This process checks its own core once: that takes a tenth of a small update's time."""

T = TypeVar("T")
Request = TypeVar("Request")


class Each(Protocol):
    def __call__(
        self, task: Task, requests: Sequence[Any], costs: Sequence[float] | None = None
    ) -> Iterator[tuple[int, Any]]:
        """Run a task on each request. Yields their numbers and results, or `Crash`es, as they finish.

        `costs` are rough seconds.
        """


def unless_crashed(result: T | Crash, problem: str) -> T:
    """The result of a task that the command cannot do without. `problem` says what its crash means."""
    if isinstance(result, Crash):
        raise RunError(f"{problem}: {result.reason.rstrip('.')}. Mend that, and run the same command again.")
    return result


def in_order(found: Iterable[tuple[int, Any]], problem: str) -> list[Any]:
    """What an `Each` yields, in the order of its requests, `unless_crashed`."""
    return [unless_crashed(result, problem) for _, result in sorted(found, key=lambda pair: pair[0])]


def halving(
    attempt: Callable[[Sequence[Request]], Iterable[tuple[int, T]]],
    requests: Sequence[Request],
    halves: Callable[[Request, T], Sequence[Request]],
) -> Iterator[tuple[Request, T]]:
    """Try some requests, and the halves of any that fails, until each cause stands alone. Yields the final outcomes.

    `attempt` gives the requests' numbers and outcomes. `halves` gives nothing if an outcome is final.
    """
    while requests:
        again: list[Request] = []
        for number, outcome in attempt(requests):
            if parts := halves(requests[number], outcome):
                again += parts
            else:
                yield requests[number], outcome
        requests = again


def in_halves(sites: Sequence[T]) -> list[list[T]]:
    """Two halves, or none of a single site."""
    middle = len(sites) // 2
    return [list(sites[:middle]), list(sites[middle:])] if middle else []


def scheduled(scheduler: Scheduler) -> Each:
    pools = itertools.count()

    def each(task: Task, requests: Sequence[Any], costs: Sequence[float] | None = None) -> Iterator[tuple[int, Any]]:
        labels = [str(number) for number in range(len(requests))]
        return SlotPool(scheduler, f"tasks {next(pools)}", labels, requests).each(task, costs)

    return each


class Workers(contextlib.ExitStack):
    """An `Each` outside any run. Its workers start when they are first needed, and end with it.

    Inline, it computes in this process unless the tasks are worth more.
    """

    def __init__(self, compute: Compute) -> None:
        super().__init__()
        compute.require_libraries()
        self._compute = compute
        self._each: Each = self._here
        self._processes = 0

    def __call__(
        self, task: Task, requests: Sequence[Any], costs: Sequence[float] | None = None
    ) -> Iterator[tuple[int, Any]]:
        compute = self._compute
        if compute.chosen_engine() != "inline":
            if requests and not self._processes:
                self._start(compute)
            return self._each(task, requests, costs)
        worthwhile = int((sum(costs) if costs else len(requests)) / START_SECONDS)
        count = min(compute.workers or min(local_workers(), worthwhile), len(requests))
        if count > max(1, self._processes):
            self._start(dataclasses.replace(compute, workers=count))
        return self._each(task, requests, costs)

    def _start(self, compute: Compute) -> None:
        from weakl.compute.runtime.connection import open_engine

        self.close()
        engine = self.enter_context(open_engine(compute, in_processes=True))
        scheduler = Scheduler(engine, compute.wait)
        scheduler.wait_for_workers()
        self.callback(scheduler.roster.warn_of_troubles)
        self._each, self._processes = scheduled(scheduler), engine.size

    def _here(
        self, task: Task, requests: Sequence[Any], costs: Sequence[float] | None = None
    ) -> Iterator[tuple[int, Any]]:
        if not requests:
            return
        hardware = self._compute.devices(1, local_gpus() if self._compute.may_use_gpus else 0)[0]
        worker = Worker(hardware, trusts_its_core=hardware in _checked_here)
        _checked_here.add(hardware)
        with threadpool_limits(1):
            for number, request in enumerate(requests):
                yield number, _tried(worker, on_slot(task, SlotKey("here", number), request), str(number))


def _tried(worker: Worker, task: Task, label: str) -> Any:
    for left in reversed(range(ATTEMPTS)):
        (outcome,) = worker.run([Call(SlotKey("here", -1), task, (), is_last_try=not left)])
        if outcome.refusal:
            raise outcome.refusal
        if not outcome.fault:
            for message in outcome.warnings:
                warn(message)
            return outcome.value
    return Crash(label, str(outcome.fault))
