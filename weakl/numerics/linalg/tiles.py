"""Cholesky factors and triangular solves on register tiles, for the kernels that solve one system in each lane."""

import numpy as np
from numba import njit

from weakl.numerics.linalg import simd
from weakl.numerics.linalg.simd import ENTRY_BYTES, TILE

View = tuple[int, int, int]

helper = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
inlined = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True)

_solve_full, _solve_row = simd.solve_tile(TILE), simd.solve_tile(1)
_factor_tile, _product_tile = simd.factor_tile(), simd.product_tile(TILE, TILE)


@inlined
def view_of(work: np.ndarray, entry: int, stride: int) -> View:
    return np.int64(work.ctypes.data) + entry * ENTRY_BYTES, stride * ENTRY_BYTES, ENTRY_BYTES  # type: ignore


@inlined
def at(view: View, row: int, column: int) -> View:
    return view[0] + row * view[1] + column * view[2], view[1], view[2]


@inlined
def dense(view: View) -> View:
    """The same view, with its column stride known to the compiler."""
    return view[0], view[1], ENTRY_BYTES


@inlined
def _substitute(out: View, source: View, lower: View, rows: int, size: int) -> None:
    """out = source·L⁻ᵀ."""
    tiled_rows = rows - rows % TILE
    for i in range(0, tiled_rows, TILE):
        for j in range(0, size, TILE):
            _solve_full(at(out, i, j), at(source, i, j), at(out, i, 0), at(lower, j, 0), j, at(lower, j, j))
    for i in range(tiled_rows, rows):
        for j in range(0, size, TILE):
            _solve_row(at(out, i, j), at(source, i, j), at(out, i, 0), at(lower, j, 0), j, at(lower, j, j))


@helper
def forward(out: View, source: View, lower: View, rows: int, size: int) -> None:
    _substitute(dense(out), dense(source), dense(lower), rows, size)


@helper
def backward(solved: View, lower: View, rows: int, size: int) -> None:
    """solved = solved·L⁻¹: forward substitution, seen from the last column."""
    reversed_rows = (solved[0] + (size - 1) * ENTRY_BYTES, solved[1], -ENTRY_BYTES)
    reversed_lower = (at(lower, size - 1, size - 1)[0], -ENTRY_BYTES, -lower[1])
    _substitute(reversed_rows, reversed_rows, reversed_lower, rows, size)


@helper
def subtract_products(gram: View, left: View, right: View, size: int, depth: int) -> None:
    """gram -= left·rightᵀ, on the tiles up to the diagonal."""
    gram = dense(gram)
    for i in range(0, size, TILE):
        for j in range(0, i + 1, TILE):
            _product_tile(at(gram, i, j), at(gram, i, j), at(left, i, 0), at(right, j, 0), depth, gram)


@helper
def factor(lower: View, gram: View, penalty: View, floor: View, size: int) -> None:
    lower, gram, penalty = dense(lower), dense(gram), dense(penalty)
    for j in range(0, size, TILE):
        _factor_tile(at(lower, j, j), at(gram, j, j), at(lower, j, 0), at(penalty, 0, j), j, floor)
        for i in range(j + TILE, size, TILE):
            _solve_full(at(lower, i, j), at(gram, i, j), at(lower, i, 0), at(lower, j, 0), j, at(lower, j, j))
