"""The processes of a morning, on this machine."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence

from threadpoolctl import threadpool_limits

from weakl.runs.fleet.morning_tasks import Answer, Errand
from weakl.runtime.engine import Compute, local_cores
from weakl.runtime.pool import SlotPool
from weakl.runtime.processes import process_engine
from weakl.runtime.scheduler import Scheduler
from weakl.search.search import Crash
from weakl.search.worker import Hardware, SlotKey, Worker, Workspace

SITES_WORTH_A_PROCESS = 8
"""Starting one takes about as long as so many sites."""

Task = Callable[[Errand, Callable[[], Workspace]], Answer]
Crew = Callable[[Task, Sequence[Errand]], Iterator[Answer]]


@contextlib.contextmanager
def morning_crew(sites: int, workers: int | None) -> Iterator[Crew]:
    """A few sites are served in this process, unless `workers` asks for more."""
    count = min(workers or min(local_cores(), sites // SITES_WORTH_A_PROCESS), sites)
    compute = Compute(workers=workers if workers is not None and workers < 1 else max(count, 1), device="cpu")
    if count <= 1:
        with threadpool_limits(1):
            yield lambda task, errands: (task(errand, _workspace_here) for errand in errands)
        return
    with process_engine(compute) as engine:
        scheduler = Scheduler(engine, compute.wait)
        scheduler.wait_for_workers()
        yield functools.partial(_on_workers, scheduler)


def _on_workers(scheduler: Scheduler, task: Task, errands: Sequence[Errand]) -> Iterator[Answer]:
    pool = SlotPool(scheduler, "morning", [errand.site for errand in errands], errands)
    for _, answer in pool.each(functools.partial(_run, task)):
        yield Answer(answer.slot, problem=f"it crashed: {answer.reason}") if isinstance(answer, Crash) else answer


def _run(task: Task, workspace: Workspace) -> Answer:
    return task(workspace.data, lambda: workspace)


def _workspace_here() -> Workspace:
    """Only a site whose model is fitted this morning needs one."""
    worker = Worker(Hardware())
    return Workspace(SlotKey("morning", 0), None, worker.backend, worker.cache)
