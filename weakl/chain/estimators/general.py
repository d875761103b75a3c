"""The general estimator: several outputs, any Λ and M, and constraints."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from weakl.chain.estimators.base import Estimator
from weakl.chain.estimators.given import kept, refuse_shared_columns, with_targets
from weakl.data.columns import Columns, complete_rows, take, to_columns
from weakl.data.frames import Frame
from weakl.data.origins import refuse_unknown_inputs
from weakl.errors import InputError, warn
from weakl.numerics.linalg.equality import constrained_solve
from weakl.numerics.linalg.gram import chunked_gram
from weakl.numerics.models.general.constraints import (
    Coefficients,
    Constraint,
    LinearConstraint,
    Transfer,
    as_matrix,
    sized,
)
from weakl.numerics.models.general.differential import Differential
from weakl.numerics.terms import Term, Terms, as_terms, scales
from weakl.numerics.terms.coverage import warn_of_uncovered_rows
from weakl.numerics.terms.design import Design, is_far_too_wide
from weakl.numerics.terms.fourier import MOST_COLUMNS
from weakl.settings import parse_kind

MOST_COLUMNS_FOR_PHYSICS = 4_000
"""With few rows. It allows 30 modes in two dimensions."""
CONSTRAINTS: dict[str, type[Constraint]] = {kind.kind: kind for kind in (LinearConstraint, Transfer, Differential)}


def features(coefficients: Coefficients, columns: Columns) -> list[np.ndarray]:
    return [design.matrix(columns)[:, 0 if coefficients.intercept else 1 :] for design in coefficients.designs.values()]


def outputs_of(coefficients: Coefficients, matrices: Sequence[np.ndarray], theta: np.ndarray) -> np.ndarray:
    return np.column_stack(
        [matrix @ theta[coefficients.of(name)] for name, matrix in zip(coefficients.designs, matrices, strict=True)]
    )


@dataclass(frozen=True)
class GeneralSystem:
    """What does not depend on the penalties: Σ ΦᵀΛᵀΛΦ / n, Σ ΦᵀΛᵀΛY / n, and each constraint's rows.

    `constraint_rows` serve a finite penalty, and `exact_rows` an infinite one.
    """

    coefficients: Coefficients
    normal: np.ndarray
    side: np.ndarray
    constraint_rows: list[np.ndarray]
    exact_rows: list[np.ndarray]

    @staticmethod
    def of(model: GeneralModel, columns: Columns) -> GeneralSystem:
        outputs = model._terms()
        targets = np.column_stack([scales.numbers(columns, name) for name in outputs])
        constraints = model._constraints()
        # A differential equation decides what a few rows cannot.
        has_physics = any(isinstance(constraint, Differential) for constraint in constraints)
        designs = {name: Design.learn(terms, columns, any_width=has_physics) for name, terms in outputs.items()}
        coefficients = Coefficients(designs, model.intercept)
        size = coefficients.size
        if size > MOST_COLUMNS:
            raise InputError(
                f"the model has {size:,} coefficients, and the limit is {MOST_COLUMNS:,}. Use fewer modes."
            )
        if is_far_too_wide(size, len(targets)) and not (has_physics and size <= MOST_COLUMNS_FOR_PHYSICS):
            raise InputError(f"the model has {size:,} coefficients for {len(targets):,} rows. Use fewer modes.")
        loss = np.eye(len(outputs))
        if model.loss_matrix is not None:
            loss = sized(as_matrix(model.loss_matrix, "loss_matrix"), len(outputs), "each row of loss_matrix", "output")

        def augmented(rows: slice) -> np.ndarray:
            return np.column_stack([*features(coefficients, take(columns, rows)), targets[rows]])

        gram = chunked_gram(augmented, np.ones(len(targets)), size + len(outputs)) / len(targets)
        owner = np.concatenate([np.full(len(coefficients.of(name)), number) for number, name in enumerate(outputs)])
        coupling = (loss.T @ loss)[owner]
        return GeneralSystem(
            coefficients,
            normal=gram[:size, :size] * coupling[:, owner],
            side=(gram[:size, size:] * coupling).sum(axis=1),
            constraint_rows=[constraint.rows(coefficients) for constraint in constraints],
            exact_rows=[constraint.exact_rows(coefficients) for constraint in constraints],
        )

    def solve(self, model: GeneralModel) -> np.ndarray:
        """θ under the model's penalties; NaN if the system cannot be factored."""
        size = self.coefficients.size
        first = 0 if model.intercept else 1
        designs = zip(model._terms().values(), self.coefficients.designs.values(), strict=True)
        penalties = np.concatenate([Design(terms, design.states).penalties()[first:] for terms, design in designs])
        exact = [np.equal.outer(np.flatnonzero(np.isinf(penalties)), np.arange(size)).astype(float)]
        if model.penalty_matrix is None:
            normal = self.normal + np.diag(np.where(np.isinf(penalties), 0, penalties))
        else:
            matrix = sized(
                as_matrix(model.penalty_matrix, "penalty_matrix"), size, "each row of penalty_matrix", "coefficient"
            )
            normal = self.normal + matrix.T @ matrix
        constraints = zip(model._constraints(), self.constraint_rows, self.exact_rows, strict=True)
        for constraint, rows, exact_rows in constraints:
            if constraint.penalty == math.inf:
                exact.append(exact_rows)
            else:
                normal += constraint.penalty * rows.T @ rows
        return constrained_solve(normal, self.side, np.concatenate(exact), self.normal.diagonal())


