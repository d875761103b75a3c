"""A job that has been checked against its data, and is ready to run."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from weakl.data.columns import Columns
from weakl.job.schema import Job
from weakl.runs.names import refuse_colliding_names
from weakl.runs.session import PlannedSearch
from weakl.search.box import Box
from weakl.search.space import Space
from weakl.search.stage import Stage
from weakl.search.strategies import Strategy, choose_strategy
from weakl.storage.run_folder import Facts
from weakl.terms.term import ByKind


class Plan:
    """Building one does everything that can refuse the job, and no search.

    `facts` says by stage what its scores depend on, `data_checksum` stands for all rows, and `data` describes them.
    """

    facts: dict[str, Facts]
    data_checksum: str
    data: dict[str, Any]
    data_bytes: int

    def __init__(self, job: Job, most_configs: int) -> None:
        refuse_colliding_names(job)
        self.job = job
        self.searches: dict[str, PlannedSearch] = {}
        self._most_configs = most_configs

    def judge(self, summary: Mapping[str, Any], folder: object) -> None:
        """Raises `RunError` if the stored results do not count as a success."""

    def _add_search(self, name: str, stage: Stage, grid: Box, slots: int, strategy: Strategy | None = None) -> None:
        chosen = choose_strategy(strategy or self.job.search.strategy, stage, grid, slots, self._most_configs)
        self.searches[name] = PlannedSearch(name, stage, grid, chosen, slots)

    def _common_facts(self) -> dict[str, Any]:
        periods = self.job.periods
        spans = {f"periods.{name}": getattr(periods, name) for name in ("train", "validation", "exclude")}
        return {**spans, "search.metric": self.job.search.metric}


def describe_rows(notes: list[str], times: pd.DatetimeIndex, period_rows: Mapping[str, int]) -> dict[str, Any]:
    """What every summary says under `data`."""
    extent = {"rows": len(times), "first": str(times[0]), "last": str(times[-1])}
    return {"notes": notes, **extent, "period_rows": dict(period_rows)}


def guessed_kinds(space: Space, fitted: Sequence[Columns]) -> dict[str, ByKind]:
    """The `by_kind` of each term that leaves it open, given the train rows of each slot or node.

    A column is a category only if it is one in all of them.
    """
    return {
        term.name: "category" if all(term.by_is_category(columns) for columns in fitted) else "numeric"
        for term in space.members
        if term.by and not term.by_kind
    }


def settled(space: Space, kinds: Mapping[str, ByKind]) -> Space:
    """The terms with these kinds stated, so that a refit on more rows cannot guess otherwise than the search."""
    members = [dataclasses.replace(term, by_kind=kinds.get(term.name, term.by_kind)) for term in space.members]
    return dataclasses.replace(space, members=tuple(members))
