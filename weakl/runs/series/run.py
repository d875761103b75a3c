"""Run a load forecaster's plan: search, replay the chain as a backtest, and write the results."""

import contextlib
import dataclasses
import functools
import itertools
import math
from typing import Any

import numpy as np

from weakl.chain.history import Past
from weakl.chain.refits import Form
from weakl.chain.replay import Replay, Task
from weakl.chain.rows import forecast_rows
from weakl.chain.sequence import STEPS, run_chain
from weakl.chain.spec import LEAD_FREE, MAIN, REFITTED, ModelSpec
from weakl.chain.steps.blend import blend, blended
from weakl.chain.steps.intraday import correct_intraday, error_rows
from weakl.chain.tables import ChainTables
from weakl.errors import InputError, warn
from weakl.evaluation.metrics import errors_of, row_losses
from weakl.runs.inputs import used_features
from weakl.runs.series.effects import describe_learnt
from weakl.runs.series.keys import FirstFormatKeys, score_key
from weakl.runs.series.plan import SEARCH_OF_FORM, LoadPlan
from weakl.runs.series.scoring import Backtest
from weakl.runs.session import PlannedSearch, Session, Winners, rekeyed
from weakl.runtime.scheduler import SlotPool
from weakl.search.box import Config, setting_of, to_json
from weakl.search.evidence import EVIDENCE
from weakl.search.load_stages import INTRADAY, MEMORY_AXES, LoadStage, OnlineStage, tools_of
from weakl.search.search import gather
from weakl.search.worker import Workspace
from weakl.service.forecaster import Forecaster
from weakl.service.loading import load_forecaster
from weakl.service.new_rows import Reading
from weakl.storage import run_folder
from weakl.storage.location import Location
from weakl.terms import Terms

LEAST_BLEND_GAIN = 0.01
"""Online weights must lower the validation loss by this share to be preferred to equal ones."""


