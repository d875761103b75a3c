"""Tune a model again on all its rows, with the periods moved forward, and set the new one against the old."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from weakl.chain.history import record_keys, settled_until
from weakl.chain.replay import Replay
from weakl.data import clock
from weakl.data.cohort_rows import CohortRows
from weakl.data.layout import instants
from weakl.errors import InputError, held_warnings
from weakl.evaluation.metrics import finite_or_none
from weakl.fitting.borrowing import Donor
from weakl.fitting.cohort import CohortJob
from weakl.fitting.plan import InFleet
from weakl.fitting.searches import InProcess
from weakl.fitting.site_job import Content, SiteJob, shared_content
from weakl.fitting.survey import SiteKind
from weakl.fleet import status
from weakl.fleet.cohorts import NamedRows
from weakl.fleet.status import Choice, Periods
from weakl.fleet.sums import key_places
from weakl.job.default_model import WARM_UP_DAYS
from weakl.job.schema import Job
from weakl.limits import MOST_CONFIGS
from weakl.migrate.jobs import current_job
from weakl.runtime.engine import ON_THIS_MACHINE
from weakl.runtime.tasks import Workers, in_order
from weakl.search.worker import Workspace
from weakl.service.cohort_model import CohortModel
from weakl.service.journal import Entry
from weakl.service.making import absolute_errors, in_place_of, model_after
from weakl.service.tunings import with_tuning_kept
from weakl.settings import parse
from weakl.storage import run_folder
from weakl.storage.location import Location

RETUNED, KEPT, SKIPPED, FAILED = OUTCOMES = "retuned", "kept", "skipped", "failed"
MOST_TEST_DAYS = 90
WORSE_SHARE, WORSE_STANDARD_ERRORS = 0.05, 2.0
"""A new model is clearly worse if its MAE exceeds the old one's by both."""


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


class Retuning:
    """A model's `rows`, and its job's `periods` as they are moved up to the newest of them.

    With `most_history`, the rows before the tick `first_row` are left out.
    """

    def __init__(self, model: CohortModel, content: Content, most_history: str | None, rank: int = 0) -> None:
        self.model, self._content, self._rank = model, content, rank
        newest = clock.wall_clock(clock.from_ticks(model.newest.max(keepdims=True), model.zone))[0]
        end, periods = newest.normalize() + clock.DAY, SiteJob(content).job.periods
        self.first_row, start = model.ledger.first_row, _local(periods.train[0])
        if most_history:
            cut = _text((end - clock.duration(most_history)).normalize())
            self.first_row = max(self.first_row, int(clock.ticks(instants([cut], model.zone))[0]))
        if self.first_row > clock.BEGINNING:
            first = clock.wall_clock(clock.from_ticks(np.array([self.first_row]), model.zone))[0]
            start = max(start, first.normalize() + WARM_UP_DAYS * clock.DAY)
        self.periods = _moved(periods.validation, periods.test[0], start, end)
        self._ledger = dataclasses.replace(model.ledger, first_row=self.first_row)
        rows = dataclasses.replace(self._ledger, columns=None).rows()
        assert rows is not None
        self.rows: CohortRows = rows
        self._old_replay: Replay | None = None

    def content(self, train_days: float = 0) -> Content:
        """The job with these periods and, if it is the default one, with the terms for so long a train period."""
        job = SiteJob(self._content).grown(train_days, str(self.model.layout.step))
        # A model does not keep the columns that only its report reads.
        return job.with_periods(self.periods).changed(evaluation={"without": []}).content

    def train_days(self, choice: Choice) -> int:
        start, end = map(pd.Timestamp, (choice.periods or self.periods)["train"])
        return (end - start).days

    def tried(
        self,
        cohort: CohortJob,
        names: Sequence[str],
        entry: Entry,
        workspace: Workspace,
        found: dict[str, Comparison],
        donors: Sequence[Donor] = (),
        rank: int = 0,
    ) -> CohortModel | None:
        """The new model of those of some sites for which it is not clearly worse. `found` gets every site's outcome."""
        part, refused = NamedRows(list(self.model.names), self.rows).of_names(names), dict[str, str]()
        try:
            with held_warnings():  # They would speak of a backtest that nobody asked for.
                part, _, plan = cohort.plan_without_refused(part, refused)
                _, replay = cohort.backtest(plan, InProcess(workspace), donors=donors)
        except InputError as error:
            found |= {site: Comparison(outcome=SKIPPED, reason=refused.get(site, str(error))) for site in names}
            return None
        found |= {site: Comparison(outcome=SKIPPED, reason=reason) for site, reason in refused.items()}
        shared = {
            "test_start": plan.job.periods.test[0],
            "status": cohort.choice.status,
            "new_terms": len(_term_names(replay.spec.forms) - _term_names(self.model.spec.forms)),
        }
        for site, own in zip(part.names, self._compared(replay, part.names), strict=True):
            found[site] = dataclasses.replace(own, **shared)  # type: ignore[arg-type]
        if not (taken := [site for site in part.names if found[site].outcome == RETUNED]):
            return None
        old = self.model.of_sites(taken)
        new = in_place_of(old, model_after(plan, replay, part.names, old.reading.detected_format).of_sites(taken))
        ledger = dataclasses.replace(new.ledger, first_row=self.first_row).with_decision(new.recent, entry)
        return with_tuning_kept(dataclasses.replace(new, ledger=ledger), rank, old, self._rank)

    def _compared(self, new: Replay, names: Sequence[str]) -> list[Comparison]:
        if self._old_replay is None:
            self._old_replay = self.model.replayed(clock.BEGINNING, int(self.model.newest.max()) + 1)
        old = self._old_replay
        places = key_places(record_keys(old.timeline, old.rows), record_keys(new.timeline, new.rows))
        rows = np.flatnonzero((places >= 0) & (new.rows.opens >= new.spec.periods.test_start))
        old_errors = absolute_errors(old, places[rows])[[self.model.names.index(site) for site in names]]
        days = new.ticks[rows] // clock.TICKS_PER_DAY
        return [_comparison(*pair, days) for pair in zip(old_errors, absolute_errors(new, rows), strict=True)]


