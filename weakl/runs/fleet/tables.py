"""One form for the tables of all sites, so that they stack."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from weakl.fleet.settings import SITE
from weakl.job.schema import Job
from weakl.storage import run_folder


@dataclass(frozen=True)
class TableForm:
    """`columns` are those of the test forecasts. Where sites have zones of their own, all times are `in_utc`."""

    columns: tuple[str, ...]
    in_utc: bool

    @staticmethod
    def of(job: Job, in_utc: bool) -> TableForm:
        has_leads = job.layout().availability.has_leads
        stages = ["mean", "combination"] if job.combination else ["additive", *["online"] * bool(job.online)]
        columns = ["time", "slot", *["issued", "lead_hours"] * has_leads, "actual", *stages, "persistence"]
        columns += ["seasonal_naive"] * has_leads + (job.intervals.names if job.intervals else [])
        return TableForm((*columns, "forecast", "quality", *["suspect"] * bool(job.screening)), in_utc)

    def of_site(self, site: str, tables: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        """Tables without rows are left out, since Parquet would not know their columns' types."""
        found = {name: table for name, table in tables.items() if len(table)}
        if run_folder.FORECASTS in found:
            table = found[run_folder.FORECASTS]
            absent = {name: False if name == "suspect" else np.nan for name in self.columns if name not in table}
            found[run_folder.FORECASTS] = table.assign(**absent)[list(self.columns)]
        return {name: self.labelled(site, table) for name, table in found.items()}

    def labelled(self, site: str, table: pd.DataFrame) -> pd.DataFrame:
        table = table.astype(dict.fromkeys(table.columns[table.dtypes == "object"], "str"))
        for name in table.select_dtypes("datetimetz") if self.in_utc else ():
            table[name] = table[name].dt.tz_convert("UTC")
        table.insert(0, SITE, pd.Series(site, table.index, "str"))
        return table
