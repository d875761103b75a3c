"""Tune a model again on all its rows, with the periods moved forward, and set the new one against the old."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from weakl.chain.history import record_keys
from weakl.chain.replay import Replay
from weakl.chain.sums import key_places
from weakl.chain.timeline import Timeline
from weakl.compute.search.worker import Workspace
from weakl.data import clock
from weakl.data.columns import at
from weakl.data.fleet import status
from weakl.data.fleet.status import Choice, Periods
from weakl.data.layout import instants
from weakl.errors import InputError
from weakl.fitting.site_job import Content, SiteJob
from weakl.job.default_model import WARM_UP_DAYS
from weakl.model.block_model import BlockModel
from weakl.model.fitting import absolute_errors, in_place_of
from weakl.model.journal import RETUNE, Entry
from weakl.model.model import Model
from weakl.model.pool import BlockPool
from weakl.model.refitting import best_fits
from weakl.model.settling import with_entry
from weakl.model.tasks import BlockTask, TaskResult, problems_of
from weakl.numerics.bursts import comes_in_bursts
from weakl.numerics.evaluation.metrics import finite_or_none

RETUNED, KEPT, SKIPPED, FAILED = OUTCOMES = "retuned", "kept", "skipped", "failed"
MOST_TEST_DAYS = 90
WORSE_SHARE, WORSE_STANDARD_ERRORS = 0.05, 2.0
"""A new model is clearly worse if its error exceeds the old one's by both."""
MUCH_WORSE_MAE, MUCH_WORSE_RMSE = 1.15, 1.5
"""So many times the old error is too much, however uncertain: a few wild days make their own standard error large."""


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """What a retune made of one site. Both errors are on the same `rows`, from the local time `test_start` on."""

    outcome: str
    old_mae: float | None = None
    new_mae: float | None = None
    rows: int = 0
    test_start: str | None = None
    status: str = ""
    new_terms: int = 0
    reason: str = ""


def comparison_table(by_site: Mapping[str, Comparison]) -> pd.DataFrame:
    table = pd.DataFrame([{"site": site, **vars(own)} for site, own in by_site.items()])
    return table.astype({"old_mae": float, "new_mae": float})


@dataclass
class _Retuned(TaskResult):
    comparisons: dict[str, Comparison] = field(default_factory=dict)


def retune(model: Model, pool: BlockPool, is_dry_run: bool) -> tuple[Model, int | None, dict[str, Comparison]]:
    """The model to commit, the retune's number if there is anything to store, and each site's outcome."""
    entry, index = Entry.of_kind(model.journal.last + 1, RETUNE), model.index
    if not index.content:
        raise InputError(
            "the model does not hold its job. Retune it in its run folder or, for a fleet's site, the fleet."
        )
    most_history = index.service.history_limits.rows
    work = functools.partial(_retune_block, number=entry.number, most_history=most_history, is_dry_run=is_dry_run)
    blocks = [block for block in index.blocks if not index.retired.issuperset(block.sites)]
    results = pool.results(model, work, model.tasks(blocks), _Retuned)
    found = {site: own for result in results for site, own in result.comparisons.items()}
    found |= {site: Comparison(outcome=FAILED, reason=text) for site, text in problems_of(results).items()}
    count = sum(own.outcome == RETUNED for own in found.values())
    found = {site: own for site, own in sorted(found.items()) if site not in index.retired}
    if is_dry_run or not count:
        return model, None, found
    return with_entry(model.after(results), pool, results, dataclasses.replace(entry, sites=count)), entry.number, found


def _retune_block(
    task: BlockTask, result: _Retuned, workspace: Workspace, *, number: int, most_history: str | None, is_dry_run: bool
) -> None:
    model, found, refusals, made = task.opened(), dict[str, Comparison](), dict[str, str](), []
    try:
        if model.newest.max() < task.since - status.DEAD_AFTER:
            raise InputError("it has no recent readings")
        first_row, periods = _moved_periods(model, task.content, most_history)
    except InputError as error:
        result.comparisons = dict.fromkeys(model.names, Comparison(outcome=SKIPPED, reason=str(error)))
        return

    def job_with(train_days: float) -> Content:
        """With the terms for so long a train period, if it is the default job."""
        job = SiteJob(task.content).grown(train_days, str(model.layout.step))
        # A model does not keep the columns that only its report reads.
        return job.with_periods(periods).changed(evaluation={"without": []}).content

    def job_for(choice: Choice, donor_days: float) -> Content:
        start, end = map(pd.Timestamp, (choice.periods or periods)["train"])
        return job_with((end - start).days if choice.status == status.OK else donor_days)

    rows = dataclasses.replace(model.ledger, first_row=first_row, columns=None).rows()
    assert rows is not None
    old_replay = functools.cache(lambda: whole_replay(model))
    for fitted in best_fits(task, model, rows, job_with(0), job_for, workspace, refusals):
        new_terms = len(_term_names(fitted.replay.spec.forms) - _term_names(model.spec.forms))
        for site, own in compared(old_replay(), model.names, fitted.replay, fitted.names).items():
            start = fitted.plan.job.periods.test[0]
            found[site] = dataclasses.replace(own, test_start=start, status=fitted.choice.status, new_terms=new_terms)
        if (taken := [site for site in fitted.names if found[site].outcome == RETUNED]) and not is_dry_run:
            new = fitted.model(model.reading.detected_format).of_sites(taken)
            made.append(in_place_of(model.of_sites(taken), new, number, first_row=first_row))
    result.blocks = [task.stored(own) for own in made]
    result.comparisons = found | {site: Comparison(outcome=SKIPPED, reason=text) for site, text in refusals.items()}


