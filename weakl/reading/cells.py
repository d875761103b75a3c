"""From a file to its cells: the header found, the wanted columns picked, and each row's line kept."""

import contextlib
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace

import pandas as pd
import pyarrow as pa

from weakl.data.frames import with_long_numbers_whole
from weakl.data.text import TEXT, from_arrow
from weakl.errors import InputError, warn
from weakl.reading import nem12, records, workbooks
from weakl.reading.files import detect_encoding, file_content, refuse_beyond_memory
from weakl.reading.header import HEAD_ROWS, Row, date_position, folded, header_position, matches, pick, with_time_named
from weakl.reading.source import READ_STEP, Format
from weakl.reading.statements import ZONE_KEY
from weakl.reading.step_columns import StepColumns, step_columns
from weakl.storage.location import Location

ZONE_STATEMENT = "time zone: "
_CHUNK_ROWS = 20_000
_DELIMITERS = ",;\t|"
_LONGEST_LINE = 2**22
_BYTES_A_BYTE_OF_JSON = 12


@dataclass
class Cells:
    """Text columns, or typed ones from Parquet or a DataFrame, indexed by line.

    `spelt` gives the file's own name of each column. `steps` are its columns for the steps of a day, if it has such.
    Once those are rows, `rows_a_line` come from each line, and `stamp_columns` has one more than `time_columns`.
    `remarks` are the rows without a date, such as footers.
    """

    origin: str
    frame: pd.DataFrame
    header: list[str]
    unit: str = "line"
    delimiter: str | None = None
    sample: list[str] = field(default_factory=list)
    guessed_encoding: str | None = None
    description: str = ""
    is_file: bool = True
    spelt: dict[str, str] = field(default_factory=dict)
    preamble: Sequence[Sequence[str]] = ()
    notes: list[str] = field(default_factory=list)
    remarks: Sequence[str] = ()
    steps: StepColumns | None = None
    time_columns: tuple[str, ...] = ()
    stamp_columns: tuple[str, ...] = ()
    side: str | None = None
    rows_a_line: int = 1
    header_line: int = 1

    @property
    def is_wide(self) -> bool:
        return self.rows_a_line > 1

    def copy(self) -> "Cells":
        """Reading changes cells, so those that are read twice are copied."""
        return replace(self, frame=self.frame.copy(deep=False), spelt=dict(self.spelt), notes=list(self.notes))

    def place(self, line: int) -> str:
        return f"{self.origin}, {self.unit} {line // self.rows_a_line:,}"


Opened = Sequence[Sequence[Cells]]
"""The cells of each file of each source, the main one first: such as one site's rows of some long files."""


def step_name(header: Sequence[str], position: int) -> str:
    """The name of a step's column in the cells. The hour that clocks repeat may have its header twice."""
    return header[position].strip() + "*" * header[:position].count(header[position])


def read_cells(file: Location, form: Format, wanted: Collection[str] | None, expected: Collection[str] = ()) -> Cells:
    """The `wanted` columns that the file has, or all of them. `expected` names help to find the header."""
    content = file_content(file)
    expected = [form.rename.get(name, name) for name in (*expected, *(wanted or ()))]
    if content.startswith(b"PAR1"):
        return _parquet_cells(file, content, form, wanted)
    if content.startswith(workbooks.MARKS):
        sheet, rows = workbooks.sheet_rows(file, content, form.sheet, expected)
        cells = _collect(f"{file}, sheet {sheet}", "row", rows, form, wanted, expected)
        cells.description = f"workbook, {cells.description}"
        return cells
    encoding, certain = (form.encoding, True) if form.encoding else detect_encoding(content, expected)
    try:
        cells = text_cells(file, content, encoding, form, wanted, expected)
    except UnicodeError as error:
        raise InputError(f"{file} is not text in {encoding} ({error}). Set `encoding`, or export it as CSV.") from None
    cells.guessed_encoding = None if certain else encoding
    return cells


def frame_cells(frame: pd.DataFrame, origin: str, form: Format, wanted: Collection[str] | None) -> Cells:
    if isinstance(frame.index, pd.DatetimeIndex) or any(frame.index.names):
        named = frame.rename_axis("time") if frame.index.names == [None] else frame
        frame = frame if set(named.index.names) & set(frame.columns) else named.reset_index()
    header = [str(name) for name in frame.columns]
    picked, steps = _picked(origin, header, form, wanted)
    columns = {name: frame.iloc[:, position].array for name, position in picked.items()}
    return Cells(
        origin,
        pd.DataFrame(columns, pd.RangeIndex(1, len(frame) + 1), copy=False),
        header,
        "row",
        description="typed table",
        is_file=False,
        spelt={name: header[position] for name, position in picked.items()},
        steps=steps,
    )


