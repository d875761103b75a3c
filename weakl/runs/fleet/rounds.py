"""Give every site of a fleet the best model that its rows allow, cohort by cohort."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from weakl.chain.sums import Total
from weakl.compute.runtime.tasks import Each, halving, in_halves
from weakl.compute.search.search import Crash
from weakl.data.fleet import status
from weakl.data.fleet.cohorts import block_size
from weakl.data.fleet.donors import CELLS, Donors, donor_kind
from weakl.data.fleet.status import Choice, Choices
from weakl.errors import listing, warn
from weakl.fitting.periods import period_spans
from weakl.fitting.search_plan import MOST_SAMPLED_SITES, spread
from weakl.fitting.survey import Survey
from weakl.model.index import Block
from weakl.runs.fleet.earlier import EarlierRuns
from weakl.runs.fleet.records import BlockRecord
from weakl.runs.fleet.results import SiteRequest
from weakl.runs.fleet.surveying import Cohort, SurveyedFleet
from weakl.runs.fleet.tasks import BlockRequest, Fitted, SharedTuning, fit_block, tune_cohort
from weakl.storage.location import Location
from weakl.storage.run_folder import ARITHMETIC, fingerprint

SEARCH_SECONDS = 1.0


@dataclass(frozen=True)
class SiteOutcome:
    """What became of one site. Without a `record` it has no model. A failure that `is_refusal` lies in its input."""

    survey: Survey
    choice: Choice
    record: BlockRecord | None = None
    is_reused: bool = False
    is_refusal: bool = False

    @property
    def key(self) -> str:
        """What its results stand for."""
        return self.record.results[self.survey.site].key if self.record else self.choice.status


class Rounds:
    """A site that is refused takes its next choice in the next round. Young sites wait for those that may lend."""

    def __init__(
        self,
        fleet: SurveyedFleet,
        earlier: EarlierRuns,
        folder: Location,
        each: Each,
        report: Callable[[Sequence[SiteOutcome]], None],
    ) -> None:
        self._fleet, self._earlier, self._folder, self._each, self._report = fleet, earlier, folder, each, report
        self._plan, self._surveys, self._off_grid = fleet.plan, fleet.surveys, set(fleet.off_grid)
        self.outcomes: dict[str, SiteOutcome] = {}
        self._choices = Choices({site: survey.choices for site, survey in fleet.surveys.items()})
        self._lenders: dict[str, list[str]] = {}
        self._keys: dict[str, str] = {}
        content = self._plan.content
        self._job_key = fingerprint(
            ARITHMETIC, content, list(content.get("terms", ())), self._plan.in_utc, self._plan.fleet.cohorts
        )

    def run(self) -> dict[str, SiteOutcome]:
        for survey in self._surveys.values():
            if survey.problem:
                is_as_before = self._earlier.keys.get(survey.site) == survey.problem[0] == status.EMPTY
                self._finish(
                    SiteOutcome(survey, status.fallback(*survey.problem), None, is_as_before, survey.is_refusal)
                )
        while choices := self._choices.best():
            others = {site: choice for site, choice in choices.items() if choice.status != status.BORROWED}
            self._round(others or self._with_lenders(choices))
        return dict(sorted(self.outcomes.items()))

    def donors(self) -> Donors:
        """A site whose test starts later than the job's was tuned on rows that are the future to a borrower."""
        start = pd.Timestamp(self._plan.job.periods.test[0])
        surveys = [
            outcome.survey
            for _, outcome in sorted(self.outcomes.items())
            if self._plan.fleet.borrow and outcome.record and outcome.choice.status == status.OK
            if not outcome.choice.periods or pd.Timestamp(outcome.choice.periods["test"][0]) <= start
        ]
        shapes = np.array([survey.shape for survey in surveys], np.float16).reshape(-1, CELLS)
        return Donors(
            [survey.site for survey in surveys], [donor_kind(own.kind.step, own.kind.empty) for own in surveys], shapes
        )

    def totals_of(self, site: str) -> list[Total]:
        return [] if site in self._off_grid else self._plan.table.of(site).totals(site, self._plan.fleet)

    def _with_lenders(self, choices: Mapping[str, Choice]) -> dict[str, Choice]:
        donors = self.donors()
        for site in choices:
            survey = self._surveys[site]
            nearest = donors.nearest(survey.young_shape, donor_kind(survey.kind.step, survey.kind.empty))
            self._lenders[site] = self._unchanged_lenders(site, choices[site]) or nearest
            if not self._lenders[site]:
                self._refuse(site, "no site with a long history has its step and columns.")
        return {site: choice for site, choice in choices.items() if self._lenders[site]}

    def _unchanged_lenders(self, site: str, choice: Choice) -> list[str]:
        """Those of an earlier run, if its results still hold: a site that has come since must not move them."""
        donors = self._earlier.donors_of(site)
        if not all(donor in self.outcomes and self.outcomes[donor].record for donor in donors):
            return []
        return donors if self._earlier.of_site(site, self._key(site, choice, donors)) else []

    def _key(self, site: str, choice: Choice, donors: Sequence[str]) -> str:
        survey, lent = self._surveys[site], [self.outcomes[donor].key for donor in donors]
        left = self._fleet.left.get(site, ())
        return fingerprint(self._job_key, survey.kind.key, survey.checksum, choice.status, choice.periods, lent, *left)

    def _donors_of(self, site: str) -> list[str]:
        return self._lenders[site] if self._choices[site].status == status.BORROWED else []

    def _round(self, choices: Mapping[str, Choice]) -> None:
        self._keys |= {site: self._key(site, choice, self._donors_of(site)) for site, choice in choices.items()}
        groups = [
            (cohort, tuning, left)
            for cohort in self._fleet.cohorts(choices)
            for tuning, sites in self._earlier.tunings({site: self._keys[site] for site in cohort.sites})
            if (left := self._not_reused(cohort, sites))
        ]
        requests = [
            self._request(cohort, block, tuning)
            for cohort, tuning, sites in self._tuned(groups)
            for block in cohort.blocks(sites)
        ]
        requests.sort(key=lambda request: -request.seconds)

        def attempt(requests: Sequence[BlockRequest]) -> Iterator[tuple[int, Fitted | Crash]]:
            return self._each(fit_block, requests, [own.seconds for own in requests])

        def halves(request: BlockRequest, outcome: Fitted | Crash) -> list[BlockRequest]:
            parts = in_halves(list(request.sites)) if isinstance(outcome, Crash) else []
            return [self._narrowed(request, half) for half in parts]

        for request, outcome in halving(attempt, requests, halves):
            self._take(request, outcome)

    def _not_reused(self, cohort: Cohort, sites: Sequence[str]) -> list[str]:
        left = set(sites)
        for site in sites:
            for record in self._earlier.of_site(site, self._keys[site]) if site in left else ():
                is_same = all(name in left and own.key == self._keys[name] for name, own in record.results.items())
                context = BlockRecord.context_of(
                    self._context(cohort), {name: self.totals_of(name) for name in record.results}, self._plan.ratings
                )
                if is_same and record.context == context and self._earlier.is_whole(record):
                    left -= set(record.results)
                    self._succeed(record, is_reused=True)
        return [site for site in sites if site in left]

    def _context(self, cohort: Cohort) -> str:
        end = min(self._fleet.extent.end, period_spans(self._plan.job, cohort.job.kind.zone)["test"][1])
        return fingerprint(end, self._plan.fleet.keep)

    def _tuned(
        self, groups: Sequence[tuple[Cohort, SharedTuning | None, list[str]]]
    ) -> list[tuple[Cohort, SharedTuning | None, list[str]]]:
        """A cohort of several sites is tuned first, on a sample of its sites."""
        groups = list(groups)
        large = [
            number
            for number, (cohort, tuning, sites) in enumerate(groups)
            if cohort.shares_fits and tuning is None and len(sites) > 1
        ]
        requests = []
        for cohort, _, sites in (groups[number] for number in large):
            most = min(MOST_SAMPLED_SITES, block_size(cohort.rows))
            requests.append(self._request(cohort, [sites[place] for place in spread(len(sites), most)], None))
        for place, tuning in self._each(tune_cohort, requests, [own.seconds for own in requests]):
            cohort, _, sites = groups[large[place]]
            if isinstance(tuning, Crash):
                warn(f"Tuning the cohort of {listing(sites, 3)} crashed ({tuning.reason}), so each block tunes itself.")
            else:
                groups[large[place]] = cohort, tuning, sites
        return groups

    def _request(self, cohort: Cohort, sites: Sequence[str], tuning: SharedTuning | None) -> BlockRequest:
        read = [*sites, *cohort.neighbours]
        return BlockRequest(
            cohort=cohort.job,
            surveyor=self._fleet.surveyor(read),
            share=self._fleet.split.share(read),
            sites={site: self._site_request(site) for site in sites},
            folder=self._folder,
            context=self._context(cohort),
            in_utc=self._plan.in_utc,
            seconds=cohort.seconds(len(sites)) + (SEARCH_SECONDS if tuning is None else 0),
            ratings=self._plan.ratings.only(sites),
            replaced=sorted({name for site in sites for name in self._earlier.names.get(site, ())}),
            tuning=tuning,
            donors={donor: self._model_of(donor) for donor in self._donors_of(sites[0])},
        )

    def _site_request(self, site: str) -> SiteRequest:
        survey = self._surveys[site]
        found = {"detected_format": survey.detected_format, "warnings": survey.warnings, "strays": survey.strays}
        return SiteRequest(key=self._keys[site], totals=self.totals_of(site), left=self._fleet.left.get(site), **found)  # type: ignore[arg-type]

    def _model_of(self, site: str) -> Block:
        outcome, earlier = self.outcomes[site], self._earlier
        assert outcome.record
        is_served = outcome.is_reused and earlier.keys.get(site) == outcome.key and site in earlier.serving
        return (earlier.serving[site] if is_served else outcome.record.model).only([site])

    def _take(self, request: BlockRequest, outcome: Fitted | Crash) -> None:
        if isinstance(outcome, Crash):
            (site,) = request.sites
            self._fail(site, f"it crashed every time it was tried: {outcome.reason}", is_refusal=False)
            return
        for record in outcome.records:
            self._succeed(record, is_reused=False)
        for site, reason in outcome.refused.items():
            self._refuse(site, reason)
        for site, reason in outcome.crashed.items():
            self._fail(site, f"it crashed: {reason}", is_refusal=False)

    def _narrowed(self, request: BlockRequest, sites: Sequence[str]) -> BlockRequest:
        return dataclasses.replace(
            request, share=self._fleet.split.share(sites), sites={site: request.sites[site] for site in sites}
        )

    def _succeed(self, record: BlockRecord, is_reused: bool) -> None:
        outcomes = []
        for site in record.results:
            survey, choice = self._surveys[site], self._choices[site]
            self._choices.close(site)
            is_refusal = choice.status == status.FAILED and (
                survey.is_refusal or self._choices.refusals.get(site) == choice.reason
            )
            outcomes.append(SiteOutcome(survey, choice, record, is_reused, is_refusal))
        self._finish(*outcomes)

    def _refuse(self, site: str, reason: str) -> None:
        """The reason that is given in the end is that of its best choice."""
        choice = self._choices[site]
        if not self._choices.take_next(site, reason):
            self._fail(site, self._choices.refusals[site] if choice.is_fitted else reason, True, choice)

    def _fail(self, site: str, reason: str, is_refusal: bool, choice: Choice | None = None) -> None:
        """After a `choice` has failed, by default its best, it gets the fallback or else no model."""
        choice = choice or self._choices[site]
        self._choices.close(site, status.fallback(status.FAILED, reason) if choice.is_fitted else None)
        if choice.is_fitted:
            return
        reason = choice.reason if choice.status == status.FAILED else f"{choice.reason}; {reason}"
        self._finish(SiteOutcome(self._surveys[site], status.fallback(status.FAILED, reason), is_refusal=is_refusal))

    def _finish(self, *outcomes: SiteOutcome) -> None:
        self.outcomes |= {own.survey.site: own for own in outcomes}
        self._report(outcomes)
