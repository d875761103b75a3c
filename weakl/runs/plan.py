"""A job that has been checked against its data, and is ready to run."""

from collections.abc import Iterable, Mapping
from typing import Any

from weakl.compute.search.box import Box
from weakl.compute.search.stage import Stage
from weakl.compute.search.strategies import Strategy
from weakl.data.layout import site_columns
from weakl.errors import InputError
from weakl.fitting.searches import PlannedSearch
from weakl.job.schema import General, Job
from weakl.numerics.models.online.drift import LEVEL
from weakl.storage.run_folder import Dependencies


class Plan:
    """Building one does everything that can refuse the job, and no search.

    `dependencies` says by stage what its scores depend on, `data_checksum` stands for all rows, and `data` describes
    them.
    """

    dependencies: dict[str, Dependencies]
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
        self.searches[name] = PlannedSearch.of(
            name, stage, grid, slots, strategy or self.job.search.strategy, self._most_configs
        )

    def _common_dependencies(self) -> dict[str, Any]:
        periods = self.job.periods
        spans = {f"periods.{name}": getattr(periods, name) for name in ("train", "validation", "exclude")}
        return {**spans, "search.metric": self.job.search.metric}


HIERARCHY_SETTINGS = ("ridge", "weights", "transfer")
"""They stand beside the terms under `best`."""
RESULT_COLUMNS = ("actual", "forecast", "additive", "mean", "online", "combination", "quality", "intercept", "suspect")
"""They stand beside the columns of `split_by` in a table of forecasts."""


def refuse_colliding_names(job: Job) -> None:
    for name in site_columns(job.data.split_by):
        if name in RESULT_COLUMNS or (name == "time" and job.data.time_name != "time"):
            raise InputError(f"data.split_by: the forecasts have a column `{name}` too. Rename it in the data.")
    if job.general:
        _refuse_repeats(_general_owners(job.general, job.groups))
    if job.hierarchy:
        settings = [(name, f"the hierarchy's `{name}`") for name in HIERARCHY_SETTINGS]
        _refuse_repeats([*settings, *((name, f"terms.{name}") for name in job.terms)])
        if "weights" in job.groups:
            raise InputError("groups.weights: the hierarchy's `weights` have this name. Rename the group.")
    if job.online and LEVEL in job.groups and LEVEL in job.online.terms and "terms" not in job.online.terms[LEVEL]:
        raise InputError(
            f"groups.{LEVEL}: the drift `{LEVEL}` follows the level of the load, and would follow this group instead. "
            "Rename the group."
        )


def _general_owners(section: General, groups: Iterable[str]) -> list[tuple[str, str]]:
    """All that have a penalty, each with its key in the job."""
    terms = [
        (f"{output}.{name}", f"the term `{name}` of the output `{output}`")
        for output, tables in section.outputs.items()
        for name in tables
    ]
    constraints = [(name, f"general.constraints.{name}") for name in section.constraints]
    return [*terms, *((name, f"groups.{name}") for name in groups), *constraints]


def _refuse_repeats(named: Iterable[tuple[str, str]]) -> None:
    places: dict[str, str] = {}
    for name, place in named:
        if name in places:
            raise InputError(f"{place}: `{name}` already stands for {places[name]}. Rename it.")
        places[name] = place
