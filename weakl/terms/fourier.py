import functools
import itertools
import math
from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np

from weakl.data.clock import duration_days
from weakl.data.columns import Columns
from weakl.errors import InputError, suggest
from weakl.terms import scales
from weakl.terms.term import State, Term

MOST_COLUMNS = 10_000
MOST_SMOOTHNESS = 20


@functools.cache
def frequencies(modes: int, dimensions: int) -> np.ndarray:
    """One of each pair ±k with 0 < ‖k‖∞ ≤ modes, as (count, dimensions), by rising ‖k‖∞."""
    every = itertools.product(range(-modes, modes + 1), repeat=dimensions)
    half = sorted((k for k in every if k > (0,) * dimensions), key=lambda k: max(map(abs, k)))
    return np.array(half, dtype=float).reshape(-1, dimensions)


def sobolev_weights(modes: int, smoothness: float, dimensions: int = 1) -> np.ndarray:
    """1 + ‖k‖^(2s) for the cosine and the sine of each frequency."""
    return np.repeat(1 + (frequencies(modes, dimensions) ** 2).sum(axis=1) ** smoothness, 2)


def harmonics(angle: np.ndarray, modes: int) -> np.ndarray:
    """√2·cos(k·angle) and √2·sin(k·angle), interleaved, for k = 1..modes."""
    # Powers of one complex number cost a tenth of a sine and a cosine per mode.
    powers = np.repeat(np.exp(1j * angle)[:, None], modes, axis=1)
    return np.sqrt(2) * np.cumprod(powers, axis=1, out=powers).view(float)


def check_modes(modes: Any, smoothness: Any, owner: str, fewest: int) -> None:
    if isinstance(modes, bool) or not isinstance(modes, Integral) or not fewest <= int(modes) <= MOST_COLUMNS // 2:
        limits = f"from {fewest} to {MOST_COLUMNS // 2:,}"
        raise InputError(f"the `modes` of `{owner}` must be a whole number {limits}, not {modes!r}.")
    if not isinstance(smoothness, Real) or not 0 <= float(smoothness) <= MOST_SMOOTHNESS:
        raise InputError(f"the `smoothness` of `{owner}` must lie from 0 to {MOST_SMOOTHNESS}, not {smoothness!r}.")


@dataclass(frozen=True)
class Fourier(Term):
    """A smooth curve: √2·cos(⟨k, z⟩/2) and √2·sin(⟨k, z⟩/2) for 0 < ‖k‖∞ ≤ m, with penalty λ(1 + ‖k‖^(2s)).

    Several columns give the product of their Fourier terms. `period` makes a column cyclic, with 2π·x/period in
    place of z/2; it is a number in the column's units, a duration for a time column, or a table of those by column.
    Outside the fitted range a curve is held (`extrapolate="clamp"`) or continued along its tangent ("linear").
    `bounds` states a column's range instead of taking it from the fitted rows.
    """

    kind = "fourier"

    _: KW_ONLY
    penalty: float = 1e-4
    modes: int = 10
    smoothness: float = 2.0
    period: float | str | dict[str, float | str] | None = None
    extrapolate: Literal["clamp", "linear"] = "clamp"
    bounds: dict[str, tuple[float, float]] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_modes(self.modes, self.smoothness, self.name, fewest=1)
        object.__setattr__(self, "modes", int(self.modes))
        if (2 * self.modes + 1) ** len(self.own_inputs) - 1 > MOST_COLUMNS:
            raise InputError(f"`{self.name}` would have more than {MOST_COLUMNS:,} columns. Give it fewer `modes`.")
        if self.extrapolate not in ("clamp", "linear"):
            raise InputError(f'`extrapolate` must be "clamp" or "linear", not {self.extrapolate!r}.')
        for name in {*self.periods, *(self.bounds or ())}.difference(self.own_inputs):
            raise InputError(f"`{name}` is not a `column` of `{self.name}`. {suggest(name, self.own_inputs)}")
        if not all(-math.inf < low < high < math.inf for low, high in (self.bounds or {}).values()):
            raise InputError(f"the `bounds` of `{self.name}` must each be [lowest, highest].")
        for period in self.periods.values():
            if not 0 < period < math.inf:
                raise InputError(f"the `period` of `{self.name}` must be positive, not {period!r}.")

    @property
    def periods(self) -> dict[str, float]:
        """The period of each cyclic column."""
        if self.period is None:
            return {}
        given = self.period if isinstance(self.period, dict) else dict.fromkeys(self.own_inputs, self.period)
        return {name: duration_days(period) if isinstance(period, str) else period for name, period in given.items()}

    def _learn(self, columns: Columns) -> State:
        ranges = {name: scales.learn_range(columns, name) for name in self.own_inputs}
        return {"ranges": ranges | {name: list(bounds) for name, bounds in (self.bounds or {}).items()}}

    def _basis(self, columns: Columns, state: State) -> np.ndarray:
        angles, overshoots = self._angles(columns, state)
        k = frequencies(self.modes, len(self.own_inputs))
        if len(self.own_inputs) == 1:
            basis = harmonics(angles[:, 0], self.modes)
        else:
            basis = np.sqrt(2) * np.exp(1j * (angles @ k.T)).view(float)
        if self.extrapolate == "linear" and overshoots.any():
            basis = (basis.view(complex) * (1 + 1j * (overshoots @ k.T))).view(float)
        return basis

    def _angles(self, columns: Columns, state: State) -> tuple[np.ndarray, np.ndarray]:
        """Each input's angle within the fitted range, and how far beyond it the input lies."""
        periods = self.periods
        angles, overshoots = [], []
        for name in self.own_inputs:
            values = scales.numbers(columns, name)
            if name in periods:
                free = held = 2 * np.pi * (values / periods[name] % 1)
            else:
                free = scales.scaled(values, state["ranges"][name]) / 2
                held = free.clip(-np.pi / 2, np.pi / 2)
            angles.append(held)
            overshoots.append(free - held)
        return np.column_stack(angles), np.column_stack(overshoots)

    def _unit_penalties(self, state: State) -> np.ndarray:
        return sobolev_weights(self.modes, self.smoothness, len(self.own_inputs))
