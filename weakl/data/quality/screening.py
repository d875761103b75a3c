"""Find the readings that a faulty meter or feed has sent, each from what came before it."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field

from weakl.data import clock
from weakl.data.layout import Period
from weakl.errors import listing
from weakl.settings import Section

REASONS = ("", "spike", "counter reset", "stuck", "zeros", "unit slip", "stray stamp", "distrusted", "not positive")
SPIKE, ZEROS, STRAY, DISTRUSTED, NOT_POSITIVE = 1, 4, 6, 7, 8
WARM_UP_DAYS, WARM_UP_ROWS = 7, 14
STRAY_GAP_DAYS, STRAY_SHARE, MOST_STRAY_ROWS = 180, 0.01, 24


class Screening(Section):
    """`threshold` counts 90th percentiles of recent deviations. `trust` and `distrust` overrule it for the target."""

    threshold: float = Field(5.0, ge=1)
    columns: tuple[str, ...] | None = None
    trust: tuple[Period, ...] = ()
    distrust: tuple[Period, ...] = ()


@dataclass(frozen=True)
class Readings:
    """One column of one site, in time order. `phases` gives each row's time of day."""

    values: np.ndarray
    ticks: np.ndarray
    phases: np.ndarray
    trusted: np.ndarray


def verdicts(readings: Readings, threshold: float, is_load: bool) -> np.ndarray:
    """Each reading's number in `REASONS`: 0 if it is sound or missing."""
    from weakl import compiled

    found = np.zeros(len(readings.values), np.int64)
    present = np.flatnonzero(~np.isnan(readings.values))
    if not len(present):
        return found
    distinct, phases = np.unique(readings.phases, return_inverse=True)
    first = present[: max(WARM_UP_ROWS, WARM_UP_DAYS * len(distinct))]
    found[first] = _first_verdicts(readings.values[first], is_load) * ~readings.trusted[first]
    trusted = readings.trusted.copy()
    trusted[first] = True
    rows = present[found[present] == 0]
    judged = np.zeros(len(rows), np.int64)
    compiled.load("data.quality.screening_kernel").judge(
        readings.values[rows],
        readings.ticks[rows] / clock.TICKS_PER_DAY,
        phases[rows],
        trusted[rows],
        len(distinct),
        threshold,
        is_load,
        judged,
    )
    found[rows] = judged
    return found


def _first_verdicts(values: np.ndarray, is_load: bool) -> np.ndarray:
    """The first week has no past, so it is judged by itself. No forecast is issued before it has ended."""
    low, middle, high = np.quantile(values, [0.15, 0.5, 0.85])
    reach = max(4 * (high - low), abs(middle) / 2 if is_load else 2 * (high - low))
    wild = (np.abs(values - middle) > reach) & (high > low) & ((values == 0).mean() < 0.2)
    dead = (values == 0) & (low > 0.3 * high > 0) & is_load
    return np.where(dead, ZEROS, SPIKE * wild)


def stray_stamps(ticks: np.ndarray) -> np.ndarray:
    """Which stamps lie in a handful at either end, half a year or more from the rest."""
    distinct = np.unique(ticks)
    gaps = np.diff(distinct)
    far = max(STRAY_GAP_DAYS * clock.TICKS_PER_DAY, 10 * np.median(gaps)) if len(gaps) else 0
    edges = np.flatnonzero(gaps > far) + 1
    few = min(MOST_STRAY_ROWS, max(1, STRAY_SHARE * len(distinct)))
    first = max(edges[edges <= few], default=0)
    end = min(edges[(len(distinct) - edges <= few) & (edges > first)], default=len(distinct))
    return (ticks < distinct[first]) | (ticks > distinct[end - 1])


def stray_readings(rows: pd.DataFrame, time: str, sites: Collection[str], target: str) -> pd.DataFrame:
    """Rows that are left out for their stamps, in the form of the other suspects."""
    values = rows.get(target, np.nan)
    found = (
        rows[[time, *sites]].rename(columns={time: "time"}).assign(column=target, value=values, reason=REASONS[STRAY])
    )
    return found.astype({"column": "str", "reason": "str"})


def grouped_suspects(suspects: pd.DataFrame) -> list[dict[str, Any]]:
    """For each column and reason: how many, the first and the last."""
    return [
        {
            "column": column,
            "reason": reason,
            "readings": len(times),
            "first": str(times.min()),
            "last": str(times.max()),
        }
        for (column, reason), times in suspects.groupby(["column", "reason"], sort=False)["time"]
    ]


def describe_suspects(suspects: pd.DataFrame) -> list[str]:
    """A short sentence for each column, with the days that had the most."""
    sentences: list[str] = []
    if suspects.empty:
        return sentences
    for column, rows in suspects.groupby("column", sort=False):
        days = rows["reason"].groupby(rows["time"].dt.strftime("%Y-%m-%d")).agg(["size", "first"])
        worst = days.sort_values("size", ascending=False, kind="stable")
        named = [f"{day} ({reason})" for day, reason in worst["first"][:5].sort_index().items()]
        more = f" and {len(worst) - 5:,} more days" if len(worst) > 5 else ""
        sentences.append(f"{len(rows):,} suspect reading(s) of `{column}` are set aside, on {listing(named)}{more}.")
    return sentences
