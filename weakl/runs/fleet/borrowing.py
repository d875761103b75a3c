"""A young site's run: its terms are those of similar sites, and its coefficients are drawn toward theirs."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from weakl.chain.inputs import Inputs
from weakl.chain.refits import DrawnForm, Weighting
from weakl.chain.spec import ModelSpec
from weakl.chain.tables import ChainTables
from weakl.chain.timeline import Timeline
from weakl.data import clock
from weakl.data.slot_rows import SlotRows
from weakl.errors import InputError
from weakl.models.additive.basis import Basis, Sums
from weakl.models.additive.fit import AdditiveFit, fittable_rows
from weakl.models.additive.transfer import Prior
from weakl.runs.fleet.fitting import SiteRun
from weakl.runs.fleet.site_model import SiteForecaster
from weakl.runs.series.plan import LoadPlan
from weakl.runs.session import Session
from weakl.terms import Terms

PULLS = (3.0, 30.0, 300.0, 3000.0)
"""In rows. Validation chooses among them."""
DONATED_DAYS = 3 * 365


class BorrowingRun(SiteRun):
    """It reads nothing of the `donors` that is not known before its own validation period. The first is the nearest."""

    def __init__(self, plan: LoadPlan, session: Session, donors: Sequence[SiteForecaster]) -> None:
        super().__init__(plan, session)
        self._donors = donors

    def _searched_spec(self) -> ModelSpec:
        plan, nearest = self.plan, self._donors[0].spec
        donated = [inputs for donor in self._donors if (inputs := self._scaled_inputs(donor))]
        if not donated:
            raise InputError("no similar site has rows from before its validation period.")
        forms = {}
        for name, slots in plan.slots.items():
            terms = nearest.forms[name].terms[None]
            by_donor = [{rows.label: rows for rows in inputs.slot_rows(terms.inputs)} for inputs in donated]
            fits = {
                rows.label: self._pooled_fit(terms, [given[rows.label] for given in by_donor if rows.label in given])
                for rows in slots
            }
            errors = sum(self._validation_errors(fits[rows.label], rows) for rows in slots)
            pull = PULLS[int(np.argmin(errors))]
            forms[name] = DrawnForm({None: terms}, priors={label: Prior(fit, pull) for label, fit in fits.items()})
            self.summary.setdefault("borrowing", {})[name] = pull
        return ModelSpec(
            preparation=plan.timeline.preparation,
            periods=plan.periods,
            forms=forms,
            adaptations={None: nearest.adaptations[None]} if nearest.adaptations else {},
            tables=ChainTables(**{name: getattr(self.job, name) for name in ChainTables.model_fields}),
        )

    def _scaled_inputs(self, donor: SiteForecaster) -> Inputs | None:
        """The donor's rows, as if its load had this site's size over the last weeks that both have."""
        ours, preparation = self.plan.timeline, donor.spec.preparation
        target = preparation.layout.target
        start, end = self.plan.periods.train
        known_until = ours.known_until[ours.ticks >= end].min()
        ticks = clock.ticks(preparation.layout.times(donor.rows))
        rows = donor.rows[(ticks <= known_until) & (ticks > known_until - DONATED_DAYS * clock.TICKS_PER_DAY)]
        if rows[target].count() < 2:
            return None
        theirs = Timeline(rows, preparation, donor.vintages)
        our_size, their_size = (_size(timeline, start, known_until) for timeline in (ours, theirs))
        if not (our_size > 0 and their_size > 0):
            return None
        scaled = rows.assign(**{target: rows[target] * our_size / their_size})
        return Inputs(Timeline(scaled, preparation, donor.vintages))

    def _pooled_fit(self, terms: Terms, donated: Sequence[SlotRows]) -> AdditiveFit:
        if not donated:
            raise InputError("it has a slot that no similar site has.")
        vectors: dict[str, Any] = {
            name: np.concatenate([getattr(rows, name) for rows in donated])
            for name in ("positions", "target", "weights", "included", "ticks", "known_until")
        }
        columns = {name: np.concatenate([rows.columns[name] for rows in donated]) for name in terms.inputs}
        rows = dataclasses.replace(donated[0], columns=columns, **vectors)
        fitted = fittable_rows(rows, rows.fittable)
        basis = Basis.learn(terms, columns, fitted)
        shares = Weighting.of(self.job.refit).shares(self.plan.periods.train[1] - rows.ticks[fitted])
        return AdditiveFit.solving(basis.design, Sums.of(basis, rows, fitted, shares))

    def _validation_errors(self, fit: AdditiveFit, rows: SlotRows) -> np.ndarray:
        """The absolute errors under each pull."""
        periods = self.plan.periods
        basis = Basis(fit.design, rows.columns).kept()
        sums = Sums.of(basis, rows, fittable_rows(rows, periods.fitting(False).chosen(rows)))
        scored = np.flatnonzero(
            rows.between(*periods.validation) & rows.scorable & rows.known_before(periods.test_start)
        )
        priors = (Prior(fit, pull) for pull in PULLS)
        coefficients = np.column_stack([prior.solving(prior.drawing(sums)).coefficients for prior in priors])
        return np.abs(rows.target[scored, None] - basis.times(scored, coefficients)).sum(axis=0)


def _size(timeline: Timeline, start: int, end: int) -> float:
    values = timeline.preparation.restored(timeline.target[(timeline.ticks >= start) & (timeline.ticks <= end)])
    values = values[~np.isnan(values)]
    return float(np.abs(values).mean()) if len(values) else np.nan
