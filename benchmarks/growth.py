"""What ten times the rows, slots, configurations or window cost."""

import tracemalloc

import numpy as np
import pandas as pd

import weakl
from benchmarks.harness import best_of, table
from weakl.numerics.linalg.gram import rolling_grams

RANGE = {"from": 1e-8, "to": 1e2}


def search(bench, rows=3000, slots=4, count=11):
    """The additive search on `slots` sites of `rows` training rows each."""
    random, length = np.random.default_rng(0), rows + 400
    times = pd.date_range("2000-01-01", periods=length, freq="h")
    frame = pd.DataFrame(random.normal(size=(length * slots, 6)), columns=list("abcdey"))
    frame.assign(time=np.tile(times, slots), site=np.arange(slots).repeat(length)).to_parquet(
        bench.scratch / "sites.parquet"
    )
    edges = [str(times[row]) for row in (0, rows, rows + 365, length - 1)]
    job = {
        "data": {"path": str(bench.scratch / "sites.parquet"), "time": "time", "target": "y", "split_by": "site"},
        "periods": {name: edges[number : number + 2] for number, name in enumerate(("train", "validation", "test"))},
        "terms": {
            name: {"kind": "fourier", "penalty": RANGE | {"count": count if name == "a" else 11}} for name in "abcde"
        },
        "search": {"strategy": "grid"},
    }
    return bench.fastest([job])[0].search_seconds()


def reading(bench, days):
    """Seconds and peak bytes to read a CSV and derive some features."""
    weakl.simulated_load(days).to_csv(bench.scratch / "load.csv", index=False)
    features = {
        "lag": weakl.Lag("load", "7d"),
        "smooth": weakl.Smooth("temperature", "8h"),
        "max": weakl.Rolling("temperature", "24h", "max"),
    }

    def work():
        weakl.add_features(
            weakl.read_table(bench.scratch / "load.csv", time="time"), features | {"holiday": weakl.Holiday("FR")}
        )

    seconds = best_of(2, work)
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak


def online(window):
    times = np.arange(40_000)
    matrix = np.random.default_rng(0).normal(size=(len(times), 34))
    return best_of(
        3, lambda: sum(1 for _ in rolling_grams(matrix, np.ones(len(times)), times, times[10_000:], window, np.inf))
    )


def main(bench):
    base = search(bench, slots=16)
    pairs = {
        "Search, rows per slot 3,000 → 30,000": (base, search(bench, rows=30_000, slots=16)),
        "Search, rows per slot 30,000 → 300,000 (4 slots)": (search(bench, rows=30_000), search(bench, rows=300_000)),
        "Search, slots 16 → 160": (base, search(bench, slots=160)),
        "Search, configurations 161,051 → 1,610,510": (base, search(bench, slots=16, count=110)),
        "Online Gram matrices for 30,000 days, window 790 → 7,900": (online(790), online(7900)),
    }
    (small, small_bytes), (large, large_bytes) = reading(bench, 3650), reading(bench, 36_500)
    pairs["Reading CSV and features, 175,200 → 1,752,000 rows"] = small, large
    rows = [
        [name, f"{before:.2f} s", f"{after:.2f} s", f"{after / before:.1f} ×"]
        for name, (before, after) in pairs.items()
    ]
    memory = [
        "The same, peak of Python and NumPy memory",
        f"{small_bytes / 1e6:.0f} MB",
        f"{large_bytes / 1e6:.0f} MB",
        f"{large_bytes / small_bytes:.1f} ×",
    ]
    table(["Ten times the size", "Before", "After", "Ratio"], *rows, memory)
