"""Linear constraints on the coefficients of several outputs."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from weakl.errors import InputError, suggest
from weakl.numerics.linalg.equality import null_basis
from weakl.numerics.terms.design import Design
from weakl.numerics.terms.term import check_penalty, make_plain

EXACT = math.inf
ROUNDING = 1e-14
Matrix = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Coefficients:
    """Where each output's coefficients lie in θ: its intercept if it has one, then its terms' columns."""

    designs: Mapping[str, Design]
    intercept: bool

    @property
    def size(self) -> int:
        return sum(design.width - (not self.intercept) for design in self.designs.values())

    def of(self, output: str) -> np.ndarray:
        if output not in self.designs:
            raise InputError(f"there is no output `{output}`. {suggest(output, self.designs)}")
        widths = [design.width - (not self.intercept) for design in self.designs.values()]
        position = list(self.designs).index(output)
        return sum(widths[:position]) + np.arange(widths[position])


def as_matrix(values: Any, name: str) -> Matrix:
    try:
        matrix = np.array(values, dtype=float, ndmin=2)
    except (ValueError, TypeError):
        matrix = np.empty(0)
    if matrix.ndim != 2 or not matrix.size or not np.isfinite(matrix).all():
        raise InputError(f"`{name}` must be a matrix of finite numbers, with rows of equal length.")
    return tuple(map(tuple, matrix.tolist()))


def sized(matrix: Matrix, columns: int, name: str, each: str) -> np.ndarray:
    if len(matrix[0]) != columns:
        raise InputError(f"`{name}` needs {columns} entries, one per {each}, where it has {len(matrix[0])}.")
    return np.array(matrix)


@dataclass(frozen=True)
class Constraint(ABC):
    """Adds penalty·‖Cθ‖² to the risk. With the default, an infinite penalty, Cθ = 0 holds exactly."""

    kind: ClassVar[str]

    _: KW_ONLY
    penalty: float = EXACT

    def __post_init__(self) -> None:
        make_plain(self)
        check_penalty(self.penalty, self.kind)

    @abstractmethod
    def rows(self, coefficients: Coefficients) -> np.ndarray:
        """C, (rows, coefficients)."""

    def exact_rows(self, coefficients: Coefficients) -> np.ndarray:
        """Rows that vanish where C does, and of which none is only the noise of rounding."""
        rows = self.rows(coefficients)
        largest = np.abs(rows).max(axis=1)
        return rows[largest > ROUNDING * largest.max()]

    def to_dict(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            **dataclasses.asdict(self),
            "penalty": "inf" if self.penalty == EXACT else self.penalty,
        }


@dataclass(frozen=True)
class LinearConstraint(Constraint):
    """A constraint of a `GeneralModel` on its coefficients θ, which are in the order of its `coefficients_`.

    Parameters
    ----------
    matrix
        C, with a column for each coefficient, for Cθ = 0.
    basis
        In place of `matrix`: P, with a row for each coefficient, for θ = Pθ'.
    penalty
        By default the constraint is exact. A finite λ adds λ·‖Cθ‖² to the risk, or λ times θ's squared distance from
        the span of P.

    Examples
    --------
    A line through the origin:

    >>> import pandas as pd, weakl
    >>> rows = pd.DataFrame({"x": [1, 2, 3], "y": [3, 3, 3]})
    >>> no_intercept = weakl.LinearConstraint([[1, 0]])
    >>> model = weakl.GeneralModel({"y": weakl.Linear("x", raw=True)}, constraints=[no_intercept]).fit(rows)
    >>> abs(model.coefficients_).round(3).tolist()
    [0.0, 1.286]
    """

    kind = "linear"

    matrix: Matrix | None = None
    basis: Matrix | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.matrix is None) == (self.basis is None):
            raise InputError("a linear constraint needs `matrix` or `basis`, and not both.")
        key = "basis" if self.matrix is None else "matrix"
        object.__setattr__(self, key, as_matrix(getattr(self, key), key))

    def rows(self, coefficients: Coefficients) -> np.ndarray:
        if self.matrix is not None:
            return sized(self.matrix, coefficients.size, "each row of matrix", "coefficient")
        across, _ = np.linalg.qr(self.exact_rows(coefficients).T)
        return across @ across.T

    def exact_rows(self, coefficients: Coefficients) -> np.ndarray:
        if self.basis is None:
            return super().exact_rows(coefficients)
        columns = sized(tuple(zip(*self.basis, strict=True)), coefficients.size, "each column of basis", "coefficient")
        return null_basis(columns, np.ones(coefficients.size)).T


@dataclass(frozen=True)
class Transfer(Constraint):
    """A constraint of a `GeneralModel`: some outputs have one shape, θᵢ = αᵢ·θ', intercept included.

    Parameters
    ----------
    outputs
        Two or more outputs with like terms.
    weights
        α, in the order of `outputs` or as a dict by output. By default all are 1.
    penalty
        By default the constraint is exact. A finite λ adds λ times θ's squared distance from it to the risk.

    Examples
    --------
    >>> import weakl
    >>> data = weakl.simulated_load(days=60, step="1d").eval("town = load / 3")
    >>> line = weakl.Linear("temperature")
    >>> half = weakl.Transfer(["load", "town"], weights=[2, 1])
    >>> forecasts = weakl.GeneralModel({"load": line, "town": line}, constraints=[half]).fit(data).predict(data)
    >>> (forecasts["town"] / forecasts["load"]).round(6).unique().tolist()
    [0.5]
    """

    kind = "transfer"

    outputs: tuple[str, ...]
    weights: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.outputs, str) or len(set(self.outputs)) < max(2, len(self.outputs)):
            raise InputError("a transfer needs two or more different `outputs`.")
        if isinstance(self.weights, dict):
            if set(self.weights) != set(self.outputs):
                raise InputError("a table of `weights` must name each output of the transfer, and nothing else.")
            object.__setattr__(self, "weights", tuple(self.weights[output] for output in self.outputs))
        if self.weights is not None:
            shares = as_matrix(self.weights, "weights")
            if np.shape(self.weights) != (len(self.outputs),) or not any(shares[0]):
                raise InputError("a transfer needs one of `weights` per output, and not all zero.")

    def rows(self, coefficients: Coefficients) -> np.ndarray:
        shares = self._shares()
        return self._on_coefficients(np.eye(len(shares)) - np.outer(shares, shares) / (shares @ shares), coefficients)

    def exact_rows(self, coefficients: Coefficients) -> np.ndarray:
        """Each output against the largest one, which unlike a projection keeps the digits of a small share."""
        shares = self._shares()
        largest = np.abs(shares).argmax()
        across = np.eye(len(shares))
        across[:, largest] -= shares / shares[largest]
        return self._on_coefficients(np.delete(across, largest, axis=0), coefficients)

    def _shares(self) -> np.ndarray:
        return np.ones(len(self.outputs)) if self.weights is None else np.array(self.weights, dtype=float)

    def _on_coefficients(self, across: np.ndarray, coefficients: Coefficients) -> np.ndarray:
        """Rows across the outputs, applied to each of their coefficients in turn."""
        positions = [coefficients.of(output) for output in self.outputs]
        widths = dict(zip(self.outputs, map(len, positions), strict=True))
        if len(set(widths.values())) > 1:
            raise InputError(
                f"a transfer needs outputs with equally many coefficients, not {widths}. Give them like terms."
            )
        width = len(positions[0])
        rows = np.zeros((len(across) * width, coefficients.size))
        rows[:, np.concatenate(positions)] = np.kron(across, np.eye(width))
        return rows
