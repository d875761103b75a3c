"""A worker's tasks in a fleet's run: survey some sites, tune a cohort, and fit a block."""

from __future__ import annotations

import contextlib
import dataclasses
import gc
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from weakl.chain.days import Ratings
from weakl.chain.stored import spec_from_stored, spec_to_stored
from weakl.compute.runtime.tasks import halving, in_halves
from weakl.compute.search.worker import Workspace
from weakl.data.fleet import status
from weakl.data.fleet.cohorts import NamedRows, together
from weakl.errors import InputError, RunError, describe_fault, held_warnings, raise_unless_own
from weakl.fitting.borrowing import Donor
from weakl.fitting.cohort import CohortJob
from weakl.fitting.periods import period_spans
from weakl.fitting.search_plan import spread
from weakl.fitting.searches import InProcess
from weakl.fitting.survey import Survey, Surveyor
from weakl.fitting.tuning import TunedSpec
from weakl.migrate.models import open_model
from weakl.model.fitting import fit_sites
from weakl.model.index import Block
from weakl.reading.fleet.shares import SiteInput
from weakl.runs.fleet.records import BlockRecord
from weakl.runs.fleet.results import BlockResults, SiteRequest
from weakl.storage import run_folder
from weakl.storage.commits import INDEX, retried
from weakl.storage.fleet_folder import block_name
from weakl.storage.location import Location
from weakl.storage.stored_files import UnreadableFileError


@dataclass(frozen=True)
class SurveyRequest:
    surveyor: Surveyor
    share: SiteInput


@dataclass(frozen=True)
class SharedTuning:
    """A cohort's tuned settings as they are stored, the `sections` on its searches, and their `warnings`."""

    settings: dict[str, Any]
    sections: dict[str, Any]
    warnings: Sequence[str] = ()


@dataclass(frozen=True, kw_only=True)
class BlockRequest:
    """Some sites of one cohort. Without a `tuning` they are tuned here. `donors` are the blocks of those that lend.

    `replaced` names the blocks that now hold these sites. They enter the new block's name, so it is never theirs.
    `seconds` is a guess at its time.
    """

    cohort: CohortJob
    surveyor: Surveyor
    share: SiteInput
    sites: Mapping[str, SiteRequest]
    folder: Location
    context: str
    in_utc: bool
    ratings: Ratings
    seconds: float
    replaced: Sequence[str] = ()
    tuning: SharedTuning | None = None
    donors: Mapping[str, Block] = field(default_factory=dict)


@dataclass
class Fitted:
    """The finished blocks of a request. By site, why any of the others was `refused`, or how it `crashed`."""

    records: list[BlockRecord] = field(default_factory=list)
    refused: dict[str, str] = field(default_factory=dict)
    crashed: dict[str, str] = field(default_factory=dict)


def survey_sites(workspace: Workspace) -> list[Survey]:
    request: SurveyRequest = workspace.data
    cells = request.surveyor.cells(request.share)
    with held_warnings():
        return [survey for found, _ in request.surveyor.surveys(cells) for survey in found]


def tune_cohort(workspace: Workspace) -> SharedTuning | None:
    """On a sample of a cohort's sites. If that fails, each block is left to tune itself, and to say what is wrong.

    Rows from the test period on are not read: not even which sites share their weather there may move a penalty.
    """
    request: BlockRequest = workspace.data
    cohort = request.cohort
    with contextlib.suppress(InputError), held_warnings() as warned:
        end = period_spans(cohort.site_job().job, cohort.kind.zone)["test"][0]
        sample = together([NamedRows(part.names, part.rows.until(end)) for part in _read(request)])[0]
        cohort = dataclasses.replace(cohort, fleet=dataclasses.replace(cohort.fleet, end=end, only_tunes=True))
        _, _, plan = cohort.plan_without_refused(sample, {})
        tuning = cohort.tuned(plan, InProcess(workspace))
        return SharedTuning(spec_to_stored(tuning.spec)[0], tuning.sections, warned)
    return None


def fit_block(workspace: Workspace) -> Fitted:
    """On its last try, only a fault of the run's folder or of the worker's memory is raised."""
    request: BlockRequest = workspace.data
    request.folder.check_guard()
    fitted = Fitted()
    try:
        with _failing(fitted, list(request.sites)):
            for part in _parts(request):
                _fit_apart_from_failures(request, part, workspace, fitted)
    except OSError as error:
        raise_unless_own(error)
        raise RunError(
            f"the site `{next(iter(request.sites))}` could not be stored ({error}). The finished sites are kept: "
            "mend that, and run the same command again."
        ) from None
    finally:
        if request.cohort.cohorts and len(request.share.sites) == 1 and request.tuning is None:
            workspace.cache.clear()  # No other site has its weather, and memory that is used again costs no faults.
        _collect_garbage()
    return fitted


def _collect_garbage() -> None:
    """A replay and its caches refer to each other, and would pile up."""
    gc.collect()
    pa.default_memory_pool().release_unused()
    if not gc.get_freeze_count():  # Looking through the imported modules every time would take a tenth of a second.
        gc.freeze()


def _read(request: BlockRequest) -> list[NamedRows]:
    with held_warnings():  # The survey has given them.
        return request.surveyor.rows(request.cohort.kind, request.surveyor.cells(request.share))


