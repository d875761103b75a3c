"""What stands in for a site that could not be forecast, so that neither its rows nor its totals are short of it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from statistics import NormalDist

import numpy as np
import pandas as pd

from weakl.chain.spec import FORECAST
from weakl.chain.steps.quality import QUALITY
from weakl.chain.sums import Sums
from weakl.data import clock
from weakl.data.text import TEXT
from weakl.fitting.site_job import SiteJob
from weakl.model.index import Index
from weakl.reading.fleet.settings import SITE

STAND_IN = "stand-in"
SPREAD = 0.5
"""A stand-in's quantiles take this share of it for its deviation."""


def stand_ins(forecasts: pd.DataFrame, sites: Sequence[str], index: Index) -> pd.DataFrame:
    """Rows for those of some sites whose level is known: that level, with the shape of the others' `forecasts`."""
    levels, shared = index.levels, [name for name in ("time", "slot", "issued", "lead_hours") if name in forecasts]
    counts = forecasts[SITE].value_counts(sort=False)
    rows = forecasts.loc[forecasts[SITE] == counts.idxmax(), shared].drop_duplicates("time")
    shape = _shape(forecasts, levels).reindex(rows["time"]).fillna(1).to_numpy()
    tables = [rows.assign(**{SITE: site, FORECAST: levels[site] * shape}) for site in sites if site in levels]
    if not tables:
        return pd.DataFrame()
    table = pd.concat(tables, ignore_index=True).assign(**{QUALITY: STAND_IN})
    intervals = SiteJob(index.content).job.intervals
    for name, level in zip(intervals.names, intervals.quantiles, strict=True) if intervals else ():
        values = table[FORECAST] + NormalDist().inv_cdf(level) * SPREAD * table[FORECAST].abs()
        table[name] = values.mask((values < 0) & (table[FORECAST] >= 0), 0)
    return table.astype({SITE: TEXT, QUALITY: TEXT})


def _shape(forecasts: pd.DataFrame, levels: Mapping[str, float]) -> pd.Series:
    """By time, how many times their level the sites that draw power are forecast to draw."""
    own = forecasts[SITE].map(levels).astype(float)
    sums = pd.DataFrame({FORECAST: forecasts[FORECAST], "level": own})[own > 0].groupby(forecasts["time"]).sum()
    return (sums[FORECAST] / sums["level"]).clip(1 / 3, 3)


def stand_in_sums(table: pd.DataFrame, index: Index) -> Sums:
    """Their part of an issue's totals. It is as unsure as a forecast can be."""
    wide = table.pivot(index=SITE, columns="time", values=FORECAST)
    ticks, forecast = clock.ticks(pd.DatetimeIndex(wide.columns)), wide.to_numpy()
    totals, unsure = [index.totals_of(site) for site in wide.index], np.ones(forecast.shape)
    keys, issued = np.array([ticks, 0 * ticks]), np.full(len(ticks), clock.BEGINNING)
    return Sums.of_columns(keys, issued, totals, forecast, np.nan * forecast, unsure, np.array(False))
