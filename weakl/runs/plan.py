"""A job that has been checked against its data, and is ready to run."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from weakl.errors import InputError
from weakl.job.schema import Job
from weakl.runs.session import PlannedSearch
from weakl.search.box import Box
from weakl.search.stage import Stage
from weakl.search.strategies import Strategy, choose_strategy
from weakl.storage.run_folder import Facts

PERIODS = ("train", "validation", "test")


class Plan:
    """Building one does everything that can refuse the job, and no search.

    `facts` says by stage what its scores depend on, `data_checksum` stands for all rows, and `data` describes them.
    """

    facts: dict[str, Facts]
    data_checksum: str
    data: dict[str, Any]
    data_bytes: int

    def __init__(self, job: Job, most_configs: int) -> None:
        self.job = job
        self.searches: dict[str, PlannedSearch] = {}
        self._most_configs = most_configs

    def _add_search(self, name: str, stage: Stage, grid: Box, slots: int, strategy: Strategy | None = None) -> None:
        chosen = choose_strategy(strategy or self.job.search.strategy, stage, grid, slots, self._most_configs)
        self.searches[name] = PlannedSearch(name, stage, grid, chosen, slots)

    def _common_facts(self) -> dict[str, Any]:
        periods = self.job.periods
        spans = {f"periods.{name}": getattr(periods, name) for name in ("train", "validation", "exclude")}
        return {**spans, "search.metric": self.job.search.metric}


def refuse_empty_periods(counts: Mapping[str, int], job: Job, times: pd.DatetimeIndex) -> None:
    for name in (name for name, count in counts.items() if not count):
        start, end = getattr(job.periods, name)
        raise InputError(
            f"periods.{name}: no complete row lies from {start} to {end}; the data runs from {times.min()} to "
            f"{times.max()}. Move the period, or look for missing values with `weakl check`."
        )


def refuse_zeros_under_mape(job: Job, actual: np.ndarray, times: pd.DatetimeIndex, what: str) -> None:
    """`actual` is (…, rows)."""
    zeros = np.atleast_2d(actual == 0).any(axis=0)
    if job.search.metric == "mape" and zeros.any():
        raise InputError(
            f"search.metric: MAPE is undefined where {what} is zero, as on {times[zeros.argmax()]} "
            f'({zeros.sum():,} validation rows). Use "mae", or exclude those rows.'
        )
