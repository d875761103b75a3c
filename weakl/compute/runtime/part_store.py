"""Parts as immutable Parquet files, each with its checksum in its name."""

import contextlib
import hashlib
import json
import re
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from weakl.compute.runtime.background import BackgroundWrites
from weakl.compute.search.box import Box
from weakl.compute.search.parts import Header, Part
from weakl.compute.search.spread import Spread
from weakl.errors import warn
from weakl.storage.location import Location

READERS = 32
MOST_REMEMBERED_BYTES = 2**28
LAST_WRITES_SECONDS = 2.0
"""How long a search that is being stopped waits for its last parts to be stored."""

_FILE_NAME = re.compile(r"(?P<part>(grid|step|points)-[0-9a-f]{16})-(?P<checksum>[0-9a-f]{16})\.parquet")


class PartStore:
    """It reads many parts at a time, and each once, as far as MOST_REMEMBERED_BYTES allows.

    Only inside `writing` does it change anything. `used` names the parts that were asked for or added.
    """

    def __init__(self, folder: Location) -> None:
        self._folder = folder
        self._remembered: dict[str, Part] = {}
        self._room = MOST_REMEMBERED_BYTES
        self._writes: BackgroundWrites | None = None
        self.used: dict[str, None] = {}
        self.damaged = 0
        self.refresh()

    def refresh(self) -> None:
        """Look again at which parts there are."""
        matches = filter(None, map(_FILE_NAME.fullmatch, self._folder.names()))
        self._files = {match["part"]: match.string for match in matches}

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Parts are stored in the background, and all are in place when the block ends."""
        writes = self._writes = BackgroundWrites()
        try:
            yield
        except BaseException:
            with contextlib.suppress(Exception):
                writes.finish(LAST_WRITES_SECONDS)
            raise
        finally:
            self._writes = None
        writes.finish()

    def names(self, *kinds: str) -> list[str]:
        return [name for name in self._files if name.startswith(kinds)]

    def headers(self) -> list[Header]:
        return [part.header for part in self.parts(self.names("grid"))]

    def parts(self, names: Iterable[str]) -> Iterator[Part]:
        """Those of them that are there, and sound."""
        if self._writes:
            self._writes.finish()
        present = [name for name in names if name in self._files]
        with ThreadPoolExecutor(READERS) as readers:
            for start in range(0, len(present), 4 * READERS):
                batch = present[start : start + 4 * READERS]
                unread = [name for name in batch if name not in self._remembered]
                contents = dict(zip(unread, readers.map(self._content, unread), strict=True))
                parts = (self._remembered.get(name) or self._checked(name, contents[name]) for name in batch)
                yield from filter(None, parts)

    def get(self, header: Header) -> Part | None:
        if header.name not in self._files:
            return None
        part = self._remembered.get(header.name) or next(self.parts([header.name]), None)
        if part:
            self.used[header.name] = None
        return part

    def put(self, part: Part, encoded: bytes | None = None) -> None:
        assert self._writes, "a reader stores nothing"
        content = encoded or self.encode(part)
        name = part.header.name
        file = self._folder / f"{name}-{_checksum(content)}.parquet"
        self._writes.add(lambda: file.write(content), len(content))
        self._files[name] = file.name
        self.used[name] = None
        if part.header.kind != "grid":  # A strategy may come back to a step.
            self._remember(name, part, len(content))

    @staticmethod
    def encode(part: Part) -> bytes:
        return _encode(part)

    def _content(self, name: str) -> bytes:
        try:
            return (self._folder / self._files[name]).read()
        except FileNotFoundError:
            return b""

    def _checked(self, name: str, content: bytes) -> Part | None:
        file = self._folder / self._files[name]
        if file.name == f"{name}-{_checksum(content)}.parquet":
            part = _decode(content)
            self._remember(name, part, len(content))
            return part
        self.damaged += 1
        del self._files[name]
        if self._writes:
            file.delete()
        remedy = "Its scores are computed again." if self._writes else "Run the job again to restore its scores."
        warn(f"{file} is damaged: it fails its checksum. {remedy}")
        return None

    def _remember(self, name: str, part: Part, stored_bytes: int) -> None:
        size = 2 * stored_bytes  # Its indices are no longer packed.
        if size <= self._room:
            self._room -= size
            self._remembered[name] = part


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
        **({"spread": part.spread.to_dict()} if part.spread else {}),
    }
    columns = {"index": part.indices, "score": part.scores}
    if part.slot_scores is not None:
        columns |= {f"slot_{slot}": scores for slot, scores in enumerate(part.slot_scores)}
    if part.gradients is not None:
        columns |= {f"gradient_{level}": slopes for level, slopes in enumerate(part.gradients.T)}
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
        np.array(table["index"]),
        np.array(table["score"]),
        described["failed"],
        np.array(described["slot_best"]),
        np.array(described["slot_lowest"], dtype=float),
        np.array(slots) if slots else None,
        np.array(gradients).T if gradients else None,
        Spread.from_dict(described["spread"]) if "spread" in described else None,
    )