def _parts(request: BlockRequest) -> list[NamedRows]:
    """One, unless their weather differs where the survey did not look. A lone site's neighbour gives only weather."""
    read = _read(request)
    if len(request.share.sites) == len(request.sites):
        return together(read)
    (site,) = request.sites
    own, joined = (next(part for part in parts if site in part.names) for parts in (read, together(read)))
    rows = joined.of_names([site]).rows
    return [NamedRows([site], rows[int(np.searchsorted(rows.ticks, own.rows.ticks[0])) :])]


@contextlib.contextmanager
def _failing(fitted: Fitted, sites: Sequence[str]) -> Iterator[None]:
    try:
        yield
    except OSError:
        raise
    except InputError as error:
        fitted.refused |= dict.fromkeys(sites, str(error))
    except Exception as error:
        raise_unless_own(error)
        fitted.crashed |= dict.fromkeys(sites, describe_fault(error))


def _fit_apart_from_failures(request: BlockRequest, part: NamedRows, workspace: Workspace, fitted: Fitted) -> None:
    """Sites that fail together are halved until the cause is alone, unless four of them fail alike."""

    def attempt(parts: Sequence[list[str]]) -> Iterator[tuple[int, Fitted]]:
        for number, names in enumerate(parts):
            found = Fitted()
            with _failing(found, names):
                own = part if names == part.names else part.of_names(names)
                found.records.append(_fit(request, own, workspace, found.refused))
            yield number, found

    def is_common_slip(names: Sequence[str], found: Fitted) -> bool:
        if len(names) < 4 or not found.refused:
            return False
        return all(
            _refusal_alone(request, part.of_names([site]), workspace) == found.refused[site]
            for site in (names[place] for place in spread(len(names), 4))
        )

    def halves(names: list[str], found: Fitted) -> list[list[str]]:
        return [] if found.records or is_common_slip(names, found) else in_halves(names)

    for _, found in halving(attempt, [part.names], halves):
        fitted.records += found.records
        fitted.refused |= found.refused
        fitted.crashed |= found.crashed


def _refusal_alone(request: BlockRequest, part: NamedRows, workspace: Workspace) -> str | None:
    try:
        with held_warnings():
            request.cohort.tuned(request.cohort.plan(part.rows)[1], InProcess(workspace))
    except InputError as error:
        return str(error)
    return None


def _fit(request: BlockRequest, part: NamedRows, workspace: Workspace, refused: dict[str, str]) -> BlockRecord:
    started, cohort, models = time.monotonic(), request.cohort, request.folder / run_folder.MODEL
    with held_warnings() as warned:
        shared_tuning = request.tuning
        given = (
            TunedSpec(spec_from_stored(shared_tuning.settings, {}), shared_tuning.sections) if shared_tuning else None
        )
        donors = [_donor(site, block, models) for site, block in request.donors.items()]
        fitted = fit_sites(cohort, part, workspace, refused, given, donors)
        sites = {site: request.sites[site] for site in fitted.names}
        fleet_test = period_spans(cohort.kind.job(cohort.content).job, cohort.kind.zone)["test"][0]
        results = BlockResults(fitted.plan, fitted.replay, sites, request.ratings, fleet_test)
    shared = None
    if fitted.plan.spec.shares_fits:
        shared = request.tuning.settings if request.tuning else spec_to_stored(fitted.tuned.spec)[0]
    context = BlockRecord.context_of(
        request.context, {site: own.totals for site, own in sites.items()}, request.ratings
    )
    name = block_name(fitted.names, [site.key for site in sites.values()], context, shared, request.replaced)
    model = fitted.model(next(iter(sites.values())).detected_format)
    if not cohort.choice.is_fitted and cohort.choice.status != status.SHORT:
        model = dataclasses.replace(model, tried=int(model.newest.max()))
    record = BlockRecord(
        model=Block.stored(name, model, models.with_mode_of(models / INDEX), tag=""),
        results=results.by_site([*warned, *(request.tuning.warnings if request.tuning else ())]),
        context=context,
        since=cohort.fleet.settled_until,
        tables=results.write(request.folder, name, request.in_utc, request.surveyor.fleet.keep == "forecasts"),
        job=fitted.job.content,
        zone=cohort.kind.zone,
        sections=fitted.tuned.sections,
        tuning=shared,
        lacking=list(fitted.job.lacking),
        donors=list(request.donors),
        weather_ahead=list(results.backtest.weather_ahead()),
        seconds=round(time.monotonic() - started, 3),
    )
    record.write(request.folder)
    return record


def _donor(site: str, block: Block, models: Location) -> Donor:
    """As it was run: a backtest must not see what a later retune has learnt."""

    def opened(block: Block) -> Donor:
        model = block.only([site]).opened(models).as_run()
        return Donor(site, model.spec, model.rows)

    def as_it_serves_now() -> Donor:
        fleet = open_model(models)
        try:
            return opened(fleet.checked(fleet.index.serving[site]))
        finally:
            fleet.refuse_if_overtaken()

    try:
        return opened(block)
    except UnreadableFileError:  # A morning has replaced its files since the run began.
        return retried(as_it_serves_now)
