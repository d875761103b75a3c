"""A large file's cells, a block of rows at a time."""

import contextlib
import re
from collections.abc import Collection, Iterator
from typing import Any

import pyarrow as pa

from weakl.data.frames import with_long_numbers_whole
from weakl.data.reading import nem12
from weakl.data.reading.cells import Cells, frame_cells, read_cells, text_cells
from weakl.data.reading.files import detect_encoding
from weakl.data.reading.source import READ_STEP, Format
from weakl.data.text import from_arrow
from weakl.errors import InputError
from weakl.storage.location import Location

BLOCK_BYTES = 2**24
BLOCK_CELLS = 2**22
_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\x28\xb5\x2f\xfd": "zstd"}
_NOT_LINES = re.compile(rb"PK\x03\x04|\xd0\xcf|\xfd7zXZ|(\xef\xbb\xbf)?\s*[\[{<]|.{0,4000}\x00", re.DOTALL)


def cell_blocks(file: Location, form: Format, expected: Collection[str]) -> Iterator[Cells]:
    """Parquet and delimited text are streamed. A workbook, JSON, NEM12 or a zip archive comes as one block."""
    try:
        with file.filesystem.open_input_stream(file.path, compression=None) as stream:
            start = stream.read(4)
        if start == b"PAR1":
            yield from _parquet_blocks(file, form)
            return
        compression = next((name for mark, name in _COMPRESSIONS.items() if start.startswith(mark)), None)
        with file.filesystem.open_input_stream(file.path, compression=compression) as stream:
            head = stream.read(BLOCK_BYTES)
            is_nem12 = nem12.START.match(head[:4096].decode("utf-8-sig", "ignore"))
            if len(head) == BLOCK_BYTES and b"\n" in head and not (_NOT_LINES.match(head) or is_nem12):
                yield from _text_blocks(file, _whole_lines(head, stream), form, list(expected))
                return
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"{file} cannot be read ({error}). Check your access to it, or export it again.") from None
    yield read_cells(file, form, None, expected)


def _parquet_blocks(file: Location, form: Format) -> Iterator[Cells]:
    from pyarrow import parquet

    with file.filesystem.open_input_file(file.path) as source:
        stored = parquet.ParquetFile(source, buffer_size=2**20, pre_buffer=False)
        rows_a_block = max(256, BLOCK_CELLS // len(stored.schema_arrow.names))
        was_read = any(READ_STEP.encode() in text for text in (stored.schema_arrow.metadata or {}).values())
        done = 0
        for batch in stored.iter_batches(rows_a_block, use_pandas_metadata=True):
            cells = frame_cells(from_arrow(with_long_numbers_whole(batch)), str(file), form, None)
            cells.frame.index += done
            cells.description = "Parquet"
            cells.is_file = True
            cells.side = "start" if was_read else cells.side
            done += len(batch)
            yield cells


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


def _text_blocks(file: Location, blocks: Iterator[bytes], form: Format, expected: list[str]) -> Iterator[Cells]:
    """Each later block is read below the file's own header, and as the first block was."""
    block = next(blocks)
    encoding, certain = (form.encoding, True) if form.encoding else detect_encoding(block, expected)
    first = text_cells(file, block, encoding, form, None, expected)
    first.guessed_encoding = None if certain else encoding
    header_line = first.header_line
    header = b"".join(line + b"\n" for line in block.split(b"\n", header_line)[:header_line])
    form = form.model_copy(update={"delimiter": first.delimiter, "header_line": header_line})
    skipped = block.count(b"\n") - header_line
    yield first
    for block in blocks:
        with _counting_lines_from(skipped):
            cells = text_cells(file, header + block, encoding, form, None, expected)
        cells.frame.index += skipped
        skipped += block.count(b"\n")
        yield cells


@contextlib.contextmanager
def _counting_lines_from(skipped: int) -> Iterator[None]:
    def moved(found: re.Match[str]) -> str:
        return f", line {int(found[1].replace(',', '')) + skipped:,}"

    try:
        yield
    except InputError as error:
        raise InputError(re.sub(r", line (\d+(,\d{3})*)", moved, str(error), count=1)) from None
