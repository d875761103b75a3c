"""A worker's task in a fleet's run: one site, from its rows to its stored results."""

from __future__ import annotations

import contextlib
import dataclasses
import gc
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from weakl.chain.steps.quality import OK, QUALITY
from weakl.data import clock
from weakl.errors import InputError, RunError, warn
from weakl.evaluation.intervals import interval_scores
from weakl.evaluation.metrics import errors_of, finite_or_none
from weakl.fleet.shares import Share, SiteRows
from weakl.fleet.site_table import SiteFacts
from weakl.job.schema import Job
from weakl.runs.fleet import standing
from weakl.runs.fleet.donors import Donors
from weakl.runs.fleet.fitting import SiteResults
from weakl.runs.fleet.modelling import Choice, Site, Usual, donor_kind
from weakl.runs.fleet.record import Record
from weakl.runs.fleet.site_job import Content, SiteJob
from weakl.runs.fleet.tables import TableForm
from weakl.runs.periods import period_spans
from weakl.runs.progress import Observer, collected_warnings
from weakl.search.worker import Workspace, describe_fault
from weakl.service.loading import load_model
from weakl.settings import parse
from weakl.storage import fleet_folder, run_folder
from weakl.storage.fleet_folder import SiteFiles
from weakl.storage.location import Location
from weakl.storage.model_file import LOCK, MANIFEST, sole_writer
from weakl.storage.run_folder import fingerprint

ARITHMETIC = 1
"""Raise it when the same rows and job give other results."""
MOST_WARNINGS = 20


@dataclass(frozen=True)
class SiteOrder:
    """With a `crash`, only a fallback is wanted."""

    name: str
    share: Share
    facts: SiteFacts
    crash: str | None = None


@dataclass(frozen=True, kw_only=True)
class Shared:
    """What all tasks of a round have in common. The first round has no `donors`: sites that need any wait."""

    content: Content
    folder: Location
    form: TableForm
    most_configs: int
    borrows: bool
    donors: Donors | None = None
    donor_keys: Mapping[str, str] = dataclasses.field(default_factory=dict)
    usual: Usual | None = None


def run_site(workspace: Workspace, shared: Shared) -> Record | None:
    """None says that the site must wait for the second round. Only a fault of the run's folder is raised."""
    if not (shared.folder / run_folder.MANIFEST).is_file():
        raise InputError(
            f"a worker cannot see {shared.folder}, and a fleet's workers store their own results. "
            "Give an --out that all hosts share, or a URI."
        )
    with collected_warnings(Observer()) as warned:
        task = _Task(workspace, shared, warned)
        try:
            return task.run()
        except OSError as error:
            raise RunError(
                f"the site `{task.order.name}` could not be stored ({error}). The finished sites are kept: "
                "mend that, and run the same command again."
            ) from None
        finally:
            gc.collect()  # A site's session and its caches refer to each other, and would pile up.


