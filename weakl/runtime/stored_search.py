"""Read the stored scores of one search, one part at a time."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from weakl.runtime.part_store import PartStore
from weakl.search.box import Box, setting_of
from weakl.search.parts import Header, Part, cover
from weakl.search.tally import Tally
from weakl.storage import run_folder
from weakl.storage.location import Location


class StoredSearch:
    """`entry` is the search's table in the run's manifest. Its folder may also hold parts of earlier searches."""

    def __init__(self, folder: Location, name: str, entry: Mapping[str, Any]) -> None:
        self.name = name
        self.grid = Box.from_dict(entry["grid"])
        self.strategy = entry["strategy"]
        self.metric = entry["metric"]
        self.slots = entry["slots"]
        self._per_slot = entry["per_slot"]
        self._steps: list[str] | None = entry.get("parts")
        self._scores = run_folder.scores_folder(folder, name, entry["key"])
        self._store: PartStore | None = None

    def tally(self) -> Tally:
        tally = Tally(self.grid)
        for part, piece in self._parts():
            tally.add(part, piece)
        return tally

    def score_frames(self) -> Iterator[pd.DataFrame]:
        for part, piece in self._parts():
            rows = part.within(piece) if piece else np.ones(len(part.indices), bool)
            columns = {axis: part.column(axis, part.indices[rows]) for axis in self.grid.varying}
            yield pd.DataFrame({**columns, "score": part.scores[rows]})

    def top(self, count: int) -> pd.DataFrame:
        axes = self.grid.varying
        rows = [[*(entry.config[axis] for axis in axes), entry.score] for entry in self.tally().top[:count]]
        return pd.DataFrame(rows, columns=[*axes, "score"])

    def _parts(self) -> Iterator[tuple[Part, Box | None]]:
        """The parts that belong to the search as it now stands, each with the piece of it that does."""
        if self._store:
            self._store.refresh()
        store = self._store = self._store or PartStore(self._scores)
        if self.strategy == "grid":
            for piece, header in cover(self.grid, store.headers(), self._per_slot, _while_large):
                if header and (part := store.get(header)):
                    yield part, piece
        elif self._steps is not None:
            yield from ((part, None) for part in store.parts(self._steps))
        else:
            # It has not finished, or is from a release that did not list its steps. Show those that it could take.
            names = store.names("step") if self.strategy == "descent" else store.names("step", "points")
            yield from ((part, None) for part in store.parts(names) if self._could_take(part.header))

    def _could_take(self, header: Header) -> bool:
        if any(box.axes != self.grid.axes for box in header.boxes):
            return False
        if header.kind == "step":
            return self.grid.contains(header.boxes[0])
        return all(self._could_reach(axis, box[axis][0]) for box in header.boxes for axis in box.axes)

    def _could_reach(self, axis: str, value: float) -> bool:
        """Only a penalty moves between the grid's values."""
        finite = [allowed for allowed in self.grid[axis] if allowed < math.inf]
        between = setting_of(axis) == "penalty" and bool(finite) and min(finite) <= value <= max(finite)
        return between or value in self.grid[axis]


def stored_searches(folder: Location, manifest: Mapping[str, Any]) -> dict[str, StoredSearch]:
    return {name: StoredSearch(folder, name, entry) for name, entry in manifest["searches"].items()}


def _while_large(box: Box) -> Sequence[Box] | None:
    return box.halves() if box.size > 2**21 else None
