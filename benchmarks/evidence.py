"""Tuning the paper's additive model by REML, beside tam-ml and mgcv. None of them sees the validation year."""

import shutil

import pandas as pd

from benchmarks.harness import table

# Evidence reads a job's validation period. So the paper's is made the test period, and its train period is split.
PERIODS = {
    "train": ["2013-03-04", "2021-03-01"],
    "validation": ["2021-03-01", "2021-09-01"],
    "test": ["2021-09-01", "2022-09-01"],
}


def main(bench):
    (ours,) = bench.fastest((bench.france_job() | {"periods": PERIODS, "search": {"strategy": "evidence"}},))
    results = {"Ours, evidence": {"seconds": ours.search_seconds(), "rmse": ours.summary["additive"]["test"]["rmse"]}}
    results["tam-ml 1.5.0, REML"] = bench.peer("tam_reml.py", ["tam", "plotting"], bench.france)
    if shutil.which("Rscript"):
        pd.read_parquet(bench.france).to_csv(bench.scratch / "france.csv", index=False)
        results["mgcv, `bam(discrete = TRUE)`"] = bench.peer("mgcv_france.R", [], bench.scratch / "france.csv")
    else:
        print("mgcv is left out: Rscript is not on the PATH (Debian: r-cran-mgcv).\n")
    rows = ([name, f"{found['seconds']:.2f}", f"{found['rmse']:,.2f}"] for name, found in results.items())
    table(["Tool", "Seconds", "Validation RMSE"], *rows)
