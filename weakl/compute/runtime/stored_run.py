"""Read a run folder, whether its run is finished, running or dead."""

import math
import os
from typing import Any

import pandas as pd

from weakl.compute.runtime.pending import is_submitted, submitted_state
from weakl.compute.runtime.stored_search import StoredSearch, stored_searches
from weakl.compute.search.box import to_json
from weakl.compute.search.parts import MOST_SCORES_KEPT
from weakl.data.text import from_parquet
from weakl.errors import InputError, suggest, warn
from weakl.settings import without_none
from weakl.storage import fleet_folder, run_folder
from weakl.storage.lease import read_status
from weakl.storage.location import Location
from weakl.storage.outage import waiting


class StoredRun:
    """`stage` names a search: "additive", "online", a hierarchy's method and so on. The default is the first."""

    def __init__(self, folder: str | os.PathLike[str] | Location) -> None:
        self._folder = Location.of(folder)
        self._known: dict[str, StoredSearch] = {}
        self._has_begun = _has_begun(self._folder)

    def __getstate__(self) -> dict[str, Any]:
        """A copy has no secret of its URI."""
        return vars(self) | {"_folder": self._folder.without_secrets(), "_known": {}}

    def __repr__(self) -> str:
        return f"<run in {self._folder}>"

    @property
    def name(self) -> str:
        """Its folder, as it was given."""
        return str(self._folder)

    @property
    def job(self) -> dict[str, Any]:
        """The job that it ran, as a dict with absolute paths. A URI has lost its credentials and options."""
        if not (manifest := self._manifest()):
            raise InputError(f"the run in {self._folder} has not started. Wait for it: see `weakl status`.")
        return without_none(manifest["job"])

    @property
    def is_finished(self) -> bool:
        """Whether it has its results."""
        return (self._folder / run_folder.SUMMARY).is_file()

    @property
    def stages(self) -> list[str]:
        """The names of its searches, in order."""
        return list(self._searches())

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
        """Every stored score, with a column for each axis that is searched. A failed configuration scores NaN.

        If they are not the whole grid, a warning says why, and `attrs["is_whole_grid"]` is False.
        """
        search = self._search(stage)
        scores, grid = search.scores(), search.grid
        scores.attrs["is_whole_grid"] = search.strategy == "grid" and len(scores) == grid.size
        if not scores.attrs["is_whole_grid"]:
            if search.strategy != "grid":
                why = f'the strategy "{search.strategy}" scores only the configurations on its way'
            elif grid.size > MOST_SCORES_KEPT and search.tally().scored == grid.size:
                why = f"above {MOST_SCORES_KEPT:,} configurations, only the best and the best at each value are kept"
            else:
                why = f"not all of its {grid.size:,} configurations have been scored yet"
            warn(f"These {len(scores):,} scores are not the whole {search.name} grid: {why}.")
        return scores

    def importance(self, stage: str | None = None) -> pd.Series:
        """By axis, largest first: the share of the score's variance that lies between the means at its values.

        What is left to 1 comes from axes acting together. After a whole grid it is exact, however large that is.
        """
        search = self._search(stage)
        if search.strategy == "evidence":
            raise InputError(
                f'the {search.name} search of {self._folder} went by "evidence", which scores no grid. '
                'Give its terms lists of penalties, and run it with the strategy "grid".'
            )
        shares, caveat = search.importance()
        if caveat:
            warn(f"The importance of the {search.name} search's axes is not exact: {caveat}.")
        return shares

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
        submitted = submitted_state(self._folder)
        status = read_status(self._folder)
        finished = self.is_finished
        stages = {}
        for name, search in self._searches().items():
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
                "seconds_left": live.get("seconds_left") if status["state"] == "running" else None,
                "best_score": best and best.score,
                "best": best and {axis: to_json(best.config[axis]) for axis in grid.varying},
            }
        state = "done" if finished and status["state"] != "running" else status["state"]
        shown = ("error", "updated", "activity", "retries", "workers")
        progress = self._folder / fleet_folder.PROGRESS
        sites = {"sites": progress.read_json()} if progress.is_file() else {}
        return {"state": state, **{key: status.get(key) for key in shown}, "stages": stages, **sites} | (
            submitted or {}
        )

    def _table(self, name: str) -> pd.DataFrame:
        """A fleet's may be a folder, with a file for each block of sites."""
        place = self._result(name)
        files = [place] if place.is_file() else [place / file for file in place.names()]
        if not files:
            keeps_scores = self.job.get("fleet", {}).get("keep") == "scores"
            why = (
                'its job has `keep = "scores"`. Remove that, and run it again' if keeps_scores else "its job makes none"
            )
            raise InputError(f"{self._folder} holds no {name}: {why}.")
        return pd.concat([from_parquet(file.read()) for file in files], ignore_index=True)

    def _result(self, name: str) -> Location:
        if not self.is_finished:
            raise InputError(f"the run in {self._folder} has not finished. Wait for it, or run its command again.")
        return self._folder / name

    def _search(self, stage: str | None) -> StoredSearch:
        searches = self._searches()
        if not searches:
            raise InputError(f"{self._folder} holds no search: it has not begun one yet, or it is a fleet's.")
        name = stage or next(iter(searches))
        if name not in searches:
            raise InputError(f"{self._folder} holds no search `{name}`. {suggest(name, searches)}")
        return searches[name]

    def _searches(self) -> dict[str, StoredSearch]:
        """As the folder now has them. One that has not changed keeps the parts that it has read."""
        found = stored_searches(self._folder, self._manifest() or {"searches": {}})
        same = {name: own for name, own in self._known.items() if name in found and found[name].entry == own.entry}
        self._known = found | same
        return self._known

    def _manifest(self) -> dict[str, Any] | None:
        """Nothing while the folder's first run is pending. The store has answered before, so it is waited for."""
        with waiting(self._folder.patience):
            if not self._has_begun:
                self._has_begun = _has_begun(self._folder)
            return run_folder.read_manifest(self._folder) if self._has_begun else None


def _has_begun(folder: Location) -> bool:
    """False for a folder that has only been submitted to. One that holds no run is refused."""
    if is_submitted(folder) and not (folder / run_folder.MANIFEST).is_file():
        return False
    run_folder.read_manifest(folder)
    return True
