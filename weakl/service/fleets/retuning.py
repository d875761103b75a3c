"""A fleet's retune: each block is tuned again, and each of its sites gets the best model that its rows now allow."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from weakl.errors import InputError, held_warnings
from weakl.fitting.survey import Survey, Surveyor
from weakl.fleet import status
from weakl.fleet.status import Choice
from weakl.search.worker import Workspace
from weakl.service.cohort_model import CohortModel
from weakl.service.fleets import leftovers
from weakl.service.fleets.block_pool import BlockPool
from weakl.service.fleets.index import distinct
from weakl.service.fleets.starting import cohort_job, donor_train_days, donors_for, kind_of, rank_of
from weakl.service.fleets.state import FleetState, problems_of
from weakl.service.fleets.tasks import BlockTask
from weakl.service.fleets.updating import Updated, stored_blocks
from weakl.service.journal import RETUNE, Entry
from weakl.service.retuning import FAILED, RETUNED, SKIPPED, Comparison, Retuning


@dataclass
class Retuned(Updated):
    comparisons: dict[str, Comparison] = field(default_factory=dict)


def retune(state: FleetState, pool: BlockPool, is_dry_run: bool) -> tuple[int | None, dict[str, Comparison]]:
    """Returns its number, if it was stored, and each site's outcome. A site that fails keeps its model."""
    entry, index = Entry.of_kind(state.journal.last + 1, RETUNE), state.index
    work = functools.partial(
        _retune_block, entry=entry, most_history=index.service.history_limits.rows, is_dry_run=is_dry_run
    )
    blocks = [block for block in distinct(state.serving) if not index.retired.issuperset(block.sites)]
    with contextlib.nullcontext() if is_dry_run else leftovers.marked(state.folder, index):
        results = pool.results(work, state.tasks(blocks), Retuned)
        found = {site: own for result in results for site, own in result.comparisons.items()}
        found |= {site: Comparison(outcome=FAILED, reason=text) for site, text in problems_of(results).items()}
        count = sum(own.outcome == RETUNED for own in found.values())
        if count and not is_dry_run:
            state.commit(state.after(results).with_entry(pool, results, dataclasses.replace(entry, sites=count)), pool)
    found = {site: own for site, own in sorted(found.items()) if site not in index.retired}
    return entry.number if count and not is_dry_run else None, found


def _retune_block(
    task: BlockTask, workspace: Workspace, *, entry: Entry, most_history: str | None, is_dry_run: bool
) -> Retuned:
    result = Retuned()
    assert task.block
    with result.about(task.sites):
        model, found = task.block.opened(task.models), dict[str, Comparison]()
        rank = task.block.rank_of(model)
        try:
            if model.newest.max() < task.since - status.DEAD_AFTER:
                raise InputError("it has no recent readings")
            retuning = Retuning(model, task.content, most_history, rank)
        except InputError as error:
            result.comparisons = dict.fromkeys(model.names, Comparison(outcome=SKIPPED, reason=str(error)))
            return result
        made = _best_models(task, retuning, rank, entry, workspace, found)
        blocks = [block for pair in made if not is_dry_run for block in stored_blocks(task, *pair)]
        result.blocks, result.comparisons = blocks, found
    return result


def _best_models(
    task: BlockTask, retuning: Retuning, rank: int, entry: Entry, workspace: Workspace, found: dict[str, Comparison]
) -> list[tuple[CohortModel, int]]:
    """With their ranks. A site whose rows are refused takes its next choice, but never one below its old `rank`."""
    surveys, waiting, made = _surveys(task, retuning), {}, []
    for site, survey in surveys.items():
        waiting[site] = [choice for choice in survey.choices if choice.is_fitted and rank_of(choice) >= rank]
        if not waiting[site]:
            reason = survey.choices[0].reason if survey.choices else "it has no readings"
            found[site] = Comparison(outcome=SKIPPED, reason=reason)
    while waiting := {site: left for site, left in waiting.items() if left}:
        for sites in _together(surveys, {site: left[0] for site, left in waiting.items()}, retuning.model):
            survey, choice = surveys[sites[0]], waiting[sites[0]][0]
            donors = donors_for(task, survey, choice)
            days = retuning.train_days(choice) if choice.status == status.OK else donor_train_days(donors)
            cohort = cohort_job(task, retuning.content(days), survey.kind, choice, int(retuning.model.newest.max()))
            if model := retuning.tried(cohort, sites, entry, workspace, found, donors, rank_of(choice)):
                made.append((model, rank_of(choice)))
        waiting = {site: left[1:] for site, left in waiting.items() if found[site].outcome == SKIPPED}
    return made


def _surveys(task: BlockTask, retuning: Retuning) -> dict[str, Survey]:
    """Sites that share their weights of the stations go on sharing them, or their block would fall apart."""
    model, content = retuning.model, retuning.content()
    kind = kind_of(task, model)
    with held_warnings():
        surveyor = Surveyor(content=content, fleet=task.fleet, table={})
        surveys = surveyor.of_rows(kind.job(content), kind, model.names, retuning.rows)
    if model.spec.shares_fits and len(model.names) > 1:
        weights = {name: list(stations.weights) for name, stations in model.spec.preparation.pooled.items()}
        surveys = [
            dataclasses.replace(own, kind=dataclasses.replace(own.kind, station_weights=weights)) for own in surveys
        ]
    return {survey.site: survey for survey in surveys}


def _together(surveys: Mapping[str, Survey], choices: Mapping[str, Choice], model: CohortModel) -> Sequence[list[str]]:
    """Those that were fitted together, and still can be."""
    groups: dict[str, list[str]] = {}
    for site, choice in choices.items():
        is_alone = choice.status == status.BORROWED or not model.spec.shares_fits
        key = [site] if is_alone else [surveys[site].kind.key, dataclasses.replace(choice, reason="")]
        groups.setdefault(repr(key), []).append(site)
    return list(groups.values())
