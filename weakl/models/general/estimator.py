"""The general estimator: several outputs, any Λ and M, and constraints."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from weakl.data.columns import Columns, complete_rows, take, to_columns
from weakl.errors import InputError, warn
from weakl.linalg.blocks import pivot_floor
from weakl.linalg.gram import chunked_gram
from weakl.linalg.solve import cholesky
from weakl.models.estimator import Estimator
from weakl.models.general.constraints import Coefficients, Constraint, LinearConstraint, Transfer, as_matrix, sized
from weakl.models.general.differential import Differential
from weakl.settings import parse_kind
from weakl.terms import Term, Terms, as_terms, scales
from weakl.terms.design import Design
from weakl.terms.fourier import MOST_COLUMNS

CONSTRAINTS: dict[str, type[Constraint]] = {kind.kind: kind for kind in (LinearConstraint, Transfer, Differential)}


def features(coefficients: Coefficients, columns: Columns) -> list[np.ndarray]:
    return [design.matrix(columns)[:, 0 if coefficients.intercept else 1 :] for design in coefficients.designs.values()]


def outputs_of(coefficients: Coefficients, matrices: Sequence[np.ndarray], theta: np.ndarray) -> np.ndarray:
    return np.column_stack(
        [own @ theta[coefficients.of(name)] for name, own in zip(coefficients.designs, matrices, strict=True)]
    )


@dataclass(frozen=True)
class GeneralSystem:
    """What does not depend on the penalties: Σ ΦᵀΛᵀΛΦ / n, Σ ΦᵀΛᵀΛY / n, and each constraint's C."""

    coefficients: Coefficients
    normal: np.ndarray
    side: np.ndarray
    constraint_rows: list[np.ndarray]

    @staticmethod
    def of(model: GeneralModel, columns: Columns) -> GeneralSystem:
        outputs = model._terms()
        targets = np.column_stack([scales.numbers(columns, name) for name in outputs])
        designs = {name: Design.learn(terms, columns) for name, terms in outputs.items()}
        coefficients = Coefficients(designs, model.intercept)
        size = coefficients.size
        if size > MOST_COLUMNS:
            raise InputError(
                f"the model has {size:,} coefficients, and the limit is {MOST_COLUMNS:,}. Use fewer modes."
            )
        loss = np.eye(len(outputs))
        if model.loss_matrix is not None:
            loss = sized(as_matrix(model.loss_matrix, "loss_matrix"), len(outputs), "each row of loss_matrix", "output")

        def augmented(rows: slice) -> np.ndarray:
            return np.column_stack([*features(coefficients, take(columns, rows)), targets[rows]])

        gram = chunked_gram(augmented, np.ones(len(targets)), size + len(outputs)) / len(targets)
        owner = np.concatenate([np.full(len(coefficients.of(name)), number) for number, name in enumerate(outputs)])
        coupling = (loss.T @ loss)[owner]
        normal, side = gram[:size, :size] * coupling[:, owner], (gram[:size, size:] * coupling).sum(axis=1)
        return GeneralSystem(
            coefficients, normal, side, [constraint.rows(coefficients) for constraint in model.constraints]
        )

    def solve(self, model: GeneralModel) -> np.ndarray:
        """θ under the model's penalties; NaN if the system cannot be factored."""
        from scipy import linalg

        size, first = self.coefficients.size, 0 if model.intercept else 1
        designs = zip(model._terms().values(), self.coefficients.designs.values(), strict=True)
        penalties = np.concatenate([Design(terms, design.states).penalties()[first:] for terms, design in designs])
        exact = [np.eye(size)[np.isinf(penalties)]]
        if model.penalty_matrix is None:
            normal = self.normal + np.diag(np.where(np.isinf(penalties), 0, penalties))
        else:
            matrix = sized(
                as_matrix(model.penalty_matrix, "penalty_matrix"), size, "each row of penalty_matrix", "coefficient"
            )
            normal = self.normal + matrix.T @ matrix
        for constraint, rows in zip(model.constraints, self.constraint_rows, strict=True):
            if constraint.penalty == math.inf:
                exact.append(rows)
            else:
                normal += constraint.penalty * rows.T @ rows
        bounds = np.concatenate(exact)
        basis = linalg.null_space(bounds, rcond=1e-10) if np.abs(bounds).max(initial=0) > 1e-12 else None
        normal, side = (normal, self.side) if basis is None else (basis.T @ normal @ basis, basis.T @ self.side)
        lower = cholesky(normal[None], pivot_floor(self.normal)[None])[0]
        theta = linalg.cho_solve((lower, True), side, check_finite=False)
        return theta if basis is None else basis @ theta


