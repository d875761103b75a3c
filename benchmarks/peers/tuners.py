"""Optuna's TPE or Ray Tune, driving a plain Cholesky solve on cached Gram matrices of the French model."""

import json
import sys
import tempfile
import time

import numpy as np
import pandas as pd
from scipy import linalg
from threadpoolctl import threadpool_limits

from weakl import Categorical, Fourier, Linear
from weakl.compute.runtime.connection import ray_session
from weakl.compute.runtime.engine import Compute
from weakl.data.columns import to_columns
from weakl.numerics.terms import as_terms
from weakl.numerics.terms.design import Design

SMOOTH = ["temperature_smooth_950", "temperature", "temperature_max_smooth_990", "temperature_min_smooth_950", "toy"]
TERMS = as_terms(
    [
        *map(Linear, ("Load_d1", "Load_d7", "date")),
        *map(Categorical, ("day_type_week", "day_type_jf")),
        *(Fourier(name, penalty=1) for name in SMOOTH),
    ]
)
TRIALS = 300


def cached_grams(table):
    slots = []
    for _, rows in table[table["date"] < "2022-09-01"].groupby("tod"):
        train = (rows["date"] < "2021-09-01").to_numpy()
        design = Design.learn(TERMS, to_columns(rows[train], TERMS.inputs))
        matrix = np.column_stack(
            [design.matrix(to_columns(rows, TERMS.inputs)), rows["Load"] - rows["Load"][train].mean()]
        )
        slots.append((matrix[train].T @ matrix[train], matrix[~train].T @ matrix[~train], train.sum(), (~train).sum()))
    return slots, design


def rmse(config, cached):
    (slots, design), total = cached, 0.0
    penalties = design.penalties()
    for name in SMOOTH:
        penalties[design.spans[name]] *= config[name]
    for gram, validation, fitted, _ in slots:
        factor = linalg.cho_factor(gram[:-1, :-1] + fitted * np.diag(penalties), check_finite=False)
        theta = np.append(linalg.cho_solve(factor, gram[:-1, -1], check_finite=False), -1)
        total += theta @ validation @ theta
    return float(np.sqrt(total / sum(slot[3] for slot in slots)))


def with_optuna(table):
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    started, cached = time.perf_counter(), cached_grams(table)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0))
    study.optimize(
        lambda trial: rmse({name: trial.suggest_float(name, 1e-8, 1e2, log=True) for name in SMOOTH}, cached), TRIALS
    )
    return time.perf_counter() - started, study.best_value


def with_tune(table):
    with ray_session(Compute(engine="ray", device="cpu")), tempfile.TemporaryDirectory() as folder:
        from ray import tune

        np.random.seed(0)  # noqa: NPY002 (Tune samples from the global generator.)
        started = time.perf_counter()
        results = tune.Tuner(
            tune.with_parameters(lambda config, cached: {"rmse": rmse(config, cached)}, cached=cached_grams(table)),
            param_space={name: tune.loguniform(1e-8, 1e2) for name in SMOOTH},
            tune_config=tune.TuneConfig(num_samples=TRIALS, metric="rmse", mode="min", reuse_actors=True),
            run_config=tune.RunConfig(storage_path=folder, verbose=0),
        ).fit()
        return time.perf_counter() - started, results.get_best_result().metrics["rmse"]


threadpool_limits(1)
seconds, best = {"optuna": with_optuna, "tune": with_tune}[sys.argv[1]](pd.read_parquet(sys.argv[2]))
print(json.dumps({"trials": TRIALS, "seconds": seconds, "rmse": best}))
