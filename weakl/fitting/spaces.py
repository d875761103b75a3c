"""From a load job's tables to the members and grids of its searches."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

from weakl.chain.tables import LeadFree
from weakl.compute.search.box import Box, axis_name, setting_of
from weakl.compute.search.load_stages import MEMORY_AXES
from weakl.compute.search.space import Space
from weakl.data.columns import Columns
from weakl.data.features import upstream
from weakl.data.features.feature import Feature
from weakl.data.layout import Layout
from weakl.errors import InputError, suggest
from weakl.fitting.inputs import build_term
from weakl.job import options
from weakl.job.schema import Combination, Job, Online, Refits
from weakl.numerics.models.additive.evidence import WIDEST_RANGE
from weakl.numerics.models.online.drift import Adaptation, Drift, check_drivers, default_period, default_window
from weakl.numerics.terms.fourier import MOST_COLUMNS
from weakl.numerics.terms.term import ByKind
from weakl.settings import parse, refuse_unknown_keys


def term_space(job: Job, tables: Mapping[str, Mapping[str, Any]], where: str) -> tuple[Space, Box]:
    named = [table.get("group") for table in tables.values()]
    elsewhere = [
        table.get("group") for own in (job.terms, (job.lead_free or LeadFree()).terms) for table in own.values()
    ]
    groups = {name: group.penalty for name, group in job.groups.items() if name in named or name not in elsewhere}
    space, grid = options.read_space(tables, where, build_term, groups)
    if job.search.strategy != "evidence":
        return space, grid
    unstated = [name for name, table in tables.items() if "penalty" not in table and "group" not in table]
    return space, _evidence_bounds(grid.replace({axis_name(name, "penalty"): WIDEST_RANGE for name in unstated}))


def _evidence_bounds(grid: Box) -> Box:
    """Evidence moves each penalty between the ends of its options. Its penalties do the work of fewer modes."""
    narrowed = {}
    for axis in grid.varying:
        if setting_of(axis) == "smoothness":
            raise InputError(f'search.strategy: "evidence" cannot choose among the options of `{axis}`. Give it one.')
        lowest, highest = min(grid[axis]), max(grid[axis])
        if highest == math.inf:
            highest = max(WIDEST_RANGE[1], *(value for value in grid[axis] if value < math.inf))
        narrowed[axis] = [highest] if setting_of(axis) == "modes" else sorted({lowest, highest})
    return grid.replace(narrowed)


def lead_free_tables(job: Job, space: Space, features: Mapping[str, Feature], layout: Layout) -> dict[str, Any]:
    """The terms that read nothing late, and the form's own. There are none if the job has no such form."""
    if job.lead_free is None and not layout.availability.has_leads:
        return {}
    settings, late = job.lead_free or LeadFree(), {layout.target, *layout.observed}
    for name in settings.without:
        if name not in job.terms:
            raise InputError(f"lead_free.without: there is no term `{name}`. {suggest(name, job.terms)}")
    kept = [term.name for term in space.members if not late & upstream(features, term.inputs)]
    tables = {name: job.terms[name] for name in kept if name not in settings.without} | settings.terms
    for term in term_space(job, settings.terms, "lead_free.terms")[0].members if settings.terms else ():
        if read := late & upstream(features, term.inputs):
            raise InputError(
                f"lead_free.terms.{term.name}: it reads `{min(read)}`, which later leads do not know. Remove it."
            )
    if not tables:
        raise InputError(
            "terms: later leads cannot read past load, and no other term is left. Add one, such as a weekday."
        )
    return tables


def online_space(refits: Refits, terms: Space, where: str) -> tuple[Space, Box]:
    if isinstance(refits, Combination):
        space, grid = options.read_space(_expert_tables(refits), "combination.experts", _build_expert_drift, {})
    else:
        assert isinstance(refits, Online)
        space, grid = options.read_space(refits.terms, "online.terms", lambda *given: _build_drift(terms, *given), {})
        if not refits.terms:
            raise InputError("online.terms: name at least one, such as `level`.")
    forgetting = options.FORGETTING.options(refits.forgetting or "off", f"{where}.forgetting")
    windows: options.Options = (max(map(default_window, forgetting)),)
    if refits.window is not None:
        windows = options.DAYS.options(refits.window, f"{where}.window")
    periods: options.Options = (default_period(max(windows)),)
    if refits.period is not None:
        periods = options.DAYS.options(refits.period, f"{where}.period")
    try:
        Adaptation(space.members, max(windows), min(periods))
    except InputError as error:
        raise InputError(f"{where}.period: {error}") from None
    if sum(2 * drift.modes + 1 for drift in space.members) > MOST_COLUMNS:
        raise InputError(f"{where}: its drifts have more than {MOST_COLUMNS:,} columns. Give them fewer `modes`.")
    return space, Box.of({**dict(zip(MEMORY_AXES, (windows, periods, forgetting), strict=True)), **grid.by_axis})


def _build_drift(terms: Space, name: str, settings: dict[str, Any], where: str) -> Drift:
    """A drift may name a group, for the sum of its terms' effects."""
    refuse_unknown_keys(settings, ("modes", "penalty", "smoothness", "terms"), where)
    in_group = [term for term, group in terms.groups.items() if group == name]
    drift = parse(Drift, {"name": name, "terms": in_group, **settings}, where)
    try:
        check_drivers([drift], [term.name for term in terms.members])
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    return drift


def _expert_tables(combination: Combination) -> dict[str, dict[str, Any]]:
    if len(set(combination.experts)) < max(2, len(combination.experts)):
        raise InputError("combination.experts: name two or more different columns.")
    shared = {key: getattr(combination, key) for key in ("penalty", "modes", "smoothness")}
    by_expert = combination.experts if isinstance(combination.experts, dict) else {}
    return {name: shared | by_expert.get(name, {}) for name in combination.experts}


def _build_expert_drift(name: str, settings: dict[str, Any], where: str) -> Drift:
    refuse_unknown_keys(settings, ("modes", "penalty", "smoothness"), where)
    return parse(Drift, {"name": name, "terms": [name], **settings}, where)


def guessed_kinds(space: Space, fitted: Sequence[Columns]) -> dict[str, ByKind]:
    """The `by_kind` of each term that leaves it open, given the train rows of each slot or node.

    A column is a category only if it is one in all of them.
    """
    return {
        term.name: "category" if all(term.by_is_category(columns) for columns in fitted) else "numeric"
        for term in space.members
        if term.by and not term.by_kind
    }


def with_by_kinds(space: Space, kinds: Mapping[str, ByKind]) -> Space:
    """The terms with these kinds stated, so that a refit on more rows cannot guess otherwise than the search."""
    members = [dataclasses.replace(term, by_kind=kinds.get(term.name, term.by_kind)) for term in space.members]
    return dataclasses.replace(space, members=tuple(members))