class LoadRun:
    def __init__(self, plan: LoadPlan, session: Session) -> None:
        self.plan, self.session, self.job = plan, session, plan.job
        self.summary: dict[str, Any] = {}
        self._pools = {
            form: session.pool(form, [rows.label for rows in slots], slots) for form, slots in plan.slots.items()
        }
        self._pool_numbers = itertools.count()
        self._first_format = FirstFormatKeys(plan.facts, list(plan.guessed_kinds))

    def results(self) -> dict[str, Any]:
        replay = self._replay(self._searched_spec())
        with self.session.doing("scoring"):
            backtest = Backtest(self.plan, replay)
            for name, section in backtest.sections().items():
                self.summary[name] = section | self.summary[name] if name in self.summary else section
        with self.session.doing("writing results"):
            backtest.write(self.session.folder.location)
            learnt = describe_learnt(self.plan, replay)
            (self.session.folder.location / run_folder.EFFECTS).write_json(learnt, compact=True)
            model = self._forecaster(replay)
            if replaced := self.session.store_model(model.save):
                _warn_of_lost_updates(replaced, model)
        return self.summary

    def _searched_spec(self) -> ModelSpec:
        plan = self.plan
        forms = {MAIN: Form({}, plan.experts)}
        for form in plan.slots:
            if planned := plan.searches.get(SEARCH_OF_FORM[form]):
                is_as_first = form == MAIN and planned.strategy != EVIDENCE
                planned = self._resuming(planned, self._first_format.additive() if is_as_first else None)
                assert isinstance(planned.stage, LoadStage)
                winners = self._search(planned, self._pools[form]).by_slot
                forms[form] = Form(
                    {label: Terms(planned.stage.space.configured(best)) for label, best in winners.items()}
                )
        tables = ChainTables(**{name: getattr(self.job, name) for name in ChainTables.model_fields})
        spec = ModelSpec(preparation=plan.timeline.preparation, periods=plan.periods, forms=forms, tables=tables)
        if not plan.refits:
            return spec
        planned = rekeyed(plan.searches[plan.online_name], form=forms[MAIN])
        stage = planned.stage
        assert isinstance(stage, OnlineStage)
        planned = rekeyed(planned, key=score_key(stage, plan.slots[MAIN]))
        planned = self._resuming(
            planned, self._first_format.online(planned.name, forms[MAIN], plan.online_overlaps_train)
        )
        winners = self._search(planned, self._pools[MAIN]).by_slot
        return dataclasses.replace(spec, adaptations={label: stage.adaptation(best) for label, best in winners.items()})

    def _replay(self, spec: ModelSpec) -> Replay:
        """The chain pauses where a setting is chosen from the forecasts of the steps before it."""
        plan, start = self.plan, spec.periods.validation[0]
        replay = Replay(
            spec=spec,
            timeline=plan.timeline,
            asked=forecast_rows(plan.timeline, start),
            since=start,
            workers=self._on_workers,
            all_inputs=plan.inputs,
        )
        for step in STEPS:
            if step is correct_intraday and INTRADAY in plan.searches:
                replay.spec = dataclasses.replace(replay.spec, intraday_penalty=self._search_intraday(replay))
            if step is blend and spec.tables.blend:
                replay.spec = dataclasses.replace(replay.spec, tables=self._with_blend_chosen(replay))
            with self.session.doing("refits"):
                run_chain(replay, [step])
        return replay

    def _on_workers(self, task: Task, items: dict[str, Any]) -> list[Any]:
        pool = self.session.pool(f"chain {next(self._pool_numbers)}", list(items), list(items.values()))
        return gather(pool, functools.partial(_run_task, task=task)) if items else []

    def _resuming(self, planned: PlannedSearch, first_format_key: str | None) -> PlannedSearch:
        folder = self.session.folder.location
        is_stored = first_format_key and run_folder.scores_folder(folder, planned.name, first_format_key).names()
        return rekeyed(planned, key=first_format_key) if is_stored else planned

    def _search(self, planned: PlannedSearch, pool: SlotPool, offset: np.ndarray | float = 0.0) -> Winners:
        """The stage's forecasts are added to `offset`."""
        plan, stage, settings = self.plan, planned.stage, self.job.search
        assert isinstance(stage, LoadStage)
        timeline = plan.timeline
        if planned.name == INTRADAY:
            settings = settings.model_copy(update={"strategy": "grid", "winner": "shared"})
        elif planned.name == plan.online_name and plan.refits and plan.refits.strategy:
            settings = settings.model_copy(update={"strategy": plan.refits.strategy})

        def validate(configs: list[Config]) -> np.ndarray:
            forecast = np.full(len(timeline), np.nan)
            for positions, values in gather(
                pool, functools.partial(_validation_forecasts, stage=stage, configs=configs)
            ):
                forecast[positions] = values
            return forecast + offset

        def standard_error(config: Config) -> float:
            losses = row_losses(settings.metric, timeline.target, validate([config] * len(pool.labels)))
            by_fold = [losses[(timeline.ticks >= start) & (timeline.ticks < end)] for start, end in stage.folds]
            means = [np.nanmean(fold) for fold in by_fold if not np.isnan(fold).all()]
            return float(np.std(means, ddof=1) / math.sqrt(len(means))) if len(means) > 1 else 0.0

        winners = self.session.search(planned, pool, settings, standard_error)
        section = {**winners.summary, **_described(stage, winners.shared)}
        # Otherwise the backtest has these very forecasts.
        if stage.folds != (plan.periods.validation,) and planned.name != LEAD_FREE and not self.job.refit:
            with self.session.doing("refits"):
                forecast = validate([winners.of(label) for label in pool.labels])
            scored = ~np.isnan(forecast)
            restored = timeline.preparation.restored
            section["validation"] = errors_of(restored(timeline.target[scored]), restored(forecast[scored]))
        if len(winners.by_slot) > 1:
            section["per_slot"] = {label: _described(stage, winners.of(label)) for label in pool.labels}
        self.summary[planned.name] = section
        return winners

    def _search_intraday(self, replay: Replay) -> float:
        plan, spec, planned = self.plan, replay.spec, self.plan.searches[INTRADAY]
        assert isinstance(planned.stage, LoadStage)
        upstream = [spec.forms, spec.adaptations, spec.periods, spec.tables.refit, self._weather_forecasts()]
        earlier = [search.stage.key for search in plan.searches.values()]
        planned = rekeyed(planned, key=score_key(planned.stage, plan.slots[MAIN], upstream, earlier))
        planned = self._resuming(
            planned, self._first_format.intraday(plan.online_name, spec.forms[MAIN], spec.adaptations)
        )
        slots = error_rows(replay, replay.since)
        pool = self.session.pool("errors", [slot.rows.label for slot in slots], slots)
        refitted = replay.asked.on_timeline(replay.column(REFITTED), len(plan.timeline))
        (penalty,) = self._search(planned, pool, refitted).shared.values()
        return penalty

    def _weather_forecasts(self) -> str | None:
        """With forecasts of the weather, the errors also depend on data that no slot's rows hold."""
        return self.plan.data_checksum if self.plan.timeline.forecast_columns else None

    def _with_blend_chosen(self, replay: Replay) -> ChainTables:
        tables = replay.spec.tables
        assert tables.blend
        weights = tables.blend.weights
        if weights == "auto":
            rows, actual = Backtest(self.plan, replay).validated, replay.timeline.target[replay.asked.rows]
            losses = (row_losses(self.job.search.metric, actual, blended(replay, online)) for online in (False, True))
            equal, online = (np.nansum(by_row[rows]) for by_row in losses)
            weights = "online" if online < (1 - LEAST_BLEND_GAIN) * equal else "equal"
        self.summary["blend"] = {"of": list(replay.spec.members), "weights": weights}
        return tables.model_copy(update={"blend": tables.blend.model_copy(update={"weights": weights})})

    def _forecaster(self, replay: Replay) -> Forecaster:
        """It keeps only the columns and features that its forecasts need."""
        plan, preparation = self.plan, replay.spec.preparation
        layout = preparation.layout
        screened = (preparation.screening and preparation.screening.columns) or ()
        needed = {layout.time, layout.target, layout.weight, *plan.model_columns, *screened, *preparation.forecasts}
        rows = plan.prepared.rows[[name for name in plan.prepared.rows if name in needed]]
        preparation = dataclasses.replace(preparation, features=used_features(preparation.features, plan.model_columns))
        vintages = plan.timeline.vintages
        vintages = None if vintages is None else vintages.drop(columns=vintages.columns[2:].difference(rows.columns))
        reading = Reading.of(self.job.data, plan.read.table.detected_format, plan.read.request, list(rows.columns[1:]))
        spec = dataclasses.replace(replay.spec, preparation=preparation)
        return Forecaster(reading, spec, Past.after(replay, rows, vintages))


def _warn_of_lost_updates(replaced: Location, model: Forecaster) -> None:
    with contextlib.suppress(InputError, TypeError):  # It may be of another kind, or on another clock.
        if (last := load_forecaster(replaced).last_actual) > model.last_actual:
            warn(
                f"The new model has actuals up to {model.last_actual}; the one it replaces, now in {replaced}, had "
                f"them up to {last}. Give the rows in between to `weakl update`."
            )


def _run_task(workspace: Workspace, task: Task) -> Any:
    return task(workspace.data, tools_of(workspace, keeps=False))


def _validation_forecasts(
    workspace: Workspace, stage: LoadStage, configs: list[Config]
) -> tuple[np.ndarray, np.ndarray]:
    return stage.validation_forecasts(workspace, configs[workspace.slot.number])


def _described(stage: LoadStage, config: Config) -> dict[str, Any]:
    memory = {f"{setting_of(axis)}_days": to_json(config[axis]) for axis in MEMORY_AXES if axis in config}
    return {"best": stage.space.described(config), **memory}
