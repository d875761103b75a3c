"""A fleet's run: survey the sites, fit them block by block, and put the results together."""

from __future__ import annotations

import contextlib
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from weakl.data.fleet import status
from weakl.data.text import TEXT
from weakl.errors import InputError, listing, warn
from weakl.model.index import FLEET, Index, donors_file
from weakl.model.pool import block_pool
from weakl.model.relisting import with_renames
from weakl.reading.fleet.spool import Spool
from weakl.runs.fleet.earlier import EarlierRuns, fleet_in_service
from weakl.runs.fleet.plan import FleetPlan
from weakl.runs.fleet.rounds import Rounds, SiteOutcome
from weakl.runs.fleet.summary import describe_data, describe_fleet, site_table
from weakl.runs.fleet.surveying import SurveyedFleet
from weakl.runs.fleet.totals import write_totals
from weakl.runs.handover import RunSite, hand_over
from weakl.runs.progress import StageProgress
from weakl.runs.session import Session
from weakl.storage import fleet_folder, run_folder
from weakl.storage.commits import retried, sole_writer
from weakl.storage.lease import STORE_SLOWNESS

PROGRESS_SECONDS = 1.0


class FleetRun:
    def __init__(self, plan: FleetPlan, session: Session) -> None:
        self.plan, self.session = plan, session
        self.folder = session.folder.location
        self._progress = StageProgress("sites", "", None)
        self._statuses: Counter[str] = Counter()
        self._written = 0.0
        self._each = session.each()

    def results(self) -> dict[str, Any]:
        plan, session = self.plan, self.session
        fleet, rounds = self._fit_sites()
        outcomes = dict(sorted(rounds.outcomes.items()))
        self._refuse_common_slip(outcomes)
        if fleet.grid and fleet.off_grid:
            warn(
                f"The stamps of {listing(fleet.off_grid)} are not the others', which are {fleet.grid.step} apart, so "
                "no total includes them. Set `step`."
            )
        with session.doing("totals"):
            totals, state = write_totals(
                plan, self.folder, outcomes, rounds.totals_of, fleet.usual.step if fleet.usual else "", self._each
            )
        with session.doing("writing results"):
            index = Index(
                kind=FLEET,
                content=plan.content,
                fleet=plan.fleet,
                in_utc=plan.in_utc,
                table=plan.table.rows,
                donors=donors_file(rounds.donors()),
                odd_steps=fleet.off_grid,
                usual=fleet.usual,
                grid=fleet.grid,
                ceiling=fleet.extent.ceiling,
                totals=state,
                renamed=plan.renamed,
                table_place=plan.table.place_from(self.folder / run_folder.MODEL, plan.fleet.sites),
                service=plan.job.in_service(),
            )
            sites = {site: _run_site(outcome) for site, outcome in outcomes.items()}
            hand_over(session.folder, index, sites, fleet.extent.end, self._each)
            self._remove_other_results(outcomes)
            self._keep_readable()
            table = site_table(outcomes, plan.table, plan.fleet.totals, plan.job)
            (self.folder / run_folder.SITES).write(table.to_parquet(index=False))
            self._statuses = Counter(table["status"])  # Some, such as `dead`, are known only once all sites are done.
            self._store_progress()
        plan.data = describe_data(outcomes, plan.job, fleet.usual)
        return describe_fleet(outcomes, table, plan.fleet.max_failed) | {"totals": totals}

    def _fit_sites(self) -> tuple[SurveyedFleet, Rounds]:
        session = self.session
        with contextlib.closing(Spool(self.folder / fleet_folder.SPOOL)) as spool:
            spool.close()  # What a killed run has left.
            with session.doing("splitting the data"):
                split = self.plan.split(spool, self._each, self._renames_in_service())
            (self.folder / run_folder.SUMMARY).delete()  # It marks a finished run.
            self._progress = StageProgress("sites", "", len(split.names))
            self._report(always=True)
            with session.doing("surveying the sites"):
                earlier = EarlierRuns(self.folder)
                fleet = SurveyedFleet(self.plan, split, self._each)
                fleet.settle_layout()
            with session.doing("sites"):
                rounds = Rounds(fleet, earlier, self.folder, self._each, self._count)
                rounds.run()
        self._progress.ended = time.monotonic()
        self._report(always=True)
        return fleet, rounds

    def _renames_in_service(self) -> Mapping[str, str]:
        """The fleet that serves takes up the table's renames first, so that its sites and the run's go by one name."""

        def renamed() -> Mapping[str, str]:
            model = fleet_in_service(self.folder)
            return with_renames(model, pool, self.plan.table).index.renamed if model else {}

        with sole_writer(self.folder / run_folder.MODEL), block_pool(self._each) as pool:
            return retried(renamed)

    def _count(self, outcomes: Sequence[SiteOutcome]) -> None:
        self._statuses.update(own.choice.status for own in outcomes)
        reused = sum(own.is_reused for own in outcomes)
        self._progress.reused += reused
        self._progress.worked += len(outcomes) - reused
        self._report()

    def _report(self, always: bool = False) -> None:
        self.session.observer.progress(self._progress)
        pause = PROGRESS_SECONDS * (1 if self.folder.is_local else STORE_SLOWNESS)
        if always or time.monotonic() - self._written > pause:
            self._store_progress()

    def _store_progress(self) -> None:
        progress, self._written = self._progress, time.monotonic()
        counts = {"total": progress.total, "done": self._statuses.total(), "reused": progress.reused}
        pace = {"rate": progress.rate, "statuses": dict(self._statuses)}
        (self.folder / fleet_folder.PROGRESS).write_json(counts | pace)

    def _refuse_common_slip(self, outcomes: Mapping[str, SiteOutcome]) -> None:
        """What every site refuses alike is a slip in the job."""
        tried = [own for own in outcomes.values() if own.choice.is_fitted or own.choice.status == status.FAILED]
        if tried and all(own.is_refusal for own in tried) and len({own.choice.reason for own in tried}) == 1:
            raise InputError(tried[0].choice.reason)
        start, end = self.plan.job.periods.test
        if any(own.choice.status == status.DEAD for own in outcomes.values()) and not tried:
            raise InputError(f"periods.test: no site has readings from {start} to {end}. Move the period.")

    def _remove_other_results(self, outcomes: Mapping[str, SiteOutcome]) -> None:
        """Those of blocks that this run has no use for. Records go first: a block that has one counts as finished."""
        ours = {outcome.record.name for outcome in outcomes.values() if outcome.record}
        for place in (self.folder / name for name in (fleet_folder.BLOCKS, *fleet_folder.TABLES)):
            for name in place.names():
                if name.partition(".")[0] not in ours and name != fleet_folder.NO_ROWS:
                    (place / name).delete()

    def _keep_readable(self) -> None:
        """A table that no site has rows of is still there to open."""
        time = pd.DatetimeIndex([])
        columns = {"site": pd.array([], TEXT), "time": time, "column": pd.array([], TEXT)}
        empty = pd.DataFrame(columns | {"value": np.empty(0), "reason": pd.array([], TEXT)})
        folder = self.folder / run_folder.SUSPECT
        if set(folder.names()) - {fleet_folder.NO_ROWS} or not self.plan.job.screening:
            (folder / fleet_folder.NO_ROWS).delete()
        else:
            (folder / fleet_folder.NO_ROWS).write(empty.to_parquet(index=False))


def _run_site(outcome: SiteOutcome) -> RunSite:
    block, is_failure = outcome.record.model if outcome.record else None, outcome.choice.status in status.FAILURES
    return RunSite(key=outcome.key, block=block, is_reused=outcome.is_reused, is_failure=is_failure)
