"""The series of a hierarchy on one regular clock, and each node's columns."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.columns import Columns, is_missing, is_text, label, require_columns, to_columns
from weakl.errors import InputError, listing
from weakl.numerics.models.hierarchy.structure import Hierarchy

MOST_EMPTY_CELLS = 5_000_000


def lag_names(lags: int) -> list[str]:
    return [f"lag_{lag}" for lag in range(1, lags + 1)]


def lag_of(name: str) -> int | None:
    return int(name[4:]) if name.startswith("lag_") and name[4:].isdigit() and int(name[4:]) else None


@dataclass(frozen=True)
class Panel:
    """`values` is (nodes, rows). An input is (rows,) if all nodes share it, and otherwise (nodes, rows)."""

    ticks: np.ndarray
    values: np.ndarray
    inputs: Columns

    def columns(self, node: int, names: Iterable[str], rows: np.ndarray) -> Columns:
        """`lag_k` is the node's own value k steps earlier."""
        return {
            name: values[rows] if (values := self._input(name, node)).ndim == 1 else values[node, rows]
            for name in names
        }

    def has_inputs(self, names: Iterable[str]) -> np.ndarray:
        complete = np.ones(len(self.ticks), bool)
        gaps = np.isnan(self.values).any(axis=0)
        for name in names:
            lag = lag_of(name)
            missing = _shifted(gaps, lag, True) if lag else is_missing(self.inputs[name])
            complete &= ~np.atleast_2d(missing).any(axis=0)
        return complete

    def is_complete(self, names: Iterable[str]) -> np.ndarray:
        return self.has_inputs(names) & ~np.isnan(self.values).any(axis=0)

    def _input(self, name: str, node: int) -> np.ndarray:
        lag = lag_of(name)
        return _shifted(self.values[node], lag, np.nan) if lag else self.inputs[name]


def _shifted(values: np.ndarray, lag: int, fill: float) -> np.ndarray:
    return np.concatenate([np.full(min(lag, len(values)), fill, values.dtype), values])[: len(values)]


def regular_times(times: pd.DatetimeIndex, nodes: int) -> pd.DatetimeIndex:
    """Every step from the first time to the last, so that a lag is never taken across a gap."""
    times = times.unique().sort_values()
    step = clock.usual_step(times)
    wall = clock.wall_clock(times)
    _refuse_vast_gaps(times, step, nodes)
    if step >= 28 * clock.DAY:
        months = round(step / clock.DAY / 30.44)
        every = pd.offsets.MonthEnd(months) if wall.is_month_end.all() else pd.DateOffset(months=months)
        regular = clock.from_wall_clock(pd.date_range(wall[0], wall[-1], freq=every, unit="us"), times.tz)
    else:
        regular = times[:1].append(clock.steps_after(times[0], clock.duration_text(step), times[-1]))
    if not times.isin(regular).all():
        raise InputError(
            f"{times[~times.isin(regular)][0]} lies between the steps of the data. Correct or drop that row."
        )
    return regular


def _refuse_vast_gaps(times: pd.DatetimeIndex, step: pd.Timedelta, nodes: int) -> None:
    gaps = np.diff(clock.ticks(times)) / (step / pd.Timedelta(1, "us"))
    if gaps.sum() > 10 * len(times) and gaps.sum() * nodes > MOST_EMPTY_CELLS:
        widest = gaps.argmax()
        raise InputError(
            f"the data jumps from {times[widest]} to {times[widest + 1]}, which is {gaps[widest]:,.0f} steps of "
            f"{clock.duration_text(step)}. Correct or drop the rows on the wrong side of the gap."
        )


def build_panel(
    frame: pd.DataFrame, hierarchy: Hierarchy, time: str, series: str | None, target: str | None, inputs: Iterable[str]
) -> Panel:
    """From wide data, one column per bottom series, or from long data, whose `series` column names them."""
    inputs = [name for name in inputs if not lag_of(name)]
    times = regular_times(pd.DatetimeIndex(frame[time]), len(hierarchy.nodes))
    rows = times.get_indexer(frame[time])
    if series is None:
        require_columns(frame, hierarchy.bottom, "hierarchy")
        bottom = np.full((len(hierarchy.bottom), len(times)), np.nan)
        bottom[:, rows] = [_numbers(values, name) for name, values in to_columns(frame, hierarchy.bottom).items()]
        spread = {name: _on_rows(values, (len(times),), (rows,)) for name, values in to_columns(frame, inputs).items()}
        return Panel(clock.ticks(times), hierarchy.summation @ bottom, spread)
    names = frame[series].map(label)
    nodes = pd.Index(hierarchy.bottom).get_indexer(names)
    if (nodes < 0).any():
        raise InputError(f"the series {listing(names[nodes < 0].unique())} are not in the hierarchy. Add or drop them.")
    shape = (len(hierarchy.bottom), len(times))
    cells = (nodes, rows)
    bottom = _on_rows(_numbers(to_columns(frame, [str(target)])[str(target)], str(target)), shape, cells)
    spread = {}
    for name, values in to_columns(frame, inputs).items():
        shared = _on_rows(values, shape[1:], (rows,))
        if ((shared[rows] == values) | (is_missing(shared[rows]) & is_missing(values))).all():
            spread[name] = shared
        else:  # An upper node takes the mean of its series' inputs.
            shares = abs(hierarchy.summation)
            spread[name] = shares @ _on_rows(_numbers(values, name), shape, cells) / shares.sum(axis=1)[:, None]
    return Panel(clock.ticks(times), hierarchy.summation @ bottom, spread)


def _numbers(values: np.ndarray, name: str) -> np.ndarray:
    if is_text(values):
        raise InputError(
            f'`{name}` holds text such as "{max(values)}". A series, or an input by series, must be numbers.'
        )
    return values


def _on_rows(values: np.ndarray, shape: tuple[int, ...], cells: tuple[np.ndarray, ...]) -> np.ndarray:
    spread = np.full(shape, "" if is_text(values) else np.nan, values.dtype)
    spread[cells] = values
    return spread
