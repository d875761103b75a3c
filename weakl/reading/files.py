"""Find a source's files, and turn their bytes into text."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import re
import zipfile
import zlib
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
_LEGACY_ENCODINGS = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp850",
    "mac_roman",
    "cp1253",
    "cp1254",
    "cp932",
    "gb18030",
    "cp949",
)
_DAMAGE = (zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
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


def decompressor(start: bytes) -> Opener | None:
    """What unpacks a stream whose first MARK_BYTES are these. Nothing if it is not compressed."""
    return next((opener for mark, opener in _DECOMPRESSORS.items() if start.startswith(mark)), None)


def file_content(file: Location) -> bytes:
    """The file's bytes, decompressed."""
    with unreadable_refused(file):
        refuse_beyond_memory(file, file.size())
        content = file.read()
        if content.startswith(b"PK\x03\x04"):
            return _only_member(file, content)
        opener = decompressor(content)
        return _unpacked(file, content, opener) if opener else content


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


def _only_member(file: Location, content: bytes) -> bytes:
    """The one file of an archive, or the archive itself if it is a workbook."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    members = [entry for entry in archive.infolist() if not entry.is_dir() and "__MACOSX" not in entry.filename]
    _refuse_unpacked_size(file, sum(entry.file_size for entry in members), len(content))
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        return content
    if len(members) != 1:
        raise InputError(f"{file} holds {len(members)} files. Unpack it, and give the files as a glob.")
    with archive.open(members[0]) as member:
        return member.read(members[0].file_size)


def _unpacked(file: Location, content: bytes, opener: Opener) -> bytes:
    """A large file is measured before it is kept, so that refusing it takes no memory."""
    stream = opener(io.BytesIO(content))
    chunks = []
    size = 0
    while chunk := stream.read(2**24):
        size += len(chunk)
        _refuse_unpacked_size(file, size, len(content))
        if size <= _HARMLESS_BYTES:
            chunks.append(chunk)
    return b"".join(chunks) if size <= _HARMLESS_BYTES else opener(io.BytesIO(content)).read(size)


def _refuse_unpacked_size(file: Location, size: int, packed: int) -> None:
    refuse_beyond_memory(file, size)
    if size > max(_HARMLESS_BYTES, MOST_RATIO * packed):
        raise InputError(
            f"{file} unpacks to more than {MOST_RATIO} times its size, and over {_HARMLESS_BYTES // 2**20} MiB. "
            "If it is sound, unpack it first."
        )


def detect_encoding(content: bytes, expected: Iterable[str]) -> tuple[str, bool]:
    """The encoding, and whether it is certain. `expected` are words that the header should hold."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding, True
    head = content[:4096]
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be", True
    try:
        content.decode()
        return "utf-8", True
    except UnicodeDecodeError:
        pass
    telling = [word.casefold() for word in expected if not word.isascii()]
    for encoding in _LEGACY_ENCODINGS:
        if any(word in content[:65536].decode(encoding, "replace").casefold() for word in telling):
            return encoding, True
    import charset_normalizer

    unusual = b"\n".join([line for line in content[: 2**22].splitlines() if not line.isascii()][:200])
    matches = charset_normalizer.from_bytes(unusual, cp_isolation=list(_LEGACY_ENCODINGS))
    plausible = [name for match in matches for name in match.could_be_from_charset]
    return ("cp1252" if not plausible or "cp1252" in plausible else plausible[0]), False
