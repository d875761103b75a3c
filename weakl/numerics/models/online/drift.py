"""One slot's online correction: h₀(t) + Σ hₗ(t)·gₗ, refitted for every forecast on the residuals known by then."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from weakl.data.clock import TICKS_PER_DAY
from weakl.data.columns import as_names
from weakl.errors import InputError, suggest
from weakl.numerics.linalg.gram import rolling_grams
from weakl.numerics.linalg.ridge import Examples, rolling_ridge
from weakl.numerics.models.additive.fit import unfactorable
from weakl.numerics.models.online.explained import Explained
from weakl.numerics.terms.fourier import MOST_COLUMNS, check_modes, harmonics, sobolev_weights
from weakl.numerics.terms.term import OFF, check_penalty
from weakl.settings import parse

LEVEL = "level"
DEFAULT_WINDOW_DAYS = 730.0
HALF_LIVES_IN_WINDOW = 10
MOST_DRIFT_COLUMNS_FOR_FEW_ROWS = 1_000


@dataclass(frozen=True)
class Drift:
    """A slowly changing correction h(t), refitted for every forecast on the errors known by then.

    Its basis is 1, √2·cos(2πkt/period), √2·sin(2πkt/period) for k = 1…m, with the penalty λ·(1, 1 + k^(2s), …).

    Parameters
    ----------
    name
        "level" shifts the forecast. Any other name rescales the effect of the term of that name.
    modes
        m. With 0 the correction is constant over the window.
    penalty
        λ. The higher, the more evidence a correction needs.
    smoothness
        s, which says how much more quick changes cost than slow ones.
    terms
        Rescale the sum of these terms' effects instead.

    Examples
    --------
    >>> import weakl
    >>> weakl.Drift("weather", modes=2, terms=["temperature", "wind"]).driver
    ('temperature', 'wind')
    """

    name: str
    _: KW_ONLY
    modes: int = 5
    penalty: float = 1e-4
    smoothness: float = 2.0
    terms: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        check_penalty(self.penalty, self.name)
        check_modes(self.modes, self.smoothness, self.name, fewest=0)
        object.__setattr__(self, "modes", int(self.modes))
        object.__setattr__(self, "terms", as_names(self.terms))

    @property
    def driver(self) -> tuple[str, ...]:
        return self.terms or (() if self.name == LEVEL else (self.name,))

    def penalties(self) -> np.ndarray:
        return self.penalty * np.concatenate([[1.0], sobolev_weights(self.modes, self.smoothness)])


def check_drivers(drifts: Sequence[Drift], names: Sequence[str]) -> None:
    if not drifts:
        raise InputError(f"name at least one drift, such as `{LEVEL}`.")
    for name in (name for drift in drifts for name in drift.driver if name not in names):
        raise InputError(f"there is no term `{name}` to drift. {suggest(name, [LEVEL, *names])}")


def default_window(half_life: float) -> float:
    return DEFAULT_WINDOW_DAYS if half_life == math.inf else HALF_LIVES_IN_WINDOW * half_life


def default_period(window: float) -> float:
    return 2 * window


@dataclass(frozen=True)
class Adaptation:
    """The drifts, and in days: the `window` of rows, the `period` of the basis and the half-life of `forgetting`."""

    drifts: tuple[Drift, ...]
    window: float
    period: float
    forgetting: float = math.inf

    def __post_init__(self) -> None:
        if self.period <= self.window:
            raise InputError(f"`period` ({self.period:g} days) must exceed `window` ({self.window:g} days). Raise it.")

    @property
    def drivers(self) -> list[tuple[str, ...]]:
        return [drift.driver for drift in self.drifts]

    def systems(self, known: Explained, asked: Explained) -> Iterator[DriftSystems]:
        """For a search on one site: the systems of the `asked` rows, each on the known rows that it knows."""
        matrix, rows = (self._matrix(part)[0].T for part in (known, asked))
        window, half_life = self.window * TICKS_PER_DAY, self.forgetting * TICKS_PER_DAY
        for batch, grams, totals in rolling_grams(
            matrix, known.weights[0], known.ticks, asked.known_until, window, half_life
        ):
            # With no row known, the penalty alone leaves the correction at zero.
            yield DriftSystems(grams, np.where(totals > 0, totals, 1), rows[batch], asked.forecast[0, batch])

    def replay(self, known: Explained, asked: Explained) -> Corrections:
        """The corrections of the `asked` rows, each fitted on the known rows that it knows."""
        examples = Examples.of(self._matrix(known), known.weights, known.ticks)
        window, half_life = self.window * TICKS_PER_DAY, self.forgetting * TICKS_PER_DAY
        penalties = np.concatenate([drift.penalties() for drift in self.drifts])
        coefficients = rolling_ridge(examples, asked.known_until, window, half_life, penalties)
        if np.isnan(coefficients).any():
            raise unfactorable(f"{asked.label} of the online stage")
        basis, widths = self._basis(asked.ticks), [2 * drift.modes + 1 for drift in self.drifts]
        products = coefficients * np.concatenate([basis[:width] for width in widths]).T
        values = np.add.reduceat(products, np.cumsum([0, *widths[:-1]]), axis=2)
        return Corrections(values * np.stack([asked.drivers[driver] for driver in self.drivers], axis=2), values)

    def _basis(self, ticks: np.ndarray) -> np.ndarray:
        """The basis in time, (columns, rows)."""
        angle = 2 * np.pi * (ticks / TICKS_PER_DAY % self.period) / self.period
        return np.vstack([np.ones(len(angle)), harmonics(angle, max(drift.modes for drift in self.drifts)).T])

    def _matrix(self, rows: Explained) -> np.ndarray:
        """[Φ y] of the residual's regression, (sites, columns, rows)."""
        basis, start = self._basis(rows.ticks), 0
        matrix = np.empty((len(rows.target), sum(2 * drift.modes + 1 for drift in self.drifts) + 1, len(rows.ticks)))
        for drift in self.drifts:
            width = 2 * drift.modes + 1
            np.multiply(basis[:width], rows.drivers[drift.driver][:, None], out=matrix[:, start : start + width])
            start += width
        matrix[:, -1] = rows.target - rows.forecast
        return matrix

    def to_dict(self) -> dict[str, Any]:
        drifts = [{**dataclasses.asdict(d), "penalty": "inf" if d.penalty == OFF else d.penalty} for d in self.drifts]
        forgetting = "inf" if self.forgetting == math.inf else self.forgetting
        return {"drifts": drifts, "window": self.window, "period": self.period, "forgetting": forgetting}

    @staticmethod
    def from_dict(stored: Mapping[str, Any]) -> Adaptation:
        return parse(Adaptation, stored)


@dataclass(frozen=True)
class DriftSystems:
    """For some forecasts: the Gram matrix and weight of their window, their own row [Φ y] and base forecast."""

    grams: np.ndarray
    scales: np.ndarray
    rows: np.ndarray
    base: np.ndarray


@dataclass(frozen=True)
class Corrections:
    """By site, row and drift: its correction hₗ(t)·gₗ, and its value hₗ(t)."""

    amounts: np.ndarray
    values: np.ndarray


def check_drift_width(drifts: Sequence[Drift], rows: int) -> None:
    """Every forecast solves a system of this width, from at most the `rows` of its slot."""
    width = sum(2 * drift.modes + 1 for drift in drifts)
    if width > min(MOST_COLUMNS, max(MOST_DRIFT_COLUMNS_FOR_FEW_ROWS, rows)):
        raise InputError(f"the drifts have {width:,} columns, for {rows:,} rows in a slot. Give them fewer `modes`.")
