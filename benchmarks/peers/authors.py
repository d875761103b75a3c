"""Configurations per second of the authors' `weakl` 0.0.6, less its set-up, and of their online method's solves."""

import contextlib
import io
import json
import sys
import time

import pandas as pd
import torch
from weakl.additive_model import grid_search_weakl

SMOOTH = ["temperature_smooth_950", "temperature", "temperature_max_smooth_990", "temperature_min_smooth_950", "toy"]
KINDS = {
    "Load_d1": "linear",
    "Load_d7": "linear",
    "trend": "linear",
    "day_type_week": "categorical7",
    "day_type_jf": "bool",
}
KINDS |= dict.fromkeys(SMOOTH, "regression")


def grid_seconds(data, half_width, batch):
    dates = {"begin_train": "2013-03-04", "end_train": "2021-09-01", "end_test": "2022-09-01"}
    features = {"features": list(KINDS), "features_type": list(KINDS.values()), "masked": list(KINDS.values())}
    grid = {"grid_size_m": 0, "m_ini": 10, "grid_size_p": half_width, "grid_step_p": 1.0, "batch_size": batch}
    started = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        grid_search_weakl(data, dates, features, 3103, grid)
    return time.perf_counter() - started


def online_rate():
    """61 days and 48 slots of 33 complex unknowns, in one batched solve per configuration."""
    rows = torch.randn(61 * 48, 40, 33, dtype=torch.complex128)
    grams, sides, times = rows.mH @ rows, torch.randn(61 * 48, 33, 1, dtype=torch.complex128), []
    for penalty in range(1, 13):
        started = time.perf_counter()
        torch.linalg.solve(grams + penalty * torch.eye(33), sides)
        times.append(time.perf_counter() - started)
    return 1 / min(times)


table = pd.read_parquet(sys.argv[1])
table = table.assign(Time=table["date"], trend=table.index).astype(dict.fromkeys(KINDS, float))
setup = min(grid_seconds(table, 0, 1) for _ in range(5))
batch = min((1, 3, 9), key=lambda size: grid_seconds(table, 1, size))
seconds = min(grid_seconds(table, 1, batch) for _ in range(3)) - setup
print(json.dumps({"additive": (3**5 - 1) / seconds, "batch": batch, "online": online_rate()}))
