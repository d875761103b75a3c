"""Tune a planned model, and replay the chain as its backtest."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from weakl.chain.refits import Form
from weakl.chain.replay import Replay
from weakl.chain.sequence import STEPS, run_chain
from weakl.chain.spec import LEAD_FREE, MAIN, ModelSpec
from weakl.chain.steps.blend import blend, blended
from weakl.chain.steps.intraday import correct_intraday, error_rows
from weakl.compute.search.box import Config, setting_of, to_json
from weakl.compute.search.load_stages import INTRADAY, MEMORY_AXES, LoadStage, OnlineStage
from weakl.compute.search.search import Pool, gather
from weakl.compute.search.worker import Workspace
from weakl.data.columns import at
from weakl.data.slot_rows import SlotRows
from weakl.fitting.backtest import validated_rows
from weakl.fitting.search_plan import SEARCH_OF_FORM, SearchPlan
from weakl.fitting.searches import PlannedSearch, Searcher, Winners
from weakl.numerics.evaluation.metrics import errors_of, row_losses
from weakl.numerics.terms import Terms

LEAST_BLEND_GAIN = 0.01
"""Online weights must lower the validation loss by this share to be preferred to equal ones."""


@dataclass(frozen=True)
class TunedSpec:
    """A tuned model, and the summary's section on each of its searches."""

    spec: ModelSpec
    sections: dict[str, Any]


def tune(searches: SearchPlan, searcher: Searcher) -> TunedSpec:
    """Tune alone. The chain is run only if a setting is chosen from its forecasts."""
    tuner = _Tuner(searches, searcher)
    spec, intraday = tuner.searched_spec(), searches.searches.get(INTRADAY)
    if (intraday and intraday.grid.size > 1) or (spec.tables.blend and spec.tables.blend.weights == "auto"):
        return TunedSpec(tuner.replayed(spec).spec, tuner.sections)
    return TunedSpec(tuner.with_intraday(spec, None) if intraday else spec, tuner.sections)


def tune_and_replay(searches: SearchPlan, searcher: Searcher) -> tuple[TunedSpec, Replay]:
    tuner = _Tuner(searches, searcher)
    replay = tuner.replayed(tuner.searched_spec())
    return TunedSpec(replay.spec, tuner.sections), replay


