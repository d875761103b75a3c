"""From time cells to wall-clock times, with their UTC offsets where the file gives them."""

import functools
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from weakl.data.clock import TICKS_PER_DAY
from weakl.data.text import TEXT, fullmatch
from weakl.errors import InputError, listing
from weakl.reading.cells import Cells, remarks_in
from weakl.reading.dates import month_number, parse_dates
from weakl.reading.periods import period_lengths
from weakl.reading.source import DetectedFormat, NoRowsError, Source
from weakl.reading.step_columns import REPEAT_MARK
from weakl.reading.zone_names import offset_of_abbreviation

CLOCK = r"\d{1,2}[:h]\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s*[ap]\.?m\.?)?"
PERIOD = rf"(?i)(?:he?|s?p)? ?\d+(?:{REPEAT_MARK})?"
_STAMP = rf"(?i)^(?P<date>.*?)(?:(?:T|[\s,_:]+)(?P<clock>{CLOCK}|\d\d?\s*[ap]m)\s*(?P<zone>[^\d:].*)?)?$"
_INTERVAL_END = rf"(?i)(\d:\d\d[^/–]*?)(\s+[-–]\s+|–|\s+to\s+|/)[^:]*{CLOCK}.*$"
_PLAINLY_DATED = r"\d{1,4}[-/.]\d+[-/.]\d"
_DATED = r"(?i)^(?:\pL{2,10}\.?,? ){0,2}\d{1,4}\w{0,2}[-/., ] ?[\pL\d]+[-/., ]*(?:[\pL ]{3,15})?\d|^\d[-\d.,]*$"
_DATED += r"|^\d{4}[年년]|^\d\d\pL{3}\d\d|^\d{8}[T ]\d|^\d\.\d{17}e|^\pL{3,10}[-/ ]\d{4}$"
_SPOKEN_MARKS = rf"(?i){REPEAT_MARK}|\(?(uhr|h|hrs|std|st|lt|local|[sw]z)\)?"
"""What may follow a clock time and is no offset. Of a repeated hour, the order in the file says enough."""
_SECOND = 1_000_000


@dataclass
class Stamps:
    """`times` carry a zone if the file fixed their instants. Numbered periods start `elapsed` after those.

    Stamps `are_ends` if only the ends of intervals are written so, as 24:00 is. That is None if nothing hints
    at it, and False for a 24:00 in rows that start at midnight or also have a 00:00.
    """

    times: pd.DatetimeIndex
    elapsed: pd.TimedeltaIndex | None = None
    lengths: pd.TimedeltaIndex | None = None
    are_starts: bool = False
    only_offsets: bool = False
    are_ends: bool | None = None


def drop_undated_edges(cells: Cells, names: tuple[str, ...]) -> str | None:
    """Drop unit rows above the data, footers below it, and empty rows. Returns a note of what it dropped."""
    from_year = _starts_with_year(cells, names)
    first = cells.frame[names[1] if from_year else names[0]]
    if _is_typed(first):
        return None
    if (as_text(first) == "").any():
        cells.frame = cells.frame[np.logical_or.reduce([as_text(column) != "" for _, column in cells.frame.items()])]
    text = as_text(cells.frame[first.name])
    if from_year:
        dated = fullmatch(text, r"\d+") | text.map(month_number).notna()
    else:
        dated = text.str.match(_PLAINLY_DATED).astype(bool)
        if not dated.all():  # This pattern takes longer to compile than a morning's rows take to read.
            dated |= pc.match_substring_regex(pa.array(text), _DATED).to_numpy(zero_copy_only=False)
    if not dated.any():
        if len(text):
            raise InputError(
                f'{cells.place(text.index[0])}: `{first.name}` is "{text.iloc[0]}", which is no date. Check `time`.'
            )
        raise NoRowsError(f"{cells.origin} has a header but no rows. Export the data again.")
    inside = (text.index >= dated.idxmax()) & (text.index <= dated[::-1].idxmax())
    comments = text.str.startswith("#").to_numpy()
    skipped = text.index[~inside | comments]
    cells.remarks = cells.with_remarks(remarks_in(cells.frame[~inside | comments])).remarks
    cells.frame = cells.frame[inside & ~comments]
    return f"{cells.origin}: skipped {cells.unit} {listing(skipped)}, without a date" if len(skipped) else None