class GeneralModel(Estimator):
    """WeaKL in general: minimise mean(‖Λ(Φθ - Y)‖²) + ‖Mθ‖² over several outputs Y, under constraints.

    All rows are fitted at once. Those with a missing value are left out, and counted in a warning.

    Parameters
    ----------
    outputs
        The terms of each target column, by its name.
    constraints
        A list of `LinearConstraint`, `Transfer` and `Differential`.
    loss_matrix
        Λ, with a column for each output. By default it is the identity.
    penalty_matrix
        M, with a column for each coefficient. It replaces the terms' own penalties.
    intercept
        Whether each output has one.

    Attributes
    ----------
    coefficients_
        θ: output by output, the intercept and then each term's columns.

    Examples
    --------
    >>> import pandas as pd, weakl
    >>> rows = pd.DataFrame({"x": [0, 1, 2], "north": [1, 3, 5], "south": [4, 3, 2]})
    >>> line = weakl.Linear("x", raw=True)
    >>> model = weakl.GeneralModel({"north": line, "south": line}).fit(rows)
    >>> model.coefficients_.round(3).tolist()
    [1.0, 2.0, 4.0, -1.0]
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
        self.outputs = kept(outputs)
        self.constraints = kept(constraints)
        self.loss_matrix = loss_matrix
        self.penalty_matrix = penalty_matrix
        self.intercept = intercept

    def fit(self, frame: Frame, y: ArrayLike | None = None) -> Self:
        """Fit on the frame's output columns, or on `y`: a Series for one output, or a column for each."""
        outputs = self._targets()
        frame = with_targets(frame, y, outputs)
        columns = to_columns(frame, [*outputs, *self._inputs()])
        refuse_unknown_inputs(frame, self._inputs(), outputs)
        complete = complete_rows(columns, len(frame))
        if not complete.any():
            raise InputError("no row has every output and input. Check for empty columns.")
        if not complete.all():
            warn(f"{(~complete).sum():,} of {len(frame):,} rows have a missing value and were left out of the fit.")
        system = GeneralSystem.of(self, take(columns, complete))
        theta = system.solve(self)
        if np.isnan(theta).any():
            raise InputError("the model cannot be fitted: its normal matrix is singular. Raise the smallest penalties.")
        self._places = system.coefficients
        self.coefficients_ = theta
        self._note_columns(frame, outputs)
        return self

    def predict(self, frame: Frame) -> pd.DataFrame:
        """One column per output; NaN where an input is missing."""
        frame = self._rows_to_predict(frame)
        columns = to_columns(frame, self._inputs())
        complete = complete_rows(columns, len(frame))
        forecasts = np.full((len(frame), len(self.outputs)), np.nan)
        usable = take(columns, complete)
        warn_of_uncovered_rows([(design, usable) for design in self._places.designs.values()])
        forecasts[complete] = outputs_of(self._places, features(self._places, usable), self.coefficients_)
        return pd.DataFrame(forecasts, frame.index, list(self.outputs))

    def _terms(self) -> dict[str, Terms]:
        if not isinstance(self.outputs, Mapping) or not self.outputs:
            raise InputError('`outputs` must give each target column its terms, such as {"load": weakl.Linear("x")}.')
        outputs = {name: as_terms(terms) for name, terms in self.outputs.items()}
        for terms in outputs.values():
            for term in terms:
                if term.shape:
                    raise InputError(f"`{term.name}` has a `shape`, which only an additive model can hold. Remove it.")
        return outputs

    def _constraints(self) -> list[Constraint]:
        listed = list(self.constraints) if isinstance(self.constraints, Iterable) else [self.constraints]
        for constraint in listed:
            if not isinstance(constraint, Constraint):
                raise InputError(f"{constraint!r} is not a constraint. Use LinearConstraint, Transfer or Differential.")
        return listed

    def _targets(self) -> list[str]:
        outputs = list(self._terms())
        refuse_shared_columns({"outputs": outputs})
        return outputs

    def _inputs(self) -> list[str]:
        return [name for terms in self._terms().values() for name in terms.inputs]

    def _to_stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        settings = {
            "outputs": [[name, design.to_dict()] for name, design in self._places.designs.items()],
            "constraints": [constraint.to_dict() for constraint in self._constraints()],
            "intercept": bool(self.intercept),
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
        model._places = Coefficients(designs, model.intercept)
        model.coefficients_ = arrays["coefficients"]
        return model
