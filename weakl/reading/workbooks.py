"""The rows of a workbook's data sheet, as text."""

import datetime
import html.parser
import io
import re
import struct
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from weakl.errors import InputError, listing, suggest
from weakl.reading.header import HEAD_ROWS, Row, date_position, matches
from weakl.storage.location import Location

Sheet = list[list[Any]]

_OLD_MARKS = (b"\xd0\xcf\x11\xe0", b"\x09\x00\x04\x00", b"\x09\x02\x06\x00", b"\x09\x04\x06\x00", b"\x09\x08")
MARKS = (b"PK\x03\x04", *_OLD_MARKS)
MOST_CELLS = 50_000_000
_MOST_NUMBERS_IN_NOTES = 40
_DAY_ONE = ("1900-01-01 00:00:00", "1904-01-02 00:00:00")
"""The time 24:00 is stored as 1, which is also one of these dates, by the workbook's calendar."""


def sheet_rows(file: Location, content: bytes, sheet: str | None, expected: Sequence[str]) -> tuple[str, Iterator[Row]]:
    """The name and the rows of `sheet`, or of the only one that may hold the data."""
    sheets = _sheets(file, content, sheet)
    name = sheet or _data_sheet(file, sheets, expected)
    return name, ((line, [cell_text(cell) for cell in row]) for line, row in enumerate(sheets[name], start=1))


def cell_text(cell: object) -> str:
    if isinstance(cell, float):
        # No person writes a number in this form, so it is never mistaken for one with separators.
        return str(int(cell)) if cell.is_integer() else f"{cell:.17e}"
    if isinstance(cell, datetime.datetime):
        return "24:00:00" if (text := str(pd.Timestamp(cell).round("s"))) in _DAY_ONE else text
    if isinstance(cell, datetime.date):
        return "24:00:00" if f"{cell} 00:00:00" in _DAY_ONE else str(cell)
    if isinstance(cell, datetime.time):
        cell = pd.Timedelta(cell.isoformat())
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return "" if cell is None else str(cell)


def is_markup(start: str) -> bool:
    """Whether a text is a web page or XML. A header such as `<DATE>,<LOAD>` is neither."""
    tags = r"(?i)<(\?xml|!doctype|!--|html\b|table\b|workbook\b|/\w+)|/>|\bxmlns\b"
    return start.lstrip().startswith("<") and bool(re.search(tags, start))


def markup_rows(file: Location, text: str) -> Iterator[Row]:
    """Those of its table. Many portals hand out such a text as .xls."""
    parser = _TableParser()
    parser.feed(text)
    if not any(cell.strip() for row in parser.rows for cell in row):
        if re.search(r"(?i)<(!doctype )?(html|head|body)\b", text[:4096]) and not re.search(r"<\?xml", text[:4096]):
            raise InputError(
                f"{file} is a web page (HTML) without a table, as a download that failed may leave. Download it again."
            )
        raise InputError(f"{file} is XML, which cannot be read as a table. Export the data as CSV, Excel or JSON.")
    return enumerate(([" ".join(cell.split()) for cell in row] for row in parser.rows), start=1)


