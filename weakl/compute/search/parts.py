"""A part is the stored result of one box, or of one round of a gradient search."""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from weakl.compute.search.box import Box
from weakl.compute.search.spread import Spread
from weakl.compute.search.stage import Losses

TOP = 100
MOST_SCORES_KEPT = 2_000_000
"""In a larger grid, a part keeps only its TOP best scores and the best at each value of each axis."""
MOST_SLOT_SCORES_KEPT = 20_000_000

Kind = Literal["grid", "step", "points"]


@dataclass(frozen=True)
class Header:
    """`boxes` holds one box, or for "points" one per configuration. A part is `complete` if it kept every score."""

    kind: Kind
    boxes: tuple[Box, ...]
    complete: bool = True
    by_slot: bool = False

    @functools.cached_property
    def name(self) -> str:
        digests = "".join(box.digest for box in self.boxes) + f"{self.complete}{self.by_slot}"
        return f"{self.kind}-{hashlib.sha256(digests.encode()).hexdigest()[:16]}"


@dataclass(frozen=True)
class Part:
    """`indices` numbers the kept configurations. A failed one scores NaN.

    `slot_best` and `slot_lowest` give each slot's best configuration and its score; `slot_scores` is (slots, kept).
    A part that is not complete has the `spread` of all its scores, unless it was stored without one.
    """

    header: Header
    indices: np.ndarray
    scores: np.ndarray
    failed: int
    slot_best: np.ndarray
    slot_lowest: np.ndarray
    slot_scores: np.ndarray | None = None
    gradients: np.ndarray | None = None
    spread: Spread | None = None

    @staticmethod
    def reduce(header: Header, by_slot: Iterable[Losses]) -> Part:
        """Slots are added in their own order, wherever this runs and whichever worker finished first."""
        total = np.zeros(sum(box.size for box in header.boxes))
        rows = 0
        best, lowest, slot_scores, slopes = [], [], [], []
        for losses in by_slot:
            total += losses.sums
            rows += losses.rows
            best.append(_lowest_at(losses.sums))
            least = losses.sums[best[-1]]
            lowest.append(least / losses.rows if losses.rows and np.isfinite(least) else np.nan)
            if header.by_slot:
                slot_scores.append(losses.sums / (losses.rows or np.nan))
            if losses.gradients is not None:
                slopes.append(losses.gradients)
        failed = ~np.isfinite(total)
        # Rounding can take a loss below zero. The evidence's criterion, which comes as points, may truly lie there.
        if header.kind != "points":
            np.maximum(total, 0, out=total)
        scores = np.divide(total, rows or np.nan, out=total)
        scores[failed] = np.nan
        kept = np.arange(len(scores)) if header.complete else _worth_keeping(header.boxes[0], scores)
        return Part(
            header,
            indices=kept,
            scores=scores[kept],
            failed=int(np.count_nonzero(np.isnan(scores))),
            slot_best=np.array(best),
            slot_lowest=np.array(lowest),
            slot_scores=np.array(slot_scores) if slot_scores else None,
            gradients=np.sum(slopes, axis=0) / rows if slopes else None,
            spread=None if header.complete else Spread.of_scores(header.boxes[0], scores),
        )

    @staticmethod
    def joined(header: Header, parts: Sequence[Part]) -> Part:
        """One part for the box that these make up, with all that they kept."""
        if len(parts) == 1:
            return parts[0]
        box = header.boxes[0]
        indices = np.concatenate([box.renumbered(part.header.boxes[0], part.indices) for part in parts])
        order = np.argsort(indices)
        best = np.array([box.renumbered(part.header.boxes[0], part.slot_best) for part in parts])
        lowest = np.array([part.slot_lowest for part in parts])
        leader = np.lexsort([best, lowest], axis=0)[0], np.arange(best.shape[1])
        return Part(
            header,
            indices=indices[order],
            scores=np.concatenate([part.scores for part in parts])[order],
            failed=sum(part.failed for part in parts),
            slot_best=best[leader],
            slot_lowest=lowest[leader],
            spread=Spread.joined(box, ((part.header.boxes[0], part.spread) for part in parts if part.spread)),
        )

    def within(self, box: Box) -> np.ndarray:
        """Which of the kept configurations lie in a box."""
        stored = self.header.boxes[0]
        inside = np.ones(len(self.indices), bool)
        for axis in stored.axes:
            if not set(box[axis]).issuperset(stored[axis]):
                inside &= np.isin(stored[axis], box[axis])[stored.positions(axis, self.indices)]
        return inside

    def config(self, index: int) -> dict[str, float]:
        boxes = self.header.boxes
        return boxes[index].config(0) if self.header.kind == "points" else boxes[0].config(index)

    def column(self, axis: str, indices: np.ndarray) -> np.ndarray:
        boxes = self.header.boxes
        if self.header.kind == "points":
            return np.array([box[axis][0] for box in boxes])[indices]
        return boxes[0].column(axis, indices)


