"""A table split into its slots, as arrays."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.columns import Columns, at, complete_rows, is_text, of_site, take, to_columns
from weakl.data.layout import Layout
from weakl.errors import InputError


@dataclass(frozen=True)
class Issues:
    """The first tick that each of a slot's forecasts covers, and what it knows. No gap in the data changes them."""

    opens: np.ndarray
    known_until: np.ndarray

    def known_at(self, start: int) -> int:
        """The latest stamp that all forecasts from `start` on know."""
        return int(self.known_until[self.opens >= start].min(initial=start - 1))


@dataclass(frozen=True)
class SlotRows:
    """The rows of one slot that have all their inputs, in time order. The target may still be missing.

    For a cohort, the target and the columns that follow from it are (sites, rows), and may have gaps.
    """

    label: str
    positions: np.ndarray
    columns: Columns
    target: np.ndarray
    weights: np.ndarray
    included: np.ndarray
    ticks: np.ndarray
    known_until: np.ndarray
    issues: Issues

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, rows: np.ndarray | slice) -> SlotRows:
        names = ("positions", "target", "weights", "included", "ticks", "known_until")
        vectors = {name: at(getattr(self, name), rows) for name in names}
        return SlotRows(self.label, columns=take(self.columns, rows), issues=self.issues, **vectors)

    def of_site(self, site: int) -> SlotRows:
        """The rows that one site of a cohort has complete, without a site axis."""
        rows = dataclasses.replace(self, columns=of_site(self.columns, site), target=self.target[site])
        complete = complete_rows(rows.columns, len(rows))
        return rows if complete.all() else rows[complete]

    @property
    def fittable(self) -> np.ndarray:
        return (self.weights > 0) & ~np.isnan(self.target)

    @property
    def scorable(self) -> np.ndarray:
        return self.included & ~np.isnan(self.target)

    def days_spanned(self, chosen: np.ndarray) -> float:
        """From the day of the first of some rows to that of the last."""
        ticks = self.ticks[chosen]
        return float(np.ptp(ticks) / clock.TICKS_PER_DAY + 1) if len(ticks) else 0.0

    def between(self, start: int, end: int) -> np.ndarray:
        return (self.ticks >= start) & (self.ticks < end)

    def known_before(self, start: int) -> np.ndarray:
        """The rows whose target is known when this slot's first forecast from `start` on is issued."""
        return self.ticks <= self.issues.known_at(start)


def split_rows(frame: pd.DataFrame, layout: Layout, inputs: Iterable[str]) -> list[SlotRows]:
    frame = layout.with_time_column(frame)
    columns = to_columns(frame, inputs)
    target = (
        to_columns(frame, [layout.target])[layout.target] if layout.target in frame else np.full(len(frame), np.nan)
    )
    if is_text(target):
        raise InputError(f'the target `{layout.target}` holds text such as "{max(target)}". It must hold numbers.')
    if layout.time is None:
        ticks, known_until = np.arange(len(frame)), np.arange(len(frame)) - 1
    else:
        ticks, known_until = clock.ticks(layout.times(frame)), layout.known_until(layout.times(frame))
    weights = layout.weights(frame) if layout.target in frame else np.zeros(len(frame))
    every = SlotRows(
        label="",
        positions=np.arange(len(frame)),
        columns=columns,
        target=target,
        weights=weights,
        included=layout.included(frame),
        ticks=ticks,
        known_until=known_until,
        issues=Issues(ticks, known_until),
    )
    complete = complete_rows(columns, len(frame))
    slots = []
    for label, rows in layout.slots(frame).items():
        issues = Issues(ticks[rows], known_until[rows])
        rows = rows[complete[rows]]
        slots.append(
            dataclasses.replace(every[rows[np.argsort(ticks[rows], kind="stable")]], label=label, issues=issues)
        )
    return slots
