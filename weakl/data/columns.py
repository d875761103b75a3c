"""A frame's columns as plain arrays: the form in which rows reach terms and workers."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from weakl.data.clock import TICKS_PER_DAY, ticks
from weakl.errors import InputError, suggest

Columns = Mapping[str, np.ndarray]


def as_names(names: str | Iterable[str] | None) -> tuple[str, ...]:
    return () if names is None else (names,) if isinstance(names, str) else tuple(names)


def require_frame(frame: object) -> None:
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"the data is a {type(frame).__name__}. Give a pandas DataFrame with named columns.")


def require_columns(frame: pd.DataFrame, names: Iterable[str], where: str = "") -> None:
    require_frame(frame)
    for name in names:
        if name not in frame.columns:
            place = f"{where}: " if where else ""
            raise InputError(f"{place}the data has no column `{name}`. {suggest(name, frame.columns)}")


def to_columns(frame: pd.DataFrame, names: Iterable[str]) -> dict[str, np.ndarray]:
    """Numbers become floats, times become days since 1970, and the rest text. Missing is NaN or empty text."""
    names = list(dict.fromkeys(names))
    require_columns(frame, names)
    return {name: _to_array(frame[name]) for name in names}


def is_text(values: np.ndarray) -> bool:
    return values.dtype.kind == "U"


def is_missing(values: np.ndarray) -> np.ndarray:
    return values == "" if is_text(values) else np.isnan(values)


def complete_rows(columns: Columns, count: int) -> np.ndarray:
    """Which rows have every column. The result has a site axis if any column has."""
    complete = np.ones(count, bool)
    for values in columns.values():
        complete = complete & ~is_missing(values)
    return complete


def at(values: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
    """Some rows of a column, which is (rows,) if all sites share it and otherwise (sites, rows)."""
    if isinstance(rows, slice):
        return values[..., rows]
    return values.compress(rows, axis=-1) if rows.dtype == bool else values.take(rows, axis=-1)


def pick(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The values at some positions, and NaN at -1."""
    if not values.shape[-1]:
        return np.full((*values.shape[:-1], *rows.shape), np.nan)
    picked = values.take(rows, axis=-1).astype(float, copy=False)
    picked[..., rows < 0] = np.nan
    return picked


def first_of(preferred: np.ndarray, otherwise: np.ndarray | float) -> np.ndarray:
    """The preferred values, and the others where those are missing."""
    return np.where(np.isnan(preferred), otherwise, preferred)


def as_slice(rows: np.ndarray) -> np.ndarray | slice:
    """Rising positions as a slice, if they have no gap: that spares copies."""
    return slice(rows[0], rows[-1] + 1) if len(rows) and rows[-1] - rows[0] + 1 == len(rows) else rows


def take(columns: Columns, rows: np.ndarray | slice) -> dict[str, np.ndarray]:
    return {name: at(values, rows) for name, values in columns.items()}


def of_site(columns: Columns, site: int) -> dict[str, np.ndarray]:
    """One site's columns, without a site axis."""
    return {name: values[site] if values.ndim == 2 else values for name, values in columns.items()}


def label(value: object) -> str:
    """A category's value as users wrote it: 3, not 3.0."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def _to_array(series: pd.Series) -> np.ndarray:
    if isinstance(series.dtype, pd.CategoricalDtype) or series.dtype == object:
        series = series.astype(object).convert_dtypes()
    if pd.api.types.is_datetime64_any_dtype(series):
        return np.where(series.isna(), np.nan, ticks(pd.DatetimeIndex(series)) / TICKS_PER_DAY)
    if series.isna().all():
        return np.full(len(series), np.nan)
    if not pd.api.types.is_numeric_dtype(series):
        return np.array(series.astype("string").fillna("").to_list(), dtype=str)
    values = series.to_numpy(dtype=float, na_value=np.nan)
    if np.isinf(values).any():
        row = series.index[np.isinf(values).argmax()]
        raise InputError(f"column `{series.name}` is infinite in row {row}. Correct the value or leave it empty.")
    return values


def any_site(mask: np.ndarray) -> np.ndarray:
    """The rows that any site marks, of (sites, rows)."""
    return np.asarray(mask.any(axis=0))
