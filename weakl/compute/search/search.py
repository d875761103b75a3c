"""One search: it has boxes scored by a pool of workers unless the archive has them, and reduces the scores."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from weakl.compute.search.box import Box, Config, to_json
from weakl.compute.search.parts import MOST_SCORES_KEPT, MOST_SLOT_SCORES_KEPT, Header, Part, PartArchive, cover
from weakl.compute.search.splitting import BoxSplitter, leaves
from weakl.compute.search.stage import Stage, TreeStage
from weakl.compute.search.tally import Scored, Tally
from weakl.compute.search.whole_boxes import Grouping, score_whole
from weakl.compute.search.worker import Task
from weakl.errors import RunError, warn

MOST_CRASHES = 3


@dataclass(frozen=True)
class ScoreRequest:
    """One task for every slot. `size` counts its configurations. One without any may have a `cost` in rough seconds."""

    task: Task
    size: int = 0
    about: Any = None
    cost: float | None = None


@dataclass(frozen=True)
class Crash:
    """A request that failed on one slot however often it was tried."""

    slot: str
    reason: str


class Pool(Protocol):
    @property
    def labels(self) -> Sequence[str]: ...

    @property
    def workers(self) -> int: ...

    @property
    def on_gpus(self) -> bool: ...

    def map(self, requests: Iterable[ScoreRequest]) -> Iterator[tuple[ScoreRequest, list[Any] | Crash]]:
        """Each request with its results in slot order, as soon as it has them all."""

    def merged(self, boxes: int, block_bytes: int, core_seconds: float) -> Pool | None:
        """A pool whose one slot holds all of these, if that suits so many boxes with such blocks for each slot."""


def gather(pool: Pool, task: Task) -> list[Any]:
    ((_, results),) = pool.map([ScoreRequest(task)])
    if isinstance(results, Crash):
        raise RunError(f"a refit of slot {results.slot} crashed every time it was tried: {results.reason}")
    return results


class Search:
    """`slowness` is how much longer the backend takes than the CPU kernel. `report` is called after each part."""

    def __init__(
        self,
        stage: Stage,
        grid: Box,
        pool: Pool,
        archive: PartArchive,
        per_slot: bool = False,
        slowness: float = 1.0,
        report: Callable[[Search], None] = lambda search: None,
    ) -> None:
        self.stage = stage
        self.grid = grid
        self.pool = pool
        self.archive = archive
        self.per_slot = per_slot
        self.report = report
        self.placement = "slot"
        self.tally = Tally(grid)
        self.evaluated = 0
        self.crashes: list[dict[str, Any]] = []
        self._steps: set[Header] = set()
        self._splitter = BoxSplitter(stage, len(pool.labels), slowness)

    def split(self, box: Box) -> Sequence[Box] | None:
        return self._splitter.split(box)

    def score_grid(self) -> None:
        complete = self.grid.size <= MOST_SCORES_KEPT
        by_slot = self.per_slot and complete and self.grid.size * len(self.pool.labels) <= MOST_SLOT_SCORES_KEPT
        header_of = functools.partial(_grid_header, complete=complete, by_slot=by_slot)
        unscored = self._unscored()
        if merged := self._merged_pool():
            self.placement = "box"
            tasks = self._tasks(unscored) if complete else self._grouped(unscored, merged)
            unscored = self._score_whole_boxes(merged, map(header_of, tasks))
        for _ in self._compute(map(header_of, self._tasks(unscored))):
            pass

    def _unscored(self) -> list[Box]:
        """The rest of the grid. All that is stored is taken in first, so that progress counts it from the start."""
        get, unscored = functools.lru_cache(maxsize=2)(self.archive.get), []
        for piece, header in cover(self.grid, self.archive.headers(), self.per_slot, self.split):
            if header and (part := get(header)):
                self._take(part, piece)
            else:
                unscored.append(piece)
        return unscored

    def _merged_pool(self) -> Pool | None:
        """Every worker must build every slot's blocks, so what counts is how many boxes share them."""
        outer_options = math.prod(len(self.grid[axis]) for axis in self.stage.outer_axes())
        boxes = self.grid.size // outer_options // next(self._tasks([self.grid])).size
        block_bytes = self.stage.block_bytes() if isinstance(self.stage, TreeStage) else 0
        seconds = self._splitter.seconds(self.grid) if self.stage.suits_gpus("grid") else 0
        return self.pool.merged(boxes, block_bytes, seconds)

    def _grouped(self, pieces: Iterable[Box], merged: Pool) -> Iterator[Box]:
        grouping = Grouping(self._splitter, self.split, self.grid.size, merged.workers, merged.on_gpus)
        issued = 0
        for piece in pieces:
            for box in leaves(piece, grouping.split):
                issued += box.size
                grouping.configs_left = self.grid.size - issued - (self.tally.scored - self.evaluated)
                yield box

    def _score_whole_boxes(self, merged: Pool, headers: Iterable[Header]) -> list[Box]:
        """Returns the boxes that crashed. They are tried again slot by slot, which finds what is at fault."""
        crashed = []
        task = functools.partial(score_whole, splitter=self._splitter, encode=self.archive.encode)
        requests = (
            ScoreRequest(functools.partial(task, header=header), header.boxes[0].size, header) for header in headers
        )
        for request, results in merged.map(requests):
            if isinstance(results, Crash):
                crashed.append(request.about.boxes[0])
                if len(crashed) > MOST_CRASHES:
                    raise _unisolated(results)
            else:
                self._keep(*results[0])
        return crashed

    def score_step(self, box: Box) -> Scored | None:
        """The best of a small box. Only an identical stored box is reused, so a resumed descent retraces its path."""
        best: list[Scored] = []
        for part in self.step_parts(box):
            best += self.tally.best_of(part, part.scores, np.arange(len(part.scores)), 1)
        return min(best, default=None)

    def step_parts(self, box: Box) -> list[Part]:
        return self._stored_or_computed([Header("step", (piece,)) for piece in self._tasks([box])])

    def probe(self, configs: Sequence[Config]) -> tuple[np.ndarray, np.ndarray]:
        """The scores of some configurations, and their gradients in the logarithm of each level's penalty."""
        (part,) = self._stored_or_computed([Header("points", tuple(self.grid.around(config) for config in configs))])
        assert part.gradients is not None
        return part.scores, part.gradients

    def _stored_or_computed(self, headers: list[Header]) -> list[Part]:
        stored = {header: part for header in headers if (part := self.archive.get(header))}
        for header, part in stored.items():
            if header not in self._steps:  # A strategy may come back to a step, which counts once.
                self._take(part)
        self._steps.update(headers)
        return [*stored.values(), *self._compute(header for header in headers if header not in stored)]

    def _tasks(self, boxes: Iterable[Box]) -> Iterator[Box]:
        return (leaf for box in boxes for leaf in leaves(box, self.split))

    def _take(self, part: Part, piece: Box | None = None) -> None:
        self.tally.add(part, piece)
        self.report(self)

    def _compute(self, headers: Iterable[Header]) -> Iterator[Part]:
        """Score and store. A box that always crashes is halved until the configuration at fault stands alone."""
        crashed: list[tuple[Header, Crash]] = []
        yield from self._attempt(headers, crashed)
        for header, crash in crashed:
            if header.kind == "points":
                raise _unisolated(crash)
            if header.boxes[0].size == 1:
                self._set_aside(header.boxes[0].config(0), crash)
                continue
            # A half that crashes joins the list, and is met later in this loop.
            halves = [dataclasses.replace(header, boxes=(half,)) for half in header.boxes[0].halves()]
            again: list[tuple[Header, Crash]] = []
            yield from self._attempt(halves, again)
            if len(again) > 1:
                raise _unisolated(crash)
            crashed += again

    def _attempt(self, headers: Iterable[Header], crashed: list[tuple[Header, Crash]]) -> Iterator[Part]:
        for request, results in self.pool.map(map(self._request, headers)):
            if isinstance(results, Crash):
                crashed.append((request.about, results))
                if len(crashed) > MOST_CRASHES:
                    raise _unisolated(results)
                continue
            part = Part.reduce(request.about, results)
            self._keep(part)
            yield part

    def _keep(self, part: Part, encoded: bytes | None = None) -> None:
        self.archive.put(part, encoded)
        self.evaluated += sum(box.size for box in part.header.boxes)
        self._take(part)

    def _request(self, header: Header) -> ScoreRequest:
        if header.kind != "points":
            return ScoreRequest(functools.partial(self.stage.score, box=header.boxes[0]), header.boxes[0].size, header)
        assert isinstance(self.stage, TreeStage)
        return ScoreRequest(functools.partial(self.stage.probe, points=header.boxes), len(header.boxes), header)

    def _set_aside(self, config: Config, crash: Crash) -> None:
        """It counts as failed, and is not stored: the next run tries it again."""
        varying = {axis: to_json(config[axis]) for axis in self.grid.varying}
        self.crashes.append({"config": varying, "slot": crash.slot, "reason": crash.reason})
        self.tally.failed += 1
        self.tally.scored += 1
        warn(f"The configuration {varying} crashes on slot {crash.slot} ({crash.reason}). It counts as failed.")


def _grid_header(box: Box, complete: bool, by_slot: bool) -> Header:
    return Header("grid", (box,), complete, by_slot)


def _unisolated(crash: Crash) -> RunError:
    return RunError(
        f"tasks of slot {crash.slot} crash every time, and no single configuration is at fault: {crash.reason}. "
        "The finished scores are kept. Mend the cause, or lower --memory, and run the same command again."
    )
