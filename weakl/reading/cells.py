"""From a file to its cells: the header found, the wanted columns picked, and each row's line kept."""

import itertools
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import pandas as pd
import pyarrow as pa

from weakl.data.frames import with_long_numbers_whole
from weakl.data.text import TEXT, from_arrow
from weakl.errors import InputError, warn
from weakl.reading import nem12, records, workbooks
from weakl.reading.decoding import Text
from weakl.reading.delimited import Dialect, find_dialect
from weakl.reading.files import file_content, refuse_beyond_memory
from weakl.reading.header import HEAD_ROWS, Row, date_position, folded, header_position, pick, with_time_named
from weakl.reading.kinds import binary_kind, text_kind
from weakl.reading.source import READ_STEP, Format
from weakl.reading.statements import ZONE_KEY
from weakl.reading.step_columns import StepColumns, step_columns
from weakl.storage.location import Location

ZONE_STATEMENT = "time zone: "
MOST_REMARKS = 50
_CHUNK_ROWS = 500
"""Many more rows at a time would keep the garbage collector busy."""
_BYTES_A_BYTE_OF_JSON = 12


@dataclass
class Cells:
    """Text columns, or typed ones from Parquet or a DataFrame, indexed by line.

    `spelt` gives the file's own name of each column. `steps` are its columns for the steps of a day, if it has such.
    Once those are rows, `rows_a_line` come from each line, and `stamp_columns` has one more than `time_columns`.
    `zones` are some of the values of a column of time zones.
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
    zones: tuple[str, ...] = ()

    @property
    def is_wide(self) -> bool:
        return self.rows_a_line > 1

    def copy(self) -> "Cells":
        """Reading changes cells, so those that are read twice are copied."""
        return replace(self, frame=self.frame.copy(deep=False), spelt=dict(self.spelt), notes=list(self.notes))

    def with_zones(self, further: Iterable[str]) -> "Cells":
        """With the zones of further rows, and with what all the zones then state."""
        zones = tuple(sorted({*self.zones, *further} - {""})[:3])
        above = self.preamble[: len(self.preamble) - len(_zone_statement(self.zones))]
        return replace(self, zones=zones, preamble=[*above, *_zone_statement(zones)])

    def with_remarks(self, further: Iterable[str]) -> "Cells":
        return replace(self, remarks=list(dict.fromkeys([*self.remarks, *further]))[:MOST_REMARKS])

    def place(self, line: int) -> str:
        return f"{self.origin}, {self.unit} {line // self.rows_a_line:,}"


Opened = Sequence[Sequence[Cells]]
"""The cells of each file of each source, the main one first: such as one site's rows of some long files."""


def remarks_in(rows: pd.DataFrame) -> list[str]:
    """The words of each of some rows without a date."""
    return [" ".join(map(str, row)) for row in rows[:MOST_REMARKS].to_numpy()]


def step_name(header: Sequence[str], position: int) -> str:
    """The name of a step's column in the cells. The hour that clocks repeat may have its header twice."""
    return header[position].strip() + "*" * header[:position].count(header[position])


def read_cells(file: Location, form: Format, wanted: Collection[str] | None, expected: Collection[str] = ()) -> Cells:
    """The `wanted` columns that the file has, or all of them. `expected` names help to find the header."""
    content = file_content(file)
    expected = [*expected, *(wanted or ())]
    kind = binary_kind(file, content)
    if kind == "parquet":
        return _parquet_cells(file, content, form, wanted)
    if kind == "workbook":
        sheet, rows = workbooks.sheet_rows(file, content, form.sheet, _as_in_file(expected, form))
        cells = _collect(f"{file}, sheet {sheet}", "row", rows, form, wanted, expected)
        cells.description = f"workbook, {cells.description}"
        return cells
    text = Text(str(file), [content], form.encoding)
    cells = _text_cells(file, text, len(content), form, wanted, expected)
    cells.guessed_encoding = text.doubtful_encoding
    return cells


def _as_in_file(names: Iterable[str], form: Format) -> list[str]:
    return [form.rename.get(name, name) for name in names]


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


def _text_cells(
    file: Location, text: Text, size: int, form: Format, wanted: Collection[str] | None, expected: Sequence[str]
) -> Cells:
    kind = text_kind(text.start, form)
    if kind == "json":
        refuse_beyond_memory(file, size, _BYTES_A_BYTE_OF_JSON)
        table = records.read_records(file, text.whole())
        heading = Heading.of(str(file), "record", 0, table.header, table.rows, table.preamble)
        return replace(_below_header(heading, enumerate(table.rows, start=1), form, wanted), description="JSON")
    if kind == "nem12":
        return _nem12_cells(file, Dialect(",").rows(str(file), text.lines()), form, wanted)
    if kind == "markup":
        cells = _collect(str(file), "row", workbooks.markup_rows(file, text.whole()), form, wanted, expected)
        cells.description = f"a table in HTML or XML, {cells.description}"
        return cells
    layout, rows = TextLayout.of(text, form, expected)
    return layout.cells(rows, text, form, wanted)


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


