"""Fleets of any size, DERIVED from the GEFCom2012 zones: each site is a random mixture of two, with noise and gaps."""

import contextlib
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

LAST_DAY = pd.Timestamp("2008-06-21")
"""The zones end a week and two days later."""


@dataclass
class DerivedFleet:
    """With `own_weather`, each site's temperature is its own mixture of the stations, so it shares nothing."""

    wide: pd.DataFrame
    count: int
    own_weather: bool = False

    @staticmethod
    def of(bench, count, own_weather=False):
        return DerivedFleet(pd.read_parquet(bench.data / "gefcom2012.parquet"), count, own_weather)

    def sites(self, first, end):
        """Each site's rows from one day until another."""
        times, zones = self.wide["time"], self.wide.filter(like="zone")
        zones, stations = (zones / zones.mean()).to_numpy(), self.wide.filter(like="temperature").to_numpy()
        chosen = ((times >= first) & (times < end)).to_numpy()
        for number in range(self.count):
            random = np.random.default_rng(number)
            mixed = zones[:, random.choice(zones.shape[1], 2, replace=False)] @ random.dirichlet([1, 1])
            load = random.lognormal(7, 1) * mixed * (1 + 0.01 * random.normal(size=len(mixed)))
            for start in random.integers(len(load), size=4):
                load[start : start + random.integers(1, 48)] = np.nan
            weights = random.dirichlet(np.ones(stations.shape[1])) if self.own_weather else None
            columns = {"time": times[chosen], "site": f"derived-{number:05d}", "load": load[chosen].round(1)}
            yield pd.DataFrame(columns | {"temperature": np.average(stations[chosen], 1, weights).round(2)})

    def write_history(self, file, years, end=LAST_DAY):
        with contextlib.ExitStack() as stack:
            writer = None
            for rows in self.sites(end - pd.DateOffset(years=years), end):
                block = pa.Table.from_pandas(rows, preserve_index=False)
                writer = writer or stack.enter_context(parquet.ParquetWriter(file, block.schema))
                writer.write_table(block)
        return file

    def mornings(self, folder, first, count, days_ahead=1):
        """For each morning, a file of yesterday's rows and one of the coming weather."""
        rows = pd.concat(self.sites(first, first + pd.Timedelta(days=count + days_ahead)))
        days, files = (rows["time"] - first).dt.days, (folder / "yesterday.parquet", folder / "weather.parquet")
        for day in range(count):
            rows[days == day].to_parquet(files[0], index=False)
            rows[days.between(day + 1, day + days_ahead)].assign(load=np.nan).to_parquet(files[1], index=False)
            yield files
