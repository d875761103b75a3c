"""The backtest of a fleet's totals, from its sites' stored tracks."""

import functools
from collections.abc import Sequence
from typing import Any

import pandas as pd

from weakl.errors import RunError
from weakl.evaluation.intervals import interval_scores
from weakl.evaluation.metrics import errors_of
from weakl.job.schema import Job
from weakl.runs.fleet.plan import FleetPlan
from weakl.runs.fleet.record import Record
from weakl.runs.periods import period_spans
from weakl.runs.session import Session
from weakl.search.search import Crash
from weakl.search.worker import Workspace
from weakl.service.sums.totals import Group, Sum, TotalsForm, groups_of
from weakl.service.sums.tracks import Track
from weakl.storage import run_folder
from weakl.storage.fleet_folder import SiteFiles, file_name
from weakl.storage.location import Location


def totals_form(job: Job, zone: object) -> TotalsForm:
    lower = job.limits.lower if job.limits else None
    return TotalsForm(
        zone=zone,
        has_leads=job.layout().availability.has_leads,
        intervals=job.intervals,
        never_negative=lower is not None and lower >= 0,
    )


def write_totals(plan: FleetPlan, session: Session, records: Sequence[Record]) -> list[dict[str, Any]]:
    """Returns each total's errors. A worker takes a whole total."""
    members: dict[Group, list[Record]] = {}
    for record in records:
        for group in groups_of(plan.table.of(record.site).labels, plan.fleet.totals):
            members.setdefault(group, []).append(record)
    orders = [(group, [(record.site, record.zone) for record in sites]) for group, sites in members.items()]
    folder = session.folder.location
    task = functools.partial(_write_total, folder=folder, job=plan.job, in_utc=plan.form.in_utc)
    described = {}
    for number, outcome in session.pool("totals", [group.name for group in members], orders).each(task):
        if isinstance(outcome, Crash):
            raise RunError(f"the total `{outcome.slot}` crashed: {outcome.reason} The sites are kept.")
        described[number] = outcome
    ours = {_file_name(group) for group in members}
    for name in set((folder / run_folder.TOTALS).names()) - ours:
        (folder / run_folder.TOTALS / name).delete()
    return sorted(described.values(), key=lambda total: Group(total["label"], total["name"]).rank)


def _file_name(group: Group) -> str:
    return f"{file_name(repr(tuple(group)))}.parquet"


def _write_total(workspace: Workspace, folder: Location, job: Job, in_utc: bool) -> dict[str, Any]:
    group, sites = workspace.data
    summed = Sum()
    for site, _ in sites:
        summed.add(Track.from_bytes(SiteFiles(folder, site).track.read()))
    total = summed.total()
    track, counts = total.track, total.sites
    zones = {zone for _, zone in sites}
    form = totals_form(job, "UTC" if in_utc else sites[0][1])
    # Days start at other instants in other zones. A total begins when all its sites' do.
    spans = [period_spans(job, zone)["test"] for zone in zones]
    start, end = max(span[0] for span in spans), min(span[1] for span in spans)
    shown = (track.ticks >= start) & (track.ticks < end)
    if form.has_leads:
        first_of_issue = pd.Series(track.ticks).groupby(track.keys >> 32).transform("min").to_numpy()
        shown &= first_of_issue >= min(span[0] for span in spans)
        if len(zones) > 1:
            shown &= counts == pd.Series(counts).groupby(track.keys >> 32).transform("max").to_numpy()
    table = form.table(group, total, shown)
    (folder / run_folder.TOTALS / _file_name(group)).write(table.to_parquet(index=False))
    scored = table.dropna(subset="actual")
    actual = scored["actual"].to_numpy()
    described = {**group._asdict(), "sites": len(sites), "test": errors_of(actual, scored["forecast"].to_numpy())}
    if job.intervals:
        quantiles = scored[job.intervals.names].to_numpy()
        described["intervals"] = interval_scores(actual, quantiles, job.intervals.quantiles)
    return described
