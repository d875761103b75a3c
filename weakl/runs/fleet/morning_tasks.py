"""What a morning does for one site. No task raises: a site's problem is part of its answer."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from weakl.data.reading.source import READ_STEP
from weakl.errors import InputError, warn
from weakl.fleet.shares import Share, SiteRows
from weakl.fleet.site_table import SiteFacts
from weakl.limits import MOST_CONFIGS
from weakl.runs.fleet.index import Index
from weakl.runs.fleet.modelling import Site, Usual
from weakl.runs.fleet.promotion import promoted
from weakl.runs.fleet.site_job import Content, SiteJob
from weakl.runs.fleet.site_model import SiteModel, open_site
from weakl.runs.progress import Observer, collected_warnings
from weakl.search.worker import Workspace, describe_fault
from weakl.service.sums.fallback import Fallback
from weakl.service.sums.tracks import Track
from weakl.storage.fleet_folder import site_model
from weakl.storage.location import Location
from weakl.storage.model_file import MANIFEST, sole_writer

STARTED, FITTED = "started", "fitted"


@dataclass(frozen=True, kw_only=True)
class Errand:
    """`times` are forecast for a site that the data asks nothing of."""

    site: str
    share: Share
    facts: SiteFacts
    content: Content
    models: Location
    usual: Usual | None
    at: object = None
    times: pd.DatetimeIndex | None = None

    @property
    def job(self) -> SiteJob:
        return SiteJob.of(self.content, self.facts)

    def rows(self) -> SiteRows:
        data = self.job.parse().data
        return self.share.opened([data, *data.joined], str(data.target))


@dataclass(frozen=True, kw_only=True)
class Wishes:
    contributions: bool = False
    strict: bool = False
    days: bool = False
    totals: bool = False


@dataclass
class Answer:
    """`wanted` marks the `forecasts` in the `track`. A `problem` that `is_refusal` lies in the input."""

    site: str
    problem: str | None = None
    is_refusal: bool = False
    warnings: list[str] = field(default_factory=list)
    event: str = ""
    changed: int = 0
    last_actual: pd.Timestamp | None = None
    forecasts: pd.DataFrame | None = None
    days: pd.DataFrame | None = None
    track: Track | None = None
    wanted: np.ndarray | None = None


def update_site(errand: Errand, workspace: Callable[[], Workspace], *, trust: bool) -> Answer:
    folder = site_model(errand.models, errand.site)
    with _answering(errand.site) as answer, sole_writer(folder):
        rows = errand.rows()
        model: SiteModel
        if (folder / MANIFEST).is_file():
            model = open_site(folder)
            answer.changed = model.update(rows.main, join=_joined(model, rows), trust=trust)
        else:
            model = _started(errand, rows, workspace)
            answer.changed = len(model.rows)
            answer.event = STARTED
        if answer.changed:
            model.save(folder)
        answer.last_actual = model.last_actual
        if answer.changed and isinstance(model, Fallback):
            tried = model.tried
            fitted = promoted(model, errand.job, lambda: Index.read(errand.models).donors, workspace)
            if fitted or model.tried != tried:
                (fitted or model).save(folder)
            answer.event = answer.event or (FITTED if fitted else "")
    return answer


def forecast_site(errand: Errand, workspace: Callable[[], Workspace], *, wishes: Wishes) -> Answer:
    folder = site_model(errand.models, errand.site)
    with _answering(errand.site) as answer:
        rows = errand.rows()
        model = open_site(folder) if (folder / MANIFEST).is_file() else _started(errand, rows, workspace)
        data, join = rows.main, _joined(model, rows)
        if errand.times is not None:
            with contextlib.suppress(InputError):  # The first attempt has reported it.
                model.update(data, join=join)
            data, join = _empty_rows(model, errand), []
        if isinstance(model, Fallback):
            if wishes.strict:
                raise InputError("it has only a fallback, not a fitted model. Forecast without `strict`.")
            answer.forecasts, track, wanted = model.issue(data, join=join, at=errand.at)
            answer.track, answer.wanted = (track, wanted) if wishes.totals else (None, None)
        else:
            answer.forecasts = model.forecast(
                data, join=join, contributions=wishes.contributions, at=errand.at, strict=wishes.strict
            )
            answer.track, answer.wanted = model.last_track() if wishes.totals else (None, None)
            answer.days = model.last_days() if wishes.days else None
    return answer


@contextlib.contextmanager
def _answering(site: str) -> Iterator[Answer]:
    with collected_warnings(Observer()) as warned:
        answer = Answer(site, warnings=warned)
        try:
            yield answer
        except InputError as error:
            answer.problem = str(error)
            answer.is_refusal = True
        except Exception as error:
            answer.problem = describe_fault(error)


def _started(errand: Errand, rows: SiteRows, workspace: Callable[[], Workspace]) -> Fallback:
    site = Site(job=errand.job, rows=rows, workspace=workspace, most_configs=MOST_CONFIGS, usual=errand.usual)
    if not len(site.readings.values):
        raise InputError("it has no model, and no reading to start one from.")
    return site.fallback()


def _joined(model: SiteModel, rows: SiteRows) -> list[str]:
    """A model takes all its joined sources, or none."""
    given = [excerpt for excerpt in rows.joined if excerpt]
    if len(given) == len(model.reading.source.joined):
        return list(given)
    if given and model.reading.source.joined:
        warn("Only some of the joined sources have rows for it, so none was read.")
    return []


def _empty_rows(model: SiteModel, errand: Errand) -> pd.DataFrame:
    layout = model.layout
    frame = pd.DataFrame({layout.time: errand.times, layout.target: np.nan})
    frame.attrs[READ_STEP] = layout.step
    return frame


def for_the_same_issue(errand: Errand, forecasts: pd.DataFrame) -> Errand:
    """The errand that forecasts what another site's `forecasts` cover."""
    if "issued" in forecasts:
        return dataclasses.replace(errand, at=forecasts["issued"].iloc[0])
    return dataclasses.replace(errand, times=pd.DatetimeIndex(forecasts["time"]))
