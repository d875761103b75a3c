"""How the scores of a box vary along its axes: all that an axis's importance needs, however many scores there are."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from weakl.compute.search.box import Box
from weakl.numerics.linalg.blocks import Array


@dataclass(frozen=True)
class Spread:
    """Of the scores that did not fail: how many, their mean, and their sum of `squares` around it.

    `by_value` has, for each axis that varies, the number of scores and their mean at each of its values: (2, values).
    """

    count: float
    mean: float
    squares: float
    by_value: Mapping[str, np.ndarray]

    @staticmethod
    def of(box: Box, scores: Array, is_sound: Array, fetch: Callable[[Array], np.ndarray] = np.asarray) -> Spread:
        """From all scores of a box, on any device. `is_sound` is 1 or 0, and a score that is not must be finite."""
        count = float(fetch(is_sound.sum()))
        mean = float(fetch(scores @ is_sound)) / (count or 1)
        gaps = (scores - mean) * is_sound
        squares, by_value = float(fetch(gaps @ gaps)), {}
        for axis in box.varying:  # Each axis is then summed away, so the next has less to go through.
            is_sound, gaps = (values.reshape(len(box[axis]), -1) for values in (is_sound, gaps))
            counts, sums = fetch(is_sound.sum(1)), fetch(gaps.sum(1))
            by_value[axis] = np.array([counts, mean + sums / np.maximum(counts, 1)])
            is_sound, gaps = is_sound.sum(0), gaps.sum(0)
        return Spread(count, mean, squares, by_value)

    @staticmethod
    def of_scores(box: Box, scores: np.ndarray) -> Spread:
        is_sound = ~np.isnan(scores)
        return Spread.of(box, scores if is_sound.all() else np.nan_to_num(scores), is_sound.astype(float))

    @staticmethod
    def joined(box: Box, pieces: Iterable[tuple[Box, Spread]]) -> Spread:
        """From those of some boxes that lie inside this one, and do not overlap."""
        totals = {axis: np.zeros((2, len(box[axis]))) for axis in box.varying}
        places = {axis: {value: place for place, value in enumerate(box[axis])} for axis in totals}
        count = mean = squares = 0.0
        for inner, own in pieces:
            share, gap = own.count / ((count + own.count) or 1), own.mean - mean
            squares, mean, count = squares + own.squares + gap**2 * count * share, mean + gap * share, count + own.count
            for axis, total in totals.items():
                counts, means = own.by_value.get(axis, ([own.count], [own.mean]))
                total[:, [places[axis][value] for value in inner[axis]]] += np.array(
                    [counts, np.multiply(counts, means)]
                )
        by_value = {axis: np.array([counts, sums / np.maximum(counts, 1)]) for axis, (counts, sums) in totals.items()}
        return Spread(count, mean, squares, by_value)

    def share(self, axis: str) -> float:
        """The share of the scores' variance that lies between the means at the axis's values."""
        counts, means = self.by_value[axis]
        return float(counts @ (means - self.mean) ** 2 / self.squares) if self.varies else 0.0

    @property
    def varies(self) -> bool:
        """By more than rounding."""
        return self.squares > self.count * (1e-12 * self.mean) ** 2

    def to_dict(self) -> dict[str, Any]:
        return {**vars(self), "by_value": {axis: values.tolist() for axis, values in self.by_value.items()}}

    @staticmethod
    def from_dict(stored: Mapping[str, Any]) -> Spread:
        by_value = {axis: np.array(values) for axis, values in stored["by_value"].items()}
        return Spread(stored["count"], stored["mean"], stored["squares"], by_value)
