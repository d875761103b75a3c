"""Read a run folder, whether its run is finished, running or dead."""

import math
import os
from typing import Any

import pandas as pd

from weakl.data.text import from_parquet
from weakl.errors import InputError, suggest
from weakl.runtime.stored_search import StoredSearch, stored_searches
from weakl.search.box import to_json
from weakl.storage import fleet_folder, run_folder
from weakl.storage.lease import read_status
from weakl.storage.location import Location


class StoredRun:
    """`stage` names a search: "additive", "online", a hierarchy's method and so on. The default is the first."""

    def __init__(self, folder: str | os.PathLike[str] | Location) -> None:
        self._folder = Location.of(folder)
        self._searches = stored_searches(self._folder, run_folder.read_manifest(self._folder))

    def __repr__(self) -> str:
        return f"<run in {self._folder}>"

    @property
    def stages(self) -> list[str]:
        """The names of its searches, in order."""
        return list(self._searches)

    @property
    def summary(self) -> dict[str, Any]:
        """summary.json: the winners, their errors, the data and the warnings."""
        return self._result(run_folder.SUMMARY).read_json()

    @property
    def forecasts(self) -> pd.DataFrame:
        """The test rows, with their actuals and each forecast."""
        return self._table(run_folder.FORECASTS)

    @property
    def sites(self) -> pd.DataFrame:
        """Of a fleet: each site's `status`, its `reason` and its test errors."""
        return self._table(run_folder.SITES)

    @property
    def totals(self) -> pd.DataFrame:
        """Of a fleet: the test rows of its totals."""
        return self._table(run_folder.TOTALS)

    def scores(self, stage: str | None = None) -> pd.DataFrame:
        """Every stored score, with a column for each axis that is searched. A failed configuration scores NaN."""
        search = self._search(stage)
        frames = list(search.score_frames()) or [pd.DataFrame(columns=[*search.grid.varying, "score"], dtype=float)]
        scores = pd.concat(frames, ignore_index=True)
        if search.strategy == "grid":
            return scores
        return scores.drop_duplicates(list(search.grid.varying) or None, ignore_index=True)

    def top(self, stage: str | None = None, count: int = 10) -> pd.DataFrame:
        """The best configurations, up to 100."""
        return self._search(stage).top(count)

    def slot_best(self, stage: str | None = None) -> pd.DataFrame:
        """Each slot's own best configuration. It is NaN where a narrowed grid has left the stored one outside."""
        search = self._search(stage)
        axes, tally, labels = search.grid.varying, search.tally(), search.slots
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
        for name, search in self._searches.items():
            tally, grid, live = search.tally(), search.grid, status.get("stages", {}).get(name, {})
            best = tally.top[0] if tally.top else None
            stages[name] = {
                "strategy": search.strategy,
                "metric": search.metric,
                "configs": tally.scored if search.strategy == "evidence" else grid.size,
                "scored": tally.scored,
                "failed": tally.failed,
                "crashes": live.get("crashes", []),
                "rate": live.get("rate"),
                "best_score": best and best.score,
                "best": best and {axis: to_json(best.config[axis]) for axis in grid.varying},
            }
        state = "done" if finished and status["state"] != "running" else status["state"]
        shown = ("error", "updated", "activity", "retries", "workers")
        progress = self._folder / fleet_folder.PROGRESS
        sites = {"sites": progress.read_json()} if progress.is_file() else {}
        return {"state": state, **{key: status.get(key) for key in shown}, "stages": stages, **sites}

    def _table(self, name: str) -> pd.DataFrame:
        """A fleet's may be a folder, with a file for each block of sites."""
        place = self._result(name)
        files = [place] if place.is_file() else [place / file for file in place.names()]
        if not files:
            keeps_scores = run_folder.read_manifest(self._folder)["job"].get("fleet", {}).get("keep") == "scores"
            why = (
                'its job has `keep = "scores"`. Remove that, and run it again' if keeps_scores else "its job makes none"
            )
            raise InputError(f"{self._folder} holds no {name}: {why}.")
        return pd.concat([from_parquet(file.read()) for file in files], ignore_index=True)

    def _result(self, name: str) -> Location:
        if not (self._folder / run_folder.SUMMARY).is_file():
            raise InputError(f"the run in {self._folder} has not finished. Wait for it, or run its command again.")
        return self._folder / name

    def _search(self, stage: str | None) -> StoredSearch:
        name = stage or next(iter(self._searches), "")
        if name not in self._searches:
            raise InputError(f"{self._folder} holds no search `{name}`. {suggest(name, self._searches)}")
        return self._searches[name]
