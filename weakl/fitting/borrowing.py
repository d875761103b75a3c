"""A young site's model: its terms are those of similar sites, and its coefficients are shrunk toward theirs."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from weakl.chain.inputs import Inputs
from weakl.chain.refits import ShrunkForm
from weakl.chain.spec import ModelSpec
from weakl.chain.timeline import Timeline
from weakl.data import clock
from weakl.data.cohort_rows import CohortRows
from weakl.data.slot_rows import SlotRows
from weakl.errors import InputError
from weakl.fitting.plan import ModelPlan
from weakl.fitting.tuning import TunedSpec
from weakl.numerics.models.additive.basis import Basis, NormalSums
from weakl.numerics.models.additive.fit import AdditiveFit, fittable_rows
from weakl.numerics.models.additive.transfer import Prior
from weakl.numerics.models.online.drift import Adaptation
from weakl.numerics.terms import Terms

PRIOR_STRENGTHS = (3.0, 30.0, 300.0, 3000.0)
"""In rows. Validation chooses among them."""
DONATED_DAYS = 3 * 365


@dataclass(frozen=True)
class Donor:
    """A site that lends: its tuned model, and its rows."""

    name: str
    spec: ModelSpec
    rows: CohortRows


def borrowed_tuning(plan: ModelPlan, donors: Sequence[Donor]) -> TunedSpec:
    """It reads nothing of the donors that is not known before its own validation period. The first is the nearest."""
    donors = [donor for donor in donors if _is_alike(donor.spec, plan.spec)]
    donors = [donor for donor in donors if _is_alike(donors[0].spec, donor.spec)]
    if not donors or plan.model.experts:
        raise InputError("no site with a long history has its step and columns.")
    donated = [inputs for donor in donors if (inputs := _scaled_inputs(plan, donor))]
    if not donated:
        raise InputError("no similar site has rows from before its validation period.")
    nearest, forms, strengths = donors[0].spec, {}, {}
    for name, names in plan.model.form_inputs.items():
        terms, slots = nearest.forms[name].terms[None], [rows.of_site(0) for rows in plan.inputs.slot_rows(names)]
        by_donor = [{rows.label: rows.of_site(0) for rows in inputs.slot_rows(terms.inputs)} for inputs in donated]
        fits = {
            rows.label: _pooled_fit(plan, terms, [given[rows.label] for given in by_donor if rows.label in given])
            for rows in slots
        }
        errors = sum(_validation_errors(plan, fits[rows.label], rows) for rows in slots)
        strengths[name] = PRIOR_STRENGTHS[int(np.argmin(errors))]
        forms[name] = ShrunkForm(
            {None: terms}, priors={label: Prior(fit, strengths[name]) for label, fit in fits.items()}
        )
    adaptations: dict[str | None, Adaptation] = {None: nearest.adaptations[None]} if nearest.adaptations else {}
    tables = plan.spec.tables.model_copy(update={"blend": nearest.tables.blend})
    spec = dataclasses.replace(plan.spec, forms=forms, adaptations=adaptations, tables=tables)
    return TunedSpec(spec, {"borrowing": strengths})


def _is_alike(lending: ModelSpec, other: ModelSpec) -> bool:
    """Whether the other has the same forms, and every feature that the lender reads. A retune may add some."""
    features = lending.preparation.features.keys()
    read = {name for form in lending.forms.values() for name in form.inputs if name in features}
    return lending.forms.keys() == other.forms.keys() and read <= other.preparation.features.keys()


def _scaled_inputs(plan: ModelPlan, donor: Donor) -> Inputs | None:
    """The donor's rows, as if its load had this site's size over the last weeks that both have."""
    ours, ticks = plan.timeline, donor.rows.ticks
    # The donor may hold an older calendar, and what it lends must mean the same days as this site's features.
    preparation = dataclasses.replace(donor.spec.preparation, calendar=ours.preparation.calendar)
    start, end = plan.spans["train"]
    known_until = ours.known_until[ours.ticks >= end].min()
    rows = donor.rows[(ticks <= known_until) & (ticks > known_until - DONATED_DAYS * clock.TICKS_PER_DAY)]
    if (~np.isnan(rows.loads)).sum() < 2:
        return None
    our_size, their_size = (_size(timeline, start, known_until) for timeline in (ours, Timeline(rows, preparation)))
    if not (our_size > 0 and their_size > 0):
        return None
    return Inputs(Timeline(dataclasses.replace(rows, loads=rows.loads * our_size / their_size), preparation))


def _pooled_fit(plan: ModelPlan, terms: Terms, donated: Sequence[SlotRows]) -> AdditiveFit:
    if not donated:
        raise InputError("it has a slot that no similar site has.")
    vectors: dict[str, Any] = {
        name: np.concatenate([getattr(rows, name) for rows in donated])
        for name in ("positions", "target", "weights", "included", "ticks", "known_until")
    }
    columns = {name: np.concatenate([rows.columns[name] for rows in donated]) for name in terms.inputs}
    rows = dataclasses.replace(donated[0], columns=columns, **vectors)
    fitted = fittable_rows(rows, rows.fittable)
    basis = Basis.learn(terms, columns, fitted, rows.days_spanned(fitted))
    shares = plan.spec.weighting.shares(plan.spans["train"][1] - rows.ticks[fitted])
    return AdditiveFit.solving(basis.design, NormalSums.of(basis, rows, fitted, shares))


def _validation_errors(plan: ModelPlan, fit: AdditiveFit, rows: SlotRows) -> np.ndarray:
    """The absolute errors under each strength."""
    periods = plan.spec.periods
    basis = Basis(fit.design, rows.columns).kept()
    sums = NormalSums.of(basis, rows, fittable_rows(rows, periods.fitting(False).chosen(rows)))
    scored = np.flatnonzero(rows.between(*periods.validation) & rows.scorable & rows.known_before(periods.test_start))
    priors = (Prior(fit, strength) for strength in PRIOR_STRENGTHS)
    coefficients = np.column_stack([prior.solving(prior.shrinking(sums)).coefficients for prior in priors])
    return np.abs(rows.target[scored, None] - basis.times(scored, coefficients)).sum(axis=0)


def _size(timeline: Timeline, start: int, end: int) -> float:
    values = timeline.preparation.restored(timeline.actual[0, (timeline.ticks >= start) & (timeline.ticks <= end)])
    values = values[~np.isnan(values)]
    return float(np.abs(values).mean()) if len(values) else np.nan