def whole_replay(model: BlockModel) -> Replay:
    return model.replayed(clock.BEGINNING, int(model.newest.max()) + 1)


def compared(old: Replay, old_names: Sequence[str], new: Replay, names: Sequence[str]) -> dict[str, Comparison]:
    """By site of the new replay, its errors beside the old one's, on the rows that neither was tuned on."""
    start = max(old.spec.periods.test_start, new.spec.periods.test_start)
    places = key_places(record_keys(old.timeline, old.rows), record_keys(new.timeline, new.rows))
    rows = np.flatnonzero((places >= 0) & (new.rows.opens >= start))
    old_errors = absolute_errors(old, places[rows])[[old_names.index(site) for site in names]]
    days = new.ticks[rows] // clock.TICKS_PER_DAY
    by_site = zip(names, old_errors, absolute_errors(new, rows), _are_bursty(new.timeline), strict=True)
    return {site: _comparison(before, after, days, is_bursty) for site, before, after, is_bursty in by_site}


def _are_bursty(timeline: Timeline) -> np.ndarray:
    """By site, whether the slots that come in bursts hold most of its energy."""
    slots = (timeline.preparation.restored(at(timeline.target, rows)) for rows in timeline.slots.values())
    return np.sum([np.where(comes_in_bursts(own), 1, -1) * np.nansum(np.abs(own), axis=1) for own in slots], axis=0) > 0


def _moved_periods(model: BlockModel, content: Content, most_history: str | None) -> tuple[int, Periods]:
    """The tick of the first row that a retune reads, and the job's periods as they are moved up to the newest."""
    newest = clock.wall_clock(clock.from_ticks(model.newest.max(keepdims=True), model.zone))[0]
    end, periods = newest.normalize() + clock.DAY, SiteJob(content).job.periods
    first_row, start = model.ledger.first_row, _local(periods.train[0])
    if most_history:
        cut = _text((end - clock.duration(most_history)).normalize())
        first_row = max(first_row, int(clock.ticks(instants([cut], model.zone))[0]))
    if first_row > clock.BEGINNING:
        first = clock.wall_clock(clock.from_ticks(np.array([first_row]), model.zone))[0]
        start = max(start, first.normalize() + WARM_UP_DAYS * clock.DAY)
    return first_row, _moved(periods.validation, periods.test[0], start, end)


def _moved(validation: tuple[str, str], test_start: str, start: pd.Timestamp, end: pd.Timestamp) -> Periods:
    """The test is short, so that the tuning reads nearly all rows. No period moves back."""
    days, (first, last) = (end - start).days, map(_local, validation)
    test = max(_local(test_start), end - min(MOST_TEST_DAYS, days // 5) * clock.DAY)
    # The intervals learn from the validation rows too.
    length = min(max((last - first).days, min(365, days // 5)), days // 3)
    edges = [_text(edge) for edge in (start, max(first, test - length * clock.DAY), test, end)]
    if not edges[0] < edges[1] < edges[2] < edges[3]:
        raise InputError(f"its rows from {edges[0]} to {edges[3]} leave no room for three periods. Update it first.")
    return {name: (edges[number], edges[number + 1]) for number, name in enumerate(("train", "validation", "test"))}


def _local(stamp: str) -> pd.Timestamp:
    return pd.Timestamp(stamp).tz_localize(None)


def _text(time: pd.Timestamp) -> str:
    return f"{time:%Y-%m-%d %H:%M}".removesuffix(" 00:00")


def _term_names(forms: Mapping) -> set[str]:
    return {name for form in forms.values() for name in form.names}


def _comparison(old: np.ndarray, new: np.ndarray, days: np.ndarray, is_bursty: bool = False) -> Comparison:
    """From each row's absolute errors. A day's errors go together, so the standard error is that of daily sums.

    A load of bursts goes by RMSE alone, since a forecast without its energy has the least MAE.
    """
    both = ~np.isnan(old + new)
    if not both.any():
        return Comparison(outcome=SKIPPED, reason="it has no recent reading to compare the models on")
    old, new = old[both], new[both]
    power = 2 if is_bursty else 1
    old_error, new_error = (np.mean(own**power) ** (1 / power) for own in (old, new))
    losses = pd.Series(new**power - old**power).groupby(days[both]).sum()
    is_clear = len(losses) < 2 or losses.mean() > WORSE_STANDARD_ERRORS * losses.sem()
    is_much_worse = np.linalg.norm(new) > MUCH_WORSE_RMSE * np.linalg.norm(old)
    is_much_worse |= not is_bursty and new_error > MUCH_WORSE_MAE * old_error
    reason = ""
    if is_clear and new_error > (1 + WORSE_SHARE) * old_error:
        reason = "the new model is clearly worse"
    elif is_much_worse:
        reason = "the new model is much worse on some days"
    return Comparison(
        outcome=KEPT if reason else RETUNED,
        old_mae=finite_or_none(old.mean()),
        new_mae=finite_or_none(new.mean()),
        rows=len(old),
        reason=reason,
    )
