"""Survey all of a fleet's sites, and group them into cohorts."""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from weakl.chain.counting import fewest_readings
from weakl.chain.history import settled_until
from weakl.chain.sums import Total
from weakl.compute.runtime.tasks import Each, halving, in_halves
from weakl.compute.search.search import Crash
from weakl.data import clock
from weakl.data.availability import length
from weakl.data.fleet import status, twins
from weakl.data.fleet.cohorts import in_blocks, likely_cohorts
from weakl.data.fleet.grid import StampGrid
from weakl.data.fleet.status import Choice
from weakl.data.fleet.sum_sites import sum_site
from weakl.data.layout import instants
from weakl.data.quality.stamps import freshest
from weakl.errors import InputError, listing, warn
from weakl.fitting.cohort import CohortJob
from weakl.fitting.periods import period_spans
from weakl.fitting.plan import InFleet
from weakl.fitting.survey import Survey, Surveyor
from weakl.reading.doubts import UNSETTLED
from weakl.reading.fleet.sites import FleetFormat
from weakl.reading.fleet.splitting import Split, in_bucket_order
from weakl.runs.fleet.plan import FleetPlan
from weakl.runs.fleet.tasks import SurveyRequest, survey_sites

ROWS_A_FORECAST = 1.7
"""A forecast takes about as much memory as so many rows."""
SECONDS_A_BLOCK, SECONDS_A_SHARED_ROW, SECONDS_A_LONE_ROW = 55e-6, 6e-6, 55e-6
"""By row: what a block's shared work takes, and what each site adds if it shares its fits and if it does not."""
SECONDS_A_SURVEYED_ROW = 2e-6
ABSURD_SIZE = 300
"""A reading of so many times the largest site's load, rounded up to a power of ten, is no real one."""
LEAST_SLIP_DIGITS = 2.4


@dataclass(frozen=True)
class Cohort:
    """Some `sites` with one `job`. With `shares_fits` they are tuned together. A block holds `rows` of each.

    A site that is fitted alone reads the weather of its absent rows from its `neighbours`.
    """

    job: CohortJob
    sites: list[str]
    shares_fits: bool
    rows: int
    neighbours: Sequence[str] = ()

    def blocks(self, sites: Sequence[str]) -> list[list[str]]:
        """Sites that are set aside together go into one block, so that it reads few others."""
        return [sorted(block) for block in in_blocks(in_bucket_order(sites), self.rows)] if sites else []

    def seconds(self, sites: int) -> float:
        """What a block of so many sites takes, beside its searches."""
        return self.rows * (SECONDS_A_BLOCK + SECONDS_A_SHARED_ROW * sites if self.shares_fits else SECONDS_A_LONE_ROW)


