"""The real loads on which the default is judged, and how a release is run on them."""

import json
import shutil
from dataclasses import dataclass, field

import pandas as pd

import weakl
from benchmarks.harness import FIRST_RELEASE, weakl_command

FRENCH_PERIODS = {
    "train": ["2013-03-13", "2021-09-01"],
    "validation": ["2021-09-01", "2022-09-01"],
    "test": ["2022-09-01", "2023-02-28"],
}


@dataclass(frozen=True)
class Grid:
    name: str
    frame: pd.DataFrame
    flags: tuple
    periods: dict = field(default_factory=dict)

    @property
    def settings(self):
        return [f"periods.{key}={json.dumps(span)}" for key, span in self.periods.items()]

    def run(self, bench, *flags, released=None):
        """`init` and `run`. Returns the run, its job file, and the seconds of both.

        `released` is the commit of a release to run. The first takes one temperature: the stations' mean.
        """
        folder = bench.scratch / f"{self.name} {released} {len(flags)}"
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        frame, stations = self.frame, self.frame.filter(regex=r"^(T|temperature_)\d+$")
        if released == FIRST_RELEASE and stations.shape[1]:
            frame = frame.drop(columns=stations.columns).assign(temperature=stations.mean(axis=1))
        frame.to_parquet(folder / "data.parquet")
        environment = {"PYTHONPATH": str(bench.released(released))} if released else {}
        job, settings = folder / "job.toml", [f"--set={setting}" for setting in self.settings]
        seconds = weakl_command(
            "init", folder / "data.parquet", "--out", job, *self.flags, *flags, environment=environment
        )
        seconds += weakl_command("run", job, "--out", folder / "run", *settings, environment=environment)
        return weakl.load_run(folder / "run"), job, seconds


def grids(bench):
    def read(name):
        return pd.read_parquet(bench.data / f"{name}.parquet")

    france = pd.read_parquet(bench.france, columns=["date", "Load", "temperature"])
    bigdeal, zones, ercot, us = read("bigdeal"), read("gefcom2012"), read("ercot"), ("--country", "US")
    utilities = (
        bigdeal[["time"]].assign(load=bigdeal[f"LDC{i}"]).join(bigdeal.filter(regex=r"^T\d$")) for i in (1, 2, 3)
    )
    total = zones[["time"]].assign(load=zones.filter(like="zone").sum(axis=1)).join(zones.filter(like="temperature"))
    texas = ercot[["time"]].assign(load=ercot.iloc[:, 1:].sum(axis=1, skipna=False))
    found = [
        Grid("France", france.set_axis(["time", "load", "temperature"], axis=1), ("--country", "FR"), FRENCH_PERIODS),
        Grid("Victoria", read("victoria"), ("--country", "AU", "--region", "VIC", "--timezone", "Australia/Melbourne")),
        *(Grid(f"BigDEAL {number}", frame, us) for number, frame in enumerate(utilities, start=1)),
        Grid("GEFCom2012 total", total, us),
        Grid("ERCOT total", texas, (*us, "--timezone", "America/Chicago")),
        Grid(
            "Solar substation",
            read("solar_substation"),
            ("--country", "GB", "--region", "ENG", "--timezone", "Europe/London"),
        ),
    ]
    return {grid.name: grid for grid in found}


def meters(bench):
    """Four fleets of buildings, feeders and water districts, as long tables. The feeders are tested over a winter."""

    def read(name):
        frame = pd.read_parquet(bench.data / f"{name}.parquet")
        buildings = list(frame.filter(regex=r"^b\d+$"))
        return frame.melt(frame.columns.difference(buildings), buildings, "site", "load") if buildings else frame

    england = ("--country", "GB", "--region", "ENG", "--timezone", "Europe/London")
    return [
        Grid("Cambridge gas", read("cambridge_gas"), england),
        Grid("Cambridge electricity", read("cambridge_electricity"), england),
        Grid("WPD feeders", read("wpd_feeders").query("time < '2021-03-01 00:00Z'"), england),
        Grid("Water districts", read("water"), ("--country", "IT", "--timezone", "Europe/Rome")),
    ]