class _Task:
    def __init__(self, workspace: Workspace, shared: Shared, warned: list[str]) -> None:
        self.order: SiteOrder = workspace.data
        self._workspace, self._shared, self._warned = workspace, shared, warned
        self._files = SiteFiles(shared.folder, self.order.name)
        self._record = Record(site=self.order.name, status=standing.FAILED)
        self._started = time.monotonic()

    def run(self) -> Record | None:
        shared = self._shared
        try:
            job = SiteJob.of(shared.content, self.order.facts)
            data = parse(Job, job.content).data
            rows = self.order.share.opened([data, *data.joined], str(data.target))
        except InputError as error:
            return self._stored(None, reason=str(error), is_refusal=True)
        self._note(key=self._key(job, rows))
        before = Record.read(self._files)
        if before and self._is_current(before):
            if before.donors and shared.donors is None:
                return None
            if all(shared.donor_keys.get(name) == key for name, key in before.donors.items()):
                return dataclasses.replace(before, is_reused=True)
        site = Site(
            job=job, rows=rows, workspace=lambda: self._workspace, most_configs=shared.most_configs, usual=shared.usual
        )
        return self._modelled(site)

    def _key(self, job: SiteJob, rows: SiteRows) -> str:
        return fingerprint(
            ARITHMETIC, job.content, list(job.content.get("terms", ())), rows.checksum(), self._shared.form.in_utc
        )

    def _is_current(self, before: Record) -> bool:
        """A failure may have been the machine's, so it is tried again."""
        if before.key != self._record.key or before.status == standing.FAILED:
            return False
        borrowed_or_could = before.model == "fitted" and before.status in (standing.BORROWED, standing.SHORT)
        if borrowed_or_could and before.kind != str(self._shared.borrows):
            return False
        files = [self._files.table(name) for name in before.tables]
        files += [self._files.model / MANIFEST, self._files.track] if before.model != "none" else []
        return all(file.is_file() for file in files)

    def _modelled(self, site: Site) -> Record | None:
        is_last_round = self._shared.donors is not None
        try:
            readings = site.readings
        except InputError as error:
            return self._stored(None, reason=str(error), is_refusal=True) if is_last_round else None
        obstacle = readings.obstacle(site.job.parse().periods)
        if len(readings.values):
            self._note(readings=len(readings.values), first=str(readings.wall[0]), last=str(readings.wall[-1]))
        if len(readings.live):
            self._note(last_change=str(readings.live[-1]), death=readings.how_it_died())
        if self.order.crash:
            obstacle = standing.FAILED, f"it crashed every time it was tried: {self.order.crash}"
        if obstacle:
            return self._falling_back(site, *obstacle) if is_last_round else None
        refusals: list[InputError] = []
        for choice in site.choices(self._shared.donors):
            if choice is None:
                return None
            try:
                if isinstance(choice, InputError):
                    raise choice
                results = choice.run.site_results()
            except InputError as error:
                refusals.append(error)
                self._warned.clear()
            except Exception as error:
                return self._falling_back(site, standing.FAILED, f"it crashed: {describe_fault(error)}")
            else:
                return self._fitted(site, choice, results)
        self._note(is_refusal=True)
        return self._falling_back(site, standing.FAILED, str(refusals[0]))

    def _fitted(self, site: Site, choice: Choice, results: SiteResults) -> Record:
        plan, summary = choice.run.plan, results.summary
        test_start = plan.job.periods.test[0]
        self._note(test_start=test_start, step=plan.layout.step, habits=plan.read.table.detected_format)
        if choice.status == standing.OK:
            shape = site.shape(site.job.parse().periods.test[0]).astype(float).round(3)
            # A site whose test starts later was tuned on rows that are the future to a borrower.
            if pd.Timestamp(test_start) <= pd.Timestamp(site.job.parse().periods.test[0]):
                self._note(shape=list(map(finite_or_none, shape)), kind=donor_kind(plan, choice.job))
        else:
            self._note(kind=str(self._shared.borrows))
        skill = summary["forecast"]["skill"]["mae"]["value"]
        return self._stored(
            results,
            details={"summary": summary, "job": choice.job.content},
            status=choice.status,
            reason=choice.reason,
            model="fitted",
            errors=summary["forecast"]["test"] | {"skill": skill, "coverage": _widest(summary.get("intervals", {}))},
            stages={
                name: summary[name]["test"] | {"rows": summary[name]["test_rows"]}
                for name in self._shared.form.columns
                if "test" in summary.get(name, ())
            },
            weather_ahead=list(summary["weather_ahead"]),
            donors={name: self._shared.donor_keys[name] for name in choice.donors},
        )

    def _falling_back(self, site: Site, status: str, reason: str) -> Record:
        if status == standing.EMPTY:
            return self._stored(None, status=status, reason=reason)
        try:
            model = site.fallback()
            job = site.job.parse()
            table, track = model.backtest(*period_spans(job, model.last_actual.tz)["test"])
        except Exception as error:
            cause = str(error) if isinstance(error, InputError) else describe_fault(error)
            return self._stored(None, reason=reason if status == standing.FAILED else f"{reason}; {cause}")
        model.tried = int(clock.ticks(pd.DatetimeIndex([model.last_actual]))[0]) if status != standing.SHORT else None
        scored = table.dropna(subset="actual")
        errors = errors_of(scored["actual"].to_numpy(), scored["forecast"].to_numpy())
        if job.intervals:
            quantiles = scored[job.intervals.names].to_numpy()
            errors["coverage"] = _widest(
                interval_scores(scored["actual"].to_numpy(), quantiles, job.intervals.quantiles)
            )
        self._note(stages={"forecast": errors | {"rows": len(scored)}})
        results = SiteResults(model=model, summary={}, tables={run_folder.FORECASTS: table}, track=track)
        return self._stored(
            results, status=status, reason=reason, model="fallback", errors=errors, step=model.layout.step
        )

    def _note(self, **facts: Any) -> None:
        self._record = dataclasses.replace(self._record, **facts)

    def _stored(self, results: SiteResults | None, details: dict[str, Any] | None = None, **facts: Any) -> Record:
        """A site that has no new model keeps any that it had: someone may be forecasting from it."""
        files, tables = self._files, results.tables if results else {}
        self._note(**facts)
        before = Record.read(files)
        if before and before.key != self._record.key:  # A second try of the same task must not undo the first.
            files.record.delete()
        written = self._shared.form.of_site(self.order.name, tables)
        for name in fleet_folder.TABLES:
            if name in written:
                files.table(name).write(written[name].to_parquet(index=False))
            else:
                files.table(name).delete()
        if results:
            files.track.write(results.track.to_bytes())
            self._store_model(results.model, before)
            forecasts = tables[run_folder.FORECASTS]
            counts = {
                "test_rows": len(forecasts),
                "substituted_rows": int((forecasts[QUALITY] != OK).sum()),
                "suspect_readings": len(tables.get(run_folder.SUSPECT, ())),
            }
            zone = results.model.last_actual.tz
            self._note(counts=counts, zone=zone and str(zone))
        seconds = round(time.monotonic() - self._started, 3)
        self._note(tables=list(written), warnings=self._warned[:MOST_WARNINGS], seconds=seconds)
        self._record.write(files, details or {})
        return self._record

    def _store_model(self, model: Any, before: Record | None) -> None:
        """A model that updates have taught more than the data holds is kept under earlier/."""
        folder = self._files.model
        with sole_writer(folder):
            with contextlib.suppress(InputError, TypeError):
                old: Any = load_model(folder) if (folder / MANIFEST).is_file() else None
                is_same = before and (before.key, before.status, before.donors) == (
                    self._record.key,
                    self._record.status,
                    self._record.donors,
                )
                if old and old.last_actual > model.last_actual:
                    if is_same:
                        return
                    self._set_aside(folder, old.last_actual, model.last_actual)
            model.save(folder)

    def _set_aside(self, folder: Location, old: pd.Timestamp, new: pd.Timestamp) -> None:
        aside = self._shared.folder / "earlier" / fleet_folder.SITES / folder.name / f"{old:%Y-%m-%dT%H%M}"
        for name in folder.names():
            if name != LOCK:
                (aside / name).write((folder / name).read())
        self._note(lost_updates=True)
        warn(
            f"The new model has actuals up to {new}; the one it replaces, now in {aside}, had them up to {old}. "
            "Give the rows in between to `weakl update`."
        )


def _widest(scores: Mapping[str, Any]) -> float | None:
    return next(iter(scores.get("coverage", {}).values()), None)
