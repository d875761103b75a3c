"""The past rows that a model keeps: merging new ones in, and storing them as arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.columns import is_text, label, to_columns
from weakl.data.text import TEXT
from weakl.data.vintages import AVAILABLE
from weakl.errors import InputError


def plain(frame: pd.DataFrame, time: str, names: Sequence[str]) -> pd.DataFrame:
    """The time, and those of the named columns that the frame has, as floats or text."""
    columns = to_columns(frame, [name for name in names if name in frame and name != time])
    return pd.DataFrame({time: frame[time].array, **{name: _series(values) for name, values in columns.items()}})


def like(old: pd.DataFrame, new: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    """New rows on the clock and in the types of the old ones. `keys` start with the time, and must not repeat."""
    time = keys[0]
    zone = old[time].dt.tz
    if (zone is None) != (new[time].dt.tz is None):
        have = "have no time zone, but the model's have one" if zone else "have a time zone, but the model's have none"
        raise InputError(f"the new times {have}. Write them as in the data that the model was fitted on.")
    new = new.assign(**{time: new[time].dt.tz_convert(zone)}) if zone else new
    new = new.assign(**{name: _typed_like(old[name], new[name]) for name in new if name != time})
    if new.duplicated(list(keys)).any():
        raise InputError(
            f"{new[time][new.duplicated(list(keys))].iloc[0]} appears twice. Keep one row per time and site."
        )
    return new


def merged(old: pd.DataFrame, new: pd.DataFrame, keys: Sequence[str]) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """All rows in time order, and where those of `old` and of `new` went. `keys` start with the time.

    A new value replaces an old one; an empty cell does not.
    """
    time = keys[0]
    new = like(old, new, keys)
    both = pd.concat([old, new], ignore_index=True)
    if both[time].is_monotonic_increasing and both[time].is_unique:  # As on most mornings.
        return both[list(old.columns)], np.arange(len(old)), np.arange(len(old), len(both))
    groups = both.groupby(list(keys), sort=True, dropna=False)
    rows = groups.ngroup().to_numpy()
    return groups.last().copy().reset_index()[list(old.columns)], rows[: len(old)], rows[len(old) :]


def store_frame(frame: pd.DataFrame, time: str, prefix: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    names = [name for name in frame if name != time]
    times = pd.DatetimeIndex(frame[time])
    arrays = {f"{prefix}.{number}": values for number, values in enumerate(to_columns(frame, names).values())}
    described = {"time": time, "zone": None if times.tz is None else str(times.tz), "columns": names}
    return described, {f"{prefix}.time": clock.ticks(times), **arrays}


def load_frame(described: Mapping[str, Any], arrays: Mapping[str, np.ndarray], prefix: str) -> pd.DataFrame:
    columns = {name: _series(arrays[f"{prefix}.{number}"]) for number, name in enumerate(described["columns"])}
    return pd.DataFrame({described["time"]: clock.from_ticks(arrays[f"{prefix}.time"], described["zone"]), **columns})


def store_vintages(issued: pd.DataFrame, prefix: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    described, arrays = store_frame(issued.drop(columns=AVAILABLE), issued.columns[0], prefix)
    return described, arrays | {f"{prefix}.available": clock.ticks(pd.DatetimeIndex(issued[AVAILABLE]))}


def load_vintages(
    described: Mapping[str, Any] | None, arrays: Mapping[str, np.ndarray], prefix: str
) -> pd.DataFrame | None:
    if described is None:
        return None
    issued = load_frame(described, arrays, prefix)
    issued.insert(1, AVAILABLE, clock.from_ticks(arrays[f"{prefix}.available"], described["zone"]))
    return issued


def _series(values: np.ndarray) -> pd.Series:
    return pd.Series(values, dtype=TEXT).replace("", None) if is_text(values) else pd.Series(values)


def _typed_like(old: pd.Series, new: pd.Series) -> pd.Series:
    if old.dtype != float:
        return new.map(label, na_action="ignore").astype(TEXT)
    if new.dtype != float and new.dropna().str.isdigit().all():  # Numbers padded with zeros.
        return new.astype(float)
    if new.dtype != float:
        raise InputError(
            f'column `{new.name}` holds text such as "{new.dropna().max()}", but held numbers. Correct it.'
        )
    return new