def _picked(
    origin: str, header: Sequence[str], form: Format, wanted: Collection[str] | None
) -> tuple[dict[str, int], StepColumns | None]:
    """The positions of the wanted columns, and of those for the steps of a day."""
    steps = None if form.wide is False else step_columns(header, any_word=bool(form.wide))
    if steps is None:
        return pick(origin, header, form, wanted), None
    names = [step_name(header, position) if position in steps.labels else name for position, name in enumerate(header)]
    return pick(origin, names, form, wanted) | {names[position]: position for position in steps.labels}, steps


def _parquet_cells(file: Location, content: bytes, form: Format, wanted: Collection[str] | None) -> Cells:
    from pyarrow import parquet

    try:
        stored = parquet.ParquetFile(pa.BufferReader(content))
        header = stored.schema_arrow.names
        names = [header[position] for position in _picked(str(file), header, form, wanted)[0].values()]
        refuse_beyond_memory(file, 8 * stored.metadata.num_rows * len(names))
        table = stored.read(list(dict.fromkeys(names)), use_pandas_metadata=True)
        frame = from_arrow(with_long_numbers_whole(table))
    except MemoryError:
        raise
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{file} is a damaged Parquet file ({error}). Export it again.") from None
    cells = frame_cells(frame, str(file), form, wanted)
    cells.description = "Parquet"
    cells.is_file = True
    if any(READ_STEP.encode() in text for text in (stored.schema_arrow.metadata or {}).values()):
        cells.side = "start"
    if cells.steps is None:
        cells.header = header
    return cells


def text_cells(
    file: Location, content: bytes, encoding: str, form: Format, wanted: Collection[str] | None, expected: Sequence[str]
) -> Cells:
    start = content[:_LONGEST_LINE].decode(encoding, "ignore").removeprefix("\ufeff")
    if records.is_json(start) and not form.delimiter:
        refuse_beyond_memory(file, len(content), _BYTES_A_BYTE_OF_JSON)
        table = records.read_records(file, content.decode(encoding).removeprefix("\ufeff"))
        rows = enumerate(table.rows, start=1)
        cells = _below_header(str(file), "record", table.header, list(rows), iter(()), form, wanted)
        cells.preamble = [*table.preamble, *cells.preamble]
        cells.description = "JSON"
        return cells
    if nem12.START.match(start):
        return _nem12_cells(file, _text_rows(file, content, encoding, ","), form, wanted)
    if workbooks.is_markup(start[:4096]):
        cells = _collect(str(file), "row", workbooks.markup_rows(content.decode(encoding)), form, wanted, expected)
        cells.description = f"a table in HTML or XML, {cells.description}"
        return cells
    if len(content) > _LONGEST_LINE and not re.search("[\r\n]", start):
        raise InputError(f"{file} starts with a line of over {_LONGEST_LINE:,} bytes, so it is no table. Check `path`.")
    delimiter = form.delimiter or _detect_delimiter(file, content, encoding, expected)
    cells = _collect(str(file), "line", _text_rows(file, content, encoding, delimiter), form, wanted, expected)
    cells.delimiter = delimiter
    cells.description = f"{encoding} text, delimiter {delimiter!r}, {cells.description}"
    return cells


def _nem12_cells(file: Location, rows: Iterator[Row], form: Format, wanted: Collection[str] | None) -> Cells:
    table = nem12.read_nem12(str(file), rows)
    cells = frame_cells(table, str(file), form, wanted)
    return replace(
        cells,
        frame=cells.frame.set_axis(table.index),
        unit="line",
        description="NEM12",
        is_file=True,
        preamble=[[nem12.MARKET_TIME]],
        side="start",
        rows_a_line=nem12.ROWS_A_LINE,
    )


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
            for _, row in itertools.islice(_text_rows(file, content, encoding, delimiter), HEAD_ROWS):
                rows.append(row)
        widths = Counter(len(row) for row in rows if len(row) > 1)
        width, count = widths.most_common(1)[0] if widths else (0, 0)
        return max((matches(row, expected) for row in rows if len(row) > 1), default=0), count, width

    # A comma is often a decimal sign, so it loses ties.
    return max(_DELIMITERS, key=lambda delimiter: (merit(delimiter)[:2], delimiter != ",", merit(delimiter)[2]))


