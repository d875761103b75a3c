"""Read the stored scores of one search, one part at a time."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from weakl.compute.runtime.part_store import PartStore
from weakl.compute.search.box import Box, Config, from_json, setting_of
from weakl.compute.search.importance import estimated_shares
from weakl.compute.search.parts import MOST_SCORES_KEPT, Header, Part, cover
from weakl.compute.search.spread import Spread
from weakl.compute.search.tally import Tally
from weakl.errors import InputError, listing
from weakl.storage import run_folder
from weakl.storage.location import Location


class StoredSearch:
    """`entry` is the search's table in the run's manifest. Its folder may also hold parts of earlier searches."""

    def __init__(self, folder: Location, name: str, entry: Mapping[str, Any]) -> None:
        self.name, self.entry = name, entry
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

    def scores(self) -> pd.DataFrame:
        frames = list(self.score_frames()) or [pd.DataFrame(columns=[*self.grid.varying, "score"], dtype=float)]
        scores = pd.concat(frames, ignore_index=True)
        if self.strategy == "grid":
            return scores
        return scores.drop_duplicates(list(self.grid.varying) or None, ignore_index=True)

    def winner(self) -> Config | None:
        """The configuration that the run chose, or else the best so far. Nothing before the first score."""
        if "winner" in self.entry:
            return {axis: from_json(value) for axis, value in self.entry["winner"].items()}
        return next((entry.config for entry in self.tally().top), None)

    def config_of_rank(self, rank: int) -> Config:
        """Counted from 1. Beyond the TOP best, it takes a search that has kept all its scores."""
        if isinstance(rank, bool) or not isinstance(rank, Integral) or rank < 1:
            raise InputError(
                f"the rank counts from 1, and cannot be {rank}." if isinstance(rank, Real) else "give a row as `row=`."
            )
        top = self.tally().top
        if rank <= len(top):
            return top[rank - 1].config
        count = len(top)
        if self.strategy != "grid" or self.grid.size <= MOST_SCORES_KEPT:
            scores = self.scores().dropna()
            if rank <= (count := len(scores)):
                return self.config_of_row(scores.sort_values(["score", *self.grid.varying]).iloc[rank - 1])
        raise InputError(f"the {self.name} search ranks {count:,} configurations, so it has no rank {rank:,}.")

    def config_of_row(self, row: Mapping[str, float]) -> Config:
        """The configuration of a row that has a value for each axis that varies."""
        try:
            values = {axis: from_json(row[axis]) for axis in self.grid.varying}
            is_anothers = any("." in str(key) and key not in self.grid.axes for key in row.keys())  # noqa: SIM118
            if not is_anothers and not any(map(math.isnan, values.values())):
                return self.grid.config(0) | values
        except (KeyError, TypeError, ValueError):
            pass
        raise InputError(
            f"`row` must have one value for each axis of the {self.name} search: {listing(self.grid.varying)}. "
            "Take one row of its results, as by `.iloc[0]`, and name its `stage`."
        )

    def importance(self) -> tuple[pd.Series, str]:
        """Each axis's share of the scores' variance, largest first; and a clause on why they are not exact, if so."""
        shares, caveat = dict.fromkeys(self.grid.varying, math.nan), "no configuration has a score yet"
        spread, covered = self._spread() if self.strategy == "grid" else (None, 0)
        if spread and spread.count:
            shares = {axis: spread.share(axis) for axis in shares}
            caveat = "" if covered == self.grid.size else f"only {covered:,} configurations are scored so far"
        elif not spread and shares and (count := (scores := self.scores())["score"].count()):
            shares = estimated_shares(self.grid, scores)
            caveat = f"it is estimated from {count:,} stored scores, which are not the whole grid"
        series = pd.Series(shares, name="importance", dtype=float).rename_axis("axis")
        return series.sort_values(ascending=False, kind="stable"), caveat if shares else ""

    def _spread(self) -> tuple[Spread | None, int]:
        """Of a grid's scores, and how many those are. Nothing if a part cannot give that of its share."""
        pieces, counted = [], Counter[Header]()
        for part, piece in self._parts():
            assert piece
            stored = part.header.boxes[0]
            if part.header.complete:
                inner = stored.intersection(piece)
                pieces.append((inner, Spread.of_scores(inner, part.scores[part.within(piece)])))
            elif not part.spread:
                return None, 0
            else:
                pieces += [] if part.header in counted else [(stored, part.spread)]
                counted[part.header] += piece.size
        if any(size < header.boxes[0].size for header, size in counted.items()):
            return None, 0
        return Spread.joined(self.grid, pieces), sum(box.size for box, _ in pieces)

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
    if folder.parent.name == run_folder.EARLIER and not (folder / "scores").names():
        folder = folder.parent.parent  # Results that were replaced leave their scores where they were.
    return {name: StoredSearch(folder, name, entry) for name, entry in manifest["searches"].items()}


def _while_large(box: Box) -> Sequence[Box] | None:
    return box.halves() if box.size > 2**21 else None
