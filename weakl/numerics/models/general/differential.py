"""Differential constraints: ∫ (𝒟f)² over a box, in closed form."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np

from weakl.errors import InputError, suggest
from weakl.numerics.models.general.constraints import Coefficients, Constraint
from weakl.numerics.terms import Fourier
from weakl.numerics.terms.design import Design
from weakl.numerics.terms.fourier import frequencies

HIGHEST_ORDER = 40


@dataclass(frozen=True)
class Differential(Constraint):
    """A constraint of a `GeneralModel` that adds penalty·∫(𝒟f)² to the risk, with 𝒟 and ∫ in the data's units.

    Parameters
    ----------
    output
        The output f. It must be one `Fourier` term, without `by`.
    operator
        𝒟, as pairs of a coefficient and orders by column: f_t - 0.1·f_xx is [(1, {"t": 1}), (-0.1, {"x": 2})].
    domain
        The interval of the integral, by column. By default it is the term's range.
    penalty
        A finite, positive number.

    Examples
    --------
    Two points and x'' + x = 0 give the whole sine:

    >>> import numpy as np, pandas as pd, weakl
    >>> points = pd.DataFrame({"t": [0.0, 1.0], "x": np.sin([0.0, 1.0])})
    >>> curve = weakl.Fourier("t", modes=8, penalty=1e-10, bounds={"t": (0, 2)})
    >>> oscillator = weakl.Differential("x", [(1, {"t": 2}), (1, {})])
    >>> model = weakl.GeneralModel({"x": curve}, constraints=[oscillator]).fit(points)
    >>> model.predict(pd.DataFrame({"t": [np.pi / 2]}))["x"].round(2).tolist()
    [1.0]
    """

    kind = "differential"

    output: str
    operator: tuple[tuple[float, dict[str, int]], ...]
    _: KW_ONLY
    domain: dict[str, tuple[float, float]] | None = None
    penalty: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.penalty == math.inf:
            raise InputError("a differential constraint cannot be exact. Give it a finite `penalty`.")
        if not isinstance(self.operator, tuple) or not self.operator or not all(map(_is_derivative, self.operator)):
            raise InputError(
                f"`operator` must list pairs of a coefficient and whole orders up to {HIGHEST_ORDER}, "
                "such as [1.0, { t = 2 }]."
            )

    def rows(self, coefficients: Coefficients) -> np.ndarray:
        positions = coefficients.of(self.output)
        first = 0 if coefficients.intercept else 1
        values, vectors = np.linalg.eigh(self.integrals(coefficients.designs[self.output])[first:, first:])
        rows = np.zeros((len(positions), coefficients.size))
        rows[:, positions] = np.sqrt(values.clip(min=0))[:, None] * vectors.T
        return rows

    def integrals(self, design: Design) -> np.ndarray:
        """∫ 𝒟φᵢ·𝒟φⱼ for the intercept and the term's columns.

        Each φ is √2·Re(u·exp(i⟨ω, x - origin⟩)), which 𝒟 multiplies by a polynomial in iω.
        """
        term = design.terms[0]
        if len(design.terms) > 1 or not isinstance(term, Fourier) or term.by:
            raise InputError(f"a differential constraint needs `{self.output}` to be one Fourier term, without `by`.")
        names = term.own_inputs
        ranges = design.states[0]["ranges"]
        for name in [*(self.domain or ()), *(name for _, orders in self.operator for name in orders)]:
            if name not in names:
                raise InputError(f"`{name}` is not a column of the term `{term.name}`. {suggest(name, names)}")
        rates, centres, lengths = np.array([self._axis(term, name, *ranges[name]) for name in names]).T
        omega = np.vstack([np.zeros(len(names)), np.repeat(frequencies(term.modes, len(names)), 2, axis=0) * rates])
        phases = np.concatenate([[math.sqrt(0.5)], np.tile([1, -1j], len(omega) // 2)])
        amplitudes = phases * np.exp(1j * omega @ centres)
        amplitudes *= sum(
            coefficient * ((1j * omega) ** np.array([orders.get(name, 0) for name in names])).prod(axis=1)
            for coefficient, orders in self.operator
        )

        def over_box(waves: np.ndarray) -> np.ndarray:
            return (lengths * np.sinc(waves * lengths / (2 * np.pi))).prod(axis=2)

        same = np.outer(amplitudes, amplitudes).real * over_box(omega[:, None] + omega)
        return same + np.outer(amplitudes, amplitudes.conj()).real * over_box(omega[:, None] - omega)

    def _axis(self, term: Fourier, name: str, low: float, high: float) -> tuple[float, float, float]:
        """The first frequency, and the domain's centre (from the basis' origin) and length."""
        start, end = (self.domain or {}).get(name, (low, high))
        if name in term.periods and start < end:
            return 2 * np.pi / term.periods[name], (start + end) / 2, end - start
        if not low <= start < end <= high:
            raise InputError(
                f"the `domain` of `{name}` must be an interval within its range, {low:g} to {high:g}. "
                "Widen the range with the term's `bounds`."
            )
        return np.pi / (high - low), (start + end - low - high) / 2, end - start


def _is_derivative(pair: object) -> bool:
    match pair:
        case (int() | float() as coefficient, dict() as orders):
            return math.isfinite(coefficient) and all(order in range(HIGHEST_ORDER + 1) for order in orders.values())
    return False
