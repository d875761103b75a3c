"""Linear constraints on the coefficients of several outputs."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from weakl.errors import InputError, suggest
from weakl.terms.design import Design
from weakl.terms.term import check_penalty

EXACT = math.inf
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
        check_penalty(self.penalty, self.kind)

    @abstractmethod
    def rows(self, coefficients: Coefficients) -> np.ndarray:
        """C, (rows, coefficients)."""

    def to_dict(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            **dataclasses.asdict(self),
            "penalty": "inf" if self.penalty == EXACT else self.penalty,
        }


@dataclass(frozen=True)
class LinearConstraint(Constraint):
    """Cθ = 0 for the given `matrix` C, or θ = Pθ' for the given `basis` P."""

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
        transposed = sized(
            tuple(zip(*self.basis or (), strict=True)), coefficients.size, "each column of basis", "coefficient"
        )
        return np.eye(coefficients.size) - np.linalg.pinv(transposed) @ transposed


@dataclass(frozen=True)
class Transfer(Constraint):
    """The outputs have one shape, in proportion to their `weights` α: θᵢ ≈ αᵢ·θ', intercept included."""

    kind = "transfer"

    outputs: tuple[str, ...]
    weights: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.outputs, str) or len(set(self.outputs)) < max(2, len(self.outputs)):
            raise InputError("a transfer needs two or more different `outputs`.")
        if self.weights is not None and (len(self.weights) != len(self.outputs) or not any(self.weights)):
            raise InputError("a transfer needs one of `weights` per output, and not all zero.")

    def rows(self, coefficients: Coefficients) -> np.ndarray:
        positions = {output: coefficients.of(output) for output in self.outputs}
        widths = {output: len(own) for output, own in positions.items()}
        if len(set(widths.values())) > 1:
            raise InputError(
                f"a transfer needs outputs with equally many coefficients, not {widths}. Give them like terms."
            )
        shares = np.ones(len(widths)) if self.weights is None else np.array(self.weights, dtype=float)
        across = np.kron(
            np.eye(len(shares)) - np.outer(shares, shares) / (shares @ shares), np.eye(max(widths.values()))
        )
        rows = np.zeros((len(across), coefficients.size))
        rows[:, np.concatenate(list(positions.values()))] = across
        return rows
