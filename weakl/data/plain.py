"""A setting as a job file would hold it, whatever type Python gave it."""

import datetime
import decimal
from collections.abc import Collection, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from weakl.data.clock import duration_text
from weakl.data.frames import zone_name


def plain(value: Any) -> Any:
    """Python's own numbers, text, lists and dicts. Dates, durations and zones become text; other objects stay."""
    if value is None or type(value) in (str, float, int, bool):
        return value
    if isinstance(value, str):
        return str(value)
    if isinstance(value, datetime.tzinfo):
        return zone_name(value)
    if isinstance(value, datetime.timedelta | np.timedelta64):
        span = pd.Timedelta(value)
        return duration_text(span) if span >= pd.Timedelta(seconds=1) else str(span)
    if isinstance(value, datetime.date | np.datetime64):
        return str(pd.Timestamp(value))
    if isinstance(value, datetime.time):
        return value.isoformat("seconds" if value.second else "minutes")
    if isinstance(value, np.bool_):
        return bool(value)
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real | decimal.Decimal):
        return float(value)
    return _plain_collection(value)


def _plain_collection(values: Any) -> Any:
    if isinstance(values, np.ndarray) and not values.ndim:
        return plain(values[()])
    is_labelled = isinstance(values, pd.Series) and pd.api.types.is_string_dtype(values.index)
    if isinstance(values, Mapping) or is_labelled:
        return {plain(key): plain(value) for key, value in values.items()}
    if isinstance(values, Collection) and not isinstance(values, pd.DataFrame | bytes):
        return [plain(value) for value in values]
    return values
