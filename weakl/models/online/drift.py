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
from weakl.data.slot_rows import SlotRows
from weakl.errors import InputError, suggest
from weakl.linalg.gram import rolling_grams
from weakl.linalg.solve import penalised_solve
from weakl.models.additive.fit import unfactorable
from weakl.models.slot_fits import Base
from weakl.settings import parse
from weakl.terms.fourier import check_modes, harmonics, sobolev_weights
from weakl.terms.term import OFF, check_penalty

LEVEL = "level"
DEFAULT_WINDOW_DAYS = 730.0
HALF_LIVES_IN_WINDOW = 10


@dataclass(frozen=True)
class Drift:
    """A function h(t) on the basis 1, √2·cos(2πkt/period), √2·sin(2πkt/period), with penalty λ·(1, 1 + k^(2s), …).

    The drift named "level" is h₀. Any other multiplies the effect of the term of its name, or the sum of `terms`.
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

    def systems(self, base: Base, rows: SlotRows, wanted: np.ndarray) -> Iterator[Refits]:
        """The refits of the `wanted` rows, in batches."""
        if not wanted.any():
            return
        window = self.window * TICKS_PER_DAY
        needed = (rows.ticks > rows.known_until[wanted].min() - window) & (rows.ticks <= rows.ticks[wanted].max())
        rows, wanted = rows[needed], wanted[needed]
        forecast, drivers = base.explain(rows.columns, [drift.driver for drift in self.drifts])
        angle = 2 * np.pi * (rows.ticks / TICKS_PER_DAY % self.period) / self.period
        basis = np.column_stack([np.ones(len(rows)), harmonics(angle, max(drift.modes for drift in self.drifts))])
        products = [basis[:, : 2 * drift.modes + 1] * drivers[:, [number]] for number, drift in enumerate(self.drifts)]
        matrix, known = np.column_stack([*products, rows.target - forecast]), rows.fittable
        own, forecast = matrix[wanted], forecast[wanted]
        half_life, ends = self.forgetting * TICKS_PER_DAY, rows.known_until[wanted]
        for batch, grams, totals in rolling_grams(
            matrix[known], rows.weights[known], rows.ticks[known], ends, window, half_life
        ):
            # With no row known, the penalty alone leaves the correction at zero.
            yield Refits(grams, np.where(totals > 0, totals, 1), own[batch], forecast[batch], basis[wanted][batch])

    def replay(self, base: Base, rows: SlotRows, wanted: np.ndarray) -> Replay:
        penalties = np.concatenate([drift.penalties() for drift in self.drifts])
        edges = np.cumsum([0, *(2 * drift.modes + 1 for drift in self.drifts)])[:-1]
        parts = [np.empty((0, 1 + 2 * len(self.drifts)))]
        for refits in self.systems(base, rows, wanted):
            coefficients = penalised_solve(refits.grams, refits.scales, penalties)
            if np.isnan(coefficients).any():
                raise unfactorable(f"{rows.label} of the online stage")
            bases = np.column_stack([refits.basis[:, : 2 * drift.modes + 1] for drift in self.drifts])
            sums = (np.add.reduceat(coefficients * factor, edges, axis=1) for factor in (refits.rows[:, :-1], bases))
            parts.append(np.column_stack([refits.base, *sums]))
        forecast, corrections, values = np.split(np.concatenate(parts), [1, 1 + len(self.drifts)], axis=1)
        return Replay(forecast[:, 0], corrections, values)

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
class Replay:
    """The base forecast, and by drift its correction hₗ(t)·gₗ and its value hₗ(t)."""

    base: np.ndarray
    corrections: np.ndarray
    values: np.ndarray

    @property
    def forecast(self) -> np.ndarray:
        return self.base + self.corrections.sum(axis=1)


def replay_slot(base: Base, adaptations: Mapping[str | None, Adaptation], rows: SlotRows, wanted: np.ndarray) -> Replay:
    """Forecast the `wanted` rows under the slot's own adaptation, or the shared one under None, or without any."""
    if adaptations:
        return (adaptations.get(rows.label) or adaptations[None]).replay(base, rows, wanted)
    return Replay(base.explain(rows[wanted].columns, [])[0], *np.zeros((2, wanted.sum(), 0)))
