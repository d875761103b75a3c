"""A large file's cells, a block of rows at a time, and the spans of it that can be read side by side."""

from __future__ import annotations

import csv
import dataclasses
import io
import itertools
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from weakl.data.frames import with_long_numbers_whole
from weakl.data.text import from_arrow
from weakl.errors import InputError, held_warnings, warn
from weakl.reading import nem12
from weakl.reading.cells import Cells, frame_cells, read_cells, text_cells
from weakl.reading.files import MARK_BYTES, decompressor, detect_encoding, unreadable_refused
from weakl.reading.source import READ_STEP, Format
from weakl.storage.location import Location

BLOCK_BYTES = 2**24
BLOCK_CELLS = 2**22
HEAD_LINES = 2000
CELL_LINES = 25
"""No quoted cell that the reader takes runs over so many."""
_PARQUET = b"PAR1"
_NOT_LINES = re.compile(rb"PK\x03\x04|\xd0\xcf|(\xef\xbb\xbf)?\s*[\[{<]|.{0,4000}\x00", re.DOTALL)


@dataclass(frozen=True)
class TextLayout:
    """How a text file's first lines are read. Each later block is read below the same `header`, of a `width`."""

    encoding: str
    is_guessed: bool
    form: Format
    expected: Sequence[str]
    header: bytes
    width: int

    @staticmethod
    def of(file: Location, head: bytes, form: Format, expected: Collection[str]) -> TextLayout:
        head = head[: _end_of_last_row(head)]
        encoding, certain = (form.encoding, True) if form.encoding else detect_encoding(head, expected)
        lines = [line + b"\n" for line in head.split(b"\n", HEAD_LINES + (form.header_line or 0))[:-1]]
        start = b"".join(lines)
        with held_warnings():  # The first block gives them.
            cells = text_cells(file, start[: _end_of_last_row(start)], encoding, form, None, list(expected))
        form = form.model_copy(update={"delimiter": cells.delimiter, "header_line": cells.header_line})
        header = b"".join(lines[: cells.header_line])
        return TextLayout(encoding, not certain, form, list(expected), header, len(cells.header))

    def cells(self, file: Location, block: bytes, is_first: bool) -> tuple[Cells, int]:
        """Its lines are numbered as if it came right below the header. Also gives how many it has below that."""
        content = block if is_first else self.header + block
        cells = text_cells(file, content, self.encoding, self.form, None, self.expected)
        cells.guessed_encoding = self.encoding if self.is_guessed else None
        return cells, content.count(b"\n") - self.header.count(b"\n")

    def row_start(self, read: Callable[[int, int], bytes], offset: int) -> int:
        """Where the first row after an offset starts. `read` gives so many bytes from an offset on.

        A line break between quotes starts no row. It is known by what follows, since what came before is not at hand.
        """
        size = 2**16
        while len(text := read(offset, size)) == size and text.count(b"\n") < 3 * CELL_LINES:
            size *= 4
        starts = [found.end() for found in itertools.islice(re.finditer(b"\n", text), CELL_LINES)] or [len(text)]
        likely = (start for start in starts if self._starts_rows(text[start:]))
        return offset + (next(likely, starts[0]) if b'"' in text else starts[0])

    def _starts_rows(self, text: bytes) -> bool:
        lines = io.StringIO(text.decode(self.encoding, "replace"), newline="")
        try:
            rows = list(itertools.islice(csv.reader(lines, delimiter=str(self.form.delimiter)), 2))
        except csv.Error:
            return False
        # The end of a quoted cell reads as a cell that ends in a quote.
        return all(len(row) >= self.width and not any(cell.endswith('"') for cell in row) for row in rows)


@dataclass(frozen=True)
class TextSpan:
    """The rows that start after one offset of a file, and no later than another."""

    layout: TextLayout
    start: int
    end: int

    def text(self, file: Location) -> bytes:
        with unreadable_refused(file), file.open() as source:
            source.seek(self.start)
            content = source.read(self.end - self.start + 2**16)

            def read(offset: int, size: int) -> bytes:
                if offset + size <= self.start + len(content):
                    return content[offset - self.start : offset - self.start + size]
                source.seek(min(offset, source.size()))
                return source.read(size)

            first, last = (offset and self.layout.row_start(read, offset) for offset in (self.start, self.end))
            return read(first, last - first)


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
    """Parquet and delimited text are streamed. A workbook, JSON, NEM12 or a zip archive comes as one block."""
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
        if start.startswith(_PARQUET):
            stored = _opened_parquet(file, source)
            if len(spans := _parquet_spans(stored.metadata)) > 1 and may_span:
                yield from spans
                return
            yield from (cells for span in spans for cells in span.blocks_of(stored, file, form))
            return
        unpack = decompressor(start)
        # A decompressor reads a few KB at a time, and each read of an object is a request.
        stream = unpack(pa.BufferedInputStream(source, BLOCK_BYTES)) if unpack else source
        head = stream.read(BLOCK_BYTES) if unpack or size >= BLOCK_BYTES else b""
        is_nem12 = nem12.START.match(head[:4096].decode("utf-8-sig", "ignore"))
        if len(head) == BLOCK_BYTES and b"\n" in head and not (_NOT_LINES.match(head) or is_nem12):
            layout = TextLayout.of(file, head, form, expected)
            if may_span and not unpack:
                yield from (TextSpan(layout, at, min(at + BLOCK_BYTES, size)) for at in range(0, size, BLOCK_BYTES))
            else:
                yield from _text_blocks(file, _whole_lines(head, stream), layout)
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


def _whole_lines(head: bytes, stream: Any) -> Iterator[bytes]:
    pending = head
    while more := stream.read(BLOCK_BYTES):
        end = _end_of_last_row(pending)
        if end:
            yield pending[:end]
        pending = pending[end:] + more
    yield pending


def _end_of_last_row(text: bytes) -> int:
    """A line break between quotes ends no row. Stray quotes, as for inches, must not hold up the whole file."""
    last = end = text.rfind(b"\n") + 1
    for _ in range(20):
        if end and text.count(b'"', 0, end) % 2 == 0:
            return end
        end = text.rfind(b"\n", 0, max(end - 1, 0)) + 1
    return last


def _text_blocks(file: Location, blocks: Iterator[bytes], layout: TextLayout) -> Iterator[Cells]:
    skipped = 0
    for number, block in enumerate(blocks):
        try:
            with held_warnings() as warned:
                cells, lines = layout.cells(file, block, is_first=not number)
        except InputError as error:
            raise InputError(with_lines_moved(str(error), skipped)) from None
        for message in warned:
            warn(with_lines_moved(message, skipped))
        cells.frame.index += skipped
        skipped += lines
        yield cells
