"""A search that is ready to run, who runs it, and how its winners are chosen."""

from __future__ import annotations

import contextlib
import dataclasses
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from weakl.chain.replay import Task, in_process
from weakl.compute.search.box import Box, Config
from weakl.compute.search.edges import warn_of_edges
from weakl.compute.search.load_stages import tools_of
from weakl.compute.search.parts import Header, Part
from weakl.compute.search.search import Pool, ScoreRequest, Search
from weakl.compute.search.smoothest import smoothest_within
from weakl.compute.search.stage import LEAST_GPU_SECONDS, Stage
from weakl.compute.search.strategies import SearchSettings, Strategy, choose_strategy, grid_seconds, run_strategy
from weakl.compute.search.worker import SlotKey, Workspace
from weakl.errors import InputError, warn

StandardError = Callable[[Config], float]
"""Gives that of a configuration's score over the folds."""


@dataclass(frozen=True)
class PlannedSearch:
    """A stage, its grid, and the strategy that will search it over so many slots."""

    name: str
    stage: Stage
    grid: Box
    strategy: str
    slots: int

    @staticmethod
    def of(name: str, stage: Stage, grid: Box, slots: int, strategy: Strategy, most_configs: int) -> PlannedSearch:
        return PlannedSearch(name, stage, grid, choose_strategy(strategy, stage, grid, slots, most_configs), slots)

    def with_stage(self, **changes: Any) -> PlannedSearch:
        return dataclasses.replace(self, stage=dataclasses.replace(self.stage, **changes))

    @property
    def suits_gpus(self) -> bool:
        return self.stage.suits_gpus(self.strategy) and self.core_seconds > LEAST_GPU_SECONDS

    @property
    def core_seconds(self) -> float:
        """A rough estimate. Descent and gradient searches make some tens of small rounds."""
        if self.strategy == "grid":
            return grid_seconds(self.stage, self.grid, self.slots)
        one = self.stage.seconds(self.grid.around(self.grid.config(0))) * self.slots
        return len(self.grid.varying) * (0.5 + 10 * one) + ("gradient" in self.strategy) * 200 * one


@dataclass(frozen=True)
class Winners:
    """`by_slot` has the shared winner under None and, if each slot chooses, the others under their labels."""

    by_slot: dict[str | None, Config]
    summary: dict[str, Any]

    @property
    def shared(self) -> Config:
        return self.by_slot[None]

    def of(self, label: str) -> Config:
        return self.by_slot.get(label, self.shared)


class Searcher(Protocol):
    """Where a model's searches and refits run. One that `keeps_scores` scores even a single configuration."""

    keeps_scores: bool

    def pool(self, key: str, labels: Sequence[str], data: Sequence[Any]) -> Pool: ...

    def search(
        self, planned: PlannedSearch, pool: Pool, settings: SearchSettings, standard_error: StandardError, spec: Any
    ) -> Winners:
        """`spec` is the model as far as it is tuned."""

    def refit(self, task: Task, items: dict[str, Any]) -> list[Any]:
        """The chain's `Workers`."""

    def doing(self, activity: str) -> contextlib.AbstractContextManager[None]: ...


class InProcess:
    """A `Searcher` inside one worker, with that worker's device and cache. It keeps no scores."""

    keeps_scores = False

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self.refit = in_process(tools_of(workspace))

    def pool(self, key: str, labels: Sequence[str], data: Sequence[Any]) -> Pool:
        name = f"{key} {uuid.uuid4()}"
        slots = [
            dataclasses.replace(self._workspace, slot=SlotKey(name, slot), data=rows) for slot, rows in enumerate(data)
        ]
        return _InProcessPool(labels, slots)

    def search(
        self, planned: PlannedSearch, pool: Pool, settings: SearchSettings, standard_error: StandardError, spec: Any
    ) -> Winners:
        stage = dataclasses.replace(planned.stage, key=planned.name)
        search = Search(stage, planned.grid, pool, _MemoryScores(), settings.winner == "per_slot")
        return choose_winners(planned, search, settings, standard_error)

    def doing(self, activity: str) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext()


@dataclass(frozen=True)
class _InProcessPool:
    labels: Sequence[str]
    slots: Sequence[Workspace]
    on_gpus: bool = False

    @property
    def workers(self) -> int:
        return 1

    def map(self, requests: Iterable[ScoreRequest]) -> Iterator[tuple[ScoreRequest, Any]]:
        return ((request, [request.task(slot) for slot in self.slots]) for request in requests)

    def merged(self, boxes: int, block_bytes: int, core_seconds: float) -> None:
        return None


class _MemoryScores:
    """An `Archive` that lasts as long as its search."""

    def __init__(self) -> None:
        self._parts: dict[Header, Part] = {}

    def headers(self) -> list[Header]:
        return [header for header in self._parts if header.kind == "grid"]

    def get(self, header: Header) -> Part | None:
        return self._parts.get(header)

    def put(self, part: Part, encoded: bytes | None = None) -> None:
        self._parts[part.header] = part

    @staticmethod
    def encode(part: Part) -> bytes:
        return b""


def choose_winners(
    planned: PlannedSearch, search: Search, settings: SearchSettings, standard_error: StandardError | None
) -> Winners:
    """Run the planned strategy."""
    name, grid, strategy, tally = planned.name, planned.grid, planned.strategy, search.tally
    run_strategy(strategy, search, settings)
    if not tally.top:
        raise InputError(
            f"all {tally.scored:,} configurations of the {name} search failed. Raise the smallest penalties."
        )
    best, extra = tally.top[0], {}
    if settings.one_standard_error and standard_error:
        spread = standard_error(best.config)
        extra = {"lowest_score": best.score, "standard_error": spread}
        best = smoothest_within(search, best.score + spread, strategy == "grid")
    by_slot: dict[str | None, Config] = {None: best.config}
    if search.per_slot:
        by_slot |= {
            label: own.config for slot, label in enumerate(search.pool.labels) if (own := tally.slot_best(slot))
        }
    if tally.failed:
        warn(f"{tally.failed:,} configurations of the {name} search could not be solved, and cannot win.")
    chosen = [by_slot.get(label, best.config) for label in search.pool.labels] if search.per_slot else [best.config]
    is_evidence = strategy == "evidence"
    summary = {
        "strategy": strategy,
        "configs": tally.scored if is_evidence else grid.size,
        "evaluated": search.evaluated,
        "scored": tally.scored,
        "failed": tally.failed,
        "crashed": search.crashes,
        "placement": search.placement,
        "metric": strategy if is_evidence else settings.metric,
        "score": best.score,
        "edges": [] if is_evidence else warn_of_edges(name, search, chosen),
    }
    return Winners(by_slot, summary | extra)
