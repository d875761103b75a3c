"""The workers of a command, which run one task for each block."""

import contextlib
import dataclasses
import functools
import os
import pickle
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import IO, TypeVar

from weakl.chain.sums import Sums
from weakl.compute.runtime.tasks import Each, halving
from weakl.compute.search.search import Crash
from weakl.compute.search.worker import Workspace
from weakl.model.model import Model
from weakl.model.tasks import BlockTask, TaskResult
from weakl.storage.location import not_shared

SECONDS_A_BLOCK, SECONDS_A_SITE = 0.25, 0.005
MOST_HELD_BYTES = 2**26

R = TypeVar("R", bound=TaskResult)
Work = Callable[[BlockTask, R, Workspace], None]
"""Does a task, and puts what came of it into the result."""


@dataclass(frozen=True)
class BlockPool:
    """Runs the blocks' tasks. Their sums wait in the file `spill`, since each may span a block's whole history.

    Its tasks take `slowness` times as long as an update's.
    """

    each: Each
    spill: IO[bytes]
    slowness: float = 1.0

    def results(self, model: Model, work: Work[R], tasks: Sequence[BlockTask], kind: type[R]) -> list[R]:
        """A result of this `kind` for each of a model's tasks. A block that has lost a file is rebuilt for it."""
        results = self._narrowed(work, tasks, kind)
        if any(result.lost_file for result in results):
            model.refuse_if_overtaken()
        again = {
            number: dataclasses.replace(task, block=model.rebuilding(task.block, result.lost_file))
            for number, (task, result) in enumerate(zip(tasks, results, strict=True))
            if result.lost_file and task.block
        }
        for number, result in zip(again, self._narrowed(work, list(again.values()), kind), strict=True):
            results[number] = result
        if again:
            model.refuse_if_overtaken()
        return results

    def sums(self, results: Sequence[TaskResult]) -> Sums:
        """What some results add to the totals' settled rows."""

        def parts() -> Iterator[Sums]:
            for start in (start for result in results for start in result.spilled):
                self.spill.seek(start)
                yield from pickle.load(self.spill)

        return Sums.added(parts())

    def _narrowed(self, work: Work[R], tasks: Sequence[BlockTask], kind: type[R]) -> list[R]:
        """Sites that crash together are halved until the cause is alone."""

        def attempt(parts: Sequence[tuple[int, BlockTask]]) -> Iterator[tuple[int, R]]:
            return self._tried(work, [task for _, task in parts], kind)

        def halves(part: tuple[int, BlockTask], result: R) -> list[tuple[int, BlockTask]]:
            number, task = part
            return [(number, half) for half in task.halves()] if result.crashed_sites > 1 and task.sites[1:] else []

        results = [kind() for _ in tasks]
        found = halving(attempt, list(enumerate(tasks)), halves)
        for (number, _), result in sorted(found, key=lambda pair: pair[0][1].sites):
            results[number].take(result)
        return results

    def _tried(self, work: Work[R], tasks: Sequence[BlockTask], kind: type[R]) -> Iterator[tuple[int, R]]:
        costs = [self.slowness * (SECONDS_A_BLOCK + SECONDS_A_SITE * len(task.sites)) for task in tasks]
        for number, outcome in self.each(functools.partial(_run, work, kind), tasks, costs):
            result = outcome
            if isinstance(outcome, Crash):
                result = kind()
                result.fail(tasks[number].sites, f"it crashed: {outcome.reason}", is_refusal=False)
            elif result.sums:
                result.spilled.append(self.spill.seek(0, os.SEEK_END))
                pickle.dump(result.sums, self.spill)
                result.sums = []
            yield number, result


@contextlib.contextmanager
def block_pool(each: Each, slowness: float = 1.0) -> Iterator[BlockPool]:
    with tempfile.SpooledTemporaryFile(MOST_HELD_BYTES) as spill:
        yield BlockPool(each, spill, slowness)


def _run(work: Work[R], kind: type[R], workspace: Workspace) -> R:
    task: BlockTask = workspace.data
    result, folder = kind(), task.folder
    if folder and folder.is_local and not os.path.isdir(folder.path):
        raise not_shared(folder)
    with result.about(task.sites):
        work(task, result, workspace)
    return result
