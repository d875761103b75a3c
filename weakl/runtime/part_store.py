"""Parts as immutable Parquet files, each with its checksum in its name."""

import hashlib
import json
import re
from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from weakl.errors import warn
from weakl.search.box import Box
from weakl.search.parts import Header, Part
from weakl.storage.location import Location

_FILE_NAME = re.compile(r"(?P<part>(grid|step|points)-[0-9a-f]{16})-(?P<checksum>[0-9a-f]{16})\.parquet")


class PartStore:
    """`before_write` is given by the one writer, and raises if it has lost the folder. Readers change nothing."""

    def __init__(self, folder: Location, before_write: Callable[[], None] | None = None) -> None:
        self._folder, self._before_write = folder, before_write
        matches = filter(None, map(_FILE_NAME.fullmatch, folder.names()))
        self._files = {match["part"]: match.string for match in matches}
        self.damaged = 0

    def headers(self) -> list[Header]:
        return [part.header for part in self.parts("grid")]

    def parts(self, *kinds: str) -> Iterator[Part]:
        return filter(None, map(self._read, [name for name in self._files if name.startswith(kinds)]))

    def get(self, header: Header) -> Part | None:
        return self._read(header.name) if header.name in self._files else None

    def put(self, part: Part) -> None:
        assert self._before_write, "a reader stores nothing"
        self._before_write()
        content = _encode(part)
        name = f"{part.header.name}-{_checksum(content)}.parquet"
        (self._folder / name).write(content)
        self._files[part.header.name] = name

    def _read(self, name: str) -> Part | None:
        file = self._folder / self._files[name]
        try:
            content = file.read()
        except FileNotFoundError:
            content = b""
        if file.name == f"{name}-{_checksum(content)}.parquet":
            return _decode(content)
        self.damaged += 1
        del self._files[name]
        if self._before_write:
            file.delete()
        remedy = "Its scores are computed again." if self._before_write else "Run the job again to restore its scores."
        warn(f"{file} is damaged: it fails its checksum. {remedy}")
        return None


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _encode(part: Part) -> bytes:
    header = part.header
    described = {
        "kind": header.kind,
        "boxes": [box.to_dict() for box in header.boxes],
        "complete": header.complete,
        "failed": part.failed,
        "slot_best": part.slot_best.tolist(),
        "slot_lowest": [None if np.isnan(score) else score for score in part.slot_lowest.tolist()],
    }
    columns = {"index": part.indices, "score": part.scores}
    columns |= {f"slot_{slot}": own for slot, own in enumerate(part.slot_scores if header.by_slot else ())}  # type: ignore[arg-type]
    columns |= {
        f"gradient_{level}": own for level, own in enumerate(() if part.gradients is None else part.gradients.T)
    }
    # Built in memory: an object store may publish a stream that an exception cut short.
    sink = pa.BufferOutputStream()
    table = pa.table(columns, metadata={"weakl": json.dumps(described)})
    parquet.write_table(
        table, sink, compression="none", use_dictionary=False, column_encoding={"index": "DELTA_BINARY_PACKED"}
    )
    return sink.getvalue().to_pybytes()


def _decode(content: bytes) -> Part:
    table = parquet.ParquetFile(pa.BufferReader(content)).read(use_threads=False)
    described = json.loads(table.schema.metadata[b"weakl"])
    slots, gradients = (
        [table[name].to_numpy() for name in table.column_names if name.startswith(prefix)]
        for prefix in ("slot_", "gradient_")
    )
    return Part(
        Header(described["kind"], tuple(map(Box.from_dict, described["boxes"])), described["complete"], bool(slots)),
        table["index"].to_numpy(),
        table["score"].to_numpy(),
        described["failed"],
        np.array(described["slot_best"]),
        np.array(described["slot_lowest"], dtype=float),
        np.array(slots) if slots else None,
        np.array(gradients).T if gradients else None,
    )
