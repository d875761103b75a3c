"""One core's rate on a slot of the French grid's shape, beside dgemm. The argument picks the vector width."""

import os
import platform
import sys

WIDTHS = {
    "native": {},
    "avx2": {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"},
    "two-lanes": {"WEAKL_LANES": "2"},
}


def main(width):
    if width == "avx2" and platform.machine() != "x86_64":
        return
    os.environ.update(WIDTHS[width])
    import numpy as np
    from threadpoolctl import threadpool_limits

    from benchmarks.harness import best_of
    from tests.linalg.systems import random_problem
    from weakl.numerics.linalg.blocks import Level, tree_cost
    from weakl.numerics.linalg.cpu import LANES, CpuBackend

    sizes, backend = [(1, 13), *[(11, 20)] * 5], CpuBackend(2**28)
    problem = random_problem(0, sizes, 1, 365, "gram")
    problem.levels = [Level(level.columns, np.ones_like(level.penalties)) for level in problem.levels]
    blocks, square, other = problem.blocks, np.ones((1500, 1500)), np.ones((1500, 1500))
    with threadpool_limits(1):
        seconds, dgemm = (
            best_of(10, lambda: backend.grid_losses(blocks, problem.levels)),
            best_of(5, lambda: square @ other),
        )
    rates = f"{2 * tree_cost(sizes, 0) / seconds / 1e9:.1f} GFLOP/s; dgemm {2 * 1500**3 / dgemm / 1e9:.1f} GFLOP/s"
    print(f"- {width} ({LANES} lanes): {1000 * seconds:.0f} ms per slot, {rates}")
    if width == "native":
        from tests.linalg.test_backends import meta_calls

        print(f"- torch calls for this box on a device that holds it whole: {len(meta_calls(problem))}")


if __name__ == "__main__":
    main(sys.argv[1])
