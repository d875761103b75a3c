"""A large file's cells, a block of rows at a time, and the spans of it that can be read side by side."""

from __future__ import annotations

import csv
import dataclasses
import io
import itertools
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from weakl.data.frames import with_long_numbers_whole
from weakl.data.text import from_arrow
from weakl.reading.cells import Cells, TextLayout, frame_cells, read_cells
from weakl.reading.decoding import LONGEST_LINE, Text, count_lines
from weakl.reading.delimited import Dialect
from weakl.reading.files import MARK_BYTES, file_chunks, is_packed, unreadable_refused
from weakl.reading.header import Row
from weakl.reading.kinds import PARQUET, binary_kind, text_kind
from weakl.reading.source import READ_STEP, Format
from weakl.storage.location import Location

BLOCK_BYTES = 2**24
BLOCK_CELLS = 2**22
CELL_LINES = 25
"""A span is expected to start within so many lines of its offset."""
_BYTES_BEYOND = 2**16


class SpanCells(NamedTuple):
    """A span's `cells`, how many `lines` it has, and the `guess` at the encoding under which it was read.

    Unless it `ends_with_row`, the next span starts within a row, and so was misread.
    """

    cells: Cells
    lines: int
    guess: str | None
    ends_with_row: bool


@dataclass(frozen=True)
class TextSpan:
    """The rows that start after one offset of a file, and no later than another.

    `guess` is the encoding, if none is stated and the file's first block had more than ASCII.
    """

    layout: TextLayout
    guess: str | None
    start: int
    end: int

    def read(self, file: Location, form: Format) -> SpanCells:
        """Its lines are numbered from its own first."""
        with unreadable_refused(file), file.open() as source:
            source.seek(self.start)
            near, size = source.read(self.end - self.start + _BYTES_BEYOND), source.size()

            def read(offset: int, count: int = _BYTES_BEYOND) -> bytes:
                if offset + count <= self.start + len(near) or self.start + len(near) == size:
                    return near[offset - self.start : offset - self.start + count]
                source.seek(min(offset, size))
                return source.read(count)

            first, last = (at and _row_start(self.layout.dialect, read, at) for at in (self.start, self.end))
            content = read(first, max(0, last - first))
            lines = count_lines(content.decode("latin-1"))
            # What follows settles an open quote, or an encoding, as it would for one reader of the whole file.
            rest = near[last - self.start :]
            further = map(read, range(last + len(rest), size, _BYTES_BEYOND))
            text = Text(str(file), itertools.chain([content, rest], further), form.encoding, self.guess)
            rows = self.layout.dialect.rows(str(file), text.lines())
            if not self.start:
                rows = itertools.dropwhile(lambda row: row[0] <= self.layout.heading.line, rows)
            beyond: list[int] = []
            cells = self.layout.cells(rows if last == size else _up_to_line(rows, lines, beyond), text, form, None)
        ends_with_row = last == size or (beyond == [lines + 1] and (first == last or content.endswith(b"\n")))
        return SpanCells(cells, lines, text.guess, ends_with_row)


def _up_to_line(rows: Iterable[Row], last: int, beyond: list[int]) -> Iterator[Row]:
    """The line of the first row that is left out goes into `beyond`."""
    for row in rows:
        if row[0] > last:
            beyond.append(row[0])
            return
        yield row


def _row_start(dialect: Dialect, read: Callable[[int, int], bytes], offset: int) -> int:
    """Where the first row after an offset is likely to start. `read` gives so many bytes from an offset on.

    A line break between quotes starts no row. It is known by what follows, since what came before is not at hand.
    """
    size = _BYTES_BEYOND
    while len(text := read(offset, size)) == size <= LONGEST_LINE and text.count(b"\n") < 3 * CELL_LINES:
        size *= 4
    starts = [found.end() for found in itertools.islice(re.finditer(b"\n", text), CELL_LINES)] or [len(text)]
    likely = (start for start in starts if _starts_rows(dialect, text[start:]))
    return offset + (next(likely, starts[0]) if b'"' in text else starts[0])


def _starts_rows(dialect: Dialect, text: bytes) -> bool:
    lines = io.StringIO(text.decode("latin-1"), newline="")
    try:
        rows = list(itertools.islice(csv.reader(lines, delimiter=dialect.delimiter), 2))
    except csv.Error:
        return False
    # The end of a quoted cell reads as a cell that ends in a quote.
    return all(len(row) >= dialect.width and not any(cell.endswith('"') for cell in row) for row in rows)


