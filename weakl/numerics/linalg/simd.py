"""Register tiles for the CPU kernel, written as LLVM vector instructions.

Every matrix entry is a vector of LANES doubles, and each lane belongs to a different system, so no instruction mixes
lanes. A *view* is (address, row stride, column stride) in bytes: transposing or reversing one costs nothing.
"""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic

from weakl.errors import InputError


def _lanes() -> int:
    asked = os.environ.get("WEAKL_LANES")
    if asked and asked not in ("2", "4", "8"):
        raise InputError(f"WEAKL_LANES is {asked!r}. Set it to 2, 4 or 8, or unset it.")
    features = config.CPU_FEATURES if config.CPU_FEATURES is not None else binding.get_host_cpu_features().flatten()
    return int(asked or (8 if "+avx512f" in features else 4 if "+avx" in features else 2))


LANES = _lanes()
# AVX2 has 16 vector registers, which hold a 3 × 3 tile and its operands. AVX-512 and NEON have 32.
TILE = 3 if LANES == 4 else 4
ENTRY_BYTES = 8 * LANES

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(64)
_VIEW = types.UniTuple(types.int64, 3)

Value = Any
Tile = dict[tuple[int, int], Value]


@functools.cache
def variant() -> str:
    """What code compiled with these tiles depends on."""
    sources = (Path(__file__).with_name(name).read_text("utf-8") for name in ("simd.py", "tiles.py"))
    return " ".join([str(LANES), *sources])