class SurveyedFleet:
    """Every site's survey, and what follows from them for the whole fleet."""

    def __init__(self, plan: FleetPlan, split: Split, each: Each) -> None:
        self.plan, self.split, self._each = plan, split, each
        self.usual: FleetFormat | None = None
        self.surveys = self._surveyed(split.names)
        self.usual = _usual_format(list(self.surveys.values()))
        if self.usual:
            self.surveys |= self._surveyed(
                [site for site, own in self.surveys.items() if own.may_be_misread(self.usual)]
            )

        for site in _slipped_away(self.surveys):
            kind = dataclasses.replace(self.surveys[site].kind, keeps_first_unit=True)
            self.surveys[site] = dataclasses.replace(self.surveys[site], kind=kind)

        readable = [survey for survey in self.surveys.values() if survey.choices]
        self.grid = StampGrid.of_most(
            [survey.grid for survey in readable if self.usual and survey.kind.step == self.usual.step]
        )
        self.off_grid = [survey.site for survey in readable if self.grid and not self.grid.matches(survey.grid)]
        # A few rows cannot show whether their dates or their size are right.
        established = [survey for survey in readable if survey.choices[0].is_fitted]
        newest = freshest(np.array([survey.newest for survey in established or readable] or [0]))
        largest = max((survey.size for survey in established), default=0)
        ceiling = float(10 ** np.ceil(np.log10(ABSURD_SIZE * largest))) if largest else None
        self.extent = InFleet(end=newest + 1, settled_until=settled_until(newest), ceiling=ceiling)
        self.left: dict[str, tuple[int, int]] = {}
        """For each twin, from where it counts in no total: see `SiteRequest`."""

    def settle_layout(self) -> None:
        """What only all sites together show: zones that differ, registers, and loads that a total would count twice."""
        fleet, table = self.plan.fleet, self.plan.table
        finds_sums = bool(fleet.sums) or "sums" not in fleet.model_fields_set
        doubts = [[text for text in survey.warnings if text.endswith(UNSETTLED)] for survey in self.surveys.values()]
        if 2 * sum(map(bool, doubts)) > len(doubts):
            raise InputError(next(filter(None, doubts))[0])
        zones = sorted({survey.named_zone for survey in self.surveys.values() if survey.named_zone})
        if len(zones) > 1 and not self.plan.in_utc:
            warn(f"The sites' rows name different time zones: {listing(zones, 4)}. Set `fleet.timezone_column`.")
        if registers := [site for site, survey in self.surveys.items() if survey.is_register]:
            fleet = self.plan.fleet = fleet.model_copy(update={"sums": (*fleet.sums, *registers)})
            warn(
                f"The load of {listing(registers)} never falls, like a cumulative register, so no total counts it. "
                "Give such sites a job with `cumulative = true`. If it is their load, set `cumulative = false`."
            )
        members: dict[Total, dict[str, np.ndarray]] = {}
        for site, survey in self.surveys.items():
            for total in table.of(site).totals(site, fleet) if survey.probed_load is not None else ():
                members.setdefault(total, {})[site] = survey.probed_load
        if finds_sums and (sums := sorted(set(filter(None, map(sum_site, members.values()))))):
            self.plan.fleet = fleet.model_copy(update={"sums": (*fleet.sums, *sums)})
            warn(
                f"The load of {listing(sums)} is the sum of other sites', so no total counts it. List it in "
                "`fleet.sums`, or write `sums = []` if it is a load of its own."
            )
        self._leave_out_twins()

    def _leave_out_twins(self) -> None:
        """A twin leaves the backtest's totals when the site that counts for it has its first published row."""
        plan, surveys = self.plan, self.surveys
        spans = {
            site: own.span for site, own in surveys.items() if own.span and plan.table.of(site).totals(site, plan.fleet)
        }
        spans = {
            site: span
            for site, span in spans.items()
            if surveys[site].readings >= fewest_readings(length(surveys[site].kind.step))
        }
        pairs = twins.twins(
            spans, self.extent.end - 1, period_spans(plan.job, None)["test"][0] - twins.YOUNG, plan.table.rows
        )
        for site, other in pairs.items():
            kind, periods = surveys[other].kind, surveys[other].choices[0].periods
            known = spans[other].first
            self.left[site] = known, int(clock.ticks(instants(periods["test"], kind.zone))[0]) if periods else known
        if pairs:
            warn(twins.describe_twins(pairs))

    def surveyor(self, sites: Sequence[str]) -> Surveyor:
        plan = self.plan
        table = {site: plan.table.rows[site] for site in sites if site in plan.table.rows}
        return Surveyor(content=plan.content, fleet=plan.fleet, table=table, usual=self.usual)

    def cohorts(self, choices: Mapping[str, Choice]) -> list[Cohort]:
        """The sites that can be fitted together, if each is modelled by its choice."""
        alike: dict[tuple[object, ...], list[str]] = {}
        for site, choice in sorted(choices.items()):
            key = self.surveys[site].kind.key, choice.status, choice.is_fitted, repr(choice.periods)
            alike.setdefault(key, []).append(site)
        return [cohort for sites in alike.values() for cohort in self._by_weather(sites, choices[sites[0]])]

    def _by_weather(self, sites: list[str], choice: Choice) -> Iterator[Cohort]:
        plan, kind = self.plan, self.surveys[sites[0]].kind
        job = CohortJob(
            content=plan.content,
            kind=kind,
            choice=choice,
            fleet=self.extent,
            cohorts=plan.fleet.cohorts,
            most_configs=plan.most_configs,
        )
        own = job.site_job()
        shares_fits = job.shares_fits(own)
        if own.model.layout.site_columns:
            groups = [[number] for number in range(len(sites))]
        else:
            groups = likely_cohorts([self.surveys[site].probes for site in sites])
        availability = own.model.layout.availability
        leads = availability.forecasts_a_row if availability.ahead else 1
        forecasts = max(leads, 1) * (self.extent.end - period_spans(own.job, None)["validation"][0]) / length(kind.step)
        for members in ([sites[number] for number in group] for group in groups):
            fullest = sorted((self.surveys[site] for site in members), key=lambda survey: -survey.rows)[:2]
            rows = int(max(ROWS_A_FORECAST * forecasts, fullest[0].rows))
            if shares_fits or not choice.is_fitted:
                yield Cohort(job, members, shares_fits, rows)
                continue
            for site in members:
                lacks_rows = self.surveys[site].has_absent_rows(self.extent.end)
                others = [other.site for other in fullest if lacks_rows and other.site != site]
                yield Cohort(job, [site], False, rows, others[:1])

    def _surveyed(self, sites: Sequence[str]) -> dict[str, Survey]:
        """A batch that crashes is halved until the cause is alone."""

        def attempt(batches: Sequence[Sequence[str]]) -> Iterator[tuple[int, list[Survey] | Crash]]:
            requests = [SurveyRequest(self.surveyor(batch), self.split.share(batch)) for batch in batches]
            costs = [0.1 + SECONDS_A_SURVEYED_ROW * sum(self.split.sizes[site] for site in own) for own in batches]
            return self._each(survey_sites, requests, costs)

        def halves(batch: Sequence[str], outcome: list[Survey] | Crash) -> list[list[str]]:
            return in_halves(batch) if isinstance(outcome, Crash) else []

        found: dict[str, Survey] = {}
        for batch, outcome in halving(attempt, self.split.batches(sites), halves):
            if isinstance(outcome, Crash):
                outcome = [Survey(site=batch[0], problem=(status.FAILED, f"it crashed: {outcome.reason}"))]
            found |= {survey.site: survey for survey in outcome}
        return dict(sorted(found.items()))


def _slipped_away(surveys: Mapping[str, Survey]) -> list[str]:
    """The sites whose train period ends at some thousand times what it began as, and further from most others."""
    digits = {site: np.log10(own.train_ends) for site, own in surveys.items() if all(own.train_ends)}
    steady = [last for first, last in digits.values() if abs(last - first) < LEAST_SLIP_DIGITS]
    usual = np.median(steady) if steady else np.nan
    return [
        site
        for site, (first, last) in digits.items()
        if abs(last - first) >= LEAST_SLIP_DIGITS and abs(last - usual) > abs(first - usual)
    ]


def _usual_format(surveys: Sequence[Survey]) -> FleetFormat | None:
    readable = [survey for survey in surveys if survey.choices]
    telling = [survey for survey in readable if survey.choices[0].is_fitted] or readable
    if not telling:
        return None
    ((step, _),) = Counter(survey.kind.step for survey in telling).most_common(1)
    return FleetFormat(step, next(survey.detected_format for survey in telling if survey.kind.step == step))
