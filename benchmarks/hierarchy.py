"""The tourism job against a dense Cholesky solve, and a hierarchy with ten times the nodes."""

import numpy as np
import pandas as pd
from scipy import linalg

import weakl
from benchmarks.harness import ROOT, best_of, table


def main(bench):
    file, job = bench.data / "TourismData_v3.csv", ROOT / "jobs" / "tourism.toml"
    run = bench.run(job, "--data", file)
    methods = run.summary["hierarchy"]
    # The dense side gets both cores, and its matrix for free.
    matrix = np.asfortranarray(np.eye(304 * 24) + 1e-3)
    dense = best_of(
        2, lambda: linalg.cho_solve(linalg.cho_factor(matrix, check_finite=False), matrix[0], check_finite=False)
    )
    ours = methods["weakl_t"]["search_seconds"] / methods["weakl_t"]["evaluated"]

    frame, random = weakl.read_table(file, time=["Year", "Month"]).set_index("time"), np.random.default_rng(0)
    copies = [(frame * random.lognormal(0, 0.2, frame.shape)).add_prefix(str(copy)) for copy in range(10)]
    pd.concat(copies, axis=1).to_parquet(bench.scratch / "large.parquet")
    settings = [
        "data.time=time",
        "hierarchy.prefixes={copies=1, states=2, zones=3, regions=4}",
        "hierarchy.weakl_bu={}",
        "hierarchy.weakl_g={}",
    ]
    settings += ["hierarchy.weakl_t.weights=[0.1, 0.3, 0.1, 0.1, 0.1, 1]"]
    large = bench.run(job, "--data", bench.scratch / "large.parquet", *(f"--set={setting}" for setting in settings))
    table(
        ["Measure", "Result"],
        [
            "WeaKL-T grid, 1,024 configurations",
            f"{methods['weakl_t']['search_seconds']:.0f} s, {methods['weakl_t']['failed']} failed",
        ],
        ["Per configuration, against dense Cholesky", f"{ours:.3f} s against {dense:.2f} s: {dense / ours:.1f} ×"],
        ["Whole job, seven methods", f"{run.seconds:.0f} s, peak {run.driver_bytes / 1e9:.2f} GB"],
        [
            f"{large.summary['data']['nodes']:,} nodes, seven methods",
            f"{large.seconds:.0f} s, peak {large.driver_bytes / 1e9:.2f} GB",
        ],
    )
    table(
        ["Method", "Winner", "Test MSE / 10⁶, all levels"],
        *(
            [
                name,
                own["best"] or "",
                f"{own['test']['mse']['all'] / 1e6:.4f} ± "
                f"{own['uncertainty']['mse']['all']['standard_error'] / 1e6:.2f}",
            ]
            for name, own in methods.items()
        ),
    )
