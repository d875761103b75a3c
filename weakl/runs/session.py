"""A run in progress: its folder, its workers, and the searches that it makes with them."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from weakl.compute.runtime.engine import slowness
from weakl.compute.runtime.part_store import PartStore
from weakl.compute.runtime.pool import SlotPool
from weakl.compute.runtime.scheduler import Scheduler
from weakl.compute.runtime.steps import Steps
from weakl.compute.runtime.tasks import Each, scheduled
from weakl.compute.search.box import Config, to_json
from weakl.compute.search.search import Search
from weakl.compute.search.strategies import SearchSettings
from weakl.fitting.searches import PlannedSearch, Winners, choose_winners
from weakl.report import tables
from weakl.runs.progress import Observer, StageProgress
from weakl.storage.location import Location
from weakl.storage.run_folder import RunFolder, fingerprint


class Session:
    """`model_key` stands for all that the model depends on, less the winners, which each search adds."""

    def __init__(self, folder: RunFolder, observer: Observer, model_key: str) -> None:
        self.folder, self.observer, self.model_key = folder, observer, model_key
        self.timings: dict[str, float] = {}
        self.steps = Steps()
        self._scheduler: Scheduler | None = None
        self._stages: dict[str, StageProgress] = {}
        self._searching: StageProgress | None = None
        self._activity, self._began = "starting", time.time()

    def attach(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        scheduler.advance = self._advance
        scheduler.account = lambda outcome: self.steps.add(self._activity, outcome)

    def pool(self, key: str, labels: Sequence[str], data: Sequence[Any]) -> SlotPool:
        assert self._scheduler
        return SlotPool(self._scheduler, key, labels, data)

    def each(self) -> Each:
        assert self._scheduler
        return scheduled(self._scheduler)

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
            winners = choose_winners(planned, search, settings, standard_error)
        described |= {"winner": {axis: to_json(value) for axis, value in winners.shared.items()}}
        # The folder may also hold the steps of searches that went other ways.
        self.folder.register(name, described | ({} if strategy == "grid" else {"parts": list(store.used)}))
        self._searching, progress.ended = None, time.monotonic()
        self.observer.progress(progress)
        self.model_key = fingerprint(self.model_key, list(winners.by_slot.items()))
        return Winners(
            winners.by_slot, winners.summary | {"damaged_parts": store.damaged, "search_seconds": progress.seconds}
        )

    def store_estimator(self, save: Callable[[Location], None]) -> None:
        self.folder.store_estimator(save, self.model_key)

    def workers(self) -> list[dict[str, Any]]:
        return [state.describe() for state in (list(self._scheduler.workers) if self._scheduler else [])]

    def describe(self) -> dict[str, Any]:
        """For the heartbeat, which calls it from its own thread."""
        stages = {
            name: {
                "rate": stage.rate,
                "position": stage.position,
                "seconds_left": stage.seconds_left,
                "crashes": list(stage.crashes),
            }
            for name, stage in list(self._stages.items())
        }
        retries = self._scheduler.retries if self._scheduler else 0
        return {
            "began": self._began,
            "activity": self._activity,
            "retries": retries,
            "workers": self.workers(),
            "stages": stages,
        }

    def _advance(self, configs: float) -> None:
        if self._searching:
            self._searching.worked += configs
            self.observer.progress(self._searching)
