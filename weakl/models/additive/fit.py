"""One slot's additive model: its Gram matrix, its fit and its effects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from weakl.data.columns import Columns, as_names, take
from weakl.data.slot_rows import SlotRows
from weakl.errors import InputError
from weakl.linalg.gram import chunked_gram, chunks
from weakl.linalg.inequality import nearest_feasible
from weakl.linalg.solve import normal_matrices, penalised_solve
from weakl.terms import Fourier, Term, Terms
from weakl.terms.design import Design
from weakl.terms.term import SHAPES, State

SHAPE_POINTS = 201


def augmented(design: Design, rows: SlotRows, centre: float) -> np.ndarray:
    """[Φ y]. The intercept is free, so centring y changes no forecast and saves digits."""
    return np.column_stack([design.matrix(rows.columns), rows.target - centre])


def gram_of(design: Design, rows: SlotRows, centre: float, weights: np.ndarray) -> np.ndarray:
    return chunked_gram(lambda chunk: augmented(design, rows[chunk], centre), weights, design.width + 1)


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
    def of(terms: Terms, rows: SlotRows, shaped: bool = True) -> AdditiveFit:
        """Solve (ΦᵀWΦ + n·diag(p)) θ = ΦᵀWy, with n the sum of the weights."""
        rows = rows[rows.fittable]
        if len(rows) < 2:
            raise InputError(f"slot {rows.label} has {len(rows)} complete rows to fit. Give more data, or fewer slots.")
        design, centre = Design.learn(terms, rows.columns), rows.target.mean()
        gram, scale = gram_of(design, rows, centre, rows.weights)[None], rows.weights.sum()[None]
        penalties = design.penalties()
        coefficients = penalised_solve(gram, scale, penalties)[0]
        if np.isnan(coefficients).any():
            raise unfactorable(rows.label)
        if shaped and any(term.shape for term in terms):
            used = np.isfinite(penalties)
            normal = normal_matrices(gram, scale, penalties)[0]
            coefficients[used] = nearest_feasible(normal, coefficients[used], _shape_bounds(design)[:, used])
        coefficients[0] += centre
        by_term = _by_term(design, coefficients)
        means = gram[0, 0, :-1] @ by_term / scale
        return AdditiveFit(
            design, coefficients, means, by_term.T @ gram[0, :-1, :-1] @ by_term / scale - np.outer(means, means)
        )

    @property
    def intercept(self) -> float:
        return float(self.coefficients[0])

    @property
    def names(self) -> list[str]:
        return list(self.design.spans)

    def effects(self, columns: Columns) -> np.ndarray:
        """Each term's contribution, (rows, terms)."""
        count, by_term = len(columns[self.design.terms[0].inputs[0]]), _by_term(self.design, self.coefficients)
        parts = [self.design.matrix(take(columns, chunk)) @ by_term for chunk in chunks(count, self.design.width)]
        return np.concatenate([np.empty((0, len(self.names))), *parts])

    def explain(self, columns: Columns, drivers: Sequence[Sequence[str]]) -> tuple[np.ndarray, np.ndarray]:
        """The forecast and, for each list of terms, their summed effect, standardised. An empty list gives ones."""
        effects = self.effects(columns)
        standardised = np.ones((len(effects), len(drivers)))
        for position, names in enumerate(drivers):
            if names:
                chosen = np.isin(self.names, names).astype(float)
                mean, variance = chosen @ self.means, chosen @ self.covariance @ chosen
                varies = variance > 1e-12 * mean**2 and variance > 0
                standardised[:, position] = (effects @ chosen - mean) / np.sqrt(variance) if varies else 0
        return self.intercept + effects.sum(axis=1), standardised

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
    """The matrix that turns Φ into one effect per term."""
    by_term = np.zeros((design.width, len(design.spans)))
    for position, span in enumerate(design.spans.values()):
        by_term[span, position] = coefficients[span]
    return by_term


def _shape_bounds(design: Design) -> np.ndarray:
    """Rows G with Gθ ≥ 0: signed differences of each shaped effect on a fine grid."""
    bounds = []
    for term, state in zip(design.terms, design.states, strict=True):
        for shape in as_names(term.shape):
            if term.by and "by_levels" not in state:
                raise InputError(f"`{term.name}` cannot have both a `shape` and a numeric `by`. Remove one.")
            order, sign = SHAPES[shape]
            for _, columns in curve_inputs(term, state, SHAPE_POINTS if isinstance(term, Fourier) else 2)[1]:
                differences = sign * np.diff(term.matrix(columns, state), order, axis=0)
                bounds.append(np.zeros((len(differences), design.width)))
                bounds[-1][:, design.spans[term.name]] = differences
    return np.concatenate(bounds)
