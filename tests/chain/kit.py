"""A small job that uses every step of the chain, and weather forecasts for it."""

import copy

import numpy as np
import pandas as pd

import weakl

ZONE = "Europe/Paris"
OUTPUTS = ["forecast", "additive", "q05", "q50", "q95"]
TEST_START = "2021-08-15"


def data(days=300, step="6h", zone=None):
    frame = weakl.simulated_load(days, step)
    return frame.assign(time=frame["time"].dt.tz_localize("UTC").dt.tz_convert(zone)) if zone else frame


def full_job(**tables):
    """With some tables' keys replaced. `None` removes a table."""
    job = {
        "data": {"time": "time", "target": "load", "country": "FR"},
        "periods": {
            "train": ["2021-01-10", "2021-06-01"],
            "validation": ["2021-06-01", TEST_START],
            "test": [TEST_START, "2021-11-10"],
        },
        "features": {
            "latest": {"kind": "lag", "column": "load", "lag": "latest"},
            "mean_load": {"kind": "rolling", "column": "load", "window": "24h"},
            "known_mean": {"kind": "lag", "column": "mean_load", "lag": "newest"},
            "smoothed": {"kind": "smooth", "column": "temperature", "half_life": "12h"},
            "coldest": {"kind": "rolling", "column": "temperature", "window": "24h", "statistic": "min"},
            "yesterday": {"kind": "lag", "column": "smoothed", "lag": "1d"},
            "weekday": {"kind": "weekday"},
            "holiday": {"kind": "holiday"},
        },
        "terms": {
            **{name: {"kind": "linear"} for name in ("latest", "known_mean", "smoothed", "coldest", "yesterday")},
            "weekday": {"kind": "categorical"},
            "temperature": {"kind": "fourier", "modes": 3, "extrapolate": "linear"},
        },
        "search": {"strategy": "evidence"},
        "screening": {},
        "refit": {"every": "20d", "half_life": "200d", "robust": True},
        "online": {"window": "40d", "terms": {"level": {"modes": 0, "penalty": 0.1}}, "intraday": {"penalty": 100}},
        "kalman": {"columns": ["latest", "temperature"], "categories": ["weekday"]},
        "lead_free": {},
        "safety_net": {},
        "intervals": {"hard_days": ["holiday"]},
    }
    for name, table in copy.deepcopy(tables).items():
        job[name] = None if table is None else job.get(name, {}) | table
    return {name: table for name, table in job.items() if table is not None}


def vintages(frame, first, days_ahead=3, bias=0.0, seed=0):
    """Issued at 00:00 and 12:00, with errors that grow with the lead."""
    random, times = np.random.default_rng(seed), frame["time"]
    tables = []
    for issued in times[(times >= pd.Timestamp(first, tz=times.dt.tz))][::2]:
        rows = frame[(times >= issued) & (times < issued + pd.Timedelta(days=days_ahead))]
        noise = random.normal(0, 0.3, len(rows)).cumsum()
        tables.append(rows[["time"]].assign(issued=issued, temperature=rows["temperature"] + bias + noise))
    return pd.concat(tables, ignore_index=True)


def joining(job, table, folder, **keys):
    folder.mkdir(exist_ok=True)
    table.to_parquet(folder / "vintages.parquet")
    join = {"path": str(folder / "vintages.parquet"), "time": "time", "issued": "issued", **keys}
    return job | {"data": job["data"] | {"join": join}}


def sharp_job(**tables):
    """The full job, with the coming weather, a learnt size of the errors, and a floor by site."""
    features = {"coming": {"kind": "coming", "column": "temperature", "window": "12h"}}
    intervals = {"size": "learnt", "inputs": ["smoothed"]}
    own = {
        "features": features,
        "terms": {"coming": {"kind": "linear"}},
        "intervals": intervals,
        "limits": {"lower": "auto"},
    }
    return full_job(
        **own | {name: None if table is None else own.get(name, {}) | table for name, table in tables.items()}
    )