@dataclass(frozen=True)
class Heading:
    """A table's `header`, on a `line`, with the rows above it, and with what the first rows below it show."""

    origin: str
    unit: str
    line: int
    header: list[str]
    preamble: Sequence[Sequence[str]]
    width: int
    sample: list[str]
    ends_in_number: bool

    @staticmethod
    def of(
        origin: str,
        unit: str,
        line: int,
        header: list[str],
        below: Sequence[Sequence[str]],
        above: Sequence[Sequence[str]],
    ) -> "Heading":
        width = max((index + 1 for index, name in enumerate(header) if name.strip()), default=0)
        sample = [cell.strip() for cells in below[:HEAD_ROWS] for cell in cells[:100]]
        # After a column of numbers, further words cannot be the rest of a value.
        last_cells = ["".join(cells[width - 1 : width]) for cells in below[:HEAD_ROWS]]
        ends_in_number = sum(map(_is_number, last_cells)) > 0.9 * len(last_cells)
        return Heading(origin, unit, line, header, above, width, sample, ends_in_number)


@dataclass(frozen=True)
class TextLayout:
    """What the first lines of delimited text settle for all its rows, whether those are read at once or in blocks."""

    dialect: Dialect
    heading: Heading

    @staticmethod
    def of(text: Text, form: Format, expected: Collection[str]) -> tuple["TextLayout", Iterator[Row]]:
        """Also gives the rows below the header."""
        dialect = find_dialect(text, form.delimiter, _as_in_file(expected, form))
        heading, rows = _find_heading(text.origin, "line", dialect.rows(text.origin, text.lines()), form, expected)
        return TextLayout(dialect, heading), rows

    def cells(self, rows: Iterable[Row], text: Text, form: Format, wanted: Collection[str] | None) -> Cells:
        """Of some rows below the header."""
        cells = _below_header(self.heading, rows, form, wanted)
        cells.delimiter, cells.guessed_encoding = self.dialect.delimiter, text.doubtful_encoding
        cells.description = f"{text.encoding} text, delimiter {cells.delimiter!r}, {cells.description}"
        return cells


def _collect(
    origin: str, unit: str, rows: Iterator[Row], form: Format, wanted: Collection[str] | None, expected: Sequence[str]
) -> Cells:
    return _below_header(*_find_heading(origin, unit, rows, form, expected), form, wanted)


def _find_heading(
    origin: str, unit: str, rows: Iterator[Row], form: Format, expected: Collection[str]
) -> tuple[Heading, Iterator[Row]]:
    """Also gives the rows below it."""
    head = list(itertools.islice((row for row in rows if any(row[1])), HEAD_ROWS + (form.header_line or 0)))
    if form.header_line:
        position = sum(line < form.header_line for line, _ in head)
    else:
        position = header_position(head, _as_in_file(expected, form)) if head else 0
    if position >= len(head):
        raise InputError(f"{origin} is empty. Export the data again.")
    line, header = head[position]
    above, below = [row for _, row in head[:position]], [row for _, row in head[position + 1 :]]
    if not form.header_line and below and date_position(header) == date_position(below[0]) == 0:
        warn(f"{origin}, {unit} {line:,} looks like data, but was taken for the header. Add a row of column names.")
    heading = Heading.of(origin, unit, line, with_time_named(header, below), below, above)
    return heading, itertools.chain(head[position + 1 :], rows)


def _below_header(heading: Heading, rows: Iterable[Row], form: Format, wanted: Collection[str] | None) -> Cells:
    origin, unit, header, width = heading.origin, heading.unit, heading.header, heading.width
    picked, steps = _picked(origin, header, form, wanted)
    names = [folded(name) for name in header[:width]]
    zone_column = next((position for position, name in enumerate(names) if re.search(ZONE_KEY, name)), None)
    zones: set[str] = set()
    lines: list[int] = []
    short: list[str] = []
    chunks: dict[str, list[pa.Array]] = {name: [] for name in picked}
    rows = (row for row in rows if any(row[1]))
    while chunk := list(itertools.islice(rows, _CHUNK_ROWS)):
        kept = []
        for line, cells in chunk:
            if len(cells) != width:
                expects_words = heading.ends_in_number or len(cells) == len(header)
                is_note = unit != "line" or _ends_in_note(cells, width, expects_words)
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
    columns = {
        name: pd.array(pa.chunked_array(chunks.pop(name), pa.large_string()).combine_chunks(), dtype=TEXT)
        for name in picked
    }
    frame = pd.DataFrame(columns, index=pd.Index(lines, "int64"))
    spelt = {name: header[position] for name, position in picked.items()}
    found = Cells(origin, frame, header[:width], unit, sample=heading.sample, spelt=spelt, steps=steps)
    found.description, found.preamble = f"header on {unit} {heading.line}", heading.preamble
    return found.with_zones(zones)


def _zone_statement(zones: Sequence[str]) -> list[list[str]]:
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
