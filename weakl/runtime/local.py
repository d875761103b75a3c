"""Tasks on this machine outside any run, such as a morning's: in this process, or in a few of their own."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from threadpoolctl import threadpool_limits

from weakl.runtime.engine import Compute, local_cores
from weakl.search.worker import Hardware, SlotKey, Task, Worker, Workspace

Each = Callable[[Task, Sequence[Any]], Iterator[tuple[int, Any]]]
"""Runs a task on each of some requests, and yields their numbers and results, or `Crash`es, as they finish."""


@contextlib.contextmanager
def local_tasks(worthwhile: int, workers: int | None) -> Iterator[Each]:
    """Without a number of `workers`, so many processes are started as are `worthwhile` and have a core."""
    count = workers or min(local_cores(), worthwhile)
    compute = Compute(workers=workers if workers is not None and workers < 1 else max(count, 1), device="cpu")
    if count <= 1:
        with threadpool_limits(1):
            yield _here
        return

    from weakl.runtime.pool import SlotPool
    from weakl.runtime.processes import process_engine
    from weakl.runtime.scheduler import Scheduler

    with process_engine(compute) as engine:
        scheduler = Scheduler(engine, compute.wait)
        scheduler.wait_for_workers()
        yield lambda task, requests: SlotPool(scheduler, "local", list(map(str, range(len(requests)))), requests).each(
            task
        )


def _here(task: Task, requests: Sequence[Any]) -> Iterator[tuple[int, Any]]:
    worker = Worker(Hardware())
    for number, request in enumerate(requests):
        yield number, task(Workspace(SlotKey("local", number), request, worker.backend, worker.cache))
