"""Frames that are set aside for other processes: packed in memory while they are few, and else in a folder."""

from __future__ import annotations

import uuid
from dataclasses import dataclass

import pandas as pd
import pyarrow as pa

from weakl.data.text import from_arrow
from weakl.storage.location import Location

MOST_HELD_BYTES = 2**25


@dataclass
class Packet:
    """One frame. Its bytes are its `content` until the spool moves them to a stretch of a `file`."""

    content: bytes
    file: Location | None = None
    start: int = 0
    size: int = 0

    def table(self) -> pa.Table:
        content = self.file.read_range(self.start, self.size) if self.file else self.content
        return pa.ipc.open_stream(content, options=pa.ipc.IpcReadOptions(use_threads=False)).read_all()

    def frame(self) -> pd.DataFrame:
        return from_arrow(self.table())


class Spool:
    """It writes to its folder only once it holds too much. `close` empties that folder."""

    def __init__(self, folder: Location) -> None:
        self._folder = folder
        self._held: list[Packet] = []
        self._held_bytes = 0
        self._files: list[Location] = []

    def add(self, table: pa.Table) -> Packet:
        sink = pa.BufferOutputStream()
        options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
        with pa.ipc.new_stream(sink, table.schema, options=options) as writer:
            writer.write_table(table)
        packet = Packet(sink.getvalue().to_pybytes())
        self._held.append(packet)
        self._held_bytes += len(packet.content)
        if self._held_bytes > MOST_HELD_BYTES:
            self.spill()
        return packet

    def close(self) -> None:
        for name in self._folder.names():
            (self._folder / name).delete()

    def spill(self) -> None:
        """Move all that is held to a file."""
        if not self._held:
            return
        file = self._folder / f"{uuid.uuid4().hex}.arrows"
        file.write(b"".join(packet.content for packet in self._held))
        self._files.append(file)
        start = 0
        for packet in self._held:
            packet.file = file
            packet.start = start
            packet.size = len(packet.content)
            packet.content = b""
            start += packet.size
        self._held = []
        self._held_bytes = 0
