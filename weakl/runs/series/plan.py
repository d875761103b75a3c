"""Check a load forecaster's job against its data, and plan its searches."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from weakl.chain.inputs import Inputs
from weakl.chain.notices import warn_of_readings
from weakl.chain.refits import Form, Periods, Weighting
from weakl.chain.rows import forecast_rows
from weakl.chain.spec import LEAD_FREE, MAIN
from weakl.data import clock
from weakl.data.columns import is_missing, take
from weakl.data.features import refuse_late_inputs, upstream
from weakl.data.quality.screening import grouped_suspects
from weakl.data.slot_rows import SlotRows
from weakl.errors import InputError, listing, suggest, warn
from weakl.job import options
from weakl.job.schema import Job, Refits
from weakl.limits import MOST_SLOTS
from weakl.models.online import intraday
from weakl.models.online.drift import check_drift_width
from weakl.runs.inputs import job_features, member_facts, read_inputs, term_uses
from weakl.runs.periods import period_spans, refuse_empty_periods, refuse_zeros_under_mape
from weakl.runs.plan import Plan, describe_rows, guessed_kinds, settled
from weakl.runs.series.keys import score_key
from weakl.runs.series.preparation import prepare
from weakl.runs.series.spaces import lead_free_tables, online_space, term_space
from weakl.search.box import Box, axis_name
from weakl.search.evidence import EVIDENCE, EvidenceStage
from weakl.search.load_stages import INTRADAY, AdditiveStage, IntradayStage, OnlineStage, Ridge
from weakl.search.space import Space
from weakl.settings import refuse_unknown_keys
from weakl.storage.run_folder import fingerprint
from weakl.terms import Terms
from weakl.terms.design import Design

FEWEST_TRAIN_ROWS = 10
SEARCH_OF_FORM = {MAIN: "additive", LEAD_FREE: LEAD_FREE}


class LoadPlan(Plan):
    """An additive model or a mean of experts, and the steps of the chain after it.

    `slots` holds each form's complete rows. `read` is the table as it was read, and `inputs` has its features.
    """

    def __init__(self, job: Job, given: pd.DataFrame | None, most_configs: int) -> None:
        super().__init__(job, most_configs)
        self.refits: Refits | None = job.combination or job.online
        self.online_name = "combination" if job.combination else "online"
        self.experts = tuple(job.combination.experts) if job.combination else ()
        features, layout = job_features(job), job.layout()
        spaces = {MAIN: term_space(job, job.terms, "terms")}
        if tables := lead_free_tables(job, spaces[MAIN][0], features, layout):
            spaces[LEAD_FREE] = term_space(job, tables, "terms")
        online = online_space(self.refits, spaces[MAIN][0], self.online_name) if self.refits else None
        self._check_chain_tables(spaces)

        self._read(spaces, given)
        self.spans = period_spans(job, self.timeline.zone)
        self.periods = Periods(self.spans["train"], self.spans["validation"], self.spans["test"][0])
        self.weighting = Weighting.of(job.refit)
        self.slots = {form: self.inputs.slot_rows(names) for form, names in self.form_inputs.items()}
        self._check_rows()

        self.facts = {}
        self.guessed_kinds: dict[str, Any] = {}
        self.data_checksum = fingerprint(self._column_facts(None, None, clock.FOREVER), *self._vintage_checksums())
        self.data_bytes = sum(values.nbytes for values in self.inputs.sound.values())
        for form, (space, grid) in spaces.items():
            if space.members:
                self._plan_additive(form, space, grid)
        if online:
            self._plan_online(*online)

    @property
    def online_validation(self) -> tuple[int, int]:
        stated = self.refits and self.refits.validation
        return self.read.ticks(stated) if stated else self.spans["validation"]

    @property
    def online_overlaps_train(self) -> bool:
        return self.online_validation[0] < self.spans["train"][1]

    def _check_chain_tables(self, spaces: dict[str, tuple[Space, Box]]) -> None:
        job, terms = self.job, [term.name for term in spaces[MAIN][0].members] or list(self.experts)
        for name in job.kalman.terms if job.kalman else ():
            if name not in terms:
                raise InputError(f"kalman.terms: there is no term `{name}`. {suggest(name, terms)}")
        present = {"adapted": True, "kalman": job.kalman is not None, LEAD_FREE: LEAD_FREE in spaces}
        for name in (job.blend and job.blend.of) or ():
            if not present[name]:
                raise InputError(f"blend.of: the job has no [{name}]. Add that table, or leave it out of the blend.")

    def _read(self, spaces: dict[str, tuple[Space, Box]], given: pd.DataFrame | None) -> None:
        job = self.job
        by_form = {form: term_uses(space, "terms") for form, (space, _) in spaces.items()}
        numeric = {name for _, names in by_form.values() for name in names} | set(self.experts)
        uses = {form: keys for form, (keys, _) in by_form.items()}
        uses[MAIN] |= dict.fromkeys(self.experts, "combination.experts")
        if job.kalman:
            uses[MAIN] = dict.fromkeys(job.kalman.inputs, "kalman") | uses[MAIN]
            numeric |= set(job.kalman.columns)
        self.form_inputs = {form: list(keys)[::-1] for form, keys in uses.items()}
        known = dict.fromkeys(job.intervals.hard_days if job.intervals else (), "intervals.hard_days")
        others = dict.fromkeys(job.evaluation.without, "evaluation.without")
        others |= dict.fromkeys([*job.data.forecasts, *job.data.forecasts.values()], "data.forecasts")
        others |= dict.fromkeys((job.screening and job.screening.columns) or (), "screening.columns")
        numeric |= {*known, *others}
        features = job_features(job)
        for name, key in others.items():
            if name in features and key != "evaluation.without":
                raise InputError(f"{key}: `{name}` is a feature. Name a column of the data.")
        known |= uses.get(LEAD_FREE, {}) | uses[MAIN]
        for name, key in known.items():
            refuse_late_inputs([name], features, job.layout(), key)
        self.read = read_inputs(job, job.layout(), others | known, numeric, given)
        self.layout = self.read.layout
        cyclic = [
            name for space, _ in spaces.values() for term in space.members for name in getattr(term, "periods", ())
        ]
        self.prepared = prepare(job, self.read, known, cyclic)
        self.model_columns = upstream(features, [*known, *job.data.forecasts.values(), *self.layout.site_columns])
        self.timeline = self.prepared.timeline
        self.inputs = Inputs(self.timeline)
        self.suspects = pd.concat([self.timeline.suspects(), self.prepared.strays], ignore_index=True)

    def _check_rows(self) -> None:
        layout, timeline, slots = self.layout, self.timeline, self.slots[MAIN]
        if len(slots) > MOST_SLOTS:
            raise InputError(
                f"data.split_by: it makes {len(slots):,} slots, and the limit is {MOST_SLOTS:,}. Check its columns."
            )
        by_slot = {
            name: [int((rows.between(*span) & rows.scorable).sum()) for rows in slots]
            for name, span in self.spans.items()
        }
        counts = {name: sum(counts) for name, counts in by_slot.items()}
        refuse_empty_periods(counts, self.job, timeline.times)
        if layout.availability.has_leads and not (forecast_rows(timeline, self.periods.test_start).last).any():
            raise InputError("data.ahead: no issue of the test period covers a row. Lengthen it, or move `issue_time`.")
        for form_slots in self.slots.values():
            fitted = {rows.label: self.periods.fitting(False).chosen(rows).sum() for rows in form_slots}
            if short := [f"{label} ({count})" for label, count in fitted.items() if count < FEWEST_TRAIN_ROWS]:
                raise InputError(
                    f"periods.train: too few complete rows in slot {listing(short, 5)}; each needs "
                    f"{FEWEST_TRAIN_ROWS}. Lengthen the period, or check `split_by`."
                )
        unscored = [rows.label for rows, count in zip(slots, by_slot["validation"], strict=True) if not count]
        if unscored:
            warn(f"Slot {listing(unscored, 5)} has no validation row, so the other slots choose its configuration.")
        warn_of_readings(timeline, self.suspects, self.job.limits, timeline.given)

        given = timeline.given
        ticks = timeline.ticks[given]
        in_use = np.logical_or.reduce([(ticks >= start) & (ticks < end) for start, end in self.spans.values()])
        names = [layout.target, *self.form_inputs[MAIN]]
        gaps = {name: is_missing(self.inputs.sound[name][given]) & in_use for name in names}
        missing = +Counter({name: int(rows.sum()) for name, rows in gaps.items()})
        dropped = int(np.logical_or.reduce(list(gaps.values())).sum())
        # With screening, gaps are expected: only many of them call for a look.
        if dropped > (0.05 * in_use.sum() if self.job.screening else 0):
            columns = listing((f"`{name}` ({count:,})" for name, count in missing.most_common()), 5)
            warn(f"{dropped:,} rows of the periods are left out of the fits for a missing value: {columns}.")
        self.data = describe_rows(self.read.table.notes, timeline.times[given], counts) | {
            "target": layout.target,
            "step": layout.step,
            "timezone": layout.timezone,
            "slots": len(slots),
            "dropped_rows": dropped,
            "excluded_rows": int((in_use & ~timeline.included[given]).sum()),
            "missing": dict(missing),
        }
        if self.job.screening or len(self.suspects):
            self.data["suspect"] = grouped_suspects(self.suspects)
        if pooled := timeline.preparation.pooled:
            self.data["stations"] = {
                name: dict(zip(mean.columns, mean.weights, strict=True)) for name, mean in pooled.items()
            }

    def _scoring(
        self, slots: Sequence[SlotRows], span: tuple[int, int], key: str, widths: dict[str, int]
    ) -> dict[str, Any]:
        """The fields that all stages share. The folds hold equal shares of the rows that can be scored."""
        test_start, folds = self.spans["test"][0], self.job.search.folds
        usable = (rows.positions[rows.between(*span) & rows.scorable & rows.known_before(test_start)] for rows in slots)
        scored = np.sort(np.concatenate(list(usable)))
        ticks = np.unique(self.timeline.ticks[scored])
        if len(ticks) < folds:
            raise InputError(
                f"{key}: it has {len(ticks)} complete rows that are known when the test period's first forecast is "
                f"issued, too few for {folds} fold(s). Lengthen it, or move it."
            )
        refuse_zeros_under_mape(self.job, self.timeline.target[scored], self.timeline.times[scored], "the target")
        starts = [span[0], *(int(share[0]) for share in np.array_split(ticks, folds)[1:])]
        return {
            "key": "",
            "metric": self.job.search.metric,
            "folds": tuple(zip(starts, [*starts[1:], span[1]], strict=True)),
            "widths": widths,
            "rows": max(int(rows.between(*span).sum()) for rows in slots),
            "test_start": test_start,
        }

    def _facts(self, form: str, start: int | None, end: int) -> dict[str, Any]:
        """What a search depends on, by the names under which a change is reported. Its key does not rely on them."""
        job, layout = self.job, self.layout
        settings = dataclasses.asdict(layout) | {"horizon": layout.horizon or (None if layout.issue_time else "1d")}
        keys = ("target", "split_by", "timezone", "horizon", "issue_time", "step", "weight")
        timing = {"search.folds": job.search.folds, "the start of periods.test": job.periods.test[0]}
        optional = {f"data.{key}": getattr(job.data, key) for key in ("ahead", "delay", "transform")}
        optional |= {
            name: table.model_dump(mode="json") for name in ("screening", "refit") if (table := getattr(job, name))
        }
        columns = [layout.target, *self.form_inputs[form], *layout.site_columns, *filter(None, [layout.weight])]
        facts = self._common_facts() | timing | {f"data.{key}": settings[key] for key in keys}
        return (
            facts | {name: value for name, value in optional.items() if value} | self._column_facts(columns, start, end)
        )

    def _column_facts(self, names: list[str] | None, start: int | None, end: int) -> dict[str, Any]:
        if not self.job.screening:
            return self.read.facts(names or self.read.frame.columns, start, end)
        # Screening reads all earlier rows, and the features follow from what it lets through.
        rows = self.prepared.rows
        used = upstream(self.read.features, names or [*rows, *self.read.features])
        features = {f"features.{name}": table for name, table in self.job.features.items() if name in used}
        calendar = {f"data.{key}": getattr(self.layout, key) for key in ("country", "region")}
        return features | calendar | self.read.facts([name for name in rows if name in used], None, end, rows)

    def _vintage_checksums(self) -> list[int]:
        vintages = self.timeline.vintages
        return [] if vintages is None else [int(pd.util.hash_pandas_object(vintages).sum())]

    def _plan_additive(self, form: str, space: Space, grid: Box) -> None:
        name, slots = SEARCH_OF_FORM[form], self.slots[form]
        train, validation = self.periods.train, self.periods.validation
        self.facts[name] = self._facts(form, train[0], validation[1]) | member_facts(space, "terms")
        fitted = [take(rows.columns, self.periods.fitting(False).chosen(rows)) for rows in slots]
        kinds = guessed_kinds(space, fitted)
        self.guessed_kinds |= kinds
        space = settled(space, kinds)
        designs = [Design.learn(Terms(space.members), columns) for columns in fitted]
        widest = max(designs, key=lambda design: design.width)
        is_evidence = self.job.search.strategy == EVIDENCE
        counts = (len(next(iter(columns.values()))) for columns in fitted)
        thin = [rows.label for rows, count, design in zip(slots, counts, designs, strict=True) if count < design.width]
        if thin and not is_evidence:
            warn(
                f"Slot {listing(thin, 4)} has fewer train rows than the model's {widest.width} columns, so the "
                "penalties decide much."
            )
        self.data.setdefault("columns", widest.width)
        widths = {term: span.stop - span.start for term, span in widest.spans.items()}
        fields = self._scoring(slots, validation, "periods.validation", widths)
        fields |= {"space": space, "train": train, "weighting": self.weighting}
        stage = EvidenceStage(**fields, gamma=self.job.search.gamma) if is_evidence else AdditiveStage(**fields)
        self._add_search(name, dataclasses.replace(stage, key=score_key(stage, slots)), grid, len(slots))

    def _plan_online(self, space: Space, grid: Box) -> None:
        refits, where, span, slots = self.refits, self.online_name, self.online_validation, self.slots[MAIN]
        assert refits
        if span[1] > self.spans["test"][0]:
            raise InputError(
                f"{where}.validation: it overlaps periods.test, or follows it. End it by {self.job.periods.test[0]}."
            )
        if self.online_overlaps_train and not self.experts:
            warn("online.validation lies inside train, so it uses the refitted effects and its score is optimistic.")
        facts = self._facts(MAIN, None, max(span[1], self.spans["validation"][1]))
        self.facts[where] = facts | member_facts(space, f"{where}.terms") | {f"{where}.validation": refits.validation}
        try:
            check_drift_width(space.members, rows=max(map(len, slots)))
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
        widths = {drift.name: 2 * drift.modes + 1 for drift in space.members}
        # The base's terms, and so the key, are known once the additive search has a winner.
        stage = OnlineStage(
            space=space,
            form=Form({}, self.experts),
            fitting=self.periods.fitting(with_validation=self.online_overlaps_train),
            weighting=self.weighting,
            **self._scoring(slots, span, f"{where}.validation", widths),
        )
        strategy = refits.strategy or ("auto" if self.job.search.strategy == EVIDENCE else None)
        self._add_search(where, stage, grid, len(slots), strategy)
        if refits.intraday is False:
            return
        settings = refits.intraday if isinstance(refits.intraday, dict) else {}
        refuse_unknown_keys(settings, ["penalty"], f"{where}.intraday")
        given = settings.get("penalty", intraday.DEFAULT_PENALTY)
        grid = Box.of({axis_name(INTRADAY, "penalty"): options.PENALTY.options(given, f"{where}.intraday.penalty")})
        ridge = Ridge(intraday.steps_per_day(self.layout))
        fields = self._scoring(slots, self.spans["validation"], "periods.validation", {INTRADAY: ridge.width})
        self._add_search(INTRADAY, IntradayStage(space=Space((ridge,)), **fields), grid, len(slots), "grid")
