"""Which rows a run fits on, chooses on and is tested on."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.layout import instants, within
from weakl.errors import InputError
from weakl.job.schema import Job

PERIODS = ("train", "validation", "test")


@dataclass(frozen=True)
class PeriodRows:
    """Masks over a table's rows. The search fits on `train`; the model that is stored, on `refitted`."""

    train: np.ndarray
    validation: np.ndarray
    test: np.ndarray
    refitted: np.ndarray

    @property
    def counts(self) -> dict[str, int]:
        return {name: int(getattr(self, name).sum()) for name in PERIODS}


def period_spans(job: Job, zone: object) -> dict[str, tuple[int, int]]:
    """Each period as [start, end), in ticks."""
    spans = {}
    for name in PERIODS:
        start, end = clock.ticks(instants(getattr(job.periods, name), zone)).tolist()
        spans[name] = (start, end)
    return spans


def split_periods(
    job: Job,
    times: pd.DatetimeIndex,
    complete: np.ndarray,
    known_until: Callable[[pd.DatetimeIndex], np.ndarray] | None = None,
) -> PeriodRows:
    """The `complete` rows of each period, less the excluded ones.

    `known_until` gives the latest tick that is known when each time is forecast. With it, a period keeps only the
    rows that are known at the first forecast of the next.
    """
    usable = complete.copy()
    for span in job.periods.exclude:
        usable &= ~within(times, span)
    ticks = clock.ticks(times)
    rows = {
        name: usable & (ticks >= start) & (ticks < end) for name, (start, end) in period_spans(job, times.tz).items()
    }
    refuse_empty_periods({name: int(mask.sum()) for name, mask in rows.items()}, job, times)

    def known_for(period: str, earlier: np.ndarray) -> np.ndarray:
        known = earlier & (ticks <= known_until(times[rows[period]]).min()) if known_until else earlier
        if not known.any():
            raise InputError(f"periods: no row of the period before `{period}` is known in time for it. Lengthen it.")
        return known

    return PeriodRows(
        train=known_for("validation", rows["train"]),
        validation=known_for("test", rows["validation"]),
        test=rows["test"],
        refitted=known_for("test", rows["train"] | rows["validation"]),
    )


def refuse_empty_periods(counts: Mapping[str, int], job: Job, times: pd.DatetimeIndex) -> None:
    for name, count in counts.items():
        if not count:
            start, end = getattr(job.periods, name)
            raise InputError(
                f"periods.{name}: no complete row lies from {start} to {end}; the data runs from {times.min()} to "
                f"{times.max()}. Move the period, or look for missing values with `weakl check`."
                + (" If screening has set real readings aside, list them under screening.trust." * bool(job.screening))
            )


def refuse_zeros_under_mape(job: Job, actual: np.ndarray, times: pd.DatetimeIndex, what: str) -> None:
    """`actual` is (…, rows)."""
    zeros = np.atleast_2d(actual == 0).any(axis=0)
    if job.search.metric == "mape" and zeros.any():
        raise InputError(
            f"search.metric: MAPE is undefined where {what} is zero, as on {times[zeros.argmax()]} "
            f'({zeros.sum():,} validation rows). Use "mae", or exclude those rows.'
        )


def describe_rows(notes: list[str], times: pd.DatetimeIndex, period_rows: Mapping[str, int]) -> dict[str, Any]:
    """What every summary says under `data`."""
    extent = {"rows": len(times), "first": str(times[0]), "last": str(times[-1])}
    return {"notes": notes, **extent, "period_rows": dict(period_rows)}
