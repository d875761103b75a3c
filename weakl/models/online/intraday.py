"""The intraday correction: a ridge regression of each slot's error on the latest known day of errors."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from weakl.data import clock
from weakl.data.availability import length
from weakl.data.layout import Layout
from weakl.data.slot_rows import SlotRows
from weakl.errors import InputError
from weakl.linalg.gram import rolling_grams
from weakl.linalg.solve import penalised_solve

WINDOW_DAYS = 365
MOST_STEPS = 1440
DEFAULT_PENALTY = 300.0


@dataclass(frozen=True)
class ErrorRows:
    """One slot's rows, and for each the latest known day of errors followed by its own: (rows, steps + 1)."""

    rows: SlotRows
    errors: np.ndarray

    def systems(self, wanted: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Batches of Gram matrices, their scales, and the wanted rows.

        The scale is the mean squared error, so the penalty counts rows of evidence that the coefficients are zero.
        """
        rows, known = self.rows, self.rows.fittable & ~np.isnan(self.errors[:, -1])
        window, ends = WINDOW_DAYS * clock.TICKS_PER_DAY, rows.known_until[wanted]
        for batch, grams, totals in rolling_grams(
            self.errors[known], rows.weights[known], rows.ticks[known], ends, window, np.inf
        ):
            scales = grams.diagonal(axis1=1, axis2=2).mean(axis=1) / np.where(totals > 0, totals, 1)
            yield grams, np.where(scales > 0, scales, 1), self.errors[wanted][batch]

    def corrections(self, wanted: np.ndarray, penalty: float) -> np.ndarray:
        penalties = np.full(self.errors.shape[1] - 1, penalty)
        parts = [
            (penalised_solve(grams, scales, penalties) * own[:, :-1]).sum(axis=1)
            for grams, scales, own in self.systems(wanted)
        ]
        return np.concatenate([np.empty(0), *parts])


def steps_per_day(layout: Layout) -> int:
    steps = max(1, clock.DAY // clock.duration(layout.step or "1d"))
    if steps > MOST_STEPS:
        raise InputError(
            f"`intraday` takes at most {MOST_STEPS:,} steps a day, not {steps:,}. Set a coarser `step`, or remove it."
        )
    return steps


def latest_days(errors: np.ndarray, ticks: np.ndarray, known_until: np.ndarray, layout: Layout) -> np.ndarray:
    """For each of `known_until`, a series' last day of errors, newest first. A missing one counts as zero."""
    step = length(layout.step or "1d")
    ends, back = np.unique(known_until, return_inverse=True)
    wanted = ends[:, None] - step * np.arange(steps_per_day(layout))
    found = np.searchsorted(ticks, wanted, side="right") - 1
    return np.where((found >= 0) & (wanted - ticks[found] < step), np.nan_to_num(errors)[found], 0)[back]
