"""A job that has been checked against its data, and is ready to run."""

from collections.abc import Mapping
from typing import Any

from weakl.fitting.searches import PlannedSearch
from weakl.job.schema import Job
from weakl.runs.names import refuse_colliding_names
from weakl.search.box import Box
from weakl.search.stage import Stage
from weakl.search.strategies import Strategy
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
