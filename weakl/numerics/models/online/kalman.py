"""A robust Kalman filter: a regression for one slot whose coefficients take a random walk."""

import math

import numpy as np
from pydantic import Field

from weakl.numerics.models.online.explained import Explained
from weakl.numerics.terms import scales
from weakl.settings import Section

PRIOR_VARIANCE = 100.0
ROBUST_LIMIT = 2.0
"""In mean absolute errors. A larger error counts as a noisier reading."""


class Kalman(Section):
    """With `terms`, the filter corrects the additive forecast through their effects. Without, it forecasts alone.

    The noises are the variances of a step of the level and of the other coefficients, over that of the errors.
    """

    columns: tuple[str, ...] = ()
    categories: tuple[str, ...] = ()
    terms: tuple[str, ...] = ()
    level_noise: float = Field(0.1, ge=0, allow_inf_nan=False)
    noise: float = Field(3e-4, ge=0, allow_inf_nan=False)
    robust: bool = True

    @property
    def inputs(self) -> tuple[str, ...]:
        return (*self.columns, *self.categories)

    @property
    def drivers(self) -> list[tuple[str, ...]]:
        return [(), *((name,) for name in self.terms)]


def kalman_forecasts(settings: Kalman, known: Explained, asked: Explained, scaled_until: int) -> np.ndarray:
    """(sites, asked rows), each from the `known` rows that it knows. Those up to `scaled_until` set the scales."""
    return np.array(
        [
            _site_forecasts(settings, known.of_site(site, known.weights[site] > 0), asked.of_site(site), scaled_until)
            for site in range(len(asked.target))
        ]
    )


def _site_forecasts(settings: Kalman, known: Explained, asked: Explained, scaled_until: int) -> np.ndarray:
    from weakl import compiled

    scaling = known.ticks <= scaled_until
    if scaling.sum() < 2:
        return np.full(len(asked.ticks), np.nan)

    def regressors(rows: Explained) -> np.ndarray:
        parts = [rows.drivers[driver] for driver in settings.drivers]
        for name in settings.columns:
            usual = known.columns[name][scaling]
            varies = usual.std() > 1e-6 * abs(usual.mean())
            parts.append((rows.columns[name] - usual.mean()) * (1 / usual.std() if varies else 0))
        for name in settings.categories:
            levels = scales.learn_levels({name: known.columns[name][scaling]}, [name])
            parts.append(scales.indicators(rows.columns, [name], levels))
        return np.ascontiguousarray(np.column_stack(parts))

    def offset(rows: Explained) -> np.ndarray | float:
        return rows.forecast if settings.terms else float(known.target[scaling].mean())

    matrix = regressors(known)
    noises = np.full(matrix.shape[1], settings.noise)
    noises[0] = settings.level_noise
    states = np.zeros((len(matrix) + 1, matrix.shape[1]))
    weights = known.weights / known.weights[scaling].mean()
    limit = ROBUST_LIMIT if settings.robust else math.inf
    compiled.load("numerics.linalg.rolling_kernel").kalman(
        matrix, known.target - offset(known), weights, noises, PRIOR_VARIANCE, limit, states
    )
    latest = states[np.searchsorted(known.ticks, asked.known_until, side="right")]
    return offset(asked) + (regressors(asked) * latest).sum(axis=1)
