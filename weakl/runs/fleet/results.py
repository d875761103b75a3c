"""A block's backtest as its tables, its sums and each site's errors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from weakl.chain.counting import counted
from weakl.chain.days import Ratings
from weakl.chain.outputs import long_table
from weakl.chain.replay import Replay
from weakl.chain.spec import FORECAST, stage_names
from weakl.chain.steps.quality import QUALITY
from weakl.chain.sums import Sums, Total
from weakl.data import clock
from weakl.data.columns import at
from weakl.data.fleet.grid import in_fleet_zone
from weakl.data.quality.screening import describe_suspects
from weakl.fitting.backtest import Backtest
from weakl.fitting.plan import ModelPlan
from weakl.reading.fleet.settings import SITE
from weakl.reading.source import DetectedFormat
from weakl.runs.fleet.records import SiteResult
from weakl.storage import run_folder
from weakl.storage.fleet_folder import BlockFiles
from weakl.storage.location import Location
from weakl.storage.tables import compact_parquet

MOST_WARNINGS = 20
RECENT_DAYS, LEAST_PROFILE_SHARE = 7, 0.04
"""A site is on its profile if the safety net made more than this share of its last days' forecasts: an hour a day."""


@dataclass(frozen=True, kw_only=True)
class SiteRequest:
    """What a block's task is told of one site: its key, its totals, and what its survey found.

    If it is the twin of another site, it has `left` the totals for the rows that know one tick and open from another.
    """

    key: str
    totals: Sequence[Total]
    detected_format: list[DetectedFormat]
    warnings: Sequence[str]
    strays: pd.DataFrame | None
    left: tuple[int, int] | None


class BlockResults:
    """Making them gives the warnings that hold for all the block's sites. The fleet's test opens at a tick."""

    def __init__(
        self, plan: ModelPlan, replay: Replay, sites: Mapping[str, SiteRequest], ratings: Ratings, fleet_test: int
    ) -> None:
        self._ratings = ratings.of(list(sites))
        self._plan, self._sites, self._names = plan, sites, list(sites)
        model = plan.model
        self.backtest = Backtest(plan.job, replay, stage_names(bool(model.experts), bool(model.online)))
        self._counted = _counted(replay, list(sites.values()), fleet_test)
        self._listed = self.backtest.listed & at(self._counted, self.backtest.tested)
        if replay.spec.forms:
            self.backtest.warn()
        strays = [
            request.strays.assign(**{SITE: site}) for site, request in sites.items() if request.strays is not None
        ]
        self._suspects = pd.concat([replay.timeline.suspects(self._names), *strays], ignore_index=True)

    def by_site(self, shared_warnings: Sequence[str]) -> dict[str, SiteResult]:
        backtest, notices, results = self.backtest, self._plan.notices(), {}
        listed, suspects = self._listed, self._suspects[SITE].value_counts()
        substituted = (listed & (backtest.columns[QUALITY].codes > 0)).sum(axis=1)
        ticks = backtest.replay.ticks[backtest.tested]
        is_recent = ticks > ticks.max(initial=0) - RECENT_DAYS * clock.TICKS_PER_DAY
        recent_rows = backtest.by_profile[:, is_recent].sum(axis=1)
        for number, (site, request) in enumerate(self._sites.items()):
            stages = backtest.stage_errors(number)
            errors = {name: stages.get(FORECAST, {}).get(name) for name in ("rmse", "mae", "mape")}
            strays = () if request.strays is None else describe_suspects(request.strays)
            results[site] = SiteResult(
                key=request.key,
                errors=errors | backtest.site_scores(number),
                stages=stages,
                counts={
                    "test_rows": int(listed[number].sum()),
                    "substituted_rows": int(substituted[number]),
                    "suspect_readings": int(suspects.get(site, 0)),
                    "profile_rows": int(backtest.by_profile[number].sum()),
                    "breaks": len(backtest.replay.timeline.breaks.described(number)),
                },
                is_on_profile=bool(recent_rows[number] > LEAST_PROFILE_SHARE * is_recent.sum()),
                warnings=list(dict.fromkeys([*request.warnings, *notices[number], *strays, *shared_warnings]))[
                    :MOST_WARNINGS
                ],
            )
        return results

    def write(self, folder: Location, name: str, in_utc: bool, keeps_forecasts: bool) -> list[str]:
        """Returns the names of its tables. One without rows is left out, since Parquet would not know its types."""
        files, backtest, replay = BlockFiles(folder, name), self.backtest, self.backtest.replay
        tables: dict[str, pd.DataFrame | None] = {run_folder.SUSPECT: self._suspects}
        if keeps_forecasts:
            tables[run_folder.FORECASTS] = long_table(backtest.columns, self._listed, self._names)
            tables[run_folder.DAYS] = backtest.days(self._names, self._ratings)
        written = {key: table for key, table in tables.items() if table is not None and len(table)}
        for key, table in written.items():
            files.table(key).write(compact_parquet(in_fleet_zone(table, in_utc)))
        totals = [request.totals for request in self._sites.values()]
        files.sums.write(Sums.of(replay, np.ones(len(replay.rows), bool), totals, self._counted).to_bytes())
        return list(written)


def _counted(replay: Replay, sites: Sequence[SiteRequest], fleet_test: int) -> np.ndarray:
    """(sites, forecast rows). In the fleet's test, a total holds just the rows that are published."""
    rows = replay.rows
    counts = counted(replay) & ~((rows.opens >= fleet_test) & (rows.opens < replay.spec.periods.test_start))
    for site, (known, opens) in ((number, own.left) for number, own in enumerate(sites) if own.left):
        counts[site] &= (rows.known_until < known) | (rows.opens < opens)
    return counts
