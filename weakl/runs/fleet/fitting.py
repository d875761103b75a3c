"""A site's run: that of a job of its own, whose results are returned rather than written."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from weakl.chain.days import day_table
from weakl.chain.outputs import limited
from weakl.chain.spec import FORECAST
from weakl.data import clock
from weakl.runs.series.run import LoadRun
from weakl.runs.series.scoring import Backtest
from weakl.service.forecaster import Forecaster
from weakl.service.sums.fallback import RECALLED_DAYS
from weakl.service.sums.tracks import Track
from weakl.storage import run_folder


@dataclass(frozen=True, kw_only=True)
class SiteResults:
    """`tables` go by the names of the run's files."""

    model: Any
    summary: dict[str, Any]
    tables: dict[str, pd.DataFrame]
    track: Track


class SiteRun(LoadRun):
    def model(self) -> Forecaster:
        return self._forecaster(self._replay(self._searched_spec()))

    def site_results(self) -> SiteResults:
        plan = self.plan
        replay = self._replay(self._searched_spec())
        backtest = Backtest(plan, replay)
        for name, section in backtest.sections().items():
            self.summary[name] = section | self.summary[name] if name in self.summary else section
        tables = {run_folder.FORECASTS: backtest.results.table(), run_folder.SUSPECT: plan.suspects}
        if plan.layout.availability.clocks:
            tables[run_folder.DAYS] = day_table(replay, backtest.tested, with_actuals=True)
        start = plan.periods.test_start
        leading_up = (replay.asked.opens < start) & (replay.ticks >= start - RECALLED_DAYS * clock.TICKS_PER_DAY)
        track = Track.of(replay.timeline, replay.asked, limited(replay, replay.column(FORECAST)))
        return SiteResults(
            model=self._forecaster(replay),
            summary=self.summary | {"data": plan.data},
            tables=tables,
            track=track[leading_up | backtest.tested],
        )
