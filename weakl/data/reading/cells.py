"""From a file to its cells: the header found, the wanted columns picked, and each row's line kept."""

import contextlib
import csv
import datetime
import io
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import pandas as pd
import pyarrow as pa

from weakl.data.reading.files import detect_encoding, file_content
from weakl.data.reading.source import Format
from weakl.errors import InputError, listing, suggest, warn
from weakl.storage.location import Location

MOST_COLUMNS = 10_000
_HEAD_ROWS = 200
_CHUNK_ROWS = 20_000
_DELIMITERS = ",;\t|"

Row = tuple[int, Sequence[str]]
"""A line number and its cells."""


@dataclass
class Cells:
    """Text columns, or typed ones from Parquet or a DataFrame, indexed by line."""

    origin: str
    frame: pd.DataFrame
    header: list[str]
    unit: str = "line"
    delimiter: str | None = None
    sample: list[str] = field(default_factory=list)
    guessed_encoding: str | None = None
    description: str = ""

    def place(self, line: int) -> str:
        return f"{self.origin}, {self.unit} {line:,}"


def folded(name: object) -> str:
    """Headers match whatever their case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).replace("\ufeff", "").casefold().split())


def read_cells(file: Location, form: Format, wanted: Collection[str] | None, expected: Collection[str] = ()) -> Cells:
    """The `wanted` columns that the file has, or all of them. `expected` names help to find the header."""
    content = file_content(file)
    expected = [form.rename.get(name, name) for name in (*expected, *(wanted or ()))]
    if content.startswith(b"PAR1"):
        return _parquet_cells(file, content, form, wanted)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        sheet, rows = _sheet_rows(file, content, form, expected)
        cells = _collect(f"{file}, sheet {sheet}", "row", rows, form, wanted, expected)
        cells.description = f"workbook, {cells.description}"
        return cells
    encoding, certain = (form.encoding, True) if form.encoding else detect_encoding(content, expected)
    try:
        delimiter = form.delimiter or _detect_delimiter(file, content, encoding, expected)
        cells = _collect(str(file), "line", _text_rows(file, content, encoding, delimiter), form, wanted, expected)
    except UnicodeError as error:
        raise InputError(f"{file} is not text in {encoding} ({error}). Set `encoding`, or export it as CSV.") from None
    cells.delimiter, cells.guessed_encoding = delimiter, None if certain else encoding
    cells.description = f"{encoding} text, delimiter {delimiter!r}, {cells.description}"
    return cells


def frame_cells(frame: pd.DataFrame, origin: str, form: Format, wanted: Collection[str] | None) -> Cells:
    if isinstance(frame.index, pd.DatetimeIndex) or any(frame.index.names):
        named = frame.rename_axis("time") if frame.index.names == [None] else frame
        frame = frame if set(named.index.names) & set(frame.columns) else named.reset_index()
    header = [str(name) for name in frame.columns]
    picked = _pick(origin, header, form, wanted)
    columns = frame.iloc[:, list(picked.values())].set_axis(list(picked), axis=1)
    return Cells(origin, columns.set_axis(pd.RangeIndex(1, len(frame) + 1)), header, "row", description="typed table")


def _parquet_cells(file: Location, content: bytes, form: Format, wanted: Collection[str] | None) -> Cells:
    from pyarrow import parquet

    try:
        stored = parquet.ParquetFile(pa.BufferReader(content))
        header = stored.schema_arrow.names
        names = [header[position] for position in _pick(str(file), header, form, wanted).values()]
        frame = stored.read(list(dict.fromkeys(names)), use_pandas_metadata=True).to_pandas(date_as_object=False)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{file} is a damaged Parquet file ({error}). Export it again.") from None
    cells = frame_cells(frame, str(file), form, wanted)
    cells.header, cells.description = header, "Parquet"
    return cells


def _sheet_rows(file: Location, content: bytes, form: Format, expected: Sequence[str]) -> tuple[str, Iterator[Row]]:
    import python_calamine

    try:
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        if form.sheet and form.sheet not in book.sheet_names:
            raise InputError(f"{file} has no `sheet` {form.sheet!r}. {suggest(form.sheet, book.sheet_names)}")
        names = [form.sheet] if form.sheet else book.sheet_names
        sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
    except python_calamine.CalamineError as error:
        raise InputError(f"{file} is a damaged workbook ({error}). Save it again, or export it as CSV.") from None
    matches = {
        name: max((_matches([str(cell) for cell in row], expected) for row in rows[:_HEAD_ROWS]), default=0)
        for name, rows in sheets.items()
        if len(rows) > 1 or len(sheets) == 1
    }
    best = [name for name, count in matches.items() if count == max(matches.values())]
    if len(best) != 1:
        raise InputError(f"{file}: any of the sheets {listing(best or names)} could hold the data. Set `sheet`.")
    return best[0], ((line, [_cell_text(cell) for cell in row]) for line, row in enumerate(sheets[best[0]], start=1))


def _cell_text(cell: object) -> str:
    if isinstance(cell, float):
        # No person writes a number in this form, so it is never mistaken for one with separators.
        return str(int(cell)) if cell.is_integer() else f"{cell:.17e}"
    if isinstance(cell, datetime.datetime):
        return str(pd.Timestamp(cell).round("s"))
    if isinstance(cell, datetime.time):
        cell = pd.Timedelta(cell.isoformat())
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(cell)


def _text_rows(file: Location, content: bytes, encoding: str, delimiter: str) -> Iterator[Row]:
    text = io.TextIOWrapper(io.BytesIO(content), encoding, newline="")
    first = [text.readline().removeprefix("\ufeff")]
    reader = csv.reader(itertools.chain(first, text), delimiter=delimiter, skipinitialspace=delimiter != " ")
    line = 1
    try:
        for cells in reader:
            if reader.line_num - line > 20:
                raise csv.Error("a quoted cell runs over many lines")
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{file}, line {line:,}: {error}. Look for a quote that is not closed.") from None


def _detect_delimiter(file: Location, content: bytes, encoding: str, expected: Sequence[str]) -> str:
    def merit(delimiter: str) -> tuple[int, int, int]:
        rows = []
        with contextlib.suppress(InputError):  # The full read reports it, under the right delimiter.
            for _, row in itertools.islice(_text_rows(file, content, encoding, delimiter), _HEAD_ROWS):
                rows.append(row)
        widths = Counter(len(row) for row in rows if len(row) > 1)
        width, count = widths.most_common(1)[0] if widths else (0, 0)
        return max((_matches(row, expected) for row in rows if len(row) > 1), default=0), count, width

    # A comma is often a decimal sign, so it loses ties.
    return max(_DELIMITERS, key=lambda delimiter: (merit(delimiter)[:2], delimiter != ",", merit(delimiter)[2]))


def _matches(cells: Iterable[str], expected: Iterable[str]) -> int:
    return len({folded(cell) for cell in cells} & {folded(name) for name in expected})


def _header_position(head: Sequence[Row], expected: Sequence[str]) -> int:
    """The row that holds the most expected names; with none to go by, the fullest row of words above the data."""
    filled = [[cell for cell in cells if cell.strip()] for _, cells in head]
    words = [not any(re.fullmatch(r"[-+]?\d[\d\s.,:/TZ+-]*", cell.strip()) for cell in cells) for cells in filled]

    def merit(position: int) -> tuple[int, bool, int, int]:
        below = next((later for later in range(position + 1, len(head)) if filled[later]), position)
        units = all(re.fullmatch(r"[\[(].*[\])]|[kMG]?Wh?|°.", cell.strip()) for cell in filled[position])
        width = 0 if units else len(filled[position])
        return _matches(filled[position], expected), words[position], width, not words[below]

    return max(range(len(head)), key=merit)


def _pick(origin: str, header: Sequence[str], form: Format, wanted: Collection[str] | None) -> dict[str, int]:
    """The position of each wanted column that the header has."""
    if len(header) > MOST_COLUMNS:
        raise InputError(f"{origin} has {len(header):,} columns, and the limit is {MOST_COLUMNS:,}. Drop unused ones.")
    positions: dict[str, list[int]] = {}
    for position, name in enumerate(header):
        positions.setdefault(folded(name), []).append(position)
    if wanted is None:
        renamed = {folded(theirs): ours for ours, theirs in form.rename.items()}
        wanted = [renamed.get(folded(name), name.strip()) for name in header if name.strip()]
    picked = {}
    for name in wanted:
        theirs = form.rename.get(name, name)
        found = positions.get(folded(theirs)) or positions.get(folded(name), [])
        if len(found) > 1:
            found = [position for position in found if header[position].strip() == theirs] or found
        if len(found) > 1:
            raise InputError(f"{origin}: columns {found[0] + 1} and {found[1] + 1} are both `{theirs}`. Rename one.")
        if found:
            picked[name] = found[0]
    return picked


def _collect(
    origin: str, unit: str, rows: Iterator[Row], form: Format, wanted: Collection[str] | None, expected: Sequence[str]
) -> Cells:
    rows = (row for row in rows if row[0] >= (form.header_line or 0) and any(row[1]))
    head = list(itertools.islice(rows, _HEAD_ROWS))
    if not head:
        raise InputError(f"{origin} is empty. Export the data again.")
    position = 0 if form.header_line else _header_position(head, expected)
    header_line, header = head[position][0], list(head[position][1])
    picked = _pick(origin, header, form, wanted)
    width = max((index + 1 for index, name in enumerate(header) if name.strip()), default=0)
    names = [folded(name) for name in header[:width]]
    lines: list[int] = []
    short: list[str] = []
    chunks: dict[str, list[pa.Array]] = {name: [] for name in picked}
    rows = itertools.chain(head[position + 1 :], rows)
    while chunk := list(itertools.islice(rows, _CHUNK_ROWS)):
        kept = []
        for line, cells in chunk:
            if len(cells) != width:
                cells = _fitted(f"{origin}, {unit} {line:,}", cells, width, short)
            # Files that were pasted together repeat their header.
            if not (cells and cells[0] == header[0] and [folded(cell) for cell in cells] == names):
                lines.append(line)
                kept.append(cells)
        for name, index in picked.items():
            chunks[name].append(pa.array([cells[index] for cells in kept], pa.large_string()))
    if short:
        warn(f"{short[0]} has fewer cells than the header ({len(short):,} such rows). Their last cells count as empty.")
    columns = {
        name: pd.array(pa.chunked_array(parts, pa.large_string()), dtype="str") for name, parts in chunks.items()
    }
    sample = [cell.strip() for _, cells in head[position + 1 :] for cell in cells[:100]]
    frame = pd.DataFrame(columns, index=lines)
    return Cells(origin, frame, header[:width], unit, sample=sample, description=f"header on {unit} {header_line}")


def _fitted(place: str, cells: Sequence[str], width: int, short: list[str]) -> Sequence[str]:
    """A row cut or padded to the header's width. Prose, such as a footer, may have any width."""
    is_data = re.match(r"\s*[-+]?\d", cells[0]) or any(re.match(r"\s*\d+[-/.]\w+[-/.]\d", cell) for cell in cells[1:4])
    if is_data and any(cell.strip() for cell in cells[width:]):
        raise InputError(
            f"{place} has {len(cells)} cells, but the header has {width}. "
            "Quote cells that hold the delimiter, or set `delimiter` or `header_line`."
        )
    if is_data and len(cells) < width:
        short.append(place)
    return [*cells[:width], *[""] * (width - len(cells))]
