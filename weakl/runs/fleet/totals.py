"""The backtest of a fleet's totals, from its blocks' sums."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from weakl.chain.spec import FORECAST
from weakl.chain.sums import Sums, Total
from weakl.compute.runtime.tasks import Each, in_order
from weakl.compute.search.worker import Workspace
from weakl.data.fleet.grid import in_fleet_zone
from weakl.errors import RunError, raise_unless_own
from weakl.fitting.backtest import errors_by_lead, quantile_scores
from weakl.fitting.periods import period_spans
from weakl.model.totals import StoredTotals, TotalsClock
from weakl.numerics.evaluation.metrics import errors_of
from weakl.runs.fleet.plan import FleetPlan
from weakl.runs.fleet.rounds import SiteOutcome
from weakl.storage import run_folder
from weakl.storage.fleet_folder import BlockFiles
from weakl.storage.location import Location
from weakl.storage.tables import compact_parquet

FILE = "totals.parquet"
PARTS_A_TASK = 16


Part = Location | Sums


def write_totals(
    plan: FleetPlan,
    folder: Location,
    outcomes: Mapping[str, SiteOutcome],
    totals_of: Callable[[str], list[Total]],
    step: str,
    each: Each,
) -> tuple[list[dict[str, Any]], StoredTotals]:
    """Returns each total's errors, and the state from which the mornings go on."""
    job, has_leads = plan.job, plan.job.layout().availability.has_leads
    summed = {site: outcome.record for site, outcome in outcomes.items() if outcome.record and totals_of(site)}
    records = sorted({record.name: record for record in summed.values()}.values(), key=lambda record: record.name)

    parts = [BlockFiles(folder, own.name).sums for own in records]
    sums, zones = _reduced(parts, each), {record.zone for record in records}
    described: list[dict[str, Any]] = []
    tables, state = {}, StoredTotals()
    if len(sums.ticks):
        timing = TotalsClock.of(plan.content, step, zones)
        state, found = StoredTotals().settled(timing, sums, min(record.since for record in records))
        # Days start at other instants in other zones. A total begins when all its sites' do.
        starts, ends = zip(*(period_spans(job, zone)["test"] for zone in zones), strict=True)
        replay = found.replay
        rows = (replay.ticks >= max(starts)) & (replay.ticks < min(ends)) & (replay.rows.opens >= min(starts))
        kept = found.whole(rows, by_issue=True) if has_leads and len(zones) > 1 else (found.sites > 0) & rows
        tables = {
            run_folder.TOTALS: found.table(kept, with_actuals=True),
            run_folder.TOTAL_DAYS: found.days(kept, with_actuals=True),
        }
        by_total = dict(list(tables[run_folder.TOTALS].dropna(subset="actual").groupby(list(Total._fields))))
        counts = Counter(total for site in summed for total in totals_of(site))
        for total in found.totals:
            scored = by_total.get(total, tables[run_folder.TOTALS][:0])
            described.append(
                {**total._asdict(), "sites": counts[total]}
                | _errors(plan, {name: scored[name].to_numpy() for name in scored})
            )
    for name in (run_folder.TOTALS, run_folder.TOTAL_DAYS):
        if (table := tables.get(name)) is not None:
            (folder / name / FILE).write(compact_parquet(in_fleet_zone(table, plan.in_utc)))
        for other in set((folder / name).names()) - ({FILE} if table is not None else set()):
            (folder / name / other).delete()
    return described, state


def _reduced(parts: Sequence[Part], each: Each) -> Sums:
    """Workers add runs of the parts, and then runs of those sums. The runs, and so the bits, follow from the parts."""
    while len(parts) > 1:
        runs = [parts[first : first + PARTS_A_TASK] for first in range(0, len(parts), PARTS_A_TASK)]
        parts = in_order(each(_add_parts, runs), "the totals could not be added up")
    return Sums.added(map(_opened, parts))


def _add_parts(workspace: Workspace) -> Sums:
    return Sums.added(map(_opened, workspace.data))


def _opened(part: Part) -> Sums:
    if isinstance(part, Sums):
        return part
    try:
        return Sums.from_bytes(part.read())
    except (OSError, ValueError, KeyError) as error:
        raise_unless_own(error)
        raise RunError(f"{part} cannot be read ({error}). Delete it, and run the same command again.") from None


def _errors(plan: FleetPlan, table: Mapping[str, np.ndarray]) -> dict[str, Any]:
    errors = {"test": errors_of(table["actual"], table[FORECAST])} | quantile_scores(
        plan.job, table, np.ones(len(table["actual"]), bool)
    )
    return errors | ({"by_lead": errors_by_lead(plan.job, table)} if "lead_hours" in table else {})