class _TableParser(html.parser.HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.rows: list[list[str]] = []
        self._open_cell: int | None = None

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag in ("tr", "row"):
            self.rows.append([])
            self._open_cell = None
        elif tag in ("td", "th", "cell") and self.rows:
            numbers = {key: int(text) for key, text in attrs if text and re.fullmatch(r"[1-9]\d{0,2}", text)}
            row = self.rows[-1]
            row += [""] * (numbers.get("ss:index", 0) - 1 - len(row))
            self._open_cell = len(row)
            row += [""] * (numbers.get("colspan", 1) + numbers.get("ss:mergeacross", 0))

    def handle_endtag(self, tag: str) -> None:
        if tag in ("td", "th", "cell", "tr", "table"):
            self._open_cell = None

    def handle_data(self, data: str) -> None:
        if self._open_cell is not None:
            self.rows[-1][self._open_cell] += data


def _sheets(file: Location, content: bytes, sheet: str | None) -> dict[str, Sheet]:
    import python_calamine

    is_old = content.startswith(_OLD_MARKS)
    if not is_old:
        archive = zipfile.ZipFile(io.BytesIO(content))
        if any(name.startswith(("word/", "ppt/")) for name in archive.namelist()):
            raise InputError(f"{file} is a Word or PowerPoint document. Export the data as CSV or Excel.")
        _refuse_vast_sheets(file, archive)
    try:
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = _names(file, book.sheet_names, sheet)
        sheets = {name: book.get_sheet_by_name(name, load_merged_cells=False) for name in names}
        return {name: own.to_python(skip_empty_area=False) for name, own in sheets.items()}
    except BaseException as error:
        # A panic in its Rust code is no `Exception`, and its class cannot be imported.
        if not isinstance(error, python_calamine.CalamineError) and type(error).__name__ != "PanicException":
            raise
        if not is_old:
            raise _damaged(file, error) from None
    return _old_sheets(file, content, sheet)


def _old_sheets(file: Location, content: bytes, sheet: str | None) -> dict[str, Sheet]:
    """xlrd is slower than calamine, but forgives what old report writers got wrong."""
    import xlrd

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell.value, "#N/A")
        if cell.ctype != xlrd.XL_CELL_DATE:
            return cell.value
        is_clock_time = cell.value <= 1
        return datetime.timedelta(cell.value) if is_clock_time else xlrd.xldate_as_datetime(cell.value, book.datemode)

    faults = (xlrd.XLRDError, xlrd.compdoc.CompDocError, struct.error, AssertionError, LookupError, OverflowError)
    try:
        book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())
        names = _names(file, book.sheet_names(), sheet)
        return {name: [list(map(value, row)) for row in book.sheet_by_name(name).get_rows()] for name in names}
    except (*faults, UnicodeError) as error:
        raise _damaged(file, error) from None


def _names(file: Location, names: list[str], sheet: str | None) -> list[str]:
    if sheet and sheet not in names:
        raise InputError(f"{file} has no `sheet` {sheet!r}. {suggest(sheet, names)}")
    return [sheet] if sheet else names


def _damaged(file: Location, error: BaseException) -> InputError:
    return InputError(f"{file} is a damaged workbook ({error}). Save it again, or export it as CSV.")


def _refuse_vast_sheets(file: Location, archive: zipfile.ZipFile) -> None:
    """A sheet is read as one block, so a single cell in its far corner would fill the memory."""
    for name in (name for name in archive.namelist() if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name)):
        with archive.open(name) as sheet:
            stated = re.findall(rb'<dimension ref="\w+:([A-Z]{1,3})(\d{1,9})"', sheet.read(4096))
        if stated and _area(stated) <= MOST_CELLS:
            continue
        # The stated size counts cells that are only formatted.
        if _area(re.findall(rb'<c r="([A-Z]{1,3})(\d{1,9})"[^>/]*>', archive.read(name))) > MOST_CELLS:
            raise InputError(
                f"{file} has a sheet that spans over {MOST_CELLS:,} cells. Delete those far from the table."
            )


def _area(cells: list[tuple[bytes, bytes]]) -> int:
    letters = max((column for column, _ in cells), key=lambda column: (len(column), column), default=b"")
    width = sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters)))
    return width * max((int(row) for _, row in cells), default=0)


def _data_sheet(file: Location, sheets: dict[str, Sheet], expected: Sequence[str]) -> str:
    heads = {
        name: [[cell_text(cell) for cell in row] for row in rows[:HEAD_ROWS]]
        for name, rows in sheets.items()
        if len(rows) > 1 or len(sheets) == 1
    }
    found = {name: max((matches(row, expected) for row in rows), default=0) for name, rows in heads.items()}
    best = [name for name in heads if found[name] == max(found.values())]
    # A "Read me" may list the columns and a few dates, but holds next to no numbers.
    sizes = {name: sum(map(_numbers_in, heads[name])) for name in best}
    best = [name for name in best if 4 * sizes[name] >= max(sizes.values()) or sizes[name] > _MOST_NUMBERS_IN_NOTES]
    if len(best) != 1:
        raise InputError(f"{file}: any of the sheets {listing(best or sheets)} could hold the data. Set `sheet`.")
    return best[0]


def _numbers_in(row: Sequence[str]) -> int:
    numbers = sum(bool(re.fullmatch(r"[-+]?\d[\d.,]*(e[-+]\d+)?", cell)) for cell in row[:100])
    return numbers + (date_position(row) is not None)
