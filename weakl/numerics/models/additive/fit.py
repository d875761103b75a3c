"""One slot's additive model: its Gram matrix, its fit and its effects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from weakl.data.columns import Columns, as_names
from weakl.data.slot_rows import SlotRows
from weakl.errors import InputError
from weakl.numerics.linalg.inequality import nearest_feasible
from weakl.numerics.linalg.solve import normal_matrices, solve_one
from weakl.numerics.models.additive.basis import Basis, NormalSums
from weakl.numerics.terms import Fourier, Term, Terms
from weakl.numerics.terms.design import Design
from weakl.numerics.terms.term import SHAPES, WAITING, State

SHAPE_POINTS = 201


def fittable_rows(rows: SlotRows, chosen: np.ndarray) -> np.ndarray:
    if chosen.sum() < 2:
        raise InputError(f"slot {rows.label} has {chosen.sum()} complete rows to fit. Give more data, or fewer slots.")
    return np.flatnonzero(chosen)


def unfactorable(label: str) -> InputError:
    return InputError(f"slot {label} cannot be fitted: its columns are collinear. Raise the smallest penalties.")


@dataclass(frozen=True)
class AdditiveFit:
    """`means` and `covariance` describe the terms' effects over the fitted rows."""

    design: Design
    coefficients: np.ndarray
    means: np.ndarray
    covariance: np.ndarray

    @staticmethod
    def of(terms: Terms, rows: SlotRows, robust: bool = False) -> AdditiveFit:
        """Solve (ΦᵀWΦ + n·diag(p)) θ = ΦᵀWy, with n the sum of the weights."""
        fitted = fittable_rows(rows, rows.fittable)
        basis = Basis.learn(terms, rows.columns, fitted)
        sums = NormalSums.of(basis, rows, fitted)
        return AdditiveFit.solving(basis.design, sums.robust(basis.design.penalties()) if robust else sums)

    @staticmethod
    def solving(design: Design, sums: NormalSums) -> AdditiveFit:
        gram, scale, penalties = sums.gram, sums.scale, design.penalties()
        coefficients = solve_one(gram, scale, penalties)
        if np.isnan(coefficients).any():
            raise unfactorable(sums.rows.label)
        if any(term.shape and state != WAITING for term, state in zip(design.terms, design.states, strict=True)):
            used = np.isfinite(penalties)
            normal = normal_matrices(gram[None], np.array([scale]), penalties)[0]
            coefficients[used] = nearest_feasible(normal, coefficients[used], _shape_bounds(design)[:, used])
        coefficients[0] += sums.centre
        by_term = _by_term(design, coefficients)
        means = gram[0, :-1] @ by_term / scale
        covariance = by_term.T @ gram[:-1, :-1] @ by_term / scale - np.outer(means, means)
        return AdditiveFit(design, coefficients, means, covariance)

    @property
    def intercept(self) -> float:
        return float(self.coefficients[0])

    @property
    def names(self) -> list[str]:
        return list(self.design.spans)

    @property
    def by_term(self) -> np.ndarray:
        """The matrix that turns Φ into one effect per term."""
        return _by_term(self.design, self.coefficients)

    def effects(self, columns: Columns) -> np.ndarray:
        """Each term's contribution, (rows, terms)."""
        basis = Basis(self.design, columns)
        return basis.times(np.arange(len(basis)), self.by_term)

    def drivers(self, effects: np.ndarray, names: Sequence[Sequence[str]]) -> np.ndarray:
        """For each list of terms, their summed effect, standardised. An empty list gives ones."""
        standardised = np.ones((len(effects), len(names)))
        for position, terms in enumerate(names):
            if terms:
                chosen = np.array([name in terms for name in self.design.spans], float)
                mean, variance = chosen @ self.means, chosen @ self.covariance @ chosen
                varies = variance > 1e-12 * mean**2 and variance > 0
                standardised[:, position] = (effects @ chosen - mean) / np.sqrt(variance) if varies else 0
        return standardised

    def to_stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        arrays = {"coefficients": self.coefficients, "means": self.means, "covariance": self.covariance}
        return self.design.to_dict(), arrays

    @staticmethod
    def from_stored(settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> AdditiveFit:
        return AdditiveFit(Design.from_dict(settings), **arrays)


def curve_inputs(term: Term, state: State, points: int) -> tuple[np.ndarray, list[tuple[str, Columns]]]:
    """Points across a term's first input, and all its inputs there, by level or end of the others."""
    first, *others = term.own_inputs
    period = term.periods.get(first) if isinstance(term, Fourier) else None
    low, high = state["ranges"][first]
    grid = np.linspace(low, min(high, low + period) if period else high, points)
    by = as_names(term.by)
    variants: list[dict[str, Any]] = [dict(zip(by, level, strict=True)) for level in state.get("by_levels", [])] or [{}]
    for name in [*others, *([] if "by_levels" in state else by)]:
        variants = [{**variant, name: end} for variant in variants for end in state["ranges"][name]]
    return grid, [
        (
            ", ".join(
                f"{name} = {value:.4g}" if isinstance(value, float) else f"{name} = {value}"
                for name, value in variant.items()
            ),
            {**{name: np.full(points, value) for name, value in variant.items()}, first: grid},
        )
        for variant in variants
    ]


def _by_term(design: Design, coefficients: np.ndarray) -> np.ndarray:
    by_term = np.zeros((design.width, len(design.spans)))
    for position, span in enumerate(design.spans.values()):
        by_term[span, position] = coefficients[span]
    return by_term


def _shape_bounds(design: Design) -> np.ndarray:
    """Rows G with Gθ ≥ 0: signed differences of each shaped effect on a fine grid."""
    bounds = []
    for term, state in zip(design.terms, design.states, strict=True):
        for shape in as_names(term.shape) if state != WAITING else ():
            if term.by and "by_levels" not in state:
                raise InputError(f"`{term.name}` cannot have both a `shape` and a numeric `by`. Remove one.")
            order, sign = SHAPES[shape]
            for _, columns in curve_inputs(term, state, SHAPE_POINTS if isinstance(term, Fourier) else 2)[1]:
                differences = sign * np.diff(term.matrix(columns, state), order, axis=0)
                bounds.append(np.zeros((len(differences), design.width)))
                bounds[-1][:, design.spans[term.name]] = differences
    return np.concatenate(bounds)
