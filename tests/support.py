"""Small jobs, and ways to run them."""

import copy
import functools
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np
import pandas as pd
import tomli_w
from pyarrow import parquet

import weakl
from weakl.data.text import from_arrow

PENALTIES = [1e-6, 1e-4, 1e-2, 1.0]
SMALL_JOB = {
    "data": {"time": "time", "target": "load"},
    "periods": {
        "train": ["2021-01-03", "2021-07-01"],
        "validation": ["2021-07-01", "2021-08-15"],
        "test": ["2021-08-15", "2021-10-01"],
    },
    "features": {
        "yesterday": {"kind": "lag", "column": "load", "lag": "1d"},
        "smoothed": {"kind": "smooth", "column": "temperature", "half_life": "1d"},
        "weekday": {"kind": "weekday"},
    },
    "terms": {
        "yesterday": {"kind": "linear"},
        "weekday": {"kind": "categorical"},
        "temperature": {"kind": "fourier", "modes": [2, 3], "penalty": PENALTIES},
        "smoothed": {"kind": "fourier", "modes": 2, "penalty": PENALTIES[1:]},
    },
    "online": {
        "window": "40d",
        "period": "200d",
        "terms": {
            "level": {"modes": 1, "penalty": [1e-3, 1e-1, 10]},
            "temperature": {"modes": 1, "penalty": [1e-2, 1]},
        },
    },
}


def small_data(step="6h"):
    return weakl.simulated_load(days=273, step=step)


def small_job(**tables):
    """The small job, with some tables' keys replaced. `None` removes a table."""
    job = copy.deepcopy(SMALL_JOB)
    for name, table in tables.items():
        job[name] = None if table is None else job.get(name, {}) | table
    return {name: table for name, table in job.items() if table is not None}


def run(job, out, data=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", weakl.WeaklWarning)
        return weakl.run(job, out, data=small_data() if data is None else data, **options)


def write_job(folder, job=None, data=None):
    (small_data() if data is None else data).to_parquet(folder / "load.parquet")
    job = copy.deepcopy(job or SMALL_JOB)
    job["data"]["path"] = "load.parquet"
    (folder / "job.toml").write_text(tomli_w.dumps(job))
    return folder / "job.toml"


def command(*arguments):
    return [sys.executable, "-m", "weakl", *map(str, arguments)]


@functools.cache
def _warm_commands():
    program = [sys.executable, "-P", os.path.join(os.path.dirname(__file__), "warm_commands.py")]
    return subprocess.Popen(program, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def _run_warm(arguments, cwd="."):
    server = _warm_commands()
    with tempfile.NamedTemporaryFile("w+") as out, tempfile.NamedTemporaryFile("w+") as errors:
        request = [arguments, os.path.abspath(cwd), dict(os.environ), [out.name, errors.name]]
        print(json.dumps(request), file=server.stdin, flush=True)
        return subprocess.CompletedProcess(arguments, int(server.stdout.readline()), out.read(), errors.read())


def cli(*arguments, status=0, **options):
    """In a process of its own. One with `options` other than `cwd` starts from nothing, as a user's does."""
    if set(options) <= {"cwd"}:
        done = _run_warm(list(map(str, arguments)), **options)
    else:
        done = subprocess.run(command(*arguments), capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.01)
    return found


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def assert_same_result(found, expected, rtol=1e-11):
    """The winners, every stored score and the forecasts."""
    assert found.stages == expected.stages
    for stage in expected.stages:
        assert found.summary[stage]["best"] == expected.summary[stage]["best"]
        ours, theirs = (own.scores(stage) for own in (found, expected))
        ours, theirs = (scores.sort_values(list(scores.columns[:-1])).to_numpy() for scores in (ours, theirs))
        np.testing.assert_allclose(ours, theirs, rtol=rtol)
    pd.testing.assert_frame_equal(found.forecasts, expected.forecasts, rtol=1e-9)


def ridge(matrix, target, penalties, weights=None):
    """The slow, obvious solve: least squares on the rows and on one extra row per penalty."""
    weights = np.ones(len(target)) if weights is None else weights
    stacked = np.vstack([matrix * np.sqrt(weights)[:, None], np.diag(np.sqrt(weights.sum() * np.asarray(penalties)))])
    return np.linalg.lstsq(stacked, np.concatenate([target * np.sqrt(weights), np.zeros(len(penalties))]), rcond=1e-15)[
        0
    ]


def scaled(values, fitted):
    return np.asarray(2 * np.pi * (values - fitted.min()) / (fitted.max() - fitted.min()) - np.pi)


def waves(angle, modes):
    return np.column_stack(
        [
            np.empty((len(angle), 0)),
            *(np.sqrt(2) * wave(k * angle) for k in range(1, modes + 1) for wave in (np.cos, np.sin)),
        ]
    )


def sobolev(modes, smoothness=2):
    return np.array([1 + k ** (2 * smoothness) for k in range(1, modes + 1) for _ in range(2)], dtype=float)


def stored_table(path):
    """A Parquet file or folder, with the same dtype of text under pandas 2 and 3."""
    return from_arrow(parquet.read_table(path))
