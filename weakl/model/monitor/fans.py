"""The rows that the operator's page draws: the last week's actuals and forecasts, and then the latest issue."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from weakl.chain.sums import WHOLE_FLEET, Total
from weakl.chain.totals import LEAST_MEASURED
from weakl.data import clock
from weakl.data.columns import first_of
from weakl.model.monitor.scores import Scores
from weakl.numerics.evaluation.intervals import quantile_columns
from weakl.reading.fleet.settings import SITE

Fan = tuple[str, pd.DataFrame]
"""A name, and rows with `time` on the local clock, `actual`, `forecast` and any quantiles."""


@dataclass(frozen=True)
class Fans:
    """`sites` and `totals` have the latest issue's rows. `members` gives the totals that hold each site."""

    scores: Scores
    sites: pd.DataFrame
    totals: pd.DataFrame
    members: Mapping[str, Sequence[Total]]
    target: str
    zone: object

    @property
    def about(self) -> dict[str, str]:
        return {"target": self.target, "zone": str(self.zone or "")}

    def of_sites(self, names: Sequence[str]) -> Iterator[Fan]:
        """A model that has no totals shows its own series, whether or not they need a look."""
        known = pd.Index(self.scores.actuals.sites)
        for name in names if self.members else dict.fromkeys([*names, *known]):
            if name in known:
                yield name, self._fan([known.get_loc(name)], self.sites[self.sites[SITE] == name])

    def of_totals(self) -> Iterator[Fan]:
        numbers: dict[Total, list[int]] = {}
        for number, site in enumerate(self.scores.actuals.sites):
            for total in self.members.get(site, ()):
                numbers.setdefault(total, []).append(number)
        issued = {Total(*key): rows for key, rows in self.totals.groupby(list(Total._fields))}
        for total in sorted(issued, key=lambda total: total.rank):
            name = "The whole fleet" if total == WHOLE_FLEET else f"{total.label}: {total.name}"
            yield name, self._fan(numbers.get(total, []), issued[total])

    def _fan(self, sites: Sequence[int], coming: pd.DataFrame) -> pd.DataFrame:
        """Of the sum of some sites. As in a total, forecasts stand in for a few missing actuals, and vice versa."""
        scores = self.scores
        forecasts = scores.last_forecast[sites]
        actuals = scores.actuals.values[sites][:, scores.actuals.places(scores.recent)]
        sizes = np.nan_to_num(np.abs(forecasts))
        is_read = ~np.isnan(actuals)
        is_measured = is_read.any(axis=0) & ((sizes * is_read).sum(axis=0) >= LEAST_MEASURED * sizes.sum(axis=0))
        past = pd.DataFrame(
            {
                "actual": np.where(is_measured, np.nansum(first_of(actuals, forecasts), axis=0), np.nan),
                "forecast": np.where(
                    np.isnan(forecasts).all(axis=0), np.nan, np.nansum(first_of(forecasts, actuals), axis=0)
                ),
            },
            index=scores.recent,
        )
        if len(coming):
            issue = coming[["forecast", *quantile_columns(coming.columns)]]
            past = issue.set_axis(clock.ticks(pd.DatetimeIndex(coming["time"]))).combine_first(past)[
                ["actual", *issue.columns]
            ]
        times = clock.wall_clock(clock.from_ticks(past.index.to_numpy(np.int64), self.zone))
        return past.reset_index(drop=True).assign(time=times)
