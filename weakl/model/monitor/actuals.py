"""The sound actuals of a model's sites, on one grid of times."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.columns import at, label
from weakl.model.block_model import BlockModel


@dataclass(frozen=True)
class Actuals:
    """`values` are (sites, `ticks`), with NaN where a reading is missing or screening has set it aside.

    By site, `newest` is the tick of its newest reading, sound or not, and `backtest_mae` is as a model has it.
    """

    sites: list[str]
    ticks: np.ndarray
    values: np.ndarray
    newest: np.ndarray
    backtest_mae: np.ndarray

    @staticmethod
    def of(model: BlockModel, since: int) -> Actuals:
        """From a tick on. Where `split_by` names columns, each of its series counts as a site."""
        timeline, count = model.timeline_from(since), len(model.names)
        rows = np.flatnonzero((timeline.ticks >= since) & (timeline.ticks <= model.last.max()))
        values = np.where(np.isnan(at(timeline.target, rows)), np.nan, at(timeline.raw[model.layout.target], rows))
        errors = np.full((count, 1), np.nan) if model.tuning.backtest_mae is None else model.tuning.backtest_mae
        if not (columns := model.spec.preparation.sites):
            return Actuals(list(model.names), timeline.ticks[rows], values, model.newest, errors)
        labels = series_names(pd.DataFrame({name: timeline.raw[name][rows] for name in columns}), columns)
        table = pd.Series(values[0], [labels, timeline.ticks[rows]]).unstack()
        sites = [" / ".join(filter(None, [model.names[0], name])) for name in table.index]
        newest = np.full(len(sites), model.newest[0])
        return Actuals(sites, table.columns.to_numpy(), table.to_numpy(), newest, np.full((len(sites), 1), np.nan))

    @staticmethod
    def stacked(parts: Sequence[Actuals]) -> Actuals:
        ticks = np.unique(np.concatenate([np.empty(0, np.int64), *(part.ticks for part in parts)]))
        sites = [site for part in parts for site in part.sites]
        values = np.full((len(sites), len(ticks)), np.nan)
        errors = np.full((len(sites), max((part.backtest_mae.shape[1] for part in parts), default=1)), np.nan)
        first = 0
        for part in parts:
            rows = slice(first, first + len(part.sites))
            values[rows, np.searchsorted(ticks, part.ticks)] = part.values
            errors[rows, : part.backtest_mae.shape[1]] = part.backtest_mae
            first = rows.stop
        newest = np.concatenate([np.empty(0, np.int64), *(part.newest for part in parts)])
        return Actuals(sites, ticks, values, newest, errors)

    def places(self, ticks: np.ndarray) -> np.ndarray:
        """Where some ticks are on the grid, or -1."""
        return pd.Index(self.ticks).get_indexer(ticks)

    def lookup(self, sites: np.ndarray, ticks: np.ndarray) -> np.ndarray:
        """The actual of each pair of a site's number and a tick."""
        places, found = self.places(ticks), np.full(len(ticks), np.nan)
        found[places >= 0] = self.values[sites[places >= 0], places[places >= 0]]
        return found

    @property
    def newest_sound(self) -> np.ndarray:
        """By site, the tick of its newest sound actual on the grid."""
        return np.where(np.isnan(self.values), clock.BEGINNING, self.ticks).max(axis=1, initial=clock.BEGINNING)


def series_names(table: pd.DataFrame, columns: Sequence[str]) -> np.ndarray:
    """Each row's labels, as one name."""
    parts = [table[name].map(label).astype(str) for name in columns]
    return parts[0].str.cat(parts[1:], sep=" / ").to_numpy() if len(parts) > 1 else parts[0].to_numpy()
