"""The errors of issued forecasts, summed by site and day, and by site and lead."""

from __future__ import annotations

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.availability import length
from weakl.fitting.backtest import lead_days
from weakl.model.monitor.actuals import Actuals
from weakl.numerics.evaluation.intervals import quantile_columns

DAY, WEEK = clock.TICKS_PER_DAY, 7 * clock.TICKS_PER_DAY
ROWS, ERROR, SQUARED, NAIVE_ROWS, NAIVE, BACKTEST_ROWS, BACKTEST, BAND_ROWS, COVERED, PROMISED = QUANTITIES = range(10)
"""What is summed over the rows that have a sound actual. `PROMISED` is the coverage that their intervals claim."""
FIRST_MONDAY = 4
"""In days since 1970."""
SHOWN_DAYS = 7


class Scores:
    """`by_day` is (quantities, sites, days from the local date `first_day` on), and `by_lead` goes by day of lead.

    `last_forecast` has, for each site and each of the actuals' `recent` ticks, what was last issued for it.
    """

    def __init__(self, actuals: Actuals, ahead: str | None, zone: object) -> None:
        self.actuals, self._ahead, self._zone = actuals, ahead, zone
        dates = self._dates(actuals.ticks)
        self.first_day = int(dates.min(initial=clock.FOREVER // DAY))
        self._days = dates - self.first_day
        shape = (len(QUANTITIES), len(actuals.sites))
        self.by_day = np.zeros((*shape, self._days.max(initial=-1) + 1))
        self.by_lead = np.zeros((*shape, 0))
        self.recent = actuals.ticks[actuals.ticks > actuals.ticks.max(initial=clock.BEGINNING) - SHOWN_DAYS * DAY]
        self.last_forecast = np.full((len(actuals.sites), len(self.recent)), np.nan)
        self.issues = 0

    def add(self, issued: int, sites: np.ndarray, table: pd.DataFrame) -> None:
        """One issue, after all earlier ones. `sites` has the number of each row's site, or -1."""
        self.issues += 1
        table, sites = table[sites >= 0], sites[sites >= 0]
        ticks, forecast = clock.ticks(pd.DatetimeIndex(table["time"])), table["forecast"].to_numpy()
        shown = pd.Index(self.recent).get_indexer(ticks)
        self.last_forecast[sites[shown >= 0], shown[shown >= 0]] = forecast[shown >= 0]
        actual = self.actuals.lookup(sites, ticks)
        rows = ~np.isnan(actual + forecast)
        table, sites, ticks, actual = table[rows], sites[rows], ticks[rows], actual[rows]
        hours = table["lead_hours"].to_numpy() if "lead_hours" in table else (ticks - issued) / length("1h")
        leads = lead_days(hours, self._ahead)
        values = self._quantities(table, sites, ticks, actual, leads)
        if (missing := leads.max(initial=0) - self.by_lead.shape[2]) > 0:
            self.by_lead = np.pad(self.by_lead, ((0, 0), (0, 0), (0, missing)))
        _add(self.by_day, sites, self._days[self.actuals.places(ticks)], values)
        _add(self.by_lead, sites, leads - 1, values)

    def _quantities(
        self, table: pd.DataFrame, sites: np.ndarray, ticks: np.ndarray, actual: np.ndarray, leads: np.ndarray
    ) -> np.ndarray:
        """(quantities, rows). The naive forecast is the load of as many whole weeks earlier as the lead calls for."""
        errors = np.abs(actual - table["forecast"].to_numpy())
        naive = np.abs(actual - self.actuals.lookup(sites, ticks - WEEK * ((leads - 1) // 7 + 1)))
        usual = self.actuals.backtest_mae
        backtest = usual[sites, np.minimum(leads, usual.shape[1] - 1)]
        covered, promised = np.full((2, len(table)), np.nan)
        if len(levels := quantile_columns(table.columns)) > 1:
            (low, lowest), *_, (high, highest) = levels.items()
            lower, upper = table[low].to_numpy(), table[high].to_numpy()
            covered = np.where(np.isnan(lower + upper), np.nan, (lower <= actual) & (actual <= upper))
            promised = np.where(np.isnan(covered), np.nan, highest - lowest)
        counted = [part for values in (naive, backtest, covered) for part in (~np.isnan(values), values)]
        return np.nan_to_num([np.ones(len(errors)), errors, errors**2, *counted, promised])

    def _dates(self, ticks: np.ndarray) -> np.ndarray:
        return clock.ticks(clock.wall_clock(clock.from_ticks(ticks, self._zone))) // DAY

    def pooled(self) -> dict[str, np.ndarray]:
        return errors_of(self.by_day.sum(axis=(1, 2))[:, None])

    def site_table(self) -> pd.DataFrame:
        return pd.DataFrame({"site": self.actuals.sites} | errors_of(self.by_day.sum(axis=2)))

    def lead_table(self) -> pd.DataFrame:
        sums = self.by_lead.sum(axis=1)
        return _scored(pd.DataFrame({"day": 1 + np.arange(sums.shape[1])} | errors_of(sums)))

    def week_table(self) -> pd.DataFrame:
        """A `week` is named by its Monday."""
        days = self.first_day + np.arange(self.by_day.shape[2])
        sums = pd.DataFrame(self.by_day.sum(axis=1).T).groupby(days - (days - FIRST_MONDAY) % 7).sum()
        weeks = clock.from_ticks(sums.index.to_numpy(np.int64) * DAY, None)
        return _scored(pd.DataFrame({"week": weeks} | errors_of(sums.to_numpy().T)))


def errors_of(sums: np.ndarray) -> dict[str, np.ndarray]:
    """From (quantities, groups). Coverage is in percent."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            "rows": sums[ROWS].round().astype(int),
            "mae": sums[ERROR] / sums[ROWS],
            "rmse": np.sqrt(sums[SQUARED] / sums[ROWS]),
            "backtest_mae": sums[BACKTEST] / sums[BACKTEST_ROWS],
            "naive_mae": sums[NAIVE] / sums[NAIVE_ROWS],
            "coverage": 100 * sums[COVERED] / sums[BAND_ROWS],
        }


def _add(sums: np.ndarray, sites: np.ndarray, groups: np.ndarray, values: np.ndarray) -> None:
    for own, quantity in zip(sums, values, strict=True):
        np.add.at(own, (sites, groups), quantity)


def _scored(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["rows"] > 0].reset_index(drop=True)
