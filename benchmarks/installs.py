"""From an empty environment to a first forecast, with each distribution."""

import os
import subprocess
import sys
import time

import weakl
from benchmarks.harness import ROOT, table

DISTRIBUTIONS = {
    "slim": [f"git+file://{ROOT}#subdirectory=slim"],
    "complete, with torch's CPU build": [f"git+file://{ROOT}", "torch==2.13.0"],
    "complete, with PyPI's newest torch": [f"git+file://{ROOT}"],
}
FORECAST = """
import pandas as pd, weakl
data = pd.read_csv("load.csv")
model = weakl.fit(data[:-48], country="FR", ahead="2d")
assert model.forecast(data[-48:].drop(columns="load"))["forecast"].count() == 48
"""


def seconds(*command, **options):
    started = time.perf_counter()
    subprocess.run(list(map(str, command)), check=True, capture_output=True, **options)
    return time.perf_counter() - started


def measured(folder, requirements):
    python = folder / "bin" / "python"
    installing = seconds(sys.executable, "-m", "venv", folder)
    installing += seconds(python, "-m", "pip", "install", "--no-cache-dir", *requirements)
    size = sum(path.lstat().st_size for path in folder.rglob("*") if path.is_file())
    environment = os.environ | {"WEAKL_CACHE_DIR": str(folder / "cache"), "PYTHONPATH": ""}
    first, second = (seconds(python, "-c", FORECAST, cwd=folder.parent, env=environment) for _ in range(2))
    return [f"{size / 1e9:.2f} GB", *(f"{value:.0f} s" for value in (installing, first, installing + first, second))]


def main(bench):
    weakl.simulated_load(days=730, step="1h").to_csv(bench.scratch / "load.csv", index=False)
    table(
        ["Distribution", "On disk", "Installing", "First fit and forecast", "Both", "The same fit again"],
        *(
            [name, *measured(bench.scratch / f"environment-{number}", requirements)]
            for number, (name, requirements) in enumerate(DISTRIBUTIONS.items())
        ),
    )
