"""The sites that a young one may borrow from, and how alike they are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from weakl.storage.location import Location

MOST_DONORS = 4
SHAPE = (12, 2, 24)
"""Months, weekdays or weekends, and hours."""


def load_shape(wall: pd.DatetimeIndex, values: np.ndarray) -> np.ndarray:
    """The median load in each cell of SHAPE, over the median size of all: flat, and NaN where there is none."""
    cells = np.ravel_multi_index((wall.month - 1, (wall.day_of_week >= 5).astype(int), wall.hour), SHAPE)
    medians = pd.Series(values).groupby(cells).median().reindex(range(np.prod(SHAPE)))
    return (medians / (medians.abs().mean() or 1)).to_numpy(np.float16)


@dataclass(frozen=True)
class Donors:
    """One entry for each site. Only those of one `kind`, which stands for their step and inputs, can share a model."""

    models: Location
    names: Sequence[str]
    kinds: Sequence[str]
    shapes: np.ndarray

    def nearest(self, shape: np.ndarray, kind: str) -> list[str]:
        """Shapes are compared on the months that the young site has seen, each on its own scale there."""
        if not self.names:
            return []
        seen = ~np.isnan(shape)
        ours, theirs = shape[seen].astype(float), self.shapes[:, seen].astype(float)
        # A donor that has not seen those months either is judged by its others.
        by_month = pd.DataFrame(
            self.shapes.reshape(-1, *SHAPE).transpose(1, 0, 2, 3).reshape(SHAPE[0], -1), dtype=float
        )
        usual = np.tile(by_month.mean().to_numpy().reshape(len(self.names), -1), SHAPE[0])[:, seen]
        theirs = np.where(np.isnan(theirs), usual, theirs)
        with np.errstate(divide="ignore", invalid="ignore"):
            gaps = np.abs(theirs / np.abs(theirs).mean(axis=1, keepdims=True) - ours / np.abs(ours).mean()).mean(axis=1)
        order = [number for number in np.argsort(gaps, kind="stable") if np.isfinite(gaps[number])]
        return [self.names[number] for number in order if self.kinds[number] == kind][:MOST_DONORS]
