"""Run a load forecaster's plan: search, refit, backtest, and write the results."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.features.feature import Series
from weakl.data.features.past import Lag
from weakl.data.reading.source import MainSource
from weakl.errors import InputError, warn
from weakl.evaluation.intervals import interval_scores
from weakl.evaluation.metrics import errors_of, row_losses
from weakl.evaluation.scorecard import PERSISTENCE, scorecard
from weakl.forecast import ledger as books
from weakl.forecast.forecaster import Forecaster, look_back
from weakl.forecast.new_rows import Reading
from weakl.forecast.opening import load_forecaster
from weakl.models import history
from weakl.models.additive.fit import AdditiveFit
from weakl.models.additive.new_inputs import warn_of_constant_inputs, warn_of_new_inputs
from weakl.models.online.drift import Adaptation
from weakl.models.online.intraday import error_rows
from weakl.models.slot_fits import Base
from weakl.runs.inputs import used_features
from weakl.runs.load.effects import describe_drifts, describe_effects
from weakl.runs.load.plan import LoadPlan
from weakl.runs.session import PlannedSearch, Session, Winners, rekeyed
from weakl.runtime.scheduler import SlotPool
from weakl.search.box import Config, setting_of, to_json
from weakl.search.load_stages import INTRADAY, MEMORY_AXES, Backtest, BaseRecipe, OnlineStage
from weakl.search.search import gather
from weakl.search.stage import TreeStage
from weakl.search.worker import Workspace
from weakl.settings import parse
from weakl.storage import run_folder
from weakl.storage.location import Location
from weakl.storage.run_folder import fingerprint
from weakl.terms import Terms


class LoadRun:
    def __init__(self, plan: LoadPlan, session: Session) -> None:
        self.plan, self.session, self.job = plan, session, plan.job
        self.pool = session.pool("rows", [rows.label for rows in plan.slots], plan.slots)
        self.actual, self.ticks = plan.frame[plan.layout.target].to_numpy(), clock.ticks(plan.times)
        self.summary: dict[str, Any] = {}
        self.terms: dict[str | None, Terms] = {}
        self.adaptations: dict[str | None, Adaptation] = {}
        self.intraday_penalty = math.inf

    def results(self) -> dict[str, Any]:
        plan, searches = self.plan, self.plan.searches
        if "additive" in searches:
            winners = self._search(searches["additive"], self.pool)
            self.terms = {label: Terms(plan.space.configured(config)) for label, config in winners.by_slot.items()}
        if plan.refits:
            self._search_online(searches[plan.online_name])
        ledger, (_, validation, test) = books.empty_ledger(len(plan.frame), self.job.intervals), plan.spans.values()
        if self.job.intervals or INTRADAY in searches:
            # The errors that the first test days learn from must be out of sample, so they come from the train fit.
            self._backtest(ledger, self._recipe(with_validation=False), validation[0], test[0])
        if INTRADAY in searches:
            self._search_intraday(ledger)
        backtests = self._backtest(ledger, self._recipe(with_validation=True), test[0], clock.FOREVER)
        with self.session.doing("scoring"):
            ledger = books.completed(
                plan.frame, ledger, plan.layout, self.intraday_penalty, self.job.intervals, validation[0]
            )
            forecasts = self._score(ledger, backtests)
        with self.session.doing("writing results"):
            self._write(ledger, forecasts, backtests)
        return self.summary

    def _search(self, planned: PlannedSearch, pool: SlotPool, offset: np.ndarray | float = 0.0) -> Winners:
        """The stage's forecasts are added to `offset`."""
        stage, settings = planned.stage, self.job.search
        assert isinstance(stage, TreeStage)
        if planned.name == INTRADAY:
            settings = settings.model_copy(update={"strategy": "grid", "winner": "shared"})
        elif planned.name != "additive" and self.plan.refits and self.plan.refits.strategy:
            settings = settings.model_copy(update={"strategy": self.plan.refits.strategy})

        def validate(configs: list[Config]) -> np.ndarray:
            forecast = np.full(len(self.actual), np.nan)
            for positions, values in gather(
                pool, functools.partial(_validation_forecasts, stage=stage, configs=configs)
            ):
                forecast[positions] = values
            return forecast + offset

        def standard_error(config: Config) -> float:
            losses = row_losses(settings.metric, self.actual, validate([config] * len(pool.labels)))
            by_fold = [
                own
                for start, end in stage.folds
                if not np.isnan(own := losses[(self.ticks >= start) & (self.ticks < end)]).all()
            ]
            return (
                float(np.std([np.nanmean(own) for own in by_fold], ddof=1) / math.sqrt(len(by_fold)))
                if len(by_fold) > 1
                else 0.0
            )

        winners = self.session.search(planned, pool, settings, standard_error)
        with self.session.doing("refits"):
            forecast = validate([winners.of(label) for label in pool.labels])
        scored = ~np.isnan(forecast)
        describe: Callable[[Config], Any] = functools.partial(_described, stage)
        section = {
            **winners.summary,
            **describe(winners.shared),
            "validation": errors_of(self.actual[scored], forecast[scored]),
        }
        if len(winners.by_slot) > 1:
            section["per_slot"] = {label: describe(winners.of(label)) for label in pool.labels}
        self.summary[planned.name] = section
        return winners

    def _recipe(self, with_validation: bool) -> BaseRecipe:
        terms = {str(label): [term.to_dict() for term in own] for label, own in self.terms.items()}
        additive = self.plan.searches.get("additive")
        key = fingerprint(additive and additive.stage.key, terms, with_validation)
        return BaseRecipe(key, self.plan.fitting(with_validation), self.terms, self.plan.experts)

    def _search_online(self, planned: PlannedSearch) -> None:
        base = self._recipe(with_validation=self.plan.online_overlaps_train)
        planned = rekeyed(planned, base=base, key=fingerprint(planned.stage.key, base.key))
        assert isinstance(planned.stage, OnlineStage)
        winners = self._search(planned, self.pool)
        self.adaptations = {label: planned.stage.adaptation(config) for label, config in winners.by_slot.items()}

    def _search_intraday(self, ledger: pd.DataFrame) -> None:
        plan, refitted = self.plan, ledger[books.REFITTED].to_numpy(copy=True)
        refitted[self.ticks >= plan.spans["validation"][1]] = np.nan
        # The key names the settings, since the forecasts themselves differ in their last digits between machines.
        adaptations = {str(label): own.to_dict() for label, own in self.adaptations.items()}
        key = fingerprint(plan.searches[plan.online_name].stage.key, self._recipe(False).key, adaptations)
        pool = self.session.pool("errors", self.pool.labels, error_rows(plan.frame, refitted, plan.layout))
        (self.intraday_penalty,) = self._search(
            rekeyed(plan.searches[INTRADAY], key=key), pool, refitted
        ).shared.values()

    def _backtest(self, ledger: pd.DataFrame, recipe: BaseRecipe, start: int, end: int) -> list[Backtest]:
        with self.session.doing("refits"):
            backtests = gather(
                self.pool, functools.partial(recipe.replay, adaptations=self.adaptations, start=start, end=end)
            )
        positions = np.concatenate([backtest.positions for backtest in backtests])
        ledger.loc[positions, books.BASE] = np.concatenate([backtest.replay.base for backtest in backtests])
        ledger.loc[positions, books.REFITTED] = np.concatenate([backtest.replay.forecast for backtest in backtests])
        return backtests

    def _score(self, ledger: pd.DataFrame, backtests: list[Backtest]) -> pd.DataFrame:
        plan, job = self.plan, self.job
        tested = [rows[rows.between(*plan.spans["test"]) & rows.scorable] for rows in plan.slots]
        fits = {
            rows.label: own.base
            for rows, own in zip(tested, backtests, strict=True)
            if isinstance(own.base, AdditiveFit)
        }
        warn_of_constant_inputs(fits)
        warn_of_new_inputs([(fits[rows.label], rows) for rows in tested if fits], plan.layout.time, "test")
        positions = np.concatenate([rows.positions for rows in tested])
        labels = np.repeat([rows.label for rows in tested], [len(rows) for rows in tested])[positions.argsort()]
        positions.sort()
        actual, times, ledger = self.actual[positions], plan.times[positions], ledger.iloc[positions]
        if (actual == 0).any():
            warn(
                f"MAPE is undefined, since the target is zero on {(actual == 0).sum():,} test rows, first on "
                f"{times[actual == 0][0]}."
            )
        stages = {"mean" if plan.experts else "additive": books.BASE} | (
            {plan.online_name: books.FORECAST} if plan.refits else {}
        )
        forecasts = {name: ledger[column].to_numpy() for name, column in stages.items()} | {
            PERSISTENCE: self._persistence()[positions]
        }
        days = clock.ticks(clock.wall_clock(times)) // clock.TICKS_PER_DAY
        for name, card in scorecard(actual, forecasts, days, job.evaluation).items():
            self.summary[name] = self.summary.get(name, {}) | card
        if job.evaluation.without:
            usual = ~(plan.frame[list(job.evaluation.without)].fillna(0) != 0).any(axis=1).to_numpy()[positions]
            kept = {name: values[usual] for name, values in forecasts.items()}
            for name, card in (
                scorecard(actual[usual], kept, days[usual], job.evaluation) if usual.any() else {}
            ).items():
                self.summary[name]["without_flagged"] = card
        if INTRADAY in self.summary:
            self.summary[INTRADAY]["test_before"] = errors_of(actual, ledger[books.REFITTED].to_numpy())
        quantiles = ledger[job.intervals.names if job.intervals else []]
        if job.intervals:
            self.summary["intervals"] = interval_scores(actual, quantiles.to_numpy(), job.intervals.quantiles)
        return pd.DataFrame(
            {
                "time": times,
                "slot": labels,
                "actual": actual,
                **forecasts,
                **{name: quantiles[name].to_numpy() for name in quantiles},
            }
        )

    def _persistence(self) -> np.ndarray:
        """The latest known target at this time of day."""
        plan, values = self.plan, np.full(len(self.actual), np.nan)
        for rows in plan.layout.series(plan.frame):
            values[rows] = Lag(plan.layout.target).values(
                Series(plan.times[rows], plan.layout, frozenset()), self.actual[rows]
            )
        return values

    def _write(self, ledger: pd.DataFrame, forecasts: pd.DataFrame, backtests: list[Backtest]) -> None:
        plan, folder = self.plan, self.session.folder
        bases = {rows.label: own.base for rows, own in zip(plan.slots, backtests, strict=True)}
        fitted = [plan.fitting(True).rows(rows) for rows in plan.slots]
        learnt: Mapping[str, Any] = {
            "terms": describe_effects(bases, fitted, plan.layout.time),
            "drifts": describe_drifts(self.adaptations.get(None), backtests, plan.times, plan.spans["test"][1]),
        }
        (folder.location / run_folder.FORECASTS).write(forecasts.to_parquet(index=False))
        (folder.location / run_folder.EFFECTS).write_json(learnt, compact=True)
        model = self._forecaster(bases, ledger)
        if replaced := self.session.store_model(model.save):
            _warn_of_lost_updates(replaced, model)

    def _forecaster(self, bases: Mapping[str, Base], ledger: pd.DataFrame) -> Forecaster:
        plan, layout, table = self.plan, self.plan.layout, self.plan.inputs.table
        needed = [layout.target, *layout.site_columns, *filter(None, [layout.weight]), *plan.model_inputs]
        features = used_features(plan.inputs.features, needed)
        needed += [name for feature in features.values() for name in feature.inputs]
        raw = [name for name in table.frame if name in needed and name != layout.time]
        # A model may be copied anywhere, so it names no file and holds no credentials.
        source = self.job.data.model_dump(include=set(MainSource.model_fields) - {"path"})
        source["join"] = [other.model_dump(exclude={"path"}) for other in self.job.data.joined]
        request = dataclasses.replace(plan.inputs.request, columns=raw)
        reading = Reading(parse(MainSource, source), table.habits, request)
        (_, validation, test), intervals = plan.spans.values(), self.job.intervals
        kept = self.ticks >= min(validation[0], test[0] - look_back(layout, features, self.adaptations))
        rows = history.plain(table.frame[kept], str(layout.time), raw)
        fitted = (plan.model_inputs, bases, self.adaptations, self.intraday_penalty, intervals)
        return Forecaster(reading, layout, features, *fitted, test[0], rows, ledger[kept].reset_index(drop=True))


def _warn_of_lost_updates(replaced: Location, model: Forecaster) -> None:
    with contextlib.suppress(InputError, TypeError):  # It may be of another kind, or on another clock.
        if (last := load_forecaster(replaced).last_actual) > model.last_actual:
            warn(
                f"The new model has actuals up to {model.last_actual}; the one it replaces, now in {replaced}, had "
                f"them up to {last}. Give the rows in between to `weakl update`."
            )


def _validation_forecasts(
    workspace: Workspace, stage: TreeStage, configs: list[Config]
) -> tuple[np.ndarray, np.ndarray]:
    return stage.validation_forecasts(workspace, configs[workspace.slot.number])


def _described(stage: TreeStage, config: Config) -> dict[str, Any]:
    memory = {f"{setting_of(axis)}_days": to_json(config[axis]) for axis in MEMORY_AXES if axis in config}
    return {"best": stage.space.described(config), **memory}
