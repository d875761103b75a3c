"""A week ahead on two tasks of fev-bench, with the untouched default.

With `earlier`, the same number of windows before each task's first are scored, and the later rows are never read.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import weakl
from benchmarks.harness import table

HORIZON = 168
LEVELS = np.arange(1, 10) / 10


@dataclass(frozen=True)
class Task:
    name: str
    series: dict
    windows: int
    place: dict


def tasks(bench):
    zones = pd.read_parquet(bench.data / "gefcom2012.parquet")
    # fev gives each zone one station without saying which. Zone i gets station i.
    paired = {
        i: zones[["time"]].assign(load=zones[f"zone_{i}"], temperature=zones[f"temperature_{i}"]) for i in range(1, 12)
    }
    yield Task("proenfo_gfc12", paired, 10, {"country": "US"})
    ercot = pd.read_parquet(bench.data / "ercot.parquet")
    regions = {name: ercot[["time"]].assign(load=ercot[name]) for name in ercot.columns[1:]}
    yield Task("ercot_1H", regions, 20, {"country": "US", "timezone": "America/Chicago"})


def default_job(frame, task, first):
    """The job is made from the rows before the first window, and its test period is moved to the windows."""
    local = first.tz_convert(task.place["timezone"]) if first.tz else first
    content = weakl.fit(frame[frame["time"] < first], ahead="7d", issue_time=f"{local:%H:%M}", **task.place).job
    start, year_before = f"{local:%Y-%m-%d %H:%M}", content["periods"]["test"][0]
    content["periods"] = {
        "train": [content["periods"]["train"][0], year_before],
        "validation": [year_before, start],
        "test": [start, "2100-01-01"],
    }
    content["intervals"]["quantiles"] = LEVELS.tolist()
    return content


def window_quantiles(found, issues):
    """(windows, hours, levels). An issue that a clock change has moved off the schedule is made by the model."""
    names, forecasts = [f"q{100 * level:.0f}" for level in LEVELS], found.forecasts
    windows = []
    for issued in issues:
        rows = forecasts[forecasts["issued"] == issued]
        rows = rows if len(rows) else found.model.forecast(at=issued)
        # A week on the local clock may be an hour short. Its last row then serves twice.
        windows.append(rows[names].to_numpy()[np.arange(HORIZON).clip(max=len(rows) - 1)])
    return np.array(windows)


def scores(bench, task, earlier=False, edit=lambda job: job):
    losses, naive, scales, sizes = [], [], [], []
    for name, frame in task.series.items():
        frame = frame[: -task.windows * HORIZON] if earlier else frame
        starts = len(frame) - HORIZON * np.arange(task.windows, 0, -1)
        job = edit(default_job(frame, task, frame["time"][starts[0]]))
        found = weakl.run(job, bench.scratch / f"{task.name}-{name}", data=frame, overwrite=True)
        load = frame["load"].to_numpy()
        actual = load[starts[:, None] + np.arange(HORIZON)]
        gaps = actual[:, :, None] - window_quantiles(found, frame["time"][starts])
        losses.append(2 * np.maximum(LEVELS * gaps, (LEVELS - 1) * gaps).mean(axis=(1, 2)))
        naive.append(np.abs(actual - load[starts[:, None] - 24 + np.arange(HORIZON) % 24]).mean(axis=1))
        scales.append([np.nanmean(np.abs(load[24:start] - load[: start - 24])) for start in starts])
        sizes.append(np.abs(actual).mean(axis=1))
    return {
        "SQL": np.mean(np.divide(losses, scales)),
        "WQL": np.mean(np.sum(losses, axis=0) / np.sum(sizes, axis=0)),
        "naive MASE": np.mean(np.divide(naive, scales)),
        "naive WAPE": np.mean(np.sum(naive, axis=0) / np.sum(sizes, axis=0)),
    }


def main(bench):
    found = {task.name: scores(bench, task) for task in tasks(bench)}
    header = ["Task", "SQL", "WQL", "Seasonal naive MASE", "Seasonal naive WAPE"]
    table(header, *([name, *(f"{value:.6f}" for value in row.values())] for name, row in found.items()))
