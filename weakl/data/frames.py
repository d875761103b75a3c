"""What Python users bring, as what the rest of the code expects: pandas frames, NumPy dtypes and named zones."""

import datetime
import functools
import os
import zoneinfo
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd

from weakl.errors import InputError, listing, warn


class ArrowTable(Protocol):
    """A table of another library, such as polars or pyarrow."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


Frame: TypeAlias = pd.DataFrame | ArrowTable
Zone: TypeAlias = str | datetime.tzinfo


def is_frame(data: object) -> bool:
    """Whether it is a table of any library, and not, say, a path."""
    return isinstance(data, pd.DataFrame) or _other_table(data) is not None


def as_sources(given: Any) -> list[Any]:
    """One path or table, or several, as a list."""
    is_one = isinstance(given, str | os.PathLike) or is_frame(given)
    return [] if given is None else [given] if is_one else list(given)


def as_frame(data: object) -> pd.DataFrame:
    """The table as a pandas frame with no Arrow dtype, whose times have a zone that can be stored by name.

    The table itself is never changed, and a frame that needs nothing is returned as it is.
    """
    frame = data if isinstance(data, pd.DataFrame) else _to_pandas(data)
    if not frame.columns.is_unique:
        repeated = listing(f"`{name}`" for name in frame.columns[frame.columns.duplicated()].unique())
        raise InputError(f"the data has several columns named {repeated}. Rename or drop all but one.")
    unusual = [name for name, dtype in frame.dtypes.items() if _is_unusual(dtype)]
    if not unusual and not _is_unusual(frame.index.dtype):
        return frame
    frame = frame.copy(deep=False)
    for name in unusual:
        frame[name] = _usual(frame[name]).array
    if _is_unusual(frame.index.dtype):
        frame.index = pd.Index(_usual(frame.index.to_series()), name=frame.index.name)
    return frame


def zone_name(zone: Zone | None) -> str | None:
    """The name of a zone from zoneinfo, dateutil, pytz or datetime. A name is returned as it is."""
    if zone is None or isinstance(zone, str):
        return zone
    if not isinstance(zone, datetime.tzinfo):
        raise InputError(f'{zone!r} is not a time zone. Give a name such as "Europe/Paris".')
    file = str(getattr(zone, "_filename", "")).rpartition("zoneinfo/")[2]
    for name in (getattr(zone, "key", None), getattr(zone, "zone", None), file):
        if name and name != "localtime" and _is_known(name):
            return name
    offset = zone.utcoffset(None)
    if offset is not None:
        hours, rest = divmod(offset, datetime.timedelta(hours=1))
        if not rest and -12 <= hours <= 14:
            return f"Etc/GMT{-hours:+}" if hours else "UTC"  # These names count hours west of Greenwich.
        return _name_of_offset(offset)
    if name := _name_by_offsets(zone):
        return name
    raise InputError(
        f"the time zone {zone!r} has no name, and no named zone keeps its clock. "
        'Convert the times with `tz_convert`, for example to "Europe/Paris".'
    )


def in_order_of(labels: pd.Index, values: Any, name: str) -> Any:
    """A pandas Series or frame in the order of `labels`. Anything else has no labels, and is returned as it is."""
    if not isinstance(values, pd.Series | pd.DataFrame) or values.index.equals(labels):
        return values
    found = labels.isin(values.index)
    if found.all() and values.index.is_unique:
        return values.reindex(labels)
    if not found.any() and len(values) == len(labels):
        warn(f"`{name}` shares no label with the rows, so it is paired by position. Give `.to_numpy()` to mean that.")
        return values
    problem = "repeats some labels" if found.all() else f"lacks the labels {listing(labels[~found], 3)}"
    raise InputError(
        f"`{name}` cannot be paired with the rows by label: it {problem}. "
        "Give both the same index, or give `.to_numpy()` to pair them by position."
    )


def _other_table(data: object) -> Any:
    library = type(data).__module__.partition(".")[0]
    if library in ("builtins", "pathlib", "numpy", "pandas", "weakl"):  # Spares the commands an import.
        return None
    import narwhals

    table = narwhals.from_native(data, pass_through=True)
    if isinstance(table, narwhals.DataFrame | narwhals.LazyFrame):
        return table
    if hasattr(data, "__arrow_c_stream__") and hasattr(data, "schema"):  # Such as a record batch.
        return narwhals.from_arrow(data, backend="pyarrow")
    return None


def _to_pandas(data: object) -> pd.DataFrame:
    table = _other_table(data)
    if table is None:
        raise InputError(
            f"the data is a {type(data).__name__}. Give a pandas DataFrame, or a polars or pyarrow table, "
            "with named columns."
        )
    import narwhals

    if isinstance(table, narwhals.LazyFrame):
        table = table.collect()
    return with_long_numbers_whole(table.to_arrow()).to_pandas(types_mapper=_kept_as_arrow)


def with_long_numbers_whole(table: Any) -> Any:
    """An Arrow table or batch, with text for the whole numbers that one empty cell would turn into rounded floats."""
    import pyarrow as pa
    import pyarrow.compute as pc

    restored = {
        column["field_name"]: column["numpy_type"] for column in (table.schema.pandas_metadata or {}).get("columns", ())
    }
    for place, (field, column) in enumerate(zip(table.schema, table.columns, strict=True)):
        becomes_float = (
            pa.types.is_integer(field.type) and column.null_count and "Int" not in restored.get(field.name, "")
        )
        if becomes_float and (pc.max(column).as_py() or 0) > 2**53:
            table = table.set_column(place, field.name, column.cast(pa.string()))
    return table


def _kept_as_arrow(kind: Any) -> pd.ArrowDtype | None:
    """pyarrow would turn these into Python objects."""
    import pyarrow as pa

    return pd.ArrowDtype(kind) if pa.types.is_date(kind) or pa.types.is_decimal(kind) else None


def _is_unusual(dtype: object) -> bool:
    if isinstance(dtype, pd.DatetimeTZDtype):
        zone = dtype.tz
        if isinstance(zone, datetime.timezone):
            return str(zone) != str(datetime.timezone(zone.utcoffset(None)))
        return not (isinstance(zone, zoneinfo.ZoneInfo) and zone.key)
    return isinstance(dtype, pd.ArrowDtype)


def _usual(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.ArrowDtype):
        import pyarrow as pa

        values = pa.array(column)
        if pa.types.is_decimal(values.type):
            values = values.cast(pa.float64())
        elif pa.types.is_date(values.type):
            values = values.cast(pa.timestamp("us"))
        column = values.to_pandas()
    if _is_unusual(column.dtype):
        return column.dt.tz_convert(zone_name(column.dt.tz))
    return column


def _is_known(name: str) -> bool:
    try:
        zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        return False
    return True


@functools.cache
def _name_of_offset(offset: datetime.timedelta) -> str:
    zone = datetime.timezone(offset)
    return _name_by_offsets(zone) or str(zone)


def _name_by_offsets(zone: datetime.tzinfo) -> str | None:
    """A named zone with the same clock as one that has no name, such as the machine's own."""
    days = np.arange("2008-01-01", "2036-01-01", dtype="datetime64[D]").tolist()
    noons = [datetime.datetime.combine(day, datetime.time(12)) for day in days]
    offsets = [noon.replace(tzinfo=zone).utcoffset() for noon in noons]
    for name in ["UTC", *sorted(zoneinfo.available_timezones() - {"localtime"})]:
        candidate = zoneinfo.ZoneInfo(name)
        if all(candidate.utcoffset(noon) == offset for noon, offset in zip(noons, offsets, strict=True)):
            return name
    return None
