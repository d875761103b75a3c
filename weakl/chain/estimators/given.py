"""Check what an estimator is given: its rows and targets, and the arguments that say what its columns mean."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from weakl.data.frames import as_frame, in_order_of, is_frame
from weakl.data.layout import Layout, Span
from weakl.data.plain import plain
from weakl.errors import InputError, listing, warn
from weakl.limits import MOST_SLOTS


def kept(values: Any) -> Any:
    """An argument that can be read more than once."""
    if isinstance(values, Mapping) and any(isinstance(value, Iterator) for value in values.values()):
        return {key: kept(value) for key, value in values.items()}
    return tuple(values) if isinstance(values, Iterator) else values


def given_rows(data: object) -> pd.DataFrame:
    """A table as a frame. The columns of a matrix of numbers are named x0, x1, …, as in scikit-learn."""
    if not is_frame(data) and (isinstance(data, list) or hasattr(data, "__array__")):
        try:
            matrix = np.asarray(data)
            numbers = matrix.astype(float) if matrix.dtype.kind in "biufO" else None
        except (TypeError, ValueError):
            numbers = None
        if numbers is not None and numbers.ndim == 2:
            return pd.DataFrame(numbers, columns=[f"x{number}" for number in range(numbers.shape[1])])
    return as_frame(data)


def with_targets(data: object, y: Any, targets: Sequence[str]) -> pd.DataFrame:
    """The rows, with `y` in the columns `targets`. Where both have labels, those pair them."""
    frame = given_rows(data)
    if y is None:
        return frame
    if isinstance(data, pd.DataFrame) and isinstance(y, pd.Series | pd.DataFrame) and len(y):
        y = _paired(frame.index, y)
    if is_frame(y):
        y = as_frame(y)
        if len(targets) > 1 and not set(targets) <= set(y.columns):
            raise InputError(f"`y` has the columns {listing(y.columns)}. Name them as the outputs: {listing(targets)}.")
        y = y[list(targets)] if len(targets) > 1 else y
    values = np.asarray(y)
    columns = values[:, None] if values.ndim == 1 else values
    if columns.shape != (len(frame), len(targets)):
        each = "row" if len(targets) == 1 else f"row and each of the {len(targets)} outputs"
        raise InputError(f"`y` has the shape {values.shape}. Give one value per {each}: {len(frame):,}.")
    return frame.assign(**dict(zip(targets, columns.T, strict=True)))


def refuse_shared_columns(roles: Mapping[str, Any]) -> None:
    """Each argument names one column, a list of them or none, and no column serves two."""
    served: dict[str, str] = {}
    for role, names in roles.items():
        for name in names if isinstance(names, list | tuple) else [] if names is None else [names]:
            if not isinstance(name, str):
                raise InputError(f"`{role}` must name columns by text, not {name!r}.")
            if served.setdefault(name, role) != role:
                raise InputError(f"`{served[name]}` and `{role}` both name the column `{name}`. Change one.")


def checked_split(split_by: Any) -> str | tuple[str, ...]:
    names = plain(split_by)
    if isinstance(names, str):
        return names
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise InputError(f'`split_by` must be "time_of_day", a column, a list of those, or "none", not {split_by!r}.')
    return tuple(names)


def checked_periods(exclude: Any) -> tuple[Span, ...]:
    periods = plain(exclude)
    if not isinstance(periods, list) or not all(isinstance(span, list) and len(span) == 2 for span in periods):
        raise InputError('`exclude` must list periods, such as [("2020-03-17", "2020-05-11")].')
    for start, end in periods:
        try:
            is_period = pd.Timestamp(str(start)) < pd.Timestamp(str(end))
        except (ValueError, TypeError):
            is_period = False
        if not is_period:
            raise InputError(f"`exclude`: {start} to {end} is no period. Give two dates, with the end later.")
    return tuple((str(start), str(end)) for start, end in periods)


def check_slot_count(frame: pd.DataFrame, layout: Layout) -> None:
    """Before the rows are split, which for a column of measurements would take long."""
    if len(frame) <= MOST_SLOTS:
        return
    keys = frame[[name for name in layout.site_columns if name in frame]].reset_index(drop=True)
    if layout.by_time_of_day:
        wall = layout.times(frame).tz_localize(None)
        keys[len(keys.columns)] = (wall - wall.normalize()).floor("s")
    count = len(keys.drop_duplicates()) if len(keys.columns) else 1
    if count > MOST_SLOTS:
        raise InputError(f"`split_by` makes {count:,} slots, and the limit is {MOST_SLOTS:,}. Check its columns.")


def _paired(labels: pd.Index, y: pd.Series | pd.DataFrame) -> Any:
    numbering = pd.RangeIndex(len(labels))
    was_renumbered = len(y) == len(labels) and (labels.equals(numbering) or y.index.equals(numbering))
    if was_renumbered and not (labels.isin(y.index).all() and y.index.isin(labels).all()):
        warn("`y` has other labels than the rows, so it is paired by position. Give `y.to_numpy()` to mean that.")
        return y
    return in_order_of(labels, y, "y")
