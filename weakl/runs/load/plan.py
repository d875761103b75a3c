"""Check a load forecaster's job against its data, and plan its searches."""

import dataclasses
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.columns import is_missing, to_columns
from weakl.data.features import refuse_late_inputs
from weakl.data.slot_rows import split_rows
from weakl.errors import InputError, listing, warn
from weakl.job import options
from weakl.job.schema import Combination, Job, Online, Refits
from weakl.models.online import intraday
from weakl.models.online.drift import Adaptation, Drift, check_drivers, default_window
from weakl.runs.inputs import build_term, job_features, member_facts, read_inputs, term_uses
from weakl.runs.periods import PERIODS, refuse_empty_periods, refuse_zeros_under_mape
from weakl.runs.plan import Plan
from weakl.search.box import Box, axis_name
from weakl.search.load_stages import (
    INTRADAY,
    MEMORY_AXES,
    AdditiveStage,
    BaseRecipe,
    Fitting,
    IntradayStage,
    OnlineStage,
    Ridge,
)
from weakl.search.space import Space
from weakl.settings import parse, refuse_unknown_keys
from weakl.storage.run_folder import fingerprint
from weakl.terms import Terms
from weakl.terms.design import Design
from weakl.terms.fourier import MOST_COLUMNS

FEWEST_TRAIN_ROWS = 10
MOST_SLOTS = 100_000