class PartArchive(Protocol):
    """The stored parts of one search."""

    def headers(self) -> Sequence[Header]: ...

    def get(self, header: Header) -> Part | None:
        """Nothing if the part is absent or damaged."""

    def put(self, part: Part, encoded: bytes | None = None) -> None: ...

    @staticmethod
    def encode(part: Part) -> bytes:
        """What `put` stores. A worker can prepare it."""


def cover(
    grid: Box, headers: Sequence[Header], per_slot: bool, split: Callable[[Box], Sequence[Box] | None]
) -> Iterator[tuple[Box, Header | None]]:
    """The grid as disjoint boxes, each with the stored part that answers for it, if any.

    A part that dropped scores answers only if the grid still holds all of it.
    """

    def usable(header: Header) -> bool:
        whole_answer = header.complete and (header.by_slot or not per_slot)
        if header.kind != "grid" or header.boxes[0].axes != grid.axes:
            return False
        return whole_answer or grid.contains(header.boxes[0])

    def walk(box: Box, candidates: list[Header]) -> Iterator[tuple[Box, Header | None]]:
        candidates = [header for header in candidates if box.overlaps(header.boxes[0])]
        answered = any(header.boxes[0].contains(box) for header in candidates)
        if candidates and not answered and (halves := split(box)):
            for half in halves:
                yield from walk(half, candidates)
            return
        left = [box]
        for header in sorted(candidates, key=lambda header: (not header.boxes[0].contains(box), header.name)):
            stored = header.boxes[0]
            yield from ((piece.intersection(stored), header) for piece in left if piece.overlaps(stored))
            left = [rest for piece in left for rest in (piece.minus(stored) if piece.overlaps(stored) else [piece])]
        yield from ((piece, None) for piece in left)

    return walk(grid, [header for header in headers if usable(header)])


def _lowest_at(values: np.ndarray) -> int:
    """NaN counts as the highest."""
    position = values.argmin()
    return int(np.fmin(values, np.inf).argmin() if np.isnan(values[position]) else position)


def _worth_keeping(box: Box, scores: np.ndarray) -> np.ndarray:
    """The TOP best, and the best at each value of each axis. Ties go to the first."""
    ranked = np.fmin(scores, np.inf)
    kept = [np.empty(0, int)]
    # `lowest` is the least over all later axes, so each axis has less to look through than the one after it.
    lowest = ranked
    limit = np.inf
    for size in reversed([len(values) for values in box.values if len(values) > 1]):
        by_value = lowest.reshape(-1, size)
        cube = ranked.reshape(*by_value.shape, -1)
        values = np.arange(size)
        earlier = (by_value == by_value.min(axis=0)).argmax(axis=0)
        kept.append(np.ravel_multi_index((earlier, values, cube[earlier, values].argmin(axis=1)), cube.shape))
        lowest = by_value.min(axis=1)
        if len(lowest) >= TOP:  # So many scores are at or below this.
            limit = min(limit, np.partition(lowest, TOP - 1)[TOP - 1])
    near = np.flatnonzero(ranked <= limit)
    if len(near) > TOP:
        near = near[ranked[near] <= np.partition(ranked[near], TOP - 1)[TOP - 1]]
    kept.append(near[np.argsort(ranked[near], kind="stable")[:TOP]])
    return np.unique(np.concatenate(kept))
