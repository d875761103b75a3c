"""Differential constraints: ∫ (𝒟f)² over a box, in closed form."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np

from weakl.errors import InputError, suggest
from weakl.models.general.constraints import Coefficients, Constraint
from weakl.terms import Fourier
from weakl.terms.design import Design
from weakl.terms.fourier import frequencies


@dataclass(frozen=True)
class Differential(Constraint):
    """Adds penalty·∫(𝒟f)² for an output f that is one Fourier term, with 𝒟 and the integral in the data's units.

    `operator` lists (coefficient, orders by column): f_t - 0.1·f_xx is [(1, {"t": 1}), (-0.1, {"x": 2})].
    `domain` gives a column's interval; by default it is the term's range.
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
        if not self.operator or any(order < 0 or order % 1 for _, orders in self.operator for order in orders.values()):
            raise InputError("`operator` must list pairs of a coefficient and whole orders, such as [1.0, { t = 2 }].")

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
        names, ranges = term.own_inputs, design.states[0]["ranges"]
        for name in {*(self.domain or ()), *(name for _, orders in self.operator for name in orders)}.difference(names):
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
