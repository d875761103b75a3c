"""The processes of a morning."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

from weakl.runtime.local import Each, local_tasks
from weakl.search.search import Crash
from weakl.search.worker import Workspace
from weakl.service.fleets.tasks import BlockTask, TaskResult

BLOCKS_WORTH_A_PROCESS = 12
"""Starting one takes about as long as so many blocks."""

A = TypeVar("A", bound=TaskResult)


@dataclass(frozen=True)
class BlockPool:
    each: Each

    def results(self, work: Callable[[BlockTask, Workspace], A], tasks: Sequence[BlockTask], kind: type[A]) -> list[A]:
        """The results, in order. A task that kills its process gets a blank one of this `kind`, with the problem."""
        results = [kind() for _ in tasks]
        for number, result in self.each(functools.partial(_run, work), tasks) if tasks else ():
            if isinstance(result, Crash):
                results[number].fail(tasks[number].sites, f"it crashed: {result.reason}", is_refusal=False)
            else:
                results[number] = result
        return results


@contextlib.contextmanager
def block_pool(blocks: int, workers: int | None) -> Iterator[BlockPool]:
    with local_tasks(blocks // BLOCKS_WORTH_A_PROCESS, workers and min(workers, blocks)) as each:
        yield BlockPool(each)


def _run(work: Callable[[BlockTask, Workspace], TaskResult], workspace: Workspace) -> TaskResult:
    return work(workspace.data, workspace)
