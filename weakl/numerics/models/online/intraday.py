"""The intraday correction: a ridge regression of each slot's error on the latest known day of errors."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from weakl.data import clock
from weakl.data.availability import length
from weakl.data.layout import Layout
from weakl.data.slot_rows import SlotRows
from weakl.errors import InputError
from weakl.numerics.linalg.gram import rolling_grams
from weakl.numerics.linalg.ridge import Examples, rolling_ridge

WINDOW = 365 * clock.TICKS_PER_DAY
MOST_STEPS = 1440
DEFAULT_PENALTY = 300.0


@dataclass(frozen=True)
class ErrorRows:
    """One slot's rows, and for each the latest known day of errors followed by its own.

    `errors` are (sites, entries), with a last entry of zero, and `places` is (rows, steps + 1) of those entries.
    A row teaches a site nothing where its target is missing.
    """

    rows: SlotRows
    errors: np.ndarray
    places: np.ndarray

    def of_site(self, site: int) -> "ErrorRows":
        """For a search, which takes one site at a time."""
        return ErrorRows(self.rows.of_site(site), self.errors[[site]], self.places)

    def systems(self, wanted: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Of one site: batches of Gram matrices, their scales, and the wanted rows."""
        rows, known, matrix = self.rows, self.rows.fittable, self.errors[0, self.places]
        for batch, grams, totals in rolling_grams(
            matrix[known], rows.weights[known], rows.ticks[known], rows.known_until[wanted], WINDOW, np.inf
        ):
            scales = grams.diagonal(axis1=1, axis2=2).mean(axis=1) / np.where(totals > 0, totals, 1)
            yield grams, np.where(scales > 0, scales, 1), matrix[wanted][batch]

    def corrections(self, wanted: np.ndarray, penalty: float) -> np.ndarray:
        """(sites, wanted rows). The penalty counts rows of evidence that the coefficients are zero."""
        rows, penalties = self.rows, np.full(self.places.shape[1] - 1, penalty)
        examples = Examples(self.errors, self.places, np.atleast_2d(rows.weights * rows.fittable), rows.ticks)
        coefficients = rolling_ridge(examples, rows.known_until[wanted], WINDOW, np.inf, penalties, is_relative=True)
        return np.einsum("srk,srk->sr", coefficients, self.errors.take(self.places[wanted, :-1], axis=1))


def steps_per_day(layout: Layout) -> int:
    steps = max(1, clock.DAY // clock.duration(layout.step or "1d"))
    if steps > MOST_STEPS:
        raise InputError(
            f"`intraday` takes at most {MOST_STEPS:,} steps a day, not {steps:,}. Set a coarser `step`, or remove it."
        )
    return steps


def latest_days(ticks: np.ndarray, known_until: np.ndarray, layout: Layout) -> np.ndarray:
    """For each of `known_until`, the positions of a series' last day of rows, newest first, or -1."""
    step = length(layout.step or "1d")
    ends, back = np.unique(known_until, return_inverse=True)
    wanted = ends[:, None] - step * np.arange(steps_per_day(layout))
    found = np.searchsorted(ticks, wanted, side="right") - 1
    return np.where((found >= 0) & (wanted - ticks[found] < step), found, -1)[back]