class GeneralModel(Estimator):
    """WeaKL in general: minimise mean(‖Λ(Φθ - Y)‖²) + ‖Mθ‖² under `constraints`.

    `outputs` gives each target column its terms. `loss_matrix` is Λ, by default the identity. `penalty_matrix` is M,
    and replaces the terms' own penalties. θ lists, output by output, the intercept and then each term's columns.
    """

    kind = "general"

    def __init__(
        self,
        outputs: Mapping[str, Term | Iterable[Term]],
        *,
        constraints: Sequence[Constraint] = (),
        loss_matrix: ArrayLike | None = None,
        penalty_matrix: ArrayLike | None = None,
        intercept: bool = True,
    ) -> None:
        self.outputs = outputs
        self.constraints = constraints
        self.loss_matrix = loss_matrix
        self.penalty_matrix = penalty_matrix
        self.intercept = intercept

    def fit(self, frame: pd.DataFrame) -> Self:
        columns = to_columns(frame, [*self._terms(), *self._inputs()])
        complete = complete_rows(columns, len(frame))
        if not complete.any():
            raise InputError("no row has every output and input. Check for empty columns.")
        if not complete.all():
            warn(f"{(~complete).sum():,} of {len(frame):,} rows have a missing value and were left out of the fit.")
        system = GeneralSystem.of(self, take(columns, complete))
        theta = system.solve(self)
        if np.isnan(theta).any():
            raise InputError("the model cannot be fitted: its normal matrix is singular. Raise the smallest penalties.")
        self._places, self.coefficients_ = system.coefficients, theta
        return self

    def predict(self, frame: pd.DataFrame) -> pd.DataFrame:
        """One column per output; NaN where an input is missing."""
        self._require_fitted()
        columns = to_columns(frame, self._inputs())
        complete = complete_rows(columns, len(frame))
        forecasts = np.full((len(frame), len(self.outputs)), np.nan)
        forecasts[complete] = outputs_of(
            self._places, features(self._places, take(columns, complete)), self.coefficients_
        )
        return pd.DataFrame(forecasts, frame.index, list(self.outputs))

    def _terms(self) -> dict[str, Terms]:
        if not self.outputs:
            raise InputError("`outputs` must name at least one target column.")
        outputs = {name: as_terms(terms) for name, terms in self.outputs.items()}
        for term in (term for terms in outputs.values() for term in terms if term.shape):
            raise InputError(f"`{term.name}` has a `shape`, which only an additive model can hold. Remove it.")
        return outputs

    def _inputs(self) -> list[str]:
        return [name for terms in self._terms().values() for name in terms.inputs]

    def _to_stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        settings = {
            "outputs": [[name, design.to_dict()] for name, design in self._places.designs.items()],
            "constraints": [constraint.to_dict() for constraint in self.constraints],
            "intercept": self.intercept,
        }
        given = {name: getattr(self, name) for name in ("loss_matrix", "penalty_matrix")}
        matrices = {name: np.array(matrix, dtype=float) for name, matrix in given.items() if matrix is not None}
        return settings, {"coefficients": self.coefficients_, **matrices}

    @classmethod
    def _from_stored(cls, settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Self:
        designs = {name: Design.from_dict(design) for name, design in settings["outputs"]}
        model = cls(
            {name: design.terms for name, design in designs.items()},
            constraints=[parse_kind(CONSTRAINTS, constraint) for constraint in settings["constraints"]],
            loss_matrix=arrays.get("loss_matrix"),
            penalty_matrix=arrays.get("penalty_matrix"),
            intercept=settings["intercept"],
        )
        model._places, model.coefficients_ = Coefficients(designs, model.intercept), arrays["coefficients"]
        return model
