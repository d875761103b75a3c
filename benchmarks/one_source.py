"""Could the GPU's arithmetic serve the CPU too? It is traced onto vector lanes, and timed beside the CPU kernel."""

import ctypes
import functools
import subprocess
import time

import numpy as np

from benchmarks.harness import best_of, table
from weakl.numerics.linalg.blocks import Blocks, Level
from weakl.numerics.linalg.cpu import CpuBackend
from weakl.numerics.linalg.gpu import arithmetic
from weakl.numerics.linalg.gpu.arithmetic import Factor, minus_dot
from weakl.numerics.linalg.gpu.tracing import Array, Output, Value, trace
from weakl.numerics.linalg.simd import LANES, aligned_zeros

GRIDS = {
    "The paper's: 5 terms of 20 columns, 11 penalties": (5, 20, 11),
    "4 terms of 8 columns, 21 penalties": (4, 8, 21),
}
PRELUDE = f"""
typedef double lanes __attribute__((vector_size({8 * LANES})));
#define AT(array, start, index) (array + start)[index]
#define NOT_A_NUMBER __builtin_nan("")
#define __global__
#define __launch_bounds__(threads)
static const struct {{ int x; }} blockIdx = {{}}, threadIdx = {{}};
"""
WALK = """
extern "C" lanes* walk(lanes* node, lanes* penalties, lanes* losses, int size) {
  int rest = size - WIDTH;
  lanes *child = node + 2 * size * size, *held = child + 2 * rest * rest;
  for (int option = 0; option < OPTIONS; option++) {
    lanes* penalty = penalties + option * WIDTH;
    if (rest == 1) leaf(node, node + size * size, penalty, losses++);
    else {
      descent(node, node + size * size, penalty, child, child + rest * rest, held, size);
      losses = walk(child, penalties, losses, rest);
    }
  }
  return losses;
}
"""


def leaf(code, width, *, gram: Array, validation: Array, penalty: Array, losses: Output):
    inverse = functools.partial(code.inverse, floor=0.0)
    theta = arithmetic.coefficients(lambda i, j: gram[i * (width + 1) + j], penalty.__getitem__, width, width, inverse)
    losses[0] = arithmetic.squared_loss(theta, lambda i, j: validation[i * (width + 1) + j])


def descent(
    code,
    width,
    *,
    gram: Array,
    validation: Array,
    penalty: Array,
    to_gram: Output,
    to_v: Output,
    held: Output,
    size: Value,
):
    def normal(i, j):
        return gram[i * size + j] + penalty[i] if i == j else gram[i * size + j]

    factor, rest = Factor.of(normal, width, functools.partial(code.inverse, floor=0.0)), size - width
    for i in code.loop(0, rest):
        row, cross = gram.row(width + i, size), validation.row(width + i, size)
        scaled = factor.forward(row[k] for k in range(width))
        solved = factor.backward(scaled)
        slopes = arithmetic.half_slopes(solved, (cross[k] for k in range(width)), lambda i, j: validation[i * size + j])
        for k, value in enumerate([*(own * factor.inverses[k] for k, own in enumerate(scaled)), *solved, *slopes]):
            held[3 * width * i + k] = value
        for j in code.loop(0, i + 1):
            other = held.row(j, 3 * width)
            lower, *others = ([other[part * width + k] for k in range(width)] for part in range(3))
            to_gram[i * rest + j] = minus_dot(row[width + j], scaled, lower)
            to_v[i * rest + j] = arithmetic.carried(cross[width + j], solved, slopes, others)


def on_lanes(folder, width, options):
    sources = [trace(function, function.__name__, 1, width).source for function in (leaf, descent)]
    traced = "".join(source[source.index('extern "C"') :] for source in sources).replace("double", "lanes")
    flags = ["-O2", "-march=native", "-w", "-shared", "-fPIC", f"-DWIDTH={width}", f"-DOPTIONS={options}"]
    library = folder / f"{width}.so"
    subprocess.run(["c++", *flags, "-xc++", "-", "-o", library], input=(PRELUDE + traced + WALK).encode(), check=True)
    return ctypes.CDLL(library).walk


def timed(folder, depth, width, options):
    size, random = depth * width + 1, np.random.default_rng(0)
    gram, validation = (rows.mT @ rows for rows in random.normal(size=(2, LANES, 400, size)))
    penalties = np.outer(np.geomspace(1e-3, 1e2, options), np.arange(1, width + 1))
    levels = [Level(columns, penalties) for columns in np.arange(size - 1).reshape(depth, width)]
    started = time.perf_counter()
    walk = on_lanes(folder, width, options)
    compiling = time.perf_counter() - started
    work, spread, losses = map(aligned_zeros, (4 * depth * size**2, penalties.size, options**depth))
    work[: 2 * size**2], spread[:] = np.hstack([gram, validation]).reshape(LANES, -1).T, penalties.reshape(-1, 1)
    blocks, backend = Blocks.of(gram, np.ones(LANES), validation, "gram"), CpuBackend(2**28)
    traced = best_of(5, lambda: walk(work.ctypes, spread.ctypes, losses.ctypes, size))
    tiled = best_of(5, lambda: backend.grid_losses(blocks, levels))
    np.testing.assert_allclose(losses.sum(axis=1), backend.grid_losses(blocks, levels), rtol=1e-9)
    return f"{1000 * tiled / LANES:.1f}", f"{1000 * traced / LANES:.1f}", f"{traced / tiled:.2f}", f"{compiling:.1f} s"


def main(bench):
    table(
        ["Grid", "CPU kernel, ms a slot", "The GPU's arithmetic on lanes", "Ratio", "Compiling this width"],
        *([name, *timed(bench.scratch, *grid)] for name, grid in GRIDS.items()),
    )