class _Tuner:
    def __init__(self, searches: SearchPlan, searcher: Searcher) -> None:
        self.searches, self.searcher, self.plan, self.job = searches, searcher, searches.plan, searches.job
        self.sections: dict[str, Any] = {}
        self._labels = [rows.label for rows in searches.slots[MAIN]]
        self._pools = {form: searcher.pool(form, self._labels, slots) for form, slots in searches.slots.items()}

    def searched_spec(self) -> ModelSpec:
        """With the winners of the searches that need no forecasts: those of the terms, and then of the drifts."""
        spec, planned_by_name = self.plan.spec, self.searches.searches
        for form, slots in self.searches.slots.items():
            if planned := planned_by_name.get(SEARCH_OF_FORM[form]):
                assert isinstance(planned.stage, LoadStage)
                winners = self._search(planned, self._pools[form], slots, spec).by_slot
                terms = {label: Terms(planned.stage.space.configured(best)) for label, best in winners.items()}
                spec = dataclasses.replace(spec, forms={**spec.forms, form: Form(terms)})
        if planned := planned_by_name.get(self.plan.model.online_name):
            planned = planned.with_stage(form=spec.forms[MAIN])
            assert isinstance(planned.stage, OnlineStage)
            winners = self._search(planned, self._pools[MAIN], self.searches.slots[MAIN], spec).by_slot
            spec = dataclasses.replace(
                spec, adaptations={label: planned.stage.adaptation(best) for label, best in winners.items()}
            )
        return spec

    def replayed(self, spec: ModelSpec) -> Replay:
        """The chain pauses where a setting is chosen from the forecasts of the steps before it."""
        replay = self.plan.replay(spec, self.searcher.refit)
        for step in STEPS:
            if step is correct_intraday and INTRADAY in self.searches.searches:
                replay.spec = self.with_intraday(replay.spec, replay)
            if step is blend and spec.tables.blend:
                replay.spec = self._with_blend_chosen(replay)
            with self.searcher.doing("refits"):
                run_chain(replay, [step])
        return replay

    def with_intraday(self, spec: ModelSpec, replay: Replay | None) -> ModelSpec:
        planned, sampled = self.searches.searches[INTRADAY], []
        if replay and self._is_scored(planned):
            slots = error_rows(replay, replay.since)
            for site, slot in self.searches.pairs:
                own, scale = slots[slot].of_site(site), self.searches.scales[site]
                rows = dataclasses.replace(own.rows, target=own.rows.target / scale)
                sampled.append(dataclasses.replace(own, rows=rows, errors=own.errors / scale))
        pool = self.searcher.pool("errors", self._labels, sampled)
        (penalty,) = self._search(planned, pool, [slot.rows for slot in sampled], spec).shared.values()
        return dataclasses.replace(spec, intraday_penalty=penalty)

    def _is_scored(self, planned: PlannedSearch) -> bool:
        """One configuration wins whatever it scores."""
        return planned.grid.size > 1 or self.searcher.keeps_scores

    def _search(self, planned: PlannedSearch, pool: Pool, slots: Sequence[SlotRows], spec: ModelSpec) -> Winners:
        stage, settings, model = planned.stage, self.job.search, self.plan.model
        assert isinstance(stage, LoadStage)
        if planned.name == INTRADAY:
            settings = settings.model_copy(update={"strategy": "grid", "winner": "shared"})
        elif planned.name == model.online_name and model.online_table and model.online_table.strategy:
            settings = settings.model_copy(update={"strategy": model.online_table.strategy})

        def validate(configs: list[Config]) -> np.ndarray:
            """(3, rows): the ticks, actuals and forecasts of the validation rows."""
            results = gather(pool, functools.partial(_validation_forecasts, stage=stage, configs=configs))
            found = []
            for rows, (positions, forecast) in zip(slots, results, strict=True):
                places = np.searchsorted(rows.positions, positions)
                found.append([rows.ticks[places], rows.target[places], forecast])
            return np.hstack(found)

        def standard_error(config: Config) -> float:
            ticks, actual, forecast = validate([config] * len(slots))
            losses = row_losses(settings.metric, actual, forecast)
            by_fold = [losses[(ticks >= start) & (ticks < end)] for start, end in stage.folds]
            means = [np.nanmean(fold) for fold in by_fold if not np.isnan(fold).all()]
            return float(np.std(means, ddof=1) / math.sqrt(len(means))) if len(means) > 1 else 0.0

        if self._is_scored(planned):
            winners = self.searcher.search(planned, pool, settings, standard_error, spec)
        else:
            winners = Winners({None: planned.grid.config(0)}, {"strategy": planned.strategy, "configs": 1, "scored": 0})
        section = {**winners.summary, **_described(stage, winners.shared)}
        # Otherwise the backtest has these very forecasts.
        has_own_rows = stage.folds != (spec.periods.validation,) and planned.name != LEAD_FREE and not self.job.refit
        if has_own_rows and self.searcher.keeps_scores:
            with self.searcher.doing("refits"):
                _, actual, forecast = validate([winners.of(label) for label in pool.labels])
            scored, restored = ~np.isnan(forecast), spec.preparation.restored
            section["validation"] = errors_of(restored(actual[scored]), restored(forecast[scored]))
        if len(winners.by_slot) > 1:
            section["per_slot"] = {label: _described(stage, winners.of(label)) for label in pool.labels}
        self.sections[planned.name] = section
        return winners

    def _with_blend_chosen(self, replay: Replay) -> ModelSpec:
        tables = replay.spec.tables
        assert tables.blend
        weights = tables.blend.weights
        if weights == "auto":
            rows, scales = validated_rows(replay), self.searches.scales[:, None]
            actual = at(replay.timeline.target, replay.rows.positions) / scales
            losses = (
                row_losses(self.job.search.metric, actual, blended(replay, online) / scales) for online in (False, True)
            )
            equal, online = (np.nansum(by_row[rows]) for by_row in losses)
            weights = "online" if online < (1 - LEAST_BLEND_GAIN) * equal else "equal"
            if weights == "equal":  # The trial has left states that no morning will move on.
                replay.carry.next_states = {
                    name: state for name, state in replay.carry.next_states.items() if not name.startswith("blend ")
                }
        self.sections["blend"] = {"of": list(replay.spec.members), "weights": weights}
        tables = tables.model_copy(update={"blend": tables.blend.model_copy(update={"weights": weights})})
        return dataclasses.replace(replay.spec, tables=tables)


def _validation_forecasts(
    workspace: Workspace, stage: LoadStage, configs: list[Config]
) -> tuple[np.ndarray, np.ndarray]:
    return stage.validation_forecasts(workspace, configs[workspace.slot.number])


def _described(stage: LoadStage, config: Config) -> dict[str, Any]:
    memory = {f"{setting_of(axis)}_days": to_json(config[axis]) for axis in MEMORY_AXES if axis in config}
    return {"best": stage.space.described(config), **memory}