@dataclass(frozen=True)
class ParquetSpan:
    """Some row groups, and how many rows come before them."""

    groups: Sequence[int]
    skipped: int

    def blocks(self, file: Location, form: Format) -> Iterator[Cells]:
        with unreadable_refused(file), file.open() as source:
            yield from self.blocks_of(_opened_parquet(file, source), file, form)

    def blocks_of(self, stored: Any, file: Location, form: Format) -> Iterator[Cells]:
        rows_a_block = max(256, BLOCK_CELLS // len(stored.schema_arrow.names))
        was_read = any(READ_STEP.encode() in text for text in (stored.schema_arrow.metadata or {}).values())
        done = self.skipped
        for batch in stored.iter_batches(rows_a_block, self.groups, use_pandas_metadata=True):
            cells = frame_cells(from_arrow(with_long_numbers_whole(batch)), str(file), form, None)
            cells.frame.index += done
            done += len(batch)
            side = "start" if was_read else cells.side
            yield dataclasses.replace(cells, description="Parquet", is_file=True, side=side)


Span = TextSpan | ParquetSpan


def cell_blocks(file: Location, form: Format, expected: Collection[str]) -> Iterator[Cells]:
    """Parquet and delimited text are streamed. A workbook, JSON or NEM12 comes as one block."""
    for found in blocks_or_spans(file, form, expected, may_span=False):
        assert isinstance(found, Cells)
        yield found


def blocks_or_spans(
    file: Location, form: Format, expected: Collection[str], may_span: bool = True
) -> Iterator[Cells | Span]:
    """As `cell_blocks`, but a large file that can be read from the middle gives its spans, and is not read."""
    with unreadable_refused(file), file.open() as source:
        start, size = source.read(MARK_BYTES), source.size()
        source.seek(0)
        if start.startswith(PARQUET):
            stored = _opened_parquet(file, source)
            if len(spans := _parquet_spans(stored.metadata)) > 1 and may_span:
                yield from spans
                return
            yield from (cells for span in spans for cells in span.blocks_of(stored, file, form))
            return
        chunks = file_chunks(file, source, BLOCK_BYTES)
        head = next(chunks, b"") if is_packed(start) or size >= BLOCK_BYTES else b""
        if len(head) == BLOCK_BYTES and not binary_kind(file, head):
            text = Text(str(file), itertools.chain([head], chunks), form.encoding)
            if text_kind(text.start, form) == "delimited":
                layout, rows = TextLayout.of(text, form, expected)
                if may_span and not is_packed(start) and _has_spans(head, layout, text.encoding):
                    starts = range(0, size, BLOCK_BYTES)
                    yield from (TextSpan(layout, text.guess, at, min(at + BLOCK_BYTES, size)) for at in starts)
                else:
                    yield from (layout.cells(block, text, form, None) for block in _blocks_of_rows(rows, text))
                return
    yield read_cells(file, form, None, expected)


def with_lines_moved(message: str, skipped: int) -> str:
    """A message about a later block, with the file's own line."""

    def moved(found: re.Match[str]) -> str:
        return f", line {int(found[1].replace(',', '')) + skipped:,}"

    return re.sub(r", line (\d+(,\d{3})*)", moved, message, count=1)


def _opened_parquet(file: Location, source: Any) -> Any:
    from pyarrow import parquet

    return parquet.ParquetFile(source, buffer_size=2**20 * file.is_local, pre_buffer=not file.is_local)


def _parquet_spans(metadata: Any) -> list[ParquetSpan]:
    spans, first, skipped, rows = [], 0, 0, 0
    for group in range(metadata.num_row_groups):
        rows += metadata.row_group(group).num_rows
        if rows * metadata.num_columns >= BLOCK_CELLS or group + 1 == metadata.num_row_groups:
            spans.append(ParquetSpan(list(range(first, group + 1)), skipped))
            first, skipped, rows = group + 1, skipped + rows, 0
    return spans


def _has_spans(head: bytes, layout: TextLayout, encoding: str) -> bool:
    """Whether lines can be found among the bytes, as they cannot in UTF-16, and the first span has all the header."""
    header_lines = layout.heading.line + sum(map(count_lines, layout.heading.header))
    return b"\n".decode(encoding, "ignore") == "\n" and head.count(b"\n") > header_lines


def _blocks_of_rows(rows: Iterator[Row], text: Text) -> Iterator[Iterator[Row]]:
    """At least one, each of about BLOCK_BYTES of the text. Each must be gone through before the next."""

    def block(first: list[Row], end: int) -> Iterator[Row]:
        for row in itertools.chain(first, rows):
            yield row
            if text.taken > end:
                return

    yield block([], text.taken + BLOCK_BYTES)
    for first in rows:
        yield block([first], text.taken + BLOCK_BYTES)