class LoadPlan(Plan):
    """An additive model or a mean of experts, then optionally the online stage and the intraday correction."""

    def __init__(self, job: Job, given: pd.DataFrame | None, most_configs: int) -> None:
        super().__init__(job, most_configs)
        self.refits: Refits | None = job.combination or job.online
        self.online_name = "combination" if job.combination else "online"
        self.experts = tuple(job.combination.experts) if job.combination else ()
        groups = {name: group.penalty for name, group in job.groups.items()}
        self.space, grid = options.read_space(job.terms, "terms", build_term, groups)
        online = self._online_grid() if self.refits else None

        uses, numeric = term_uses(self.space, "terms")
        uses |= dict.fromkeys(self.experts, "combination.experts")
        self.model_inputs = list(uses)[::-1]
        for name, key in uses.items():
            refuse_late_inputs([name], job_features(job), job.layout(), key)
        flags = dict.fromkeys(job.evaluation.without, "evaluation.without")
        self.inputs = read_inputs(job, job.layout(), flags | uses, {*numeric, *self.experts, *flags}, given)
        self.layout, self.frame = self.inputs.layout, self.inputs.frame
        self.times = self.layout.times(self.frame)
        self.spans = {name: self.inputs.ticks(getattr(job.periods, name)) for name in PERIODS}
        self.slots = split_rows(self.frame, self.layout, self.model_inputs)
        self._check_rows()

        self.facts, self._checked = {}, [self.layout.target, *self.model_inputs, *self.layout.site_columns]
        self._checked += filter(None, [self.layout.weight])
        self.data_checksum = fingerprint(self.inputs.facts(self.frame.columns, None, clock.FOREVER))
        self.data_bytes = int(self.frame.memory_usage().sum())
        if job.terms:
            self._plan_additive(grid)
        if online:
            self._plan_online(*online)

    def fitting(self, with_validation: bool) -> Fitting:
        train, validation, test = self.spans.values()
        return Fitting((train, validation), test[0]) if with_validation else Fitting((train,), validation[0])

    @property
    def online_overlaps_train(self) -> bool:
        return self._online_validation()[0] < self.spans["train"][1]

    def _check_rows(self) -> None:
        layout, frame, slots = self.layout, self.frame, self.slots
        if len(slots) > MOST_SLOTS:
            raise InputError(
                f"data.split_by: it makes {len(slots):,} slots, and the limit is {MOST_SLOTS:,}. Check its columns."
            )
        by_slot = {
            name: [int((rows.between(*span) & rows.scorable).sum()) for rows in slots]
            for name, span in self.spans.items()
        }
        refuse_empty_periods({name: sum(counts) for name, counts in by_slot.items()}, self.job, self.times)
        fitted = [len(self.fitting(False).rows(rows)) for rows in slots]
        short = [
            f"{rows.label} ({count})" for rows, count in zip(slots, fitted, strict=True) if count < FEWEST_TRAIN_ROWS
        ]
        if short:
            raise InputError(
                f"periods.train: too few complete rows in slot {listing(short, 5)}; each needs {FEWEST_TRAIN_ROWS}. "
                "Lengthen the period, or check `split_by`."
            )
        unscored = [rows.label for rows, count in zip(slots, by_slot["validation"], strict=True) if not count]
        if unscored:
            warn(f"Slot {listing(unscored, 5)} has no validation row, so the other slots choose its configuration.")
        ticks = clock.ticks(self.times)
        in_use = np.logical_or.reduce([(ticks >= start) & (ticks < end) for start, end in self.spans.values()])
        gaps = {
            name: is_missing(values) & in_use
            for name, values in to_columns(frame, [layout.target, *self.model_inputs]).items()
        }
        missing = +Counter({name: int(rows.sum()) for name, rows in gaps.items()})
        dropped = int(np.logical_or.reduce(list(gaps.values())).sum())
        if dropped:
            columns = listing((f"`{name}` ({count:,})" for name, count in missing.most_common()), 5)
            warn(f"{dropped:,} rows of the periods are left out for a missing value: {columns}.")
        self.data = {
            "notes": self.inputs.table.notes,
            "target": layout.target,
            "rows": len(frame),
            "first": str(self.times[0]),
            "last": str(self.times[-1]),
            "step": layout.step,
            "timezone": layout.timezone,
            "slots": len(slots),
            "period_rows": {name: sum(counts) for name, counts in by_slot.items()},
            "dropped_rows": dropped,
            "excluded_rows": int((in_use & ~layout.included(frame)).sum()),
            "missing": dict(missing),
        }

    def _folds(self, span: tuple[int, int], key: str) -> tuple[tuple[int, int], ...]:
        """Equal shares of the rows that can be scored."""
        usable = [rows.between(*span) & rows.scorable & rows.known_before(self.spans["test"][0]) for rows in self.slots]
        ticks = np.unique(np.concatenate([rows.ticks[own] for rows, own in zip(self.slots, usable, strict=True)]))
        if len(ticks) < self.job.search.folds:
            raise InputError(
                f"{key}: it has {len(ticks)} complete rows that are known when the test period's first forecast is "
                f"issued, too few for {self.job.search.folds} fold(s). Lengthen it, or move it."
            )
        scored = np.concatenate([rows.positions[own] for rows, own in zip(self.slots, usable, strict=True)])
        scored.sort()
        refuse_zeros_under_mape(
            self.job, self.frame[self.layout.target].to_numpy()[scored], self.times[scored], "the target"
        )
        starts = [span[0], *(int(share[0]) for share in np.array_split(ticks, self.job.search.folds)[1:])]
        return tuple(zip(starts, [*starts[1:], span[1]], strict=True))

    def _scoring(self, span: tuple[int, int], key: str, widths: dict[str, int]) -> dict[str, Any]:
        rows = max(int(own.between(*span).sum()) for own in self.slots)
        folds = self._folds(span, key)
        return {
            "metric": self.job.search.metric,
            "folds": folds,
            "widths": widths,
            "rows": rows,
            "test_start": self.spans["test"][0],
        }

    def _layout_facts(self) -> dict[str, Any]:
        layout = dataclasses.asdict(self.layout) | {
            "horizon": self.layout.horizon or (None if self.layout.issue_time else "1d")
        }
        keys = ("target", "split_by", "timezone", "horizon", "issue_time", "step", "weight")
        timing = {"search.folds": self.job.search.folds, "the start of periods.test": self.job.periods.test[0]}
        return self._common_facts() | timing | {f"data.{key}": layout[key] for key in keys}

    def _plan_additive(self, grid: Box) -> None:
        train, validation, _ = self.spans.values()
        fitted = [self.fitting(False).rows(rows) for rows in self.slots]
        designs = [Design.learn(Terms(self.space.members), rows.columns) for rows in fitted]
        widest = max(designs, key=lambda design: design.width)
        thin = [rows.label for rows, design in zip(fitted, designs, strict=True) if len(rows) < design.width]
        if thin:
            warn(
                f"Slot {listing(thin, 4)} has fewer train rows than the model's {widest.width} columns, so the "
                "penalties decide much."
            )
        self.data["columns"] = widest.width
        widths = {name: span.stop - span.start for name, span in widest.spans.items()}
        facts = (
            self._layout_facts()
            | member_facts(self.space, "terms")
            | self.inputs.facts(self._checked, train[0], validation[1])
        )
        self.facts["additive"] = facts
        scoring = self._scoring(validation, "periods.validation", widths)
        self._add_search(
            "additive", AdditiveStage(fingerprint(facts), self.space, train=train, **scoring), grid, len(self.slots)
        )

    def _online_validation(self) -> tuple[int, int]:
        return (
            self.inputs.ticks(self.refits.validation)
            if self.refits and self.refits.validation
            else self.spans["validation"]
        )

    def _online_grid(self) -> tuple[Space, Box]:
        refits, where = self.refits, self.online_name
        assert refits
        if isinstance(refits, Combination):
            space, grid = options.read_space(_expert_tables(refits), "combination.experts", _build_expert_drift, {})
        else:
            assert isinstance(refits, Online)
            space, grid = options.read_space(refits.terms, "online.terms", self._build_drift, {})
            if not refits.terms:
                raise InputError("online.terms: name at least one, such as `level`.")
        forgetting = options.FORGETTING.options(refits.forgetting or "off", f"{where}.forgetting")
        windows = (
            options.DAYS.options(refits.window, f"{where}.window")
            if refits.window is not None
            else (max(map(default_window, forgetting)),)
        )
        periods = (
            options.DAYS.options(refits.period, f"{where}.period") if refits.period is not None else (2 * max(windows),)
        )
        try:
            Adaptation(space.members, max(windows), min(periods))
        except InputError as error:
            raise InputError(f"{where}.period: {error}") from None
        if sum(2 * drift.modes + 1 for drift in space.members) > MOST_COLUMNS:
            raise InputError(f"{where}: its drifts have more than {MOST_COLUMNS:,} columns. Give them fewer `modes`.")
        return space, Box.of({**dict(zip(MEMORY_AXES, (windows, periods, forgetting), strict=True)), **grid.by_axis})

    def _build_drift(self, name: str, settings: dict[str, Any], where: str) -> Drift:
        """A drift may name a group, for the sum of its terms' effects."""
        refuse_unknown_keys(settings, ("modes", "penalty", "smoothness", "terms"), where)
        in_group = [term for term, group in self.space.groups.items() if group == name]
        drift = parse(Drift, {"name": name, "terms": in_group, **settings}, where)
        try:
            check_drivers([drift], [*(term.name for term in self.space.members)])
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
        return drift

    def _plan_online(self, space: Space, grid: Box) -> None:
        refits, where, span = self.refits, self.online_name, self._online_validation()
        assert refits
        if span[1] > self.spans["test"][0]:
            raise InputError(
                f"{where}.validation: it overlaps periods.test, or follows it. End it by {self.job.periods.test[0]}."
            )
        if self.online_overlaps_train and not self.experts:
            warn("online.validation lies inside train, so it uses the refitted effects and its score is optimistic.")
        data = self.inputs.facts(self._checked, None, max(span[1], self.spans["validation"][1]))
        facts = (
            self._layout_facts()
            | member_facts(space, f"{where}.terms")
            | {f"{where}.validation": refits.validation}
            | data
        )
        self.facts[where] = facts
        scoring = self._scoring(
            span, f"{where}.validation", {drift.name: 2 * drift.modes + 1 for drift in space.members}
        )
        # The base's terms, and so the key, are known once the additive search has a winner.
        stage = OnlineStage(fingerprint(facts), space, base=BaseRecipe("", self.fitting(False), {}), **scoring)
        self._add_search(where, stage, grid, len(self.slots), refits.strategy)
        if refits.intraday is not False:
            settings = refits.intraday if isinstance(refits.intraday, dict) else {}
            refuse_unknown_keys(settings, ["penalty"], f"{where}.intraday")
            penalties = options.PENALTY.options(
                settings.get("penalty", intraday.DEFAULT_PENALTY), f"{where}.intraday.penalty"
            )
            ridge = Ridge(intraday.steps_per_day(self.layout))
            scoring = self._scoring(self.spans["validation"], "periods.validation", {INTRADAY: ridge.width})
            grid = Box.of({axis_name(INTRADAY, "penalty"): penalties})
            self._add_search(INTRADAY, IntradayStage("", Space((ridge,)), **scoring), grid, len(self.slots), "grid")


def _expert_tables(combination: Combination) -> dict[str, dict[str, Any]]:
    if len(set(combination.experts)) < max(2, len(combination.experts)):
        raise InputError("combination.experts: name two or more different columns.")
    shared = {key: getattr(combination, key) for key in ("penalty", "modes", "smoothness")}
    own = combination.experts if isinstance(combination.experts, dict) else {}
    return {name: shared | own.get(name, {}) for name in combination.experts}


def _build_expert_drift(name: str, settings: dict[str, Any], where: str) -> Drift:
    refuse_unknown_keys(settings, ("modes", "penalty", "smoothness"), where)
    return parse(Drift, {"name": name, "terms": [name], **settings}, where)
