"""Rows that are set aside by site for other processes: in memory while they are few, and else in a folder.

A site's name gives its *bucket*. A *slice* is one bucket's rows of one block of a file, and a *bundle* is a run of
slices in the order of their buckets. So the rows of neighbouring buckets take one read of each bundle.
"""

from __future__ import annotations

import json
import os
import struct
import uuid
import zlib
from collections import Counter
from collections.abc import Collection, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from weakl.storage.location import Location, not_shared

BUCKETS, MOST_BUCKETS = 256, 2**15
COMMON = 0
"""The bucket of the cells that serve all sites."""
MOST_HELD_BYTES = 2**25
BYTES_A_REQUEST = 2**22
"""On an object store, so many unwanted bytes are read to save a request."""
_HEADER = struct.Struct("<HIIHIQ")

Sizes = dict[int, Counter[str]]
"""By source, the rows of each site."""


def site_hash(site: str) -> int:
    return zlib.crc32(site.encode(errors="backslashreplace"))


def bucket_of(site: str, buckets: int) -> int:
    """From 1. Sites with neighbouring hashes have neighbouring buckets, however many of those there are."""
    return 1 + (site_hash(site) * buckets >> 32)


def buckets_for(sites: int) -> int:
    """So many that a task reads few other sites' rows with its own."""
    return min(max(sites // 4, BUCKETS), MOST_BUCKETS)


class Slice(NamedTuple):
    """Of the `span`th part of a source's `file`th file. `sites` is JSON: their counts of rows, in the rows' order."""

    source: int
    file: int
    span: int
    bucket: int
    sites: bytes
    content: bytes | memoryview

    @staticmethod
    def of(origin: tuple[int, int, int], bucket: int, sites: dict[str, int], table: pa.Table) -> Slice:
        sink = pa.BufferOutputStream()
        options = pa.ipc.IpcWriteOptions(compression="zstd", use_threads=False)
        with pa.ipc.new_stream(sink, table.schema, options=options) as writer:
            writer.write_table(table)
        return Slice(*origin, bucket, json.dumps(sites).encode(), sink.getvalue().to_pybytes())

    def counts(self) -> dict[str, int]:
        return json.loads(self.sites)

    def table(self) -> pa.Table:
        options = pa.ipc.IpcReadOptions(use_threads=False)
        return pa.ipc.open_stream(pa.py_buffer(self.content), options=options).read_all()

    def narrowed(self, names: Container[str], is_wide: bool) -> Slice | None:
        """A copy in which these sites have at least half of the cells. None if it holds only others."""
        counts = self.counts()
        wanted = {name: count for name, count in counts.items() if name in names}
        if counts and not wanted:
            return None
        if 2 * sum(wanted.values()) >= sum(counts.values()):
            return self._replace(content=bytes(self.content))  # A view would keep its whole packet in memory.
        if is_wide:
            table = self.table().select(list(wanted))
        else:
            table = self.table().filter(np.repeat([name in wanted for name in counts], list(counts.values())))
        return Slice.of((self.source, self.file, self.span), self.bucket, wanted, table)

    def packed(self) -> bytes:
        return b"".join([_HEADER.pack(*self[:4], len(self.sites), len(self.content)), self.sites, self.content])


@dataclass(frozen=True)
class Packet:
    """Some whole slices: its `content`, or else a stretch of a `file`."""

    content: bytes = b""
    file: Location | None = None
    start: int = 0
    size: int = 0

    def slices(self) -> Iterator[Slice]:
        content, place = memoryview(self.file.read_range(self.start, self.size) if self.file else self.content), 0
        while place < len(content):
            source, file, span, bucket, named, size = _HEADER.unpack_from(content, place)
            start = place + _HEADER.size + named
            yield Slice(
                source, file, span, bucket, bytes(content[start - named : start]), content[start : start + size]
            )
            place = start + size

    def part(self, start: int, end: int) -> Packet:
        return Packet(b"", self.file, start, end - start) if self.file else Packet(self.content[start:end])


@dataclass(frozen=True)
class Bundle:
    """`offsets` give where each bucket starts, and where the last ends. `sizes` are known only if asked for."""

    whole: Packet
    offsets: np.ndarray
    sizes: Sizes | None

    def packets(self, buckets: Iterable[int]) -> list[Packet]:
        """The fewest that hold these buckets, which come in order. They may hold others too."""
        file, stretches = self.whole.file, list[list[int]]()
        gap = BYTES_A_REQUEST if file and not file.is_local else 0
        for start, end in (self.offsets[bucket : bucket + 2].tolist() for bucket in buckets):
            if start < end and stretches and start <= stretches[-1][1] + gap:
                stretches[-1][1] = end
            elif start < end:
                stretches.append([start, end])
        return [self.whole.part(start, end) for start, end in stretches]

    def run_of(self, buckets: range) -> list[Packet]:
        """As `packets`, for neighbouring buckets, without going through them."""
        start, end = int(self.offsets[buckets.start]), int(self.offsets[buckets.stop])
        return [self.whole.part(start, end)] if start < end else []


@dataclass(frozen=True)
class Spool:
    """Without a `folder`, all is held in memory."""

    folder: Location | None
    buckets: int = BUCKETS

    def bundled(self, slices: Sequence[Slice], most_held: int, with_sizes: bool) -> Bundle:
        """Within a bucket, the slices keep their order."""
        slices = sorted(slices, key=lambda own: own.bucket)
        parts = [own.packed() for own in slices]
        lengths = np.bincount([own.bucket + 1 for own in slices], list(map(len, parts)), self.buckets + 2)
        whole = Packet(b"".join(parts))
        if self.folder and len(whole.content) > most_held:
            if self.folder.is_local and not os.path.isdir(self.folder.parent.path):
                raise not_shared(self.folder.parent)
            file = self.folder / f"{uuid.uuid4().hex}.slices"
            file.write(whole.content)
            whole = Packet(file=file)
        return Bundle(whole, lengths.cumsum().astype(np.int64), _sizes(slices) if with_sizes else None)

    def close(self) -> None:
        if self.folder:
            self.folder.empty()


def slices_in(packets: Iterable[Packet], buckets: Collection[int]) -> Iterator[Slice]:
    return (own for packet in packets for own in packet.slices() if own.bucket in buckets)


def _sizes(slices: Sequence[Slice]) -> Sizes:
    sizes: Sizes = {}
    for own in slices:
        sizes.setdefault(own.source, Counter()).update(own.counts())
    return sizes
