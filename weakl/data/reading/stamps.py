"""From time cells to wall-clock times, with their UTC offsets where the file gives them."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from weakl.data import clock
from weakl.data.reading.cells import Cells, folded
from weakl.data.reading.dates import date_parts, month_number, parse_dates
from weakl.data.reading.source import AmbiguityError, Habits, Source
from weakl.errors import InputError, listing, warn

_CLOCK = r"\d{1,2}[:h]\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s*[ap]\.?m\.?)?"
_STAMP = rf"(?i)^(?P<date>.*?)(?:(?:T|[\s,_:]+)(?P<clock>{_CLOCK}|\d\d?\s*[ap]m)\s*(?P<zone>[^\d:].*)?)?$"
_INTERVAL_END = rf"(?i)(\d:\d\d[^/–]*?)(\s+[-–]\s+|–|\s+to\s+|/)[^:]*{_CLOCK}.*$"
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
_PERIOD_LENGTHS = {24: "1h", 48: "30min", 96: "15min", 288: "5min"}


@dataclass
class Stamps:
    """`times` carry a zone if the file fixed their instants. `elapsed` is then counted on from each."""

    times: pd.DatetimeIndex
    elapsed: pd.TimedeltaIndex | None = None
    are_starts: bool = False
    only_offsets: bool = False


def guess_time_columns(cells: Cells, other_than: tuple[str, ...] = ()) -> tuple[str, ...]:
    """The column, or date and clock columns, that tell the most rows apart."""
    head = cells.frame.iloc[:300]
    head = head[[name for name in head if folded(name) not in map(folded, other_than)]]
    dated = [name for name in head if pd.api.types.is_datetime64_any_dtype(head[name])]
    text = {name: _text(head[name]) for name in head if name not in dated}
    stamped = {
        name: _split(_spelt_out(column, bool(re.search("(?i)time|date", name)))) for name, column in text.items()
    }
    dated += [name for name, parts in stamped.items() if parts["date"].map(date_parts).notna().mean() > 0.5]
    if not dated:
        for year in (name for name in text if name.casefold() == "year"):
            return (year, *(name for name in text if name.casefold() == "month"))
        raise InputError(
            f"{cells.origin}: none of the columns {listing(cells.header)} holds dates. Name it with `time`."
        )
    best = max(dated, key=lambda name: (head[name].nunique(), name in stamped and stamped[name]["zone"].ne("").any()))
    if head[best].is_unique or (best in stamped and stamped[best]["clock"].nunique() > 1):
        return (best,)
    for name, column in text.items():
        numbered = re.search("(?i)period|hour|heure|stunde|^he$", name) and column.str.fullmatch(r"\d+").mean() > 0.5
        if (numbered and best in stamped) or column.str.match(_CLOCK).mean() > 0.5:
            return best, name
    return (best,)


def drop_undated_edges(cells: Cells, names: tuple[str, ...]) -> str | None:
    """Drop unit rows above the data, footers below it, and empty rows. Returns a note of what it dropped."""
    first = cells.frame[names[-1] if _is_year_and_month(cells, names) else names[0]]
    if _is_typed(first):
        return None
    cells.frame = cells.frame[np.logical_or.reduce([_text(column) != "" for _, column in cells.frame.items()])]
    text = _text(cells.frame[first.name])
    dated = text.str.contains(r"(?i)^(?:\w{3,9}\.?,? ){0,2}\d{1,4}\w{0,2}[-/., ] ?\w+[-/., ]*\d|^\d[-\d.,]*$")
    if _is_year_and_month(cells, names):
        dated = text.str.fullmatch(r"\d+") | text.map(month_number).notna()
    if not dated.any():
        if len(text):
            raise InputError(
                f'{cells.place(text.index[0])}: `{first.name}` is "{text.iloc[0]}", which is no date. Check `time`.'
            )
        raise InputError(f"{cells.origin} has a header but no rows. Export the data again.")
    inside = (text.index >= dated.idxmax()) & (text.index <= dated[::-1].idxmax())
    comments = text.str.startswith("#").to_numpy()
    cells.frame = cells.frame[inside & ~comments]
    skipped = text.index[~inside | comments]
    return f"{cells.origin}: skipped {cells.unit} {listing(skipped)}, without a date" if len(skipped) else None


def parse_stamps(cells: Cells, names: tuple[str, ...], source: Source, habits: Habits) -> Stamps:
    first = cells.frame[names[0]]
    if len(names) == 1 and _is_typed(first):
        if first.isna().any():
            raise InputError(f"{cells.place(first.isna().idxmax())}: `{names[0]}` is empty. Give the row a time.")
        return Stamps(pd.DatetimeIndex(first).as_unit("us"))
    if _is_year_and_month(cells, names):
        years = _text(first).replace("", None).ffill().fillna("")
        return Stamps(parse_dates(cells, years + "-" + _text(cells.frame[names[1]]) + "-01", "ymd", habits))
    text = _spelt_out(first.dt.strftime("%Y-%m-%d").fillna("") if _is_typed(first) else _text(first), True)
    if len(names) == 2:
        dates, second = _split(text)["date"], _text(cells.frame[names[1]])
        if second.str.fullmatch(r"\d+").mean() > 0.5:
            return _numbered(cells, parse_dates(cells, dates, source.date_order, habits), second, habits)
        if (second == "").any():
            raise InputError(f"{cells.place((second == '').idxmax())}: `{names[1]}` is empty. Give the row a time.")
        text = dates + " " + second.str.replace(rf"^({_CLOCK})-(\d)", r"\1 - \2", regex=True)
    starts = text.str.replace(_INTERVAL_END, r"\1", regex=True)
    parts = _split(starts)
    days = parse_dates(cells, parts["date"], source.date_order, habits)
    seconds = _by_distinct(cells, parts["clock"], _clock_seconds, "a clock time")
    wall = days + pd.to_timedelta(seconds, unit="s")
    are_starts = bool((starts != text).any())
    if source.stamps == "start" and seconds[wall.argmax()] == 86_400 and seconds[wall.argmin()] % 86_400:
        warn(f'{cells.origin}: its days end at 24:00. If stamps mark the end of their interval, set stamps = "end".')
    zoned = parts["zone"] != ""
    if not zoned.any():
        return Stamps(wall, are_starts=are_starts)
    if not zoned.all():
        line = (zoned != (zoned.mean() > 0.5)).idxmax()
        raise InputError(
            f'{cells.place(line)}: "{text[line]}": some stamps have a UTC offset and some none. Correct it.'
        )
    offsets = _by_distinct(cells, parts["zone"], _offset_seconds, "a UTC offset such as +01:00")
    times = (wall - pd.to_timedelta(offsets, unit="s")).tz_localize("UTC")
    return Stamps(times, are_starts=are_starts, only_offsets=bool(offsets.any()))


def _numbered(cells: Cells, days: pd.DatetimeIndex, second: pd.Series, habits: Habits) -> Stamps:
    """A date with an hour (0 to 23), or with a settlement period (from 1)."""
    numbers = _by_distinct(cells, second, lambda text: int(text) if text.isdigit() else None, "a period number")
    from_zero = numbers.min() == 0 or habits.get("periods_from") == "0"
    by_day = pd.Series(numbers).groupby(days.to_numpy())
    usual = by_day.max().mode().max() + from_zero
    # One day of 24 periods may be half a day of 48, so it takes two to overrule another file.
    own, known = _PERIOD_LENGTHS.get(usual), habits.get("period")
    length = (own or known) if (by_day.nunique() == usual).sum() > 1 else (known or own)
    if length is None:
        raise AmbiguityError(
            f"{cells.place(second.index[numbers.argmax()])}: the days have {usual} numbered periods, "
            "not 24, 48, 96 or 288. Give whole days, or clock times."
        )
    habits.update(period=length, periods_from="0" if from_zero else "1")
    if from_zero:
        return Stamps(days + pd.to_timedelta(numbers * clock.duration(length)), are_starts=True)
    return Stamps(days, pd.to_timedelta((numbers - 1) * clock.duration(length)), are_starts=True)


def _is_typed(column: pd.Series) -> bool:
    return pd.api.types.is_datetime64_any_dtype(column)


def _is_year_and_month(cells: Cells, names: tuple[str, ...]) -> bool:
    first = cells.frame[names[0]]
    return len(names) == 2 and not _is_typed(first) and _text(first).str.fullmatch(r"(\d{4})?").mean() > 0.8


def _text(column: pd.Series) -> pd.Series:
    text = column.astype("str").fillna("").str.strip()
    return text.str.removesuffix(".0") if column.dtype == float else text


def _spelt_out(text: pd.Series, maybe_counted: bool) -> pd.Series:
    """Compact stamps, Unix times and spreadsheet day numbers, in ISO form."""
    if text.str.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])([0-2]\d|3[01])([01]\d|2[0-4])").all():
        text = text + "00"
    if maybe_counted and text.str.fullmatch(r"\d{9,10}|1\d{12}").all():
        return pd.to_datetime(text.astype(int), unit="s" if len(text.iloc[0]) <= 10 else "ms", utc=True).astype("str")
    if maybe_counted and text.str.fullmatch(r"[2-6]\d{4}([.,]\d+)?|[2-6]\.\d{17}e\+04").all():
        days = pd.to_timedelta(text.str.replace(",", ".").astype(float), unit="D")
        return (pd.Timestamp("1899-12-30") + days.dt.round("min")).astype("str")
    return text.str.replace(r"^((?:19|20)\d{6})[T ]?(\d\d)(\d\d)(?:00)?(Z?)$", r"\1 \2:\3\4", regex=True)


def _split(text: pd.Series) -> pd.DataFrame:
    parts = pc.extract_regex(pa.chunked_array(pa.table({"text": text.str.replace("\n", " ")})["text"]), _STAMP)
    return pd.DataFrame(
        {name: pc.struct_field(parts, name).to_pandas() for name in ("date", "clock", "zone")}
    ).set_axis(text.index)


def _by_distinct(cells: Cells, texts: pd.Series, parse: Callable[[str], int | None], expected: str) -> np.ndarray:
    codes, distinct = pd.factorize(texts)
    values = [parse(text) for text in distinct]
    if None in values:
        bad = values.index(None)
        raise InputError(
            f'{cells.place(texts.index[(codes == bad).argmax()])}: "{distinct[bad]}" is not {expected}. Correct it.'
        )
    return np.array(values, dtype=np.int64)[codes]


def _clock_seconds(text: str) -> int | None:
    hours, minutes, seconds = [*map(int, re.findall(r"\d+", text)), 0, 0, 0][:3]
    half = re.search(r"(?i)([ap])\.?m", text)
    if half:
        if hours > 12:
            return None
        hours = hours % 12 + 12 * (half[1].lower() == "p")
    total = hours * 3600 + minutes * 60 + seconds + bool(re.search(r"[.,][5-9]", text))
    return total if minutes < 60 and seconds < 60 and total <= 86_400 else None


def _offset_seconds(text: str) -> int | None:
    text = text.lower().strip("() ")
    if text in _ZONE_HOURS:
        return _ZONE_HOURS[text] * 3600
    match = re.fullmatch(r"(?:utc|gmt)?\s*([-+])(\d\d?):?(\d\d)?(\s*\[.*\])?", text)
    if not match or int(match[2]) > 14:
        return None
    return int(f"{match[1]}1") * (int(match[2]) * 3600 + int(match[3] or 0) * 60)