def padded(width: int) -> int:
    """A width, rounded up to whole tiles."""
    return -(-width // TILE) * TILE


def aligned_zeros(entries: int) -> np.ndarray:
    """A kernel's workspace: (entries, LANES), with each entry on a vector's boundary."""
    spare = np.zeros((entries + 1) * LANES)
    skip = -spare.ctypes.data % ENTRY_BYTES // 8
    return spare[skip : skip + entries * LANES].reshape(entries, LANES)


class _Emitter:
    def __init__(self, builder: ir.IRBuilder) -> None:
        self.builder = builder

    def load(self, view: Value, row: Value, column: Value) -> Value:
        return self.builder.load(self._pointer(view, row, column), align=ENTRY_BYTES)

    def store(self, value: Value, view: Value, row: Value, column: Value) -> None:
        self.builder.store(value, self._pointer(view, row, column), align=ENTRY_BYTES)

    def call(self, name: str, *operands: Value) -> Value:
        signature = ir.FunctionType(_VECTOR, [_VECTOR] * len(operands))
        function = cgutils.get_or_insert_function(self.builder.module, signature, f"llvm.{name}.v{LANES}f64")
        return self.builder.call(function, operands)

    def minus_product(self, total: Value, left: Value, right: Value) -> Value:
        return self.call("fmuladd", self.builder.fneg(left), right, total)

    def reduced(self, cells: list[tuple[int, int]], source: Value, left: Value, right: Value, depth: Value) -> Tile:
        """source - left·rightᵀ on the given cells, summed in registers."""
        sums = {cell: cgutils.alloca_once_value(self.builder, self.load(source, *cell)) for cell in cells}
        with cgutils.for_range(self.builder, depth) as loop:
            lefts = {row: self.load(left, row, loop.index) for row in sorted({row for row, _ in cells})}
            rights = {column: self.load(right, column, loop.index) for column in sorted({col for _, col in cells})}
            for (row, column), total in sums.items():
                self.builder.store(self.minus_product(self.builder.load(total), lefts[row], rights[column]), total)
        return {cell: self.builder.load(total) for cell, total in sums.items()}

    def _pointer(self, view: Value, row: Value, column: Value) -> Value:
        address, *strides = cgutils.unpack_tuple(self.builder, view, 3)
        for index, stride in zip((row, column), strides, strict=True):
            position = _INDEX(index) if isinstance(index, int) else index
            address = self.builder.add(address, self.builder.mul(position, stride))
        return self.builder.inttoptr(address, _VECTOR.as_pointer())


def _instruction(emit: Callable[..., None]) -> Any:
    """Make a Numba function of (destination, source, left, right, depth, extra); all but `depth` are views."""

    def codegen(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        emit(_Emitter(builder), *arguments)
        return context.get_dummy_value()

    def typer(context: Any, destination: Any, source: Any, left: Any, right: Any, depth: Any, extra: Any) -> Any:
        return types.void(_VIEW, _VIEW, _VIEW, _VIEW, types.int64, _VIEW), codegen

    return intrinsic(typer)


def _cells(rows: int, columns: int) -> list[tuple[int, int]]:
    return [(row, column) for row in range(rows) for column in range(columns)]


def product_tile(rows: int, columns: int) -> Any:
    """destination = source - left·rightᵀ."""

    def emit(
        code: _Emitter, destination: Value, source: Value, left: Value, right: Value, depth: Value, _: Value
    ) -> None:
        for cell, value in code.reduced(_cells(rows, columns), source, left, right, depth).items():
            code.store(value, destination, *cell)

    return _instruction(emit)


def loss_tile(rows: int, columns: int, squared: bool) -> Any:
    """Add to destination[column] the squares or absolute values of that column of source - left·rightᵀ."""

    def emit(code: _Emitter, totals: Value, source: Value, left: Value, right: Value, depth: Value, _: Value) -> None:
        tile = code.reduced(_cells(rows, columns), source, left, right, depth)
        for column in range(columns):
            total = code.load(totals, column, 0)
            for residual in (tile[row, column] for row in range(rows)):
                if squared:
                    total = code.call("fmuladd", residual, residual, total)
                else:
                    total = code.builder.fadd(total, code.call("fabs", residual))
            code.store(total, totals, column, 0)

    return _instruction(emit)


def solve_tile(rows: int) -> Any:
    """destination = (source - left·rightᵀ)·L⁻ᵀ, for the triangular tile L = extra, with its diagonal inverted."""

    def emit(code: _Emitter, out: Value, source: Value, left: Value, right: Value, depth: Value, lower: Value) -> None:
        tile = code.reduced(_cells(rows, TILE), source, left, right, depth)
        for column in range(TILE):
            for earlier in range(column):
                factor = code.load(lower, column, earlier)
                for row in range(rows):
                    tile[row, column] = code.minus_product(tile[row, column], tile[row, earlier], factor)
            inverse = code.load(lower, column, column)
            for row in range(rows):
                tile[row, column] = code.builder.fmul(tile[row, column], inverse)
                code.store(tile[row, column], out, row, column)

    return _instruction(emit)


def factor_tile() -> Any:
    """destination = the Cholesky factor of source + diag(penalty) - left·leftᵀ, with its diagonal inverted.

    An infinite penalty inverts to zero, which removes its column. A pivot at or below `floor` gives NaN.
    """

    def emit(
        code: _Emitter, out: Value, source: Value, left: Value, penalty: Value, depth: Value, floor: Value
    ) -> None:
        builder = code.builder
        tile = code.reduced([cell for cell in _cells(TILE, TILE) if cell[1] <= cell[0]], source, left, left, depth)
        for column in range(TILE):
            tile[column, column] = builder.fadd(tile[column, column], code.load(penalty, 0, column))
        for column in range(TILE):
            pivot = tile[column, column]
            sound = builder.fcmp_ordered(">", pivot, code.load(floor, 0, 0))
            one = builder.select(sound, _VECTOR([1.0] * LANES), _VECTOR([float("nan")] * LANES))
            # The next pivot waits for the division only, not for the square root.
            reciprocal = builder.fdiv(one, pivot)
            inverse = code.call("sqrt", reciprocal)
            code.store(inverse, out, column, column)
            for row in range(column + 1, TILE):
                code.store(builder.fmul(tile[row, column], inverse), out, row, column)
                ratio = builder.fmul(tile[row, column], reciprocal)
                for later in range(column + 1, row + 1):
                    tile[row, later] = code.minus_product(tile[row, later], ratio, tile[later, column])

    return _instruction(emit)
