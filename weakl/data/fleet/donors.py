"""The sites that a young one may borrow from, and how alike they are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

MOST_DONORS = 4
SHAPE = (12, 2, 24)
"""Months, weekdays or weekends, and hours."""
CELLS = int(np.prod(SHAPE))


def load_shapes(wall: pd.DatetimeIndex, loads: np.ndarray) -> np.ndarray:
    """(sites, CELLS): the median load in each cell of SHAPE, over the mean size of those; NaN where there is none."""
    cells = np.ravel_multi_index((wall.month - 1, (wall.day_of_week >= 5).astype(int), wall.hour), SHAPE)
    order, counts = np.argsort(cells, kind="stable"), np.bincount(cells, minlength=CELLS)
    ranks = np.arange(len(cells)) - (counts.cumsum() - counts).repeat(counts)
    shapes = np.empty((len(loads), CELLS), np.float16)
    for site, load in enumerate(loads):
        table = np.full((CELLS, counts.max(initial=1)), np.nan)
        table[cells[order], ranks] = load[order]
        table.sort()
        present = (~np.isnan(table)).sum(axis=1)
        medians = (table[np.arange(CELLS), (present - 1) // 2] + table[np.arange(CELLS), present // 2]) / 2
        shapes[site] = medians / (np.abs(medians[present > 0]).sum() / max((present > 0).sum(), 1) or 1)
    return shapes


@dataclass(frozen=True)
class Donors:
    """One entry for each site. Only those of one `kind`, which stands for their step and inputs, can share a model."""

    names: Sequence[str]
    kinds: Sequence[str]
    shapes: np.ndarray

    def nearest(self, shape: np.ndarray, kind: str) -> list[str]:
        """Shapes are compared on the months that the young site has seen, each on its own scale there."""
        seen = ~np.isnan(shape)
        if not self.names or not seen.any():
            return []
        ours, theirs = shape[seen].astype(float), self._complete[:, seen]
        with np.errstate(divide="ignore", invalid="ignore"):
            gaps = np.abs(theirs / np.abs(theirs).mean(axis=1, keepdims=True) - ours / np.abs(ours).mean()).mean(axis=1)
        order = [number for number in np.argsort(gaps, kind="stable") if np.isfinite(gaps[number])]
        return [self.names[number] for number in order if self.kinds[number] == kind][:MOST_DONORS]

    @cached_property
    def _complete(self) -> np.ndarray:
        """A donor that has not seen some months is judged by its others."""
        shapes = self.shapes.astype(float).reshape(len(self.names), SHAPE[0], -1)
        counts = (~np.isnan(shapes)).sum(axis=1, keepdims=True)
        usual = np.nansum(shapes, axis=1, keepdims=True) / np.where(counts, counts, np.nan)
        return np.where(np.isnan(shapes), usual, shapes).reshape(len(self.names), CELLS)


def donor_kind(step: str, lacking: Sequence[str]) -> str:
    """What stands for a site's step, and for the columns that it lacks."""
    return " ".join([step, *lacking])
