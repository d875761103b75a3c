"""Run the benchmarks, and print their tables as Markdown. Nothing else should be running."""

import argparse
import importlib
import os
import platform
import tempfile
import warnings
from pathlib import Path

from benchmarks.harness import DATA, Bench
from weakl import WeaklWarning

SUITES = (
    "speed",
    "modes",
    "one_source",
    "basis",
    "comparison",
    "evidence",
    "growth",
    "cluster",
    "driver",
    "huge",
    "regression",
    "hierarchy",
    "daily",
    "default",
    "accuracy",
    "smoothers",
    "screening",
    "leads",
    "fev",
    "fleet",
    "cohorts",
    "scaling",
    "service",
    "mornings",
    "installs",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; by default all")
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu", help="for the torch path")
    options = parser.parse_args()
    for unknown in set(options.suites).difference(SUITES):
        parser.error(f"unknown suite {unknown}")
    warnings.simplefilter("ignore", WeaklWarning)
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    for suite in options.suites or SUITES:
        with tempfile.TemporaryDirectory() as scratch:
            print(f"## {suite}\n", flush=True)
            importlib.import_module(f"benchmarks.{suite}").main(
                Bench(options.data.absolute(), Path(scratch), options.device)
            )


main()