def parse_stamps(
    cells: Cells, names: tuple[str, ...], source: Source, detected_format: DetectedFormat, zone: str | None = None
) -> Stamps:
    """`zone` is the job's, which settles abbreviations such as CST."""
    first = cells.frame[names[0]]
    if len(names) == 1 and _is_typed(first):
        if first.hasnans:
            raise InputError(f"{cells.place(first.isna().idxmax())}: `{names[0]}` is empty. Give the row a time.")
        return Stamps(pd.DatetimeIndex(first).as_unit("us"))
    order: str | None = source.date_order
    if _starts_with_year(cells, names):
        years = as_text(first).replace("", None).ffill().fillna("")
        day = as_text(cells.frame[names[2]]) if len(names) > 2 else "01"
        text = years + "-" + as_text(cells.frame[names[1]]) + "-" + day
        order = "ymd"
        rest = names[3:]
    else:
        text = spelt_out(first.dt.strftime("%Y-%m-%d").fillna("") if _is_typed(first) else as_text(first), True)
        rest = names[1:]
    if rest:
        dates = split_stamps(text)["date"]
        second = _time_of_day(cells, rest)
        if fullmatch(second, PERIOD).mean() > 0.5:
            return _numbered(cells, parse_dates(cells, dates, order, detected_format), second, detected_format)
        text = dates + " " + second.str.replace(rf"^({CLOCK})-(\d)", r"\1 - \2", regex=True)
    return _written(cells, text, order, detected_format, zone)


def _time_of_day(cells: Cells, names: tuple[str, ...]) -> pd.Series:
    """A clock time or a period number, from one column or from an hour and a minute."""
    text = as_text(cells.frame[names[0]])
    if (text == "").any():
        raise InputError(f"{cells.place((text == '').idxmax())}: `{names[0]}` is empty. Give the row a time.")
    if len(names) > 1:
        return text + ":" + as_text(cells.frame[names[1]]).str.zfill(2)
    if fullmatch(text, r"\d{1,4}").all() and text.astype(int).max() >= 1000:  # 0030 to 2400.
        return text.str.zfill(4).str.replace(r"(\d\d)$", r":\1", regex=True)
    return as_clock_times(text)


def as_clock_times(text: pd.Series) -> pd.Series:
    """With 13.30 and 13-14 written as 13:30 and 13:00 - 14:00."""
    text = text.str.replace("^(\\d\\d?)h?[ \u00a0]*[-–][ \u00a0]*(\\d\\d?)h?$", r"\1:00 - \2:00", regex=True)
    return text.str.replace(r"^(\d\d?)\.(00|15|30|45)$", r"\1:\2", regex=True)


def _written(
    cells: Cells, text: pd.Series, order: str | None, detected_format: DetectedFormat, zone: str | None
) -> Stamps:
    """A date and a clock time in one text. Each distinct text is read once, since sites and vintages repeat them."""
    distinct = text.drop_duplicates()
    rows = pd.Index(distinct).get_indexer(text) if len(distinct) < len(text) else slice(None)
    unmarked = distinct.str.replace(r"(?i)([ T]0?\d)[ab](:\d\d)", r"\1\2", regex=True)  # 2A:00 and 2B:00.
    starts = unmarked.str.replace(_INTERVAL_END, r"\1", regex=True)
    parts = split_stamps(starts)
    days = parse_dates(cells, parts["date"], order, detected_format)[rows]
    ticks = _with_closing_midnights(days, _by_distinct(cells, parts["clock"], _clock_ticks, "a clock time")[rows])
    wall = days + ticks.astype("timedelta64[us]")
    stamps = Stamps(wall, are_starts=bool((starts != unmarked).any()))
    if ticks.max() == TICKS_PER_DAY:
        stamps.are_ends = bool(ticks.min() and ticks[wall.argmin()] < TICKS_PER_DAY)

    zoned = (parts["zone"] != "") & ~fullmatch(parts["zone"], _SPOKEN_MARKS)
    # Some files name the zone only in the hours around a clock change.
    are_hints = zoned.mean() < 0.5 and zone and fullmatch(parts["zone"][zoned], r"\(?[A-Z]{3,4}\)?").all()
    if not zoned.any() or (are_hints and not parts["zone"].str.contains("UTC").any()):
        return stamps
    if not zoned.all():
        line = (zoned != (zoned.mean() > 0.5)).idxmax()
        raise InputError(
            f'{cells.place(line)}: "{text[line]}": some stamps have a UTC offset and some none. Correct it.'
        )
    offset_of = functools.partial(_offset_seconds, zone=zone)
    offsets = _by_distinct(cells, parts["zone"], offset_of, "a UTC offset such as +01:00")[rows]
    stamps.times = (wall - pd.to_timedelta(offsets, unit="s")).tz_localize("UTC")
    stamps.only_offsets = bool(offsets.any())
    return stamps


def _with_closing_midnights(days: pd.DatetimeIndex, ticks: np.ndarray) -> np.ndarray:
    """Where each day's 00:00 comes straight after its last evening row, it is that day's 24:00."""
    midnights = np.flatnonzero(ticks == 0)
    if not len(midnights) or midnights[0] < 2:
        return ticks
    step = ticks[midnights - 1] - ticks[midnights - 2]
    closing = (days[midnights - 1] == days[midnights]) & (ticks[midnights - 1] + step == TICKS_PER_DAY)
    return np.where(ticks == 0, TICKS_PER_DAY, ticks) if closing.mean() > 0.9 else ticks


