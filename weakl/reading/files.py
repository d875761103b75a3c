"""Find a source's files, and unpack their bytes within the limits."""

import bz2
import contextlib
import gzip
import lzma
import re
import zipfile
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pyarrow as pa

from weakl.errors import InputError, StoreError, raise_unless_own
from weakl.machine import container_free_bytes
from weakl.storage.globs import matching_files
from weakl.storage.location import Location

Opener = Callable[[Any], Any]
MOST_BYTES = 4 * 2**30
MOST_RATIO = 100
"""Real tables shrink 5 to 30 times. A large file that shrank more than this is a fault or a trap."""
_HARMLESS_BYTES = 2**27
_CHUNK_BYTES = 2**24
_DAMAGE = (zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException)
_ZIP = b"PK\x03\x04"
MARK_BYTES = 8
_DECOMPRESSORS: dict[bytes, Opener] = {
    b"\x1f\x8b": gzip.open,
    **{f"BZh{level}1AY".encode(): bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda stream: pa.CompressedInputStream(stream, "zstd"),
}


def find_files(patterns: Iterable[str]) -> list[Location]:
    """A folder stands for all the files below it, less the hidden ones and the markers of the tool that wrote it."""
    files = []
    for pattern in patterns:
        found = _matches(pattern)
        if not found:
            raise InputError(f"{Location.of(pattern)}: no such file. Check `path`; for several files use a glob.")
        files += found
    return files


def _matches(pattern: str) -> list[Location]:
    location = Location.of(pattern)
    try:
        if location.at_first().is_file():
            return [location]
        if names := location.files_below():
            return [location / name for name in names if not re.search(r"(^|/)[._]", name)]
        return matching_files(pattern)
    except OSError as error:
        raise InputError(f"{location} cannot be reached ({error}). Check the path and your access to it.") from None


def is_packed(start: bytes) -> bool:
    """Whether a file whose first MARK_BYTES are these is compressed, or an archive."""
    return start.startswith((_ZIP, *_DECOMPRESSORS))


def file_content(file: Location) -> bytes:
    """The file's bytes, unpacked. A large file is measured before it is kept, so that refusing it takes no memory."""
    with unreadable_refused(file):
        refuse_beyond_memory(file, file.size())
        content = file.read()
        if not is_packed(content):
            return content
        kept, size = [], 0
        for chunk in _unpacked(file, pa.BufferReader(content), _CHUNK_BYTES):
            size += len(chunk)
            refuse_beyond_memory(file, size)
            kept += [chunk] if size <= _HARMLESS_BYTES else []
        return b"".join(kept if size <= _HARMLESS_BYTES else _unpacked(file, pa.BufferReader(content), _CHUNK_BYTES))


def file_chunks(file: Location, source: pa.NativeFile, chunk_bytes: int) -> Iterator[bytes]:
    """As `file_content`, but from the open `source`, a chunk at a time. What is not held needs no free memory."""
    may_be_trap = is_packed(source.read(MARK_BYTES))
    for chunk in _unpacked(file, source, chunk_bytes):
        # Unpacking is far quicker than parsing. So once a stretch shrinks like a trap, the rest is measured first.
        if may_be_trap and _shrinks_like_trap(chunk):
            may_be_trap = False
            with file.open() as again:
                deque(_unpacked(file, again, _CHUNK_BYTES), maxlen=0)
        yield chunk


def _shrinks_like_trap(chunk: bytes) -> bool:
    sample = chunk[-(2**20) :]
    return len(sample) > MOST_RATIO / 2 * len(pa.compress(sample, "zstd"))


@contextlib.contextmanager
def unreadable_refused(file: Location) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, RuntimeError, UnicodeError, *_DAMAGE) as error:
        if isinstance(error, StoreError | MemoryError) or (isinstance(error, OSError) and error.errno):
            raise_unless_own(error)
        raise InputError(f"{file} cannot be read ({error}). Check your access to it, or export it again.") from None


def refuse_beyond_memory(file: Location, size: int, copies: int = 3) -> None:
    """Reading `size` bytes takes several times as many."""
    if size > MOST_BYTES:
        raise InputError(f"{file} holds more than {MOST_BYTES / 2**30:g} GiB. Split it, or drop unused columns.")
    if exceeds_memory(size * copies):
        free = _free_bytes()
        raise InputError(
            f"{file} needs about {size * copies / 2**30:.1f} GiB to read, and {free / 2**30:.1f} GiB of memory are "
            "free. Split it, or drop unused columns."
        )


def exceeds_memory(size: int) -> bool:
    """Whether so many bytes are more than this process may still take."""
    return size > _HARMLESS_BYTES and size > _free_bytes()


def _free_bytes() -> int:
    import psutil

    free = int(min(psutil.virtual_memory().available, container_free_bytes()))
    process = psutil.Process()
    limit = process.rlimit(psutil.RLIMIT_AS)[0] if hasattr(process, "rlimit") else -1
    return min(free, max(0, limit - process.memory_info().vms)) if limit > 0 else free


def _unpacked(file: Location, source: pa.NativeFile, chunk_bytes: int) -> Iterator[bytes]:
    """A workbook stays the archive that it is."""
    source.seek(0)
    start, packed = source.read(MARK_BYTES), source.size()
    source.seek(0)
    if start.startswith(_ZIP):
        stream = _only_member(file, source)
    elif opener := next((own for mark, own in _DECOMPRESSORS.items() if start.startswith(mark)), None):
        # A decompressor reads a few KB at a time, and each read of an object is a request.
        stream = opener(pa.BufferedInputStream(source, chunk_bytes))
    else:
        stream = source
    size = 0
    while chunk := stream.read(chunk_bytes):
        size += len(chunk)
        _refuse_ratio(file, size, packed)
        yield chunk


def _only_member(file: Location, source: pa.NativeFile) -> Any:
    """The one file of an archive, opened; or the archive itself if it is a workbook."""
    archive = zipfile.ZipFile(source)
    members = [entry for entry in archive.infolist() if not entry.is_dir() and "__MACOSX" not in entry.filename]
    size = sum(entry.file_size for entry in members)
    _refuse_ratio(file, size, source.size())
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        refuse_beyond_memory(file, size)
        source.seek(0)
        return source
    if len(members) != 1:
        raise InputError(f"{file} holds {len(members)} files. Unpack it, and give the files as a glob.")
    return archive.open(members[0])


def _refuse_ratio(file: Location, size: int, packed: int) -> None:
    if size > max(_HARMLESS_BYTES, MOST_RATIO * packed):
        raise InputError(
            f"{file} unpacks to more than {MOST_RATIO} times its size, and over {_HARMLESS_BYTES // 2**20} MiB. "
            "If it is sound, unpack it first."
        )
