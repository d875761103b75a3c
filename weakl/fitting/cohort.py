"""Give a cohort of a fleet the model that its sites' choice stands for."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

from weakl.chain.replay import Replay, in_process
from weakl.chain.sequence import run_chain
from weakl.data import clock
from weakl.data.availability import length
from weakl.data.cohort_rows import CohortRows
from weakl.data.features import refuse_lags_cut_by_clock_changes
from weakl.data.fleet import status
from weakl.data.fleet.cohorts import NamedRows
from weakl.data.fleet.status import Choice
from weakl.errors import InputError, held_warnings
from weakl.fitting.borrowing import Donor, borrowed_tuning
from weakl.fitting.inputs import layout_on
from weakl.fitting.plan import InFleet, ModelPlan, SitesRefusedError
from weakl.fitting.search_plan import SearchPlan
from weakl.fitting.searches import Searcher
from weakl.fitting.site_job import Content, SiteJob
from weakl.fitting.survey import SiteKind
from weakl.fitting.tuning import TunedSpec, tune, tune_and_replay

YOUNG_REFITS = "7d"


@dataclass(frozen=True, kw_only=True)
class CohortJob:
    """How some sites of one `kind` are to be modelled. With `cohorts`, they share their fits if the job lets them."""

    content: Content
    kind: SiteKind
    choice: Choice
    fleet: InFleet
    cohorts: bool
    most_configs: int

    def site_job(self) -> SiteJob:
        choice, job = self.choice, self.kind.job(self.content)
        if choice.periods:
            job = job.with_periods(choice.periods)
        refit = job.job.refit
        if choice.is_young and (refit is None or refit.every == "off" or length(refit.every) > length(YOUNG_REFITS)):
            job = job.changed(refit={"every": YOUNG_REFITS})
        if choice.is_young and choice.status == status.SHORT:
            with contextlib.suppress(InputError):  # It may have no other terms.
                shorter = job.without_yearly_terms()
                job = shorter if shorter.model else job
        return job

    def plan(self, rows: CohortRows) -> tuple[SiteJob, ModelPlan]:
        """Sites that lack some of the weather do without the terms that read it."""
        job, lacking = self.site_job(), self.kind.empty if self.choice.is_fitted else ()
        if lacking and set(lacking) <= set(rows.frame):  # One station of several may be missing.
            with contextlib.suppress(InputError), held_warnings():
                self._plan(job, rows)
                lacking = ()
        job = job.without_columns(lacking) if lacking else job
        return job, self._plan(job, rows)

    def plan_without_refused(self, part: NamedRows, refused: dict[str, str]) -> tuple[NamedRows, SiteJob, ModelPlan]:
        """Without the sites whose rows do not suffice, which go into `refused`."""
        try:
            return part, *self.plan(part.rows)
        except SitesRefusedError as error:
            if len(error.reasons) == len(part.names):
                raise
            refused |= {part.names[number]: reason for number, reason in error.reasons.items()}
        return self.plan_without_refused(part.of_names([site for site in part.names if site not in refused]), refused)

    def _plan(self, job: SiteJob, rows: CohortRows) -> ModelPlan:
        model, is_fitted = job.model, self.choice.is_fitted
        layout = layout_on(model.layout, self.kind.step, rows.times.tz)
        if is_fitted:
            refuse_lags_cut_by_clock_changes(model.features, layout, rows.times.max())
            rows = rows.with_columns(model.wanted.request.columns or ())
        shares_fits = self.shares_fits(job)
        return ModelPlan(
            model,
            rows,
            layout,
            fleet=dataclasses.replace(self.fleet, unit_from=clock.BEGINNING)
            if self.kind.keeps_first_unit
            else self.fleet,
            shares_fits=shares_fits,
            station_weights=self.kind.station_weights if shares_fits and not job.lacking else None,
            is_fitted=is_fitted,
        )

    def shares_fits(self, job: SiteJob) -> bool:
        is_tuned = self.choice.is_fitted and self.choice.status != status.BORROWED
        return self.cohorts and is_tuned and job.model.obstacle_to_sharing is None

    def tuned(self, plan: ModelPlan, searcher: Searcher) -> TunedSpec:
        return tune(SearchPlan(plan, self.most_configs), searcher)

    def backtest(
        self, plan: ModelPlan, searcher: Searcher | None, tuning: TunedSpec | None = None, donors: Sequence[Donor] = ()
    ) -> tuple[TunedSpec, Replay]:
        """The chain on all rows, with the `tuning` of the cohort if it has one already."""
        if not self.choice.is_fitted:
            tuning = TunedSpec(plan.spec, {})
        elif self.choice.status == status.BORROWED:
            tuning = borrowed_tuning(plan, donors)
        elif tuning is None:
            assert searcher
            return tune_and_replay(SearchPlan(plan, self.most_configs), searcher)
        spec = dataclasses.replace(tuning.spec, preparation=plan.spec.preparation, periods=plan.spec.periods)
        return tuning, run_chain(plan.replay(spec, searcher.refit if searcher else in_process()))
