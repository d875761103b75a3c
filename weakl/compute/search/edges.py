"""Winners that lie on an edge of their grid: an end of an axis beyond which there could be more to try."""

import functools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from weakl.compute.search.box import Box, Config, setting_of
from weakl.compute.search.search import Crash, ScoreRequest, Search
from weakl.compute.search.stage import Stage
from weakl.compute.search.worker import Workspace
from weakl.errors import listing, warn

FLAT = 1e-3
"""A curve is flat from a penalty on if switching the term off moves the score by less than this share."""


def warn_of_edges(name: str, search: Search, winners: Sequence[Config]) -> list[Mapping[str, Any]]:
    """`winners` has the shared one, or one for each slot. Each edge has the `advice` "widen" or "off"."""
    counts: Counter[tuple[str, str, float]] = Counter()
    space = getattr(search.stage, "space", None)
    penalty_of = {axis: level[0] for level in (space.level_axes if space else ()) for axis in level}
    for axis in search.grid.varying:
        values = search.grid[axis]
        if len(values) > 2 or (setting_of(axis) == "penalty" and math.inf not in values):
            ends = {min(values): "lowest", max(values): "highest"}
            # The modes of a term that is off mean nothing.
            chosen = [own[axis] for own in winners if own[penalty_of.get(axis, axis)] < math.inf]
            counts.update((axis, ends[value], value) for value in chosen if value in ends and value > 0)
    highest = [axis for axis, end, _ in counts if end == "highest" and penalty_of.get(axis) == axis]
    flat = _flat_axes(search, winners, highest)
    edges: list[Mapping[str, Any]] = [
        {"axis": axis, "end": end, "value": value, "slots": count}
        | {"advice": "off" if end == "highest" and axis in flat else "widen"}
        for (axis, end, value), count in counts.items()
        if penalty_of.get(axis) not in flat or axis in flat
    ]
    for sentence in advice_on_edges(name, edges, by_slot=len(winners) > 1):
        warn(sentence)
    return edges


def advice_on_edges(name: str, edges: Sequence[Mapping[str, Any]], by_slot: bool) -> list[str]:
    """A sentence for each kind of advice that the edges have."""

    def places(advice: str) -> str:
        return listing(
            ("{axis} at its {end} ({value:g})" + " in {slots} slots" * by_slot).format(**edge)
            for edge in edges
            if edge.get("advice", "widen") == advice
        )

    sentences = []
    if where := places("widen"):
        sentences.append(
            f"The {name} winner lies on the edge of its grid: {where}. "
            "Widen the grid there; only what is new is scored."
        )
    if where := places("off"):
        sentences.append(
            f"The {name} winner has {where}, where the curve is flat: it scores the same without that term. "
            'Set the penalty to "off", or add "off" to its options.'
        )
    return sentences


def _flat_axes(search: Search, winners: Sequence[Config], axes: Sequence[str]) -> list[str]:
    """Those of the penalties for which "off" scores as the highest option does. These scores are not stored."""
    grid, requests = search.grid, []
    for axis in axes:
        boxes = [grid.around(winner).replace({axis: [max(grid[axis]), math.inf]}) for winner in winners]
        requests.append(ScoreRequest(functools.partial(_score_own, stage=search.stage, boxes=boxes), about=axis))
    totals = {
        request.about: np.sum(sums, axis=0)
        for request, sums in search.pool.map(requests)
        if not isinstance(sums, Crash)
    }
    return [axis for axis, (highest, off) in totals.items() if abs(off - highest) <= FLAT * highest]


def _score_own(workspace: Workspace, stage: Stage, boxes: Sequence[Box]) -> np.ndarray:
    return stage.score(workspace, boxes[workspace.slot.number % len(boxes)]).sums
