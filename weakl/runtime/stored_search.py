"""Read the stored scores of one search, one part at a time."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from weakl.runtime.part_store import PartStore
from weakl.search.box import Box
from weakl.search.parts import Part, cover
from weakl.search.tally import Tally
from weakl.storage import run_folder
from weakl.storage.location import Location


class StoredSearch:
    """`entry` is the search's table in the run's manifest."""

    def __init__(self, folder: Location, name: str, entry: Mapping[str, Any]) -> None:
        self.name, self.grid = name, Box.from_dict(entry["grid"])
        self.strategy, self.metric, self.slots = entry["strategy"], entry["metric"], entry["slots"]
        self._per_slot, self._scores = entry["per_slot"], run_folder.scores_folder(folder, name, entry["key"])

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
        store = PartStore(self._scores)
        if self.strategy == "grid":
            for piece, header in cover(self.grid, store.headers(), self._per_slot, _while_large):
                if header and (part := store.get(header)):
                    yield part, piece
            return
        for part in store.parts(*(["step", "points"] if "gradient" in self.strategy else ["step"])):
            values = [(own, self.grid[axis]) for box in part.header.boxes for axis, own in box.by_axis.items()]
            if all(min(allowed) <= min(own) and max(own) <= max(allowed) for own, allowed in values):
                yield part, None


def stored_searches(folder: Location, manifest: Mapping[str, Any]) -> dict[str, StoredSearch]:
    return {name: StoredSearch(folder, name, entry) for name, entry in manifest["searches"].items()}


def _while_large(box: Box) -> Sequence[Box] | None:
    return box.halves() if box.size > 2**21 else None
