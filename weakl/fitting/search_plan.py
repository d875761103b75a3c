"""The searches that a job asks for, and the slots of a cohort's sites on which they run."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from weakl.chain.spec import LEAD_FREE, MAIN
from weakl.compute.search.box import Box, axis_name
from weakl.compute.search.evidence import EVIDENCE, EvidenceStage
from weakl.compute.search.load_stages import INTRADAY, AdditiveStage, IntradayStage, OnlineStage, Ridge
from weakl.compute.search.space import Space
from weakl.compute.search.stage import Stage
from weakl.compute.search.strategies import Strategy
from weakl.data import clock
from weakl.data.columns import take
from weakl.data.layout import instants
from weakl.data.slot_rows import SlotRows
from weakl.errors import InputError, listing, warn
from weakl.fitting.periods import refuse_zeros_under_mape
from weakl.fitting.plan import ModelPlan
from weakl.fitting.searches import PlannedSearch
from weakl.fitting.spaces import guessed_kinds, with_by_kinds
from weakl.job import options
from weakl.numerics.models.online import intraday
from weakl.numerics.models.online.drift import check_drift_width
from weakl.numerics.terms import Terms
from weakl.numerics.terms.design import Design
from weakl.settings import refuse_unknown_keys

SEARCH_OF_FORM = {MAIN: "additive", LEAD_FREE: LEAD_FREE}
MOST_SAMPLED_SITES, SAMPLED_SLOTS = 32, 48
"""A cohort is tuned on about so many slots in all, which are spread over its sites and the day."""
SLOTS_FOR_EACH_SAMPLED = 3
"""Evidence pools the slots, and neighbouring ones say much the same."""


def spread(count: int, most: int) -> np.ndarray:
    """At most so many numbers below `count`, evenly spaced."""
    chosen = min(count, most)
    return ((np.arange(chosen) + 0.5) * count / chosen).astype(int)


class SearchPlan:
    """`searches` go by name. `pairs` are the (site, slot) on which they run, and `slots` each form's rows of those.

    The stages have no key yet: that is for whoever keeps their scores.
    """

    def __init__(self, plan: ModelPlan, most_configs: int) -> None:
        self.plan, self.job, self._most_configs = plan, plan.job, most_configs
        self.searches: dict[str, PlannedSearch] = {}
        self.widths: dict[str, int] = {}
        self.pairs = self._pairs()
        self.scales = self._scales()
        self.slots = {
            form: self._sampled(plan.inputs.slot_rows(names)) for form, names in plan.model.form_inputs.items()
        }
        for form, (space, grid) in plan.model.spaces.items():
            if space.members:
                self._plan_additive(form, space, grid)
        if plan.model.online:
            self._plan_online(*plan.model.online)

    @property
    def online_validation(self) -> tuple[int, int]:
        table = self.plan.model.online_table
        if not (table and table.validation):
            return self.plan.spans["validation"]
        start, end = clock.ticks(instants(table.validation, self.plan.timeline.zone)).tolist()
        return start, end

    @property
    def online_overlaps_train(self) -> bool:
        return self.online_validation[0] < self.plan.spans["train"][1]

    def _pairs(self) -> list[tuple[int, int]]:
        sites, slots = spread(self.plan.timeline.sites, MOST_SAMPLED_SITES), len(self.plan.timeline.slots)
        count, search = slots, self.job.search
        if self.plan.spec.shares_fits and search.winner != "per_slot":
            each = math.ceil(slots / SLOTS_FOR_EACH_SAMPLED) if search.strategy == EVIDENCE else slots
            count = min(len(sites) * each, max(SAMPLED_SLOTS, each))
        return [(int(sites[number % len(sites)]), int((number + 0.5) * slots / count)) for number in range(count)]

    def _scales(self) -> np.ndarray:
        """Each site's usual spread on the train period, so that a large site does not decide for the others."""
        timeline, (start, end) = self.plan.timeline, self.plan.spans["train"]
        if timeline.sites == 1:
            return np.ones(1)
        low, high = np.nanquantile(
            timeline.target[:, (timeline.ticks >= start) & (timeline.ticks < end)], [0.01, 0.99], axis=1
        )
        return np.where(high > low, high - low, 1)

    def _sampled(self, slots: Sequence[SlotRows]) -> list[SlotRows]:
        sampled = (slots[slot].of_site(site) for site, slot in self.pairs)
        return [
            dataclasses.replace(rows, target=rows.target / self.scales[site])
            for rows, (site, _) in zip(sampled, self.pairs, strict=True)
        ]

    def _add(self, name: str, stage: Stage, grid: Box, strategy: Strategy | None = None) -> None:
        strategy = strategy or self.job.search.strategy
        self.searches[name] = PlannedSearch.of(name, stage, grid, len(self.pairs), strategy, self._most_configs)

    def _scoring(
        self, slots: Sequence[SlotRows], span: tuple[int, int], key: str, widths: dict[str, int]
    ) -> dict[str, Any]:
        """The fields that all stages share. The folds hold equal shares of the rows that can be scored."""
        timeline, test_start, folds = self.plan.timeline, self.plan.spans["test"][0], self.job.search.folds
        usable = [rows.between(*span) & rows.scorable & rows.known_before(test_start) for rows in slots]
        positions, actual = (
            np.concatenate([getattr(rows, name)[chosen] for rows, chosen in zip(slots, usable, strict=True)])
            for name in ("positions", "target")
        )
        ticks, order = np.unique(timeline.ticks[positions]), np.argsort(positions)
        if len(ticks) < folds:
            raise InputError(
                f"{key}: it has {len(ticks)} complete rows that are known when the test period's first forecast is "
                f"issued, too few for {folds} fold(s). Lengthen it, or move it."
            )
        refuse_zeros_under_mape(self.job, actual[order], timeline.times[positions[order]], "the target")
        starts = [span[0], *(int(share[0]) for share in np.array_split(ticks, folds)[1:])]
        return {
            "key": "",
            "metric": self.job.search.metric,
            "folds": tuple(zip(starts, [*starts[1:], span[1]], strict=True)),
            "widths": widths,
            "rows": max(int(rows.between(*span).sum()) for rows in slots),
            "test_start": test_start,
        }

    def _plan_additive(self, form: str, space: Space, grid: Box) -> None:
        spec, slots = self.plan.spec, self.slots[form]
        fitted = [take(rows.columns, spec.periods.fitting(False).chosen(rows)) for rows in slots]
        kinds = guessed_kinds(space, fitted)
        if spec.shares_fits:  # Each site's past load has values of its own, which no other shares as levels.
            kinds |= {
                term.name: "numeric"
                for term in space.members
                if term.name in kinds and term.by in spec.preparation.by_site
            }
        space = with_by_kinds(space, kinds)
        # The widths are those of the last fit that a search can make.
        days = (spec.periods.test_start - spec.periods.train[0]) / clock.TICKS_PER_DAY
        designs = [Design.learn(Terms(space.members), columns, days=days) for columns in fitted]
        widest = max(designs, key=lambda design: design.width)
        is_evidence = self.job.search.strategy == EVIDENCE
        counts = (len(next(iter(columns.values()))) for columns in fitted)
        thin = [rows.label for rows, count, design in zip(slots, counts, designs, strict=True) if count < design.width]
        if thin and not is_evidence:
            warn(
                f"Slot {listing(dict.fromkeys(thin), 4)} has fewer train rows than the model's {widest.width} columns, "
                "so the penalties decide much."
            )
        self.widths[form] = widest.width
        widths = {term: span.stop - span.start for term, span in widest.spans.items()}
        fields = self._scoring(slots, spec.periods.validation, "periods.validation", widths)
        fields |= {"space": space, "train": spec.periods.train, "weighting": spec.weighting}
        stage = EvidenceStage(**fields, gamma=self.job.search.gamma) if is_evidence else AdditiveStage(**fields)
        self._add(SEARCH_OF_FORM[form], stage, grid)

    def _plan_online(self, space: Space, grid: Box) -> None:
        plan, span, slots = self.plan, self.online_validation, self.slots[MAIN]
        table, where = plan.model.online_table, plan.model.online_name
        assert table
        if span[1] > plan.spans["test"][0]:
            raise InputError(
                f"{where}.validation: it overlaps periods.test, or follows it. End it by {self.job.periods.test[0]}."
            )
        if self.online_overlaps_train and not plan.model.experts:
            warn("online.validation lies inside train, so it uses the refitted effects and its score is optimistic.")
        try:
            check_drift_width(space.members, rows=max(map(len, slots)))
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
        stage = OnlineStage(
            space=space,
            form=plan.spec.forms[MAIN],
            fitting=plan.spec.periods.fitting(with_validation=self.online_overlaps_train),
            weighting=plan.spec.weighting,
            **self._scoring(
                slots, span, f"{where}.validation", {drift.name: 2 * drift.modes + 1 for drift in space.members}
            ),
        )
        self._add(where, stage, grid, table.strategy or ("auto" if self.job.search.strategy == EVIDENCE else None))
        if table.intraday is False:
            return
        settings = table.intraday if isinstance(table.intraday, dict) else {}
        refuse_unknown_keys(settings, ["penalty"], f"{where}.intraday")
        given = settings.get("penalty", intraday.DEFAULT_PENALTY)
        grid = Box.of({axis_name(INTRADAY, "penalty"): options.PENALTY.options(given, f"{where}.intraday.penalty")})
        ridge = Ridge(intraday.steps_per_day(plan.timeline.layout))
        fields = self._scoring(slots, plan.spans["validation"], "periods.validation", {INTRADAY: ridge.width})
        self._add(INTRADAY, IntradayStage(space=Space((ridge,)), **fields), grid, "grid")
