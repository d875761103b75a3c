"""The workers of a morning."""

import contextlib
import dataclasses
import functools
import os
import pickle
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import IO, TypeVar

from weakl.fleet.sums import Sums
from weakl.runtime.tasks import Each
from weakl.search.search import Crash
from weakl.search.worker import Workspace
from weakl.service.fleets.staging import as_found
from weakl.service.fleets.tasks import BlockTask, TaskResult
from weakl.storage.location import not_shared
from weakl.storage.model_file import MANIFEST

SECONDS_A_BLOCK, SECONDS_A_SITE = 0.25, 0.005
MOST_HELD_BYTES = 2**26

R = TypeVar("R", bound=TaskResult)


@dataclass(frozen=True)
class BlockPool:
    """Runs the blocks' tasks. Their sums wait in the file `spill`, since each may span a block's whole history.

    Its tasks take `slowness` times as long as an update's.
    """

    each: Each
    spill: IO[bytes]
    slowness: float = 1.0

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
        costs = [self.slowness * (SECONDS_A_BLOCK + SECONDS_A_SITE * len(task.sites)) for task in tasks]
        for number, result in self.each(functools.partial(_run, work), tasks, costs):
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
def block_pool(each: Each, slowness: float = 1.0) -> Iterator[BlockPool]:
    with tempfile.SpooledTemporaryFile(MOST_HELD_BYTES) as spill:
        yield BlockPool(each, spill, slowness)


def _run(work: Callable[[BlockTask, Workspace], TaskResult], workspace: Workspace) -> TaskResult:
    task: BlockTask = workspace.data
    if task.models.is_local:  # Its host may lack the folder, or have a copy of its own.
        task.models.check_guard()
        if not (task.models / MANIFEST).is_file():
            raise not_shared(task.models)
    return work(dataclasses.replace(task, block=task.block and as_found(task.block, task.models)), workspace)
