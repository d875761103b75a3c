"""Where one site's rows are, in a form that is small enough to send to the worker that reads them."""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from weakl.data.reading.cells import Cells, read_cells
from weakl.data.reading.excerpts import Excerpt
from weakl.data.reading.source import Source
from weakl.fleet.spool import Packet
from weakl.storage.location import Location


@dataclass(frozen=True)
class Cut:
    """Rows that were cut out of a file. `template` has all that is known of the file, and no rows.

    Of a wide file, `packets` hold the columns that all sites share, and `loads` this site's column.
    """

    template: Cells
    packets: Sequence[Packet]
    loads: Sequence[Packet] = ()

    def cells(self) -> Cells:
        frame = pd.concat([packet.frame() for packet in self.packets])
        if self.loads:
            load = pd.concat([packet.frame() for packet in self.loads])
            frame = frame.assign(**{name: load[name].array for name in load})
        frame.attrs = dict(self.template.frame.attrs)
        return dataclasses.replace(self.template, frame=frame)


Piece = Cut | Location
"""A file stands for all its rows."""


@dataclass(frozen=True)
class Share:
    """A site's pieces of each source: the main one, then those that are joined."""

    sources: tuple[tuple[Piece, ...], ...]

    def opened(self, sources: Sequence[Source], target: str) -> SiteRows:
        excerpts = [
            Excerpt.of([_cells(piece, source, target) for piece in pieces]) if pieces else None
            for pieces, source in zip(self.sources, sources, strict=False)
        ]
        return SiteRows(excerpts[0], tuple(excerpts[1:]))


@dataclass(frozen=True)
class SiteRows:
    """A source that has nothing for the site is None."""

    main: Excerpt | None
    joined: tuple[Excerpt | None, ...] = ()

    def checksum(self) -> str:
        """Of the cells alone: neither other sites' rows nor the files' names change it."""
        digest = hashlib.sha256()
        for excerpt in (self.main, *self.joined):
            for cells in excerpt.files if excerpt else ():
                digest.update(repr([list(cells.frame), cells.frame.dtypes.map(_kind).tolist()]).encode())
                digest.update(repr([list(row) for row in cells.preamble]).encode())
                numbers = dict.fromkeys(cells.frame.select_dtypes("number"), float)
                digest.update(pd.util.hash_pandas_object(cells.frame.astype(numbers), index=False).to_numpy().tobytes())
            digest.update(b"\0")
        return digest.hexdigest()[:16]


def _kind(dtype: object) -> str:
    """Another site's empty cell turns a column of integers into floats."""
    return "number" if pd.api.types.is_numeric_dtype(dtype) else str(dtype)


def _cells(piece: Piece, source: Source, target: str) -> Cells:
    return piece.cells() if isinstance(piece, Cut) else read_cells(piece, source, None, [*source.time_columns, target])
