"""Which columns hold the time."""

import re

import pandas as pd

from weakl.data.text import fullmatch
from weakl.errors import InputError, listing
from weakl.reading.cells import Cells
from weakl.reading.dates import date_parts
from weakl.reading.header import folded
from weakl.reading.stamps import CLOCK, PERIOD, as_clock_times, as_text, spelt_out, split_stamps

_PARTS = (
    "year|yr|yyyy|ann[ée]e|jahr|a[ñn]o|anno|jaar|år|rok|年",
    "month|mo|mois|monat|mes|mês|mese|maand|månad|月",
    "day|dy|dd|jour|tag|d[ií]a|giorno|dag|日",
    "hour|hr|hh|he|hour.?ending|period|heure|stunde|hora|ora|uur|timme|時|时",
    "minute|min|minuto|minuut|分",
)
_ABOUT_TIME = r"time|date|datum|zeit|fecha|stamp|tijd|epoch|^(hour.?end\w*.*|ts|dt|data)$"
_GROUPED = r"\d{1,3}([.,\pZ']\d{3})+([.,]\d+)?"
"""A number such as 1.095,6."""
_NUMBERED = (
    r"period|période|hour|heure|stunde|^(he|hr|sp|hh?|klo|hrmn)$|\bhe\b|hr_|_hr|hora|^ora$|uur|timme|godz|interval|saat"
)


def guess_time_columns(cells: Cells, other_than: tuple[str, ...] = ()) -> tuple[str, ...]:
    """The column, or date and clock columns, that tell the most rows apart."""
    unwanted = set(map(folded, other_than))
    head = cells.frame.iloc[:300]
    head = head[[name for name in head if folded(name) not in unwanted]]
    dated = [name for name in head if pd.api.types.is_datetime64_any_dtype(head[name])]
    text = {name: as_text(head[name]) for name in head if name not in dated}
    # Typed numbers are slow to rule out as dates, and only a few of them can be one.
    stamped = {
        name: split_stamps(spelt_out(column, bool(re.search(_ABOUT_TIME, name.casefold()))))
        for name, column in text.items()
        if head[name].dtype != float or re.search(_ABOUT_TIME, name.casefold()) or (head[name].dropna() > 1e7).all()
    }
    stamped = {name: parts for name, parts in stamped.items() if not fullmatch(text[name], _GROUPED).mean() > 0.5}
    dated += [name for name, parts in stamped.items() if parts["date"].map(date_parts).notna().mean() > 0.5]
    if not dated:
        return _calendar_parts(cells, list(text))
    best = max(dated, key=lambda name: (head[name].nunique(), name in stamped and stamped[name]["zone"].ne("").any()))
    if head[best].is_unique or (best in stamped and stamped[best]["clock"].nunique() > 1):
        return (best,)
    is_date = best in stamped or (head[best].dt.tz is None and head[best].dt.normalize().equals(head[best]))
    for name, column in text.items():
        numbered = re.search(_NUMBERED, name.casefold()) and fullmatch(column, PERIOD).mean() > 0.5
        if numbered and is_date:
            minutes = [other for other in text if re.fullmatch(_PARTS[-1], folded(other))]
            is_clock = minutes and text[minutes[0]].isin([str(minute) for minute in range(0, 60, 5)]).all()
            return (best, name, minutes[0]) if is_clock else (best, name)
        if re.search(f"{_NUMBERED}|{_ABOUT_TIME}", name.casefold()):
            column = as_clock_times(column)
        if column.str.match(CLOCK).mean() > 0.5:
            return best, name
    return (best,)


def _calendar_parts(cells: Cells, names: list[str]) -> tuple[str, ...]:
    """Year, month, day, hour and minute, as far as the file has them."""
    found: list[str] = []
    for part in _PARTS:
        name = next((name for name in names if re.fullmatch(part, folded(name))), None)
        if name is None:
            break
        found.append(name)
    if not found:
        raise InputError(
            f"{cells.origin}: none of the columns {listing(cells.header)} holds dates. Name it with `time`."
        )
    return tuple(found)
