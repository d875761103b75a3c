"""Weather forecasts that give a lead in place of a time: in a column, or in the header of a column for each lead."""

import re

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.text import TEXT
from weakl.errors import InputError, listing, suggest
from weakl.reading.cells import Cells
from weakl.reading.header import folded, words
from weakl.reading.source import LEAD_MARK, JoinedSource
from weakl.reading.stamps import as_text

LEAD = "weakl_lead"
"""The column of the cells that holds each row's lead."""
LONGEST_LEAD = pd.Timedelta(days=400)
_UNITS = {
    "1min": "min|mins|minutes?|minuten",
    "1h": "h|hrs?|hours?|fhr|fhour|heures?|(vorhersage)?stunden?",
    "1d": "d|days?|jours?|tage?",
}


def unit_in(text: str) -> str | None:
    """The duration that a header names, such as the hours of `lead_hours` or `T+6h`."""
    units = [unit for unit, names in _UNITS.items() if re.search(rf"\b({names})\b", words(text))]
    return units[0] if len(units) == 1 else None


def with_leads(cells: Cells, source: JoinedSource) -> None:
    """The cells get a row for each issue and lead, and the column `LEAD`."""
    if source.lead_columns:
        _unpivot(cells, source)
        return
    name = str(source.lead)
    if name not in cells.frame:
        raise InputError(f"{cells.origin} has no `lead` column `{name}`. {suggest(name, cells.header)}")
    column = cells.frame[name]
    if not pd.api.types.is_timedelta64_dtype(column):
        codes, texts = pd.factorize(as_text(column))
        lines = column.index[np.unique(codes, return_index=True)[1]]
        unit = source.lead_unit or unit_in(name)
        leads = [_lead(text, unit, cells.place(line)) for text, line in zip(texts, lines, strict=True)]
        column = pd.Series(pd.TimedeltaIndex(leads)[codes], column.index)
    if (is_wrong := ~(column.abs() <= LONGEST_LEAD)).any():
        raise _no_lead(cells.place(is_wrong.idxmax()), str(column[is_wrong.idxmax()]))
    cells.frame = cells.frame.drop(columns=name).assign(**{LEAD: column})


def times_ahead(issued: pd.DatetimeIndex, leads: pd.Series) -> pd.DatetimeIndex:
    """Leads in whole days keep the clock time across a clock change."""
    spans = pd.TimedeltaIndex(leads)
    if (spans % clock.DAY == pd.Timedelta(0)).all():
        return clock.from_wall_clock(issued.tz_localize(None) + spans, issued.tz).as_unit("us")
    return (issued + spans).as_unit("us")


def _lead(text: str, unit: str | None, place: str) -> pd.Timedelta:
    number = re.fullmatch(r"([-+]?\d+(?:[.,]\d+)?(?:e\+?\d+)?)\s*([^\W\d]*)", text)
    if number and not (unit := unit_in(number[2]) if number[2] else unit):
        raise InputError(f'{place}: the lead "{text}" has no known unit. Set `lead_unit` of the join, such as "1h".')
    try:
        if number:
            return clock.duration(str(unit)) * float(number[1].replace(",", "."))
        return pd.Timedelta(f"{text}:00" if re.fullmatch(r"\d+:\d\d", text) else text)
    except (ValueError, OverflowError):
        raise _no_lead(place, text) from None


def _no_lead(place: str, text: str) -> InputError:
    return InputError(f'{place}: "{text[:40]}" is no lead of up to {LONGEST_LEAD.days} days. Correct it, or its unit.')


def _unpivot(cells: Cells, source: JoinedSource) -> None:
    by_name = {
        name: _columns_by_lead(cells, pattern, source.lead_unit) for name, pattern in source.lead_columns.items()
    }
    leads = sorted({lead for columns in by_name.values() for lead in columns})
    wide, count = cells.frame, len(leads)
    rows, positions = np.repeat(np.arange(len(wide)), count), np.tile(np.arange(count), len(wide))
    taken = [column for columns in by_name.values() for column in columns.values()]
    long = wide.drop(columns=taken).iloc[rows].reset_index(drop=True)
    long[LEAD] = pd.TimedeltaIndex(leads)[positions]
    for name, columns in by_name.items():
        values = wide[list(columns.values())].set_axis(list(columns), axis=1)
        if values.dtypes.map(pd.api.types.is_numeric_dtype).all():
            long[name] = values.reindex(columns=leads).to_numpy(dtype=float, na_value=np.nan).ravel()
        else:
            long[name] = pd.array(values.astype(TEXT).reindex(columns=leads).to_numpy(object).ravel(), TEXT)
    cells.frame = long.set_axis(wide.index[rows] * count + positions)
    cells.rows_a_line = count
    cells.header = [*(name for name in cells.header if name.strip() not in taken), *by_name]


def _columns_by_lead(cells: Cells, pattern: str, unit: str | None) -> dict[pd.Timedelta, str]:
    before, after = (re.escape(part) for part in folded(pattern).split(LEAD_MARK))
    found = (re.fullmatch(rf"{before}(\d+){after}", folded(name)) for name in cells.frame)
    place, unit = f"{cells.origin}, `{pattern}`", unit or unit_in(pattern)
    columns = {_lead(match[1], unit, place): name for match, name in zip(found, cells.frame, strict=True) if match}
    if not columns:
        raise InputError(f"{place}: no column matches it, among {listing(cells.header)}. Check `lead_columns`.")
    if max(columns) > LONGEST_LEAD:
        raise _no_lead(place, columns[max(columns)])
    return columns
