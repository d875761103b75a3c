"""A run in progress: its folder, its workers, and the searches that it makes with them."""

import contextlib
import dataclasses
import math
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from weakl.errors import InputError, listing, warn
from weakl.report import tables
from weakl.runs.progress import Observer, StageProgress
from weakl.runtime.engine import slowness
from weakl.runtime.part_store import PartStore
from weakl.runtime.scheduler import Scheduler, SlotPool
from weakl.runtime.steps import Steps
from weakl.search.box import Box, Config, setting_of
from weakl.search.search import Search
from weakl.search.smoothest import smoothest_within
from weakl.search.stage import Stage
from weakl.search.strategies import SearchSettings, grid_seconds, run_strategy
from weakl.storage.location import Location
from weakl.storage.run_folder import RunFolder, fingerprint


@dataclass(frozen=True)
class PlannedSearch:
    name: str
    stage: Stage
    grid: Box
    strategy: str
    slots: int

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


class Session:
    """`model_key` stands for all that the model depends on, less the winners, which each search adds."""

    def __init__(self, folder: RunFolder, observer: Observer, model_key: str) -> None:
        self.folder, self.observer, self._model_key = folder, observer, model_key
        self.timings: dict[str, float] = {}
        self.steps = Steps()
        self._scheduler: Scheduler | None = None
        self._stages: dict[str, StageProgress] = {}
        self._searching: StageProgress | None = None
        self._activity = "starting"

    def attach(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        scheduler.advance = self._advance
        scheduler.account = lambda device, outcome: self.steps.add(self._activity, device, outcome)

    def pool(self, key: str, labels: Sequence[str], data: Sequence[Any]) -> SlotPool:
        assert self._scheduler
        return SlotPool(self._scheduler, key, labels, data)

    @contextlib.contextmanager
    def doing(self, activity: str) -> Iterator[None]:
        self._activity, started = activity, time.monotonic()
        yield
        self.timings[activity] = round(self.timings.get(activity, 0) + time.monotonic() - started, 3)

    def search(
        self,
        planned: PlannedSearch,
        pool: SlotPool,
        settings: SearchSettings,
        standard_error: Callable[[Config], float] | None = None,
    ) -> Winners:
        """`standard_error` gives that of a configuration's score over the folds."""
        name, grid, strategy, per_slot = planned.name, planned.grid, planned.strategy, settings.winner == "per_slot"
        is_evidence = strategy == "evidence"
        metric = strategy if is_evidence else settings.metric
        if grid.size > 1 and not is_evidence:
            chosen = (
                f'{strategy.replace("+", ", then ")} (chosen by "auto")' if settings.strategy == "auto" else strategy
            )
            self.observer.note(f"{name}: {tables.count(grid.size)} configurations, strategy {chosen}")
        total = grid.size if strategy == "grid" else None
        progress = self._stages[name] = StageProgress(name, metric, total)
        described: dict[str, Any] = {
            "key": planned.stage.key,
            "grid": grid.to_dict(),
            "strategy": strategy,
            "slots": list(pool.labels),
        }

        def report(search: Search) -> None:
            progress.reused, progress.crashes = search.tally.scored - search.evaluated, search.crashes
            progress.best = search.tally.lowest if search.tally.lowest < math.inf else None
            self.observer.progress(progress)

        described |= {"metric": metric, "per_slot": per_slot}
        store = PartStore(self.folder.register(name, described))
        with self.doing(f"{name} search"), store.writing():
            self._searching = progress
            search = Search(
                planned.stage, grid, pool, store, per_slot, slowness(pool.scheduler.engine.hardware), report
            )
            run_strategy(strategy, search, settings)
            if not search.tally.top:
                raise InputError(
                    f"all {search.tally.scored:,} configurations of the {name} search failed. "
                    "Raise the smallest penalties."
                )
            best, extra = search.tally.top[0], {}
            if settings.one_standard_error and standard_error:
                spread = standard_error(best.config)
                extra = {"lowest_score": best.score, "standard_error": spread}
                best = smoothest_within(search, best.score + spread, strategy == "grid")
        if strategy != "grid":  # The folder may also hold the steps of searches that went other ways.
            self.folder.register(name, described | {"parts": list(store.used)})
        self._searching, progress.ended = None, time.monotonic()
        self.observer.progress(progress)
        by_slot: dict[str | None, Config] = {None: best.config}
        if per_slot:
            by_slot |= {
                label: own.config for slot, label in enumerate(pool.labels) if (own := search.tally.slot_best(slot))
            }
        if search.tally.failed:
            warn(f"{search.tally.failed:,} configurations of the {name} search could not be solved, and cannot win.")
        summary = {
            "strategy": strategy,
            "configs": search.tally.scored if is_evidence else grid.size,
            "evaluated": search.evaluated,
            "scored": search.tally.scored,
            "failed": search.tally.failed,
            "crashed": search.crashes,
            "damaged_parts": store.damaged,
            "placement": search.placement,
            "search_seconds": progress.seconds,
            "metric": metric,
            "score": best.score,
            "edges": [] if is_evidence else _warn_of_edges(name, grid, list(by_slot.values())[1:] or [best.config]),
        }
        self._model_key = fingerprint(self._model_key, list(by_slot.items()))
        return Winners(by_slot, summary | extra)

    def store_model(self, save: Callable[[Location], None]) -> Location | None:
        return self.folder.store_model(save, self._model_key)

    def workers(self) -> list[dict[str, Any]]:
        return [state.describe() for state in (list(self._scheduler.workers) if self._scheduler else [])]

    def describe(self) -> dict[str, Any]:
        """For the heartbeat, which calls it from its own thread."""
        stages = {
            name: {"rate": stage.rate, "position": stage.position, "crashes": list(stage.crashes)}
            for name, stage in list(self._stages.items())
        }
        retries = self._scheduler.retries if self._scheduler else 0
        return {"activity": self._activity, "retries": retries, "workers": self.workers(), "stages": stages}

    def _advance(self, configs: float) -> None:
        if self._searching:
            self._searching.worked += configs
            self.observer.progress(self._searching)


def rekeyed(planned: PlannedSearch, **changes: Any) -> PlannedSearch:
    return dataclasses.replace(planned, stage=dataclasses.replace(planned.stage, **changes))


def _warn_of_edges(name: str, grid: Box, winners: Sequence[Config]) -> list[Mapping[str, Any]]:
    """An edge is an end of an axis beyond which there could be more to try."""
    edges: Counter[tuple[str, str, float]] = Counter()
    for axis in grid.varying:
        values = grid[axis]
        if len(values) > 2 or (setting_of(axis) == "penalty" and math.inf not in values):
            ends = {min(values): "lowest", max(values): "highest"}
            edges.update(
                (axis, ends[own[axis]], own[axis]) for own in winners if own[axis] in ends and 0 < own[axis] < math.inf
            )
    if edges:
        share = "" if len(winners) == 1 else " in {} slots"
        where = listing(
            f"{axis} at its {end} ({value:g}){share.format(count)}" for (axis, end, value), count in edges.items()
        )
        warn(
            f"The {name} winner lies on the edge of its grid: {where}. Widen the grid there; "
            "only what is new is scored."
        )
    return [{"axis": axis, "end": end, "value": value, "slots": count} for (axis, end, value), count in edges.items()]