def retuned_alone(model: CohortModel, folder: Location | None, entry: Entry) -> tuple[CohortModel | None, Comparison]:
    """The new model of one series that was opened from a folder, unless it is clearly worse."""
    content = current_job(model.job or _job_beside(folder), str(model.layout.step))
    model = dataclasses.replace(model, job=content)
    retuning = Retuning(model, content, model.service.history_limits.rows)
    choice, newest, found = Choice(status.OK), int(model.newest.max()), dict[str, Comparison]()
    cohort = CohortJob(
        content=retuning.content(retuning.train_days(choice)),
        kind=SiteKind(joined=(True,) * len(content["data"]["join"]), step=str(model.layout.step)),
        choice=choice,
        fleet=InFleet(end=newest + 1, settled_until=settled_until(newest)),
        cohorts=False,
        most_configs=MOST_CONFIGS,
    )
    with Workers(ON_THIS_MACHINE) as each:
        tried = each(lambda workspace: retuning.tried(cohort, model.names, entry, workspace, found), [None])
        (new,) = in_order(tried, "the model could not be tuned again, and stays as it is")
    (comparison,) = found.values()
    if comparison.outcome == SKIPPED:
        raise InputError(f"the model cannot be tuned on its rows, and stays as it is: {comparison.reason}")
    return new, comparison


def _job_beside(folder: Location | None) -> Content:
    """A model of an earlier format does not hold its job, but its run folder does."""
    if folder is None or not (folder.parent / run_folder.MANIFEST).is_file():
        raise InputError(
            "the model does not hold its job. Retune it in its run folder or, for a fleet's site, the fleet."
        )
    return shared_content(parse(Job, run_folder.read_manifest(folder.parent)["job"]))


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


def _comparison(old: np.ndarray, new: np.ndarray, days: np.ndarray) -> Comparison:
    """From each row's absolute errors. A day's errors go together, so the standard error is that of daily sums."""
    both = ~np.isnan(old + new)
    if not both.any():
        return Comparison(outcome=SKIPPED, reason="it has no recent reading to compare the models on")
    losses = pd.Series(new[both] - old[both]).groupby(days[both]).sum()
    is_clear = len(losses) < 2 or losses.mean() > WORSE_STANDARD_ERRORS * losses.sem()
    is_worse = is_clear and new[both].mean() > (1 + WORSE_SHARE) * old[both].mean()
    return Comparison(
        outcome=KEPT if is_worse else RETUNED,
        old_mae=finite_or_none(old[both].mean()),
        new_mae=finite_or_none(new[both].mean()),
        rows=int(both.sum()),
        reason="the new model is clearly worse" if is_worse else "",
    )
