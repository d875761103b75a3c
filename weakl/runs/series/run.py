"""Run the plan of one series: search on the workers, replay the chain as a backtest, and write the results."""

import functools
import itertools
import secrets
from collections.abc import Sequence
from typing import Any

from weakl.chain.days import Ratings
from weakl.chain.replay import Task
from weakl.chain.spec import MAIN, ModelSpec
from weakl.compute.runtime.engine import ON_THIS_MACHINE
from weakl.compute.runtime.pool import SlotPool
from weakl.compute.runtime.tasks import Workers
from weakl.compute.search.load_stages import INTRADAY, LoadStage, OnlineStage, tools_of
from weakl.compute.search.search import Pool, gather
from weakl.compute.search.strategies import SearchSettings
from weakl.compute.search.worker import Workspace
from weakl.data.fleet.grid import StampGrid
from weakl.fitting.backtest import Backtest
from weakl.fitting.effects import describe_learnt
from weakl.fitting.searches import PlannedSearch, StandardError, Winners
from weakl.fitting.site_job import shared_content
from weakl.fitting.tuning import tune_and_replay
from weakl.model.block_model import BlockModel
from weakl.model.fitting import model_after
from weakl.model.index import ONLY_SITE, Block, Index
from weakl.runs.handover import RunSite, hand_over
from weakl.runs.series.keys import score_key
from weakl.runs.series.plan import SeriesPlan
from weakl.runs.session import Session
from weakl.storage import run_folder
from weakl.storage.fleet_folder import block_name


def run_series(plan: SeriesPlan, session: Session) -> dict[str, Any]:
    tuning, replay = tune_and_replay(plan.search_plan, _OnWorkers(plan, session))
    with session.doing("scoring"):
        backtest = Backtest(plan.job, replay)
        backtest.warn()
        summary = backtest.sections(tuning.sections)
    with session.doing("writing results"):
        folder, ratings = session.folder.location, Ratings(usual=plan.job.usual_ratings).of([ONLY_SITE])
        tables = {run_folder.FORECASTS: backtest.table(), run_folder.DAYS: backtest.days(None, ratings)}
        tables[run_folder.SUSPECT] = (
            plan.suspects if plan.job.screening or plan.job.data.transform or len(plan.suspects) else None
        )
        for name, table in tables.items():
            if table is not None:
                (folder / name).write(table.to_parquet(index=False))
        (folder / run_folder.EFFECTS).write_json(describe_learnt(replay, backtest.span), compact=True)
        _store(model_after(plan.model_plan, replay, [ONLY_SITE], plan.read.table.detected_format), plan, session)
    return summary


def _store(model: BlockModel, plan: SeriesPlan, session: Session) -> None:
    """This process stores it, so the run's workers need not see its folder."""
    step, newest = str(model.layout.step), int(model.newest[0])
    index = Index.of_series(
        model,
        content=shared_content(plan.job),
        service=plan.job.in_service(),
        grid=StampGrid(step, model.zone and str(model.zone), 0, newest),  # type: ignore[arg-type]
    )
    # A name of its own, since the model that it replaces may have the same key.
    block = Block.in_memory(block_name([ONLY_SITE], session.model_key, secrets.token_hex(8)), model)
    with Workers(ON_THIS_MACHINE) as each:
        hand_over(session.folder, index, {ONLY_SITE: RunSite(key=session.model_key, block=block)}, newest + 1, each)


class _OnWorkers:
    """A `Searcher` that spreads the slots over a session's workers, and keeps every score in its folder."""

    keeps_scores = True

    def __init__(self, plan: SeriesPlan, session: Session) -> None:
        self._plan, self._session = plan, session
        self.doing = session.doing
        self._pool_numbers = itertools.count()

    def pool(self, key: str, labels: Sequence[str], data: Sequence[Any]) -> Pool:
        return self._session.pool(key, labels, data)

    def search(
        self,
        planned: PlannedSearch,
        pool: Pool,
        settings: SearchSettings,
        standard_error: StandardError,
        spec: ModelSpec,
    ) -> Winners:
        assert isinstance(pool, SlotPool)
        return self._session.search(planned.with_stage(key=self._key(planned, spec)), pool, settings, standard_error)

    def refit(self, task: Task, items: dict[str, Any]) -> list[Any]:
        pool = self.pool(f"chain {next(self._pool_numbers)}", list(items), list(items.values()))
        return gather(pool, functools.partial(_run_task, task=task)) if items else []

    def _key(self, planned: PlannedSearch, spec: ModelSpec) -> str:
        plan, stage = self._plan, planned.stage
        assert isinstance(stage, LoadStage)
        slots = plan.search_plan.slots[MAIN]
        if planned.name != INTRADAY:
            return score_key(stage, slots) if isinstance(stage, OnlineStage) else stage.key
        # With forecasts of the weather, the errors also depend on data that no slot's rows hold.
        weather = plan.data_checksum if plan.model_plan.timeline.forecast_columns else None
        upstream = [spec.forms, spec.adaptations, spec.periods, spec.tables.refit, weather]
        return score_key(stage, slots, upstream, [search.stage.key for search in plan.searches.values()])


def _run_task(workspace: Workspace, task: Task) -> Any:
    return task(workspace.data, tools_of(workspace, keeps=False))
