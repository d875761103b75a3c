"""A feature that corrects a forecast of the weather by what has been observed."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.availability import length
from weakl.data.features.feature import Continued, Feature, Paths, Series
from weakl.data.layout import Layout
from weakl.errors import InputError

RIDGE_ROWS = 0.3
"""Each standardised slope is drawn toward zero as by so many rows."""
FEWEST_ROWS_PER_INPUT = 2


@dataclass(frozen=True)
class Regression(Feature):
    """A feature: the ridge estimate of an `observed` column from others, such as its forecast.

    Each row has a fit of its own, on the rows at its time of day that are known when it is forecast. It is NaN until
    there are two such rows for each input.

    Parameters
    ----------
    column
        What is estimated.
    on
        Columns or earlier features that are known ahead.
    window
        How far back the fit looks, such as "365d".

    Examples
    --------
    >>> import pandas as pd, weakl
    >>> rows = pd.DataFrame({"time": pd.date_range("2024-01-01", periods=300), "said": [10.0, 20.0] * 150})
    >>> rows["heat"] = rows["said"] / 2 + 3
    >>> weakl.add_features(rows, {"x": weakl.Regression("heat", ["said"])})["x"][-2:].round(1).tolist()
    [8.0, 13.0]
    """

    kind = "regression"

    column: str
    on: tuple[str, ...]
    window: str = "365d"

    def __post_init__(self) -> None:
        object.__setattr__(self, "on", (self.on,) if isinstance(self.on, str) else tuple(self.on))
        clock.duration(self.window)
        if not self.on:
            raise InputError("`on` must name the columns from which it is estimated.")

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.column, *self.on

    @property
    def needed_inputs(self) -> tuple[str, ...]:
        return self.on

    def values(self, series: Series, *inputs: np.ndarray) -> np.ndarray:
        coefficients = self._coefficients(series, *inputs)
        return coefficients[0] + (coefficients[1:] * inputs[1:]).sum(axis=0)

    def continued(self, paths: Paths, past: np.ndarray, *inputs: Continued) -> np.ndarray:
        coefficients = self._coefficients(paths.series, *(column.past for column in inputs))[:, paths.rows]
        return coefficients[0] + (coefficients[1:] * [column.ahead for column in inputs[1:]]).sum(axis=0)

    def reach(self, layout: Layout) -> pd.Timedelta:
        return clock.duration(self.window) + (layout.availability.oldest_days + 1) * clock.DAY

    def _coefficients(self, series: Series, target: np.ndarray, *inputs: np.ndarray) -> np.ndarray:
        """(1 + inputs, rows): each row's intercept and slopes."""
        table = np.column_stack([np.ones(len(target)), *inputs, target])
        table[np.isnan(table).any(axis=1)] = 0
        found = np.full((len(target), 1 + len(inputs)), np.nan)
        phases = clock.ticks(series.wall) % clock.TICKS_PER_DAY
        for rows in pd.Series(phases).groupby(phases).indices.values():
            sums = np.pad(np.cumsum(table[rows, :, None] * table[rows, None], axis=0), ((1, 0), (0, 0), (0, 0)))
            edges = series.known_until[rows] - length(self.window), series.known_until[rows]
            first, end = (np.searchsorted(series.ticks[rows], edge, side="right") for edge in edges)
            sums = sums[end] - sums[first]
            has_enough = sums[:, 0, 0] >= FEWEST_ROWS_PER_INPUT * len(inputs)
            found[rows[has_enough]] = _ridge(sums[has_enough])
        return found.T


def _ridge(sums: np.ndarray) -> np.ndarray:
    """(fits, 1 + inputs), from each fit's sums of [1 x y] with itself."""
    counts, means = sums[:, :1, :1], sums[:, 0, 1:] / sums[:, :1, 0]
    centred = sums[:, 1:, 1:] - counts * means[:, :, None] * means[:, None]
    # The last two parts keep a constant input, whose centred sums are rounding errors, out of the fit.
    penalties = RIDGE_ROWS * centred[:, :-1, :-1] / counts + 1e-9 * sums[:, 1:-1, 1:-1] + 1e-300
    gram = centred[:, :-1, :-1] + penalties * np.eye(means.shape[1] - 1)
    slopes = np.linalg.solve(gram, centred[:, :-1, -1:])[..., 0]
    return np.column_stack([means[:, -1] - (slopes * means[:, :-1]).sum(axis=1), slopes])
