"""The processes of a morning."""

import contextlib
import functools
import os
import pickle
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import IO, TypeVar

from weakl.fleet.sums import Sums
from weakl.runtime.local import Each, local_tasks
from weakl.search.search import Crash
from weakl.search.worker import Workspace
from weakl.service.fleets.tasks import BlockTask, TaskResult

BLOCKS_WORTH_A_PROCESS = 12
"""Starting one takes about as long as so many blocks."""

R = TypeVar("R", bound=TaskResult)


@dataclass(frozen=True)
class BlockPool:
    """Runs the blocks' tasks. Their sums wait in the file `spill`, since each may span a block's whole history."""

    each: Each
    spill: IO[bytes]

    def results(self, work: Callable[[BlockTask, Workspace], R], tasks: Sequence[BlockTask], kind: type[R]) -> list[R]:
        """The results, in order. A task that kills its process gets a blank one of this `kind`, with the problem."""
        results = self._tried(work, tasks, kind)
        return [self._narrowed(work, task, result, kind) for task, result in zip(tasks, results, strict=True)]

    def sums(self, results: Sequence[TaskResult]) -> Sums:
        """What some results add to the totals' settled rows."""

        def parts() -> Iterator[Sums]:
            for start in (start for result in results for start in result.spilled):
                self.spill.seek(start)
                yield from pickle.load(self.spill)

        return Sums.added(parts())

    def _tried(self, work: Callable[[BlockTask, Workspace], R], tasks: Sequence[BlockTask], kind: type[R]) -> list[R]:
        results = [kind() for _ in tasks]
        for number, result in self.each(functools.partial(_run, work), tasks) if tasks else ():
            if isinstance(result, Crash):
                results[number].fail(tasks[number].sites, f"it crashed: {result.reason}", is_refusal=False)
                continue
            result.spilled.append(self.spill.seek(0, os.SEEK_END))
            pickle.dump(result.sums, self.spill)
            result.sums, results[number] = [], result
        return results

    def _narrowed(self, work: Callable[[BlockTask, Workspace], R], task: BlockTask, result: R, kind: type[R]) -> R:
        """Sites that crash together are halved until the cause is alone. If both halves crash, it is no one site's."""
        if result.crashed_sites < 2:
            return result
        halves = task.halves()
        tried = self._tried(work, halves, kind)
        if all(own.crashed_sites for own in tried):
            return result
        first, second = (self._narrowed(work, half, own, kind) for half, own in zip(halves, tried, strict=True))
        first.take(second)
        return first


@contextlib.contextmanager
def block_pool(blocks: int, workers: int | None, is_slow: bool = False) -> Iterator[BlockPool]:
    """A task that `is_slow` is worth a process by itself."""
    most = workers and min(workers, max(blocks, 1))
    with (
        local_tasks(blocks if is_slow else blocks // BLOCKS_WORTH_A_PROCESS, most) as each,
        tempfile.TemporaryFile() as spill,
    ):
        yield BlockPool(each, spill)


def _run(work: Callable[[BlockTask, Workspace], TaskResult], workspace: Workspace) -> TaskResult:
    return work(workspace.data, workspace)