def _collect(
    origin: str, unit: str, rows: Iterator[Row], form: Format, wanted: Collection[str] | None, expected: Sequence[str]
) -> Cells:
    rows = (row for row in rows if any(row[1]))
    head = list(itertools.islice(rows, HEAD_ROWS + (form.header_line or 0)))
    if form.header_line:
        position = sum(line < form.header_line for line, _ in head)
    else:
        position = header_position(head, expected) if head else 0
    if position >= len(head):
        raise InputError(f"{origin} is empty. Export the data again.")
    header_line, header = head[position]
    below = head[position + 1 :]
    cells = _below_header(origin, unit, with_time_named(header, [row for _, row in below]), below, rows, form, wanted)
    cells.preamble = [*(row for _, row in head[:position]), *cells.preamble]
    if not form.header_line and below and date_position(header) == date_position(below[0][1]) == 0:
        warn(f"{cells.place(header_line)} looks like data, but was taken for the header. Add a row of column names.")
    cells.description, cells.header_line = f"header on {unit} {header_line}", header_line
    return cells


def _below_header(
    origin: str,
    unit: str,
    header: list[str],
    head: list[Row],
    rest: Iterator[Row],
    form: Format,
    wanted: Collection[str] | None,
) -> Cells:
    picked, steps = _picked(origin, header, form, wanted)
    width = max((index + 1 for index, name in enumerate(header) if name.strip()), default=0)
    names = [folded(name) for name in header[:width]]
    zone_column = next((position for position, name in enumerate(names) if re.search(ZONE_KEY, name)), None)
    zones: set[str] = set()
    # After a column of numbers, further words cannot be the rest of a value.
    last_cells = ["".join(cells[width - 1 : width]) for _, cells in head[:HEAD_ROWS]]
    ends_in_number = sum(map(_is_number, last_cells)) > 0.9 * len(last_cells)
    lines: list[int] = []
    short: list[str] = []
    chunks: dict[str, list[pa.Array]] = {name: [] for name in picked}
    rows = itertools.chain(head, rest)
    while chunk := list(itertools.islice(rows, _CHUNK_ROWS)):
        kept = []
        for line, cells in chunk:
            if len(cells) != width:
                is_note = unit != "line" or _ends_in_note(cells, width, ends_in_number or len(cells) == len(header))
                cells = _fitted(f"{origin}, {unit} {line:,}", cells, width, short, is_note)
            # Files that were pasted together repeat their header.
            if not (cells and cells[0] == header[0] and [folded(cell) for cell in cells] == names):
                lines.append(line)
                kept.append(cells)
        for name, index in picked.items():
            chunks[name].append(pa.array([cells[index] for cells in kept], pa.large_string()))
        if zone_column is not None:
            zones.update(cells[zone_column].strip() for cells in kept)
    if short:
        warn(f"{short[0]} has fewer cells than the header ({len(short):,} such rows). Their last cells count as empty.")
    columns = {name: pd.array(pa.chunked_array(parts, pa.large_string()), dtype=TEXT) for name, parts in chunks.items()}
    sample = [cell.strip() for _, cells in head[:HEAD_ROWS] for cell in cells[:100]]
    frame = pd.DataFrame(columns, index=lines)
    spelt = {name: header[position] for name, position in picked.items()}
    preamble = _zone_statement(sorted(zones - {""}))
    return Cells(origin, frame, header[:width], unit, sample=sample, spelt=spelt, preamble=preamble, steps=steps)


def _zone_statement(zones: list[str]) -> list[list[str]]:
    """A column that gives all rows one zone, or its names for winter and summer, is as good as a line above them."""
    is_one = len(zones) == 1 or (len(zones) == 2 and all(re.fullmatch("[A-Z]{3,4}", zone) for zone in zones))
    return [[f"{ZONE_STATEMENT}{'/'.join(zones)}"]] if is_one else []


def _is_number(text: str) -> bool:
    return bool(re.fullmatch(r"[-+\d.,\s]+", text))


def _ends_in_note(cells: Sequence[str], width: int, expects_words: bool) -> bool:
    """Whether the cells beyond the header stand apart from the row. If not, a delimiter may have split a value."""
    beyond = [cell for cell in cells[width:] if cell.strip()]
    return not beyond or not cells[width].strip() or (expects_words and not _is_number(beyond[0]))


def _fitted(place: str, cells: Sequence[str], width: int, short: list[str], is_note: bool) -> Sequence[str]:
    """A row cut or padded to the header's width. Prose, such as a footer, may have any width."""
    is_data = re.match(r"\s*[-+]?\d", cells[0]) or any(re.match(r"\s*\d+[-/.]\w+[-/.]\d", cell) for cell in cells[1:4])
    if is_data and not is_note:
        raise InputError(
            f"{place} has {len(cells)} cells, but the header has {width}. "
            "Quote cells that hold the delimiter, or set `delimiter` or `header_line`."
        )
    if is_data and len(cells) < width:
        short.append(place)
    return [*cells[:width], *[""] * (width - len(cells))]
