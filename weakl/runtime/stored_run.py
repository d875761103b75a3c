"""Read a run folder, whether its run is finished, running or dead."""

import io
import math
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from weakl.data.location import Location
from weakl.errors import InputError, suggest
from weakl.runtime import run_folder
from weakl.runtime.lease import read_status
from weakl.runtime.part_store import PartStore
from weakl.search.box import Box, to_json
from weakl.search.parts import Part, cover
from weakl.search.tally import Tally


class StoredRun:
    """`stage` names a search: "additive", "online", a hierarchy's method and so on. The default is the first."""

    def __init__(self, folder: str | os.PathLike[str] | Location) -> None:
        self._folder = Location.of(folder)
        self._manifest = run_folder.read_manifest(self._folder)

    def __repr__(self) -> str:
        return f"<run in {self._folder}>"

    @property
    def stages(self) -> list[str]:
        return list(self._manifest["searches"])

    @property
    def summary(self) -> dict[str, Any]:
        return self._result(run_folder.SUMMARY).read_json()

    @property
    def forecasts(self) -> pd.DataFrame:
        return pd.read_parquet(io.BytesIO(self._result(run_folder.FORECASTS).read()))

    def scores(self, stage: str | None = None) -> pd.DataFrame:
        """Every stored score, with a column for each axis that is searched. A failed configuration scores NaN."""
        columns = [*self._grid(stage).varying, "score"]
        frames = list(self._score_frames(stage)) or [pd.DataFrame(columns=columns, dtype=float)]
        scores = pd.concat(frames, ignore_index=True)
        return (
            scores
            if self._search(stage)["strategy"] == "grid"
            else scores.drop_duplicates(columns[:-1] or None, ignore_index=True)
        )

    def top(self, stage: str | None = None, count: int = 10) -> pd.DataFrame:
        """The best configurations, up to 100."""
        axes = self._grid(stage).varying
        rows = [[*(entry.config[axis] for axis in axes), entry.score] for entry in self._tally(stage).top[:count]]
        return pd.DataFrame(rows, columns=[*axes, "score"])

    def slot_best(self, stage: str | None = None) -> pd.DataFrame:
        """Each slot's own best configuration. It is NaN where a narrowed grid has left the stored one outside."""
        axes, tally, labels = self._grid(stage).varying, self._tally(stage), self._search(stage)["slots"]
        entries = map(tally.slot_best, range(len(labels)))
        rows = [
            [*(entry.config[axis] for axis in axes), entry.score] if entry else [math.nan] * (len(axes) + 1)
            for entry in entries
        ]
        return pd.DataFrame(rows, pd.Index(labels, name="slot"), [*axes, "score"])

    def status(self) -> dict[str, Any]:
        """The state, and by stage the progress, the best so far and the failures. Counts are of stored scores."""
        status = read_status(self._folder)
        finished = (self._folder / run_folder.SUMMARY).is_file()
        stages = {}
        for name, search in self._manifest["searches"].items():
            tally, grid, live = self._tally(name), self._grid(name), status.get("stages", {}).get(name, {})
            best = tally.top[0] if tally.top else None
            stages[name] = {
                "strategy": search["strategy"],
                "metric": search["metric"],
                "configs": grid.size,
                "scored": tally.scored,
                "failed": tally.failed,
                "crashes": live.get("crashes", []),
                "rate": live.get("rate"),
                "best_score": best and best.score,
                "best": best and {axis: to_json(best.config[axis]) for axis in grid.varying},
            }
        state = "done" if finished and status["state"] != "running" else status["state"]
        shown = ("error", "updated", "activity", "retries", "workers")
        return {"state": state, **{key: status.get(key) for key in shown}, "stages": stages}

    def _result(self, name: str) -> Location:
        if not (self._folder / run_folder.SUMMARY).is_file():
            raise InputError(f"the run in {self._folder} has not finished. Wait for it, or run its command again.")
        return self._folder / name

    def _search(self, stage: str | None) -> dict[str, Any]:
        searches = self._manifest["searches"]
        name = stage or next(iter(searches), "")
        if name not in searches:
            raise InputError(f"{self._folder} holds no search `{name}`. {suggest(name, searches)}")
        return searches[name] | {"name": name}

    def _grid(self, stage: str | None) -> Box:
        return Box.from_dict(self._search(stage)["grid"])

    def _parts(self, stage: str | None) -> Iterator[tuple[Part, Box | None]]:
        """The parts that belong to the search as it now stands, each with the piece of it that does."""
        search, grid = self._search(stage), self._grid(stage)
        store = PartStore(run_folder.scores_folder(self._folder, search["name"], search["key"]))
        if search["strategy"] == "grid":
            for piece, header in cover(grid, store.headers(), search["per_slot"], _while_large):
                if header and (part := store.get(header)):
                    yield part, piece
            return
        for part in store.parts(*(["step", "points"] if "gradient" in search["strategy"] else ["step"])):
            values = [(own, grid[axis]) for box in part.header.boxes for axis, own in box.by_axis.items()]
            if all(min(allowed) <= min(own) and max(own) <= max(allowed) for own, allowed in values):
                yield part, None

    def _tally(self, stage: str | None) -> Tally:
        tally = Tally(self._grid(stage))
        for part, piece in self._parts(stage):
            tally.add(part, piece)
        return tally

    def _score_frames(self, stage: str | None) -> Iterator[pd.DataFrame]:
        axes = self._grid(stage).varying
        for part, piece in self._parts(stage):
            rows = part.within(piece) if piece else np.ones(len(part.indices), bool)
            yield pd.DataFrame(
                {**{axis: part.column(axis, part.indices[rows]) for axis in axes}, "score": part.scores[rows]}
            )


def _while_large(box: Box) -> Any:
    return box.halves() if box.size > 2**21 else None
