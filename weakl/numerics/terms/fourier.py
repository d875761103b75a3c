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
from weakl.numerics.terms import scales
from weakl.numerics.terms.term import State, Term

MOST_COLUMNS = 10_000
MOST_SMOOTHNESS = 20


@functools.cache
def frequencies(modes: int, dimensions: int) -> np.ndarray:
    """One of each pair ±k with 0 < ‖k‖∞ ≤ modes, as (count, dimensions), by rising ‖k‖∞."""
    every = itertools.product(range(-modes, modes + 1), repeat=dimensions)
    half = sorted((k for k in every if k > (0,) * dimensions), key=lambda k: max(map(abs, k)))
    return np.array(half, dtype=float).reshape(-1, dimensions)


@functools.lru_cache(maxsize=1024)
def sobolev_weights(modes: int, smoothness: float, dimensions: int = 1) -> np.ndarray:
    """1 + ‖k‖^(2s) for the cosine and the sine of each frequency."""
    weights = np.repeat(1 + (frequencies(modes, dimensions) ** 2).sum(axis=1) ** float(smoothness), 2)
    weights.setflags(write=False)
    return weights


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
    """A term: a smooth curve, on √2·cos(⟨k, z⟩/2) and √2·sin(⟨k, z⟩/2) for 0 < ‖k‖∞ ≤ m, with penalty λ(1 + ‖k‖^(2s)).

    z is the input, scaled so that its fitted range is [-π, π].

    Parameters
    ----------
    column
        A column of numbers or times. Several give a surface.
    penalty
        λ. `math.inf` switches the term off.
    name
        Its name in the effects and for a `Drift`. By default it is made from `column` and `by`.
    by
        A column, or several crossed. A category gives one effect for each level; a number multiplies the effect.
    by_kind
        "category" or "numeric". By default text, and up to 50 distinct whole numbers, are a category.
    shape
        "increasing", "decreasing", "convex" or "concave", or a list of those, to hold over the fitted range.
    needs
        In a load job, the history that a fit must have for the term to take part, such as "350d".
    modes
        m. More modes allow more detail.
    smoothness
        s, from 0 to 20. The larger it is, the more detail costs.
    period
        Makes a column cyclic, with 2π·x/period in place of z/2: a number in the column's units, a duration for a
        time column, or a dict of those by column.
    extrapolate
        Beyond the fitted range, hold the curve ("clamp") or continue it along its tangent ("linear").
    bounds
        A dict of (lowest, highest) by column, in place of the range of the fitted rows.

    Examples
    --------
    >>> import numpy as np, pandas as pd, weakl
    >>> hours = pd.DataFrame({"hour": range(24)})
    >>> daily = weakl.Fourier("hour", modes=2, period=24, penalty=1e-9)
    >>> model = weakl.AdditiveModel(daily, split_by="none").fit(hours, 5 + np.cos(np.arange(24) * np.pi / 12))
    >>> model.predict(pd.DataFrame({"hour": [12, 48]})).round(3).tolist()
    [4.0, 6.0]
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
        if not isinstance(self.bounds or {}, dict) or not all(map(_is_interval, (self.bounds or {}).values())):
            raise InputError(f"the `bounds` of `{self.name}` must each be [lowest, highest], by column.")
        for name in [*self.periods, *(self.bounds or ())]:
            if name not in self.own_inputs:
                raise InputError(f"`{name}` is not a `column` of `{self.name}`. {suggest(name, self.own_inputs)}")
        for period in self.periods.values():
            if not isinstance(period, Real) or not 0 < period < math.inf:
                raise InputError(f"the `period` of `{self.name}` must be positive, not {period!r}.")

    @functools.cached_property
    def periods(self) -> dict[str, float]:
        """The period of each cyclic column."""
        if self.period is None:
            return {}
        given = self.period if isinstance(self.period, dict) else dict.fromkeys(self.own_inputs, self.period)
        return {name: duration_days(period) if isinstance(period, str) else period for name, period in given.items()}

    def _learn(self, columns: Columns) -> State:
        ranges = {name: scales.learn_range(columns, name) for name in self.own_inputs}
        ranges |= {name: list(bounds) for name, bounds in (self.bounds or {}).items()}
        # A gap of half the shortest wave or more leaves the curve free to swing.
        gaps = {
            name: scales.learn_gaps(columns, name, period, 0.5 / self.modes) for name, period in self.periods.items()
        }
        return {"ranges": ranges, "gaps": gaps} if any(gaps.values()) else {"ranges": ranges}

    def basis_width(self, state: State) -> int:
        return (2 * self.modes + 1) ** len(self.own_inputs) - 1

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
        angles = []
        overshoots = []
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


def _is_interval(bounds: object) -> bool:
    match bounds:
        case (int() | float() as low, int() | float() as high):
            return -math.inf < low < high < math.inf
    return False