def _numbered(cells: Cells, days: pd.DatetimeIndex, second: pd.Series, detected_format: DetectedFormat) -> Stamps:
    """A date with an hour (0 to 23), or with a settlement period (from 1)."""
    numbers = _by_distinct(cells, second, _period_number, "a period number")
    from_zero = numbers.min() == 0 or detected_format.get("periods_from") == "0"
    # Some markets call the repeated hour 25, and leave it where it falls.
    is_repeat = (numbers == 25) & (np.roll(numbers, 1) <= 3) & (np.roll(numbers, -1) == np.roll(numbers, 1) + 1)
    numbers = np.where(is_repeat & (numbers.max() == 25), np.roll(numbers, 1), numbers)
    lengths = period_lengths(cells, days, numbers + from_zero, detected_format)
    detected_format["periods_from"] = "0" if from_zero else "1"
    if from_zero:
        return Stamps(days + lengths * numbers, are_starts=True)
    return Stamps(days, lengths * (numbers - 1), lengths, are_starts=True)


def _period_number(text: str) -> int | None:
    digits = re.sub(r"\D", "", text)
    return int(digits) if re.fullmatch(PERIOD, text) and len(digits) < 5 else None


def _is_typed(column: pd.Series) -> bool:
    return pd.api.types.is_datetime64_any_dtype(column)


def _starts_with_year(cells: Cells, names: tuple[str, ...]) -> bool:
    first = cells.frame[names[0]]
    return len(names) > 1 and not _is_typed(first) and fullmatch(as_text(first), r"(\d{4})?").mean() > 0.8


def as_text(column: pd.Series) -> pd.Series:
    text = column.astype(TEXT).fillna("").str.strip()
    return text.str.removesuffix(".0") if column.dtype == float else text


def spelt_out(text: pd.Series, maybe_counted: bool) -> pd.Series:
    """Compact stamps, Unix times and spreadsheet day numbers, in ISO form."""
    if fullmatch(text, r"(19|20)\d\d(0[1-9]|1[0-2])([0-2]\d|3[01])([01]\d|2[0-4])").all():
        text = text + "00"
    if maybe_counted and fullmatch(text, r"\d{9,10}|1\d{12}").all():
        return pd.to_datetime(text.astype(int), unit="s" if len(text.iloc[0]) <= 10 else "ms", utc=True).astype(TEXT)
    if maybe_counted and fullmatch(text, r"[2-6]\d{4}([.,]\d+)?|[2-6]\.\d{17}e\+04").all():
        days = pd.to_timedelta(text.str.replace(",", ".").astype(float), unit="D")
        return (pd.Timestamp("1899-12-30") + days.dt.round("min")).astype(TEXT)
    text = text.str.replace(rf"(?i)^(\d+[-/.]\w+[-/.]\d+)[T ](\d\d?)(?:{REPEAT_MARK})?(Z?)$", r"\1 \2:00\3", regex=True)
    return text.str.replace(r"^((?:19|20)\d{6})[T ]?(\d\d)(\d\d)(?:00)?(Z?)$", r"\1 \2:\3\4", regex=True)


def split_stamps(text: pd.Series) -> pd.DataFrame:
    parts = pc.extract_regex(pa.chunked_array(pa.table({"text": text.str.replace("\n", " ")})["text"]), _STAMP)
    return pd.DataFrame(
        {name: pd.array(pc.struct_field(parts, name), TEXT) for name in ("date", "clock", "zone")}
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


def _clock_ticks(text: str) -> int | None:
    hours, minutes, seconds = [*map(int, re.findall(r"\d+", text)), 0, 0, 0][:3]
    half = re.search(r"(?i)([ap])\.?m", text)
    if half:
        if hours > 12:
            return None
        hours = hours % 12 + 12 * (half[1].lower() == "p")
    fraction = re.search(r"[.,](\d+)", text)
    total = (hours * 3600 + minutes * 60 + seconds) * _SECOND + (int(fraction[1][:6].ljust(6, "0")) if fraction else 0)
    return total if minutes < 60 and seconds < 60 and total <= TICKS_PER_DAY else None


def _offset_seconds(text: str, zone: str | None) -> int | None:
    text = text.lower().strip("() ")
    if text.isalpha():
        hours = 0 if text in ("z", "utc", "gmt") else offset_of_abbreviation(text, zone)
        return None if hours is None else round(hours * 3600)
    match = re.fullmatch(r"(?:utc|gmt)?\s*([-+])(\d\d?):?(\d\d)?(\s*\[.*\])?", text)
    if not match or int(match[2]) > 14:
        return None
    return int(f"{match[1]}1") * (int(match[2]) * 3600 + int(match[3] or 0) * 60)
