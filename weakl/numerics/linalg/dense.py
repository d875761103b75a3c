"""Large dense products and solves on the host, by BLAS and LAPACK. It needs no compiled kernel."""

import numpy as np
from scipy.linalg.blas import dtrsm, dtrsv

from weakl.numerics.linalg.gram import weighted_gram
from weakl.numerics.linalg.posterior import factor_in_place


class HostAlgebra:
    """The `Algebra` of a CPU."""

    def __init__(self) -> None:
        self.operations: set[str] = set()

    def place(self, array: np.ndarray) -> np.ndarray:
        return array

    def gram(self, matrix: np.ndarray, weights: np.ndarray) -> np.ndarray:
        self.operations.add("gram")
        return weighted_gram(matrix, weights)

    def factor(self, square: np.ndarray, floors: np.ndarray) -> np.ndarray | None:
        self.operations.add("factors")
        square = np.ascontiguousarray(square)
        return square.T if factor_in_place(square) and (square.diagonal() ** 2 > floors).all() else None

    def solve(self, factor: np.ndarray, rows: np.ndarray, transposed: bool) -> np.ndarray:
        self.operations.add("products")
        if len(rows) == 1:  # The routine for many would first copy the factor.
            return dtrsv(factor, rows[0], lower=True, trans=transposed)[None]
        return dtrsm(1.0, factor, rows.T, lower=True, trans_a=transposed).T

    def product(self, rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        self.operations.add("products")
        return rows @ matrix
