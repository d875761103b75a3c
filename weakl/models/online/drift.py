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
from weakl.linalg.gram import rolling_grams
from weakl.linalg.solve import penalised_solve
from weakl.models.additive.fit import unfactorable
from weakl.models.online.explained import Explained
from weakl.models.slot_fits import Base
from weakl.settings import parse
from weakl.terms.fourier import MOST_COLUMNS, check_modes, harmonics, sobolev_weights
from weakl.terms.term import OFF, check_penalty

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

    def systems(self, base: Base, known: Explained, asked: Explained) -> Iterator[Refits]:
        """The refits for the `asked` rows, each on the rows of `known` that it knows, in batches."""
        matrix, _ = self._matrix(base, known)
        rows, basis = self._matrix(base, asked)
        window, half_life = self.window * TICKS_PER_DAY, self.forgetting * TICKS_PER_DAY
        forecast = asked.forecast(base)
        for batch, grams, totals in rolling_grams(
            matrix, known.weights, known.ticks, asked.known_until, window, half_life
        ):
            # With no row known, the penalty alone leaves the correction at zero.
            yield Refits(grams, np.where(totals > 0, totals, 1), rows[batch], forecast[batch], basis[batch])

    def replay(self, base: Base, known: Explained, asked: Explained) -> Corrections:
        penalties = np.concatenate([drift.penalties() for drift in self.drifts])
        edges = np.cumsum([0, *(2 * drift.modes + 1 for drift in self.drifts)])[:-1]
        corrections, values = [np.empty((0, len(edges)))], [np.empty((0, len(edges)))]
        for refits in self.systems(base, known, asked):
            coefficients = penalised_solve(refits.grams, refits.scales, penalties)
            if np.isnan(coefficients).any():
                raise unfactorable(f"{asked.label} of the online stage")
            bases = np.column_stack([refits.basis[:, : 2 * drift.modes + 1] for drift in self.drifts])
            corrections.append(np.add.reduceat(coefficients * refits.rows[:, :-1], edges, axis=1))
            values.append(np.add.reduceat(coefficients * bases, edges, axis=1))
        return Corrections(np.concatenate(corrections), np.concatenate(values))

    def _matrix(self, base: Base, rows: Explained) -> tuple[np.ndarray, np.ndarray]:
        """[Φ y] of the residual's regression, and the basis in time."""
        drivers = base.drivers(rows.effects, [drift.driver for drift in self.drifts])
        angle = 2 * np.pi * (rows.ticks / TICKS_PER_DAY % self.period) / self.period
        basis = np.column_stack([np.ones(len(angle)), harmonics(angle, max(drift.modes for drift in self.drifts))])
        products = [basis[:, : 2 * drift.modes + 1] * drivers[:, [number]] for number, drift in enumerate(self.drifts)]
        return np.column_stack([*products, rows.target - rows.forecast(base)]), basis

    def to_dict(self) -> dict[str, Any]:
        drifts = [{**dataclasses.asdict(d), "penalty": "inf" if d.penalty == OFF else d.penalty} for d in self.drifts]
        forgetting = "inf" if self.forgetting == math.inf else self.forgetting
        return {"drifts": drifts, "window": self.window, "period": self.period, "forgetting": forgetting}

    @staticmethod
    def from_dict(stored: Mapping[str, Any]) -> Adaptation:
        return parse(Adaptation, stored)


@dataclass(frozen=True)
class Refits:
    """For some forecasts: the Gram matrix and weight of their window, their own row [Φ y], base forecast and basis."""

    grams: np.ndarray
    scales: np.ndarray
    rows: np.ndarray
    base: np.ndarray
    basis: np.ndarray


@dataclass(frozen=True)
class Corrections:
    """By row and drift: its correction hₗ(t)·gₗ, and its value hₗ(t)."""

    amounts: np.ndarray
    values: np.ndarray


def check_drift_width(drifts: Sequence[Drift], rows: int) -> None:
    """Every forecast solves a system of this width, from at most the `rows` of its slot."""
    width = sum(2 * drift.modes + 1 for drift in drifts)
    if width > min(MOST_COLUMNS, max(MOST_DRIFT_COLUMNS_FOR_FEW_ROWS, rows)):
        raise InputError(f"the drifts have {width:,} columns, for {rows:,} rows in a slot. Give them fewer `modes`.")
