"""Small fleets, and tasks that misbehave. Worker processes import this too."""

import functools
import os
import signal
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import weakl
from weakl.runs.fleet.tasks import fit_block

DAYS = 150
JOB = {
    "data": {"time": "time", "target": "load"},
    "fleet": {"site": "site"},
    "periods": {
        "train": ["2021-01-03", "2021-04-01"],
        "validation": ["2021-04-01", "2021-04-25"],
        "test": ["2021-04-25", "2021-05-31"],
    },
    "screening": {},
    "features": {"yesterday": {"kind": "lag", "column": "load", "lag": "1d"}, "weekday": {"kind": "weekday"}},
    "terms": {
        "yesterday": {"kind": "linear"},
        "weekday": {"kind": "categorical"},
        "temperature": {"kind": "fourier", "modes": 3},
    },
    "search": {"strategy": "evidence"},
    "refit": {"every": "30d"},
    "online": {"window": "30d", "terms": {"level": {"modes": 1, "penalty": 1}}},
    "intervals": {},
    "evaluation": {"resamples": 100},
}


def job(**tables):
    return JOB | {name: JOB.get(name, {}) | table for name, table in tables.items()}


@functools.cache
def _series():
    return weakl.simulated_load(DAYS + 60, "12h")


def site(name, size=1.0, first=0, last=DAYS):
    """The days from `first` to `last`."""
    frame = _series()
    noise = np.random.default_rng(list(name.encode())).normal(size=len(frame))
    return frame.assign(site=name, load=(size * frame["load"] * (1 + 0.005 * noise)).round(3))[2 * first : 2 * last]


def long(*sites):
    return pd.concat(sites).sort_values("time", kind="stable", ignore_index=True)


def run(job, out, data=None, **options):
    with warnings.catch_warnings(action="ignore", category=weakl.WeaklWarning):
        return weakl.run(job, out, data=data, **{"workers": 1, **options})


def of_site(table, name):
    return table[table["site"] == name].drop(columns="site").reset_index(drop=True)


def in_order(table):
    return table.sort_values([name for name in ("site", "issued", "time") if name in table], ignore_index=True)


def killing_one(workspace):
    if "cursed" in workspace.data.sites and workspace.data.cohort.choice.is_fitted:
        os.kill(os.getpid(), signal.SIGKILL)
    return fit_block(workspace)


def hanging_on_one(workspace):
    if "slow" in workspace.data.sites:
        Path(workspace.data.folder.path, "pid").write_text(f"{os.getpid()}\n")
        time.sleep(600)
    return fit_block(workspace)
