"""From written dates to days."""

import datetime
import re
import unicodedata

import pandas as pd

from weakl.errors import InputError
from weakl.reading.cells import Cells
from weakl.reading.source import AmbiguityError, DetectedFormat

_MONTH_PREFIXES = (
    "jan ene gen sty oca tammi янв|feb fev lut sub helmi фев|mar mrz maer mrt maart maalis мар"
    "|apr avr abr kwi nis huhti апр|may mai mag mei maj touko мая маи|jun juin giu cze haz kesa июн"
    "|jul juil lug lip tem heina июл|aug aou ago sie agu elo авг|sep set wrz eyl syys сен"
    "|oct okt ott out paz eki loka окт|nov lis kas marras ноя|dec dez dic des gru ara joulu дек"
)
_MONTHS = {prefix: number for number, group in enumerate(_MONTH_PREFIXES.split("|"), 1) for prefix in group.split()}
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_ORDERS = ("dmy", "mdy", "ymd")

Parts = tuple[str, str, str]


def month_number(word: str) -> int | None:
    word = _plain(word)
    return next((_MONTHS[word[:length]] for length in range(6, 2, -1) if word[:length] in _MONTHS), None)


def date_parts(text: str) -> Parts | None:
    """Year, month and day in the order written, or nothing if the text is no date."""
    text = _WEEKDAY.sub("", _plain(text))
    if re.fullmatch(r"(19|20)\d{6}", text):
        return text[:4], text[4:6], text[6:]
    parts = re.findall(r"\d+|[a-zа-я]+", re.sub(r"(?<=\d)(st|nd|rd|th|er)\b|\b(del?|of|г|r)\b", "", text))
    if len(parts) == 4 and parts[0].isalpha():  # A weekday, in any language.
        parts = parts[1:]
    if len(parts) == 2 and any(len(part) == 4 and part.isdigit() for part in parts):  # A month, such as 2022-03.
        year, month = sorted(parts, key=lambda part: not (len(part) == 4 and part.isdigit()))
        parts = [year, month, "1"] if not re.search(r"[.,]", text) else []
    if len(parts) != 3 or not all(len(part) <= 4 if part.isdigit() else month_number(part) for part in parts):
        return None
    return parts[0], parts[1], parts[2]


def parse_dates(cells: Cells, texts: pd.Series, order: str | None, detected_format: DetectedFormat) -> pd.DatetimeIndex:
    """The day of each text. One order of day, month and year must fit them all."""
    distinct = texts.drop_duplicates()
    parts = [date_parts(text) for text in distinct]
    readings = {
        name: [_date(part, name) if part else None for part in parts] for name in ([order] if order else _ORDERS)
    }
    complete = {name: [date for date in dates if date] for name, dates in readings.items() if all(dates)}
    if not complete:
        name, dates = max(readings.items(), key=lambda item: sum(map(bool, item[1])))
        position = dates.index(None)
        line, part = distinct.index[position], parts[position]
        problem = f'{cells.place(line)}: "{distinct[line]}" is not a date'
        if part and any(_date(part, other) for other in _ORDERS):
            raise InputError(f"{problem} (the others read as {name}). Correct it, or set `date_order`.")
        raise InputError(f"{problem}. Correct it.")
    if not order and "ymd" in complete and _span(complete["ymd"]) > min(map(_span, complete.values())):
        del complete["ymd"]  # Two-digit years: read year-first, successive days would lie years apart.
    if len(complete) == 1 and not order:
        detected_format["date_order"] = next(iter(complete))
    days = complete.get(detected_format.get("date_order", "")) or _only_reading(cells, distinct, complete)
    return pd.DatetimeIndex(days).as_unit("us")[pd.Index(distinct).get_indexer(texts)]


def _only_reading(cells: Cells, distinct: pd.Series, readings: dict[str, list[datetime.date]]) -> list[datetime.date]:
    for (line, text), dates in zip(distinct.items(), zip(*readings.values(), strict=True), strict=True):
        if len(set(dates)) > 1:
            raise AmbiguityError(
                f'{cells.place(line)}: "{text}" may be {" or ".join(map(str, dict.fromkeys(dates)))}. '
                f"Set `date_order` to {' or '.join(map(repr, readings))}."
            )
    return next(iter(readings.values()))


def _date(parts: Parts, order: str) -> datetime.date | None:
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif not parts[0].isdigit():
        order = "mdy"
    elif not parts[1].isdigit() and (order == "mdy" or len(parts[2]) == 4):
        order = "dmy"
    written = dict(zip(order, parts, strict=True))
    try:
        month = int(written["m"]) if written["m"].isdigit() else month_number(written["m"]) or 0
        year = int(written["y"])
        if len(written["y"]) == 2:
            year += 2000 if year < 70 else 1900
        return datetime.date(year, month, int(written["d"])) if 1800 <= year <= 2200 else None
    except ValueError:
        return None


def _span(dates: list[datetime.date]) -> datetime.timedelta:
    return max(dates) - min(dates)


def _plain(text: str) -> str:
    return "".join(
        letter for letter in unicodedata.normalize("NFKD", text.lower()) if not unicodedata.combining(letter)
    )
