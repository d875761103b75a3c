"""The default beside other additive models in Victoria, on its features: static beside static, and adapted alike."""

import shutil
import tomllib

import numpy as np
import pandas as pd

import weakl
from benchmarks.accuracy import gain, write_features
from benchmarks.grids import grids
from benchmarks.harness import table


def main(bench):
    grid, features = grids(bench)["Victoria"], bench.scratch / "features.csv"
    found, job, _ = grid.run(bench)
    times = write_features(grid, job, features)
    adaptive = ("refit", "online", "lead_free", "intervals")
    static = {name: keys for name, keys in tomllib.loads(job.read_text()).items() if name not in adaptive}
    runs = {"Ours": found, "Ours, static": weakl.run(static, bench.scratch / "static", data=grid.frame)}
    ours = {name: run.forecasts.set_index("time").loc[times] for name, run in runs.items()}
    pairs = {"tam-ml, adaptive": ("Ours", bench.peer("tam_adaptive.py", ["tam", "plotting"], features))}
    if shutil.which("Rscript"):
        pairs["mgcv, static"] = ("Ours, static", bench.peer("mgcv_default.R", [], features))
    rows = []
    for peer, (name, forecast) in pairs.items():
        actual, both = ours[name]["actual"], (ours[name]["forecast"], pd.Series(forecast, times))
        rows.append(
            [name, peer, *(f"{np.sqrt(((values - actual) ** 2).mean()):.1f}" for values in both), gain(actual, *both)]
        )
    table(["Ours", "Peer", "Our RMSE", "Its RMSE", "Our gain"], *rows)
