"""The paper's grids on a GPU, beside this machine's cores and the torch path. It needs a GPU, and no Ray."""

import math
import time

import numpy as np

import weakl
from benchmarks.harness import table

TOLERANCE = 1e-9
LARGE_GRID_SECONDS, CARDS_WITH_A_TARGET = 3.0, ("H100", "H200")
LARGE_OVER_SMALL = 130
"""The large grid's time over the paper's, on the CPU kernel."""
WAYS = {
    "Kernels": {"device": "cuda"},
    "Cores": {"device": "cpu"},
    "Torch": {"device": "cuda", "backend": "torch"},
}


def simulated_france():
    """A table with the French one's size and columns, for a machine that cannot fetch it."""
    frame = weakl.simulated_load(days=3712).rename(columns={"time": "date", "load": "Load"})
    frame["date"] -= np.datetime64("2021-01-01") - np.datetime64("2013-01-01")
    temperature, dates = frame["temperature"], frame["date"].dt
    smooth, smoother = (temperature.ewm(alpha=alpha).mean() for alpha in (0.05, 0.01))
    return frame.assign(
        Load_d1=frame["Load"].shift(48),
        Load_d7=frame["Load"].shift(7 * 48),
        day_type_week=dates.day_of_week,
        day_type_jf=(dates.day_of_year % 33 == 1).astype(int),
        temperature_smooth_950=smooth,
        temperature_max_smooth_990=smoother.rolling(48, min_periods=1).max(),
        temperature_min_smooth_950=smooth.rolling(48, min_periods=1).min(),
        toy=dates.day_of_year / 366,
    )


def compared(runs, stage):
    """Whether all runs have the first one's winner, and the widest relative gap between their stored scores."""
    first, *others = runs
    ours, gaps = first.scores(stage), []
    for other in others:
        both = ours.merge(other.scores(stage), on=list(ours.columns[:-1]))
        one, two = both["score_x"], both["score_y"]
        gaps.append(np.where(one.isna() & two.isna(), 0, np.nan_to_num(abs(one / two - 1), nan=np.inf)).max())
    return all(run.summary[stage]["best"] == first.summary[stage]["best"] for run in others), max(gaps)


def timings(folder, small, large, card, seconds_left=math.inf, data=None):
    """Print the table for two jobs, and return what falls short. A run that would not end in time is left out."""
    deadline, runs, rows, failures = time.monotonic() + seconds_left, {"small": {}, "large": {}}, [], []
    for way, compute in WAYS.items():
        for attempt in range(2):  # The first warms the device and the caches.
            out = folder / f"{way} {attempt}"
            runs["small"][way] = weakl.run(small, out, data=data, engine="inline", **compute)
    for way, compute in WAYS.items():
        expected = LARGE_OVER_SMALL * runs["small"][way].summary["additive"]["search_seconds"]
        if way == "Kernels" or expected < deadline - time.monotonic():
            runs["large"][way] = weakl.run(large, folder / way, data=data, engine="inline", **compute)
    if any(own["Kernels"].summary["compute"]["backend"] != "kernel" for own in runs.values()):
        failures.append("the workers used torch in place of the kernels")
    for size, stage in (("small", "additive"), ("small", "online"), ("large", "additive")):
        sections = {way: run.summary[stage] for way, run in runs[size].items()}
        name = f"{stage}, {sections['Kernels']['configs']:,}"
        is_same, gap = compared(runs[size].values(), stage) if len(sections) > 1 else (False, math.inf)
        seconds = [f"{sections[way]['search_seconds']:.2f} s" if way in sections else "no time left" for way in WAYS]
        rows.append([name, *seconds, "yes" if is_same else "no", f"{gap:.1e}"])
        if not (is_same and gap <= TOLERANCE):
            failures.append(f"{name}: the winner or the scores differ, or had nothing to be compared with")
    table(["Grid", *WAYS, "Same winner", "Widest gap of scores"], *rows)
    if any(name in card for name in CARDS_WITH_A_TARGET) and sections["Kernels"]["search_seconds"] > LARGE_GRID_SECONDS:
        failures.append(f"the large grid took over {LARGE_GRID_SECONDS:g} s")
    return failures


def france_timings(bench, card, seconds_left):
    """On the French table if it is in the folder of data, and otherwise on a simulated one. It downloads nothing."""
    if not (bench.data / "france.parquet").exists():
        bench.data = bench.scratch
        simulated_france().to_parquet(bench.data / "france.parquet")
    kind = "SIMULATED data of the same shape" if bench.data == bench.scratch else "the French data"
    print(f"The paper's job on {kind}; the large grid has modes 4, 7 and 10.\n", flush=True)
    jobs = bench.france_job(online=True), bench.france_job(modes=[4, 7, 10])
    return timings(bench.scratch, *jobs, card, seconds_left)
