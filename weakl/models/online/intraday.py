"""The intraday correction: a ridge regression of each slot's error on the latest known day of errors."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.layout import Layout
from weakl.data.slot_rows import SlotRows, split_rows
from weakl.linalg.gram import rolling_grams
from weakl.linalg.solve import penalised_solve

WINDOW_DAYS = 365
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
    return max(1, clock.DAY // clock.duration(layout.step or "1d"))


def error_rows(frame: pd.DataFrame, forecast: np.ndarray, layout: Layout) -> list[ErrorRows]:
    """By slot, the rows that have a forecast. An error that is unknown or excluded counts as zero."""
    errors = frame[layout.target].to_numpy(float) - forecast
    usable = np.where(layout.included(frame), np.nan_to_num(errors), 0)
    times = layout.times(frame)
    ticks, known_until = clock.ticks(times), layout.known_until(times)
    step = clock.duration(layout.step or "1d") // pd.Timedelta(1, "us")
    latest_day = np.zeros((len(frame), steps_per_day(layout)))
    for series in layout.series(frame):
        wanted = known_until[series, None] - step * np.arange(latest_day.shape[1])
        found = np.searchsorted(ticks[series], wanted, side="right") - 1
        latest_day[series] = np.where((found >= 0) & (wanted - ticks[series][found] < step), usable[series][found], 0)
    slots = [rows[~np.isnan(forecast[rows.positions])] for rows in split_rows(frame, layout, [])]
    return [ErrorRows(rows, np.column_stack([latest_day[rows.positions], errors[rows.positions]])) for rows in slots]


def corrected(frame: pd.DataFrame, forecast: np.ndarray, layout: Layout, penalty: float, start: int) -> np.ndarray:
    """The forecasts with their correction, from the tick `start` on."""
    result = forecast.copy()
    for slot in error_rows(frame, forecast, layout):
        wanted = slot.rows.ticks >= start
        result[slot.rows.positions[wanted]] += slot.corrections(wanted, penalty)
    return result
