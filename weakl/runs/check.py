"""What a job would do, without doing it."""

from typing import Any

import numpy as np
import pandas as pd

from weakl.compute.search.evidence import EVIDENCE
from weakl.compute.search.stage import TreeStage
from weakl.data import clock
from weakl.fitting.searches import PlannedSearch
from weakl.machine import local_workers, worker_budget
from weakl.numerics.models.additive.evidence import MOST_ROUNDS
from weakl.runs.fleet.check import describe_fleet_plan
from weakl.runs.fleet.plan import FleetPlan
from weakl.runs.plan import Plan
from weakl.runs.series.plan import SeriesPlan

WORKER_BYTES = 300 * 2**20
"""Python and its libraries."""
SECONDS_PER_CELL = 2e-7
"""For evidence and the refits after it, by entry of Φ."""
LONGEST_GAPS = 5


def describe_plan(plan: Plan) -> dict[str, Any]:
    if isinstance(plan, FleetPlan):
        return describe_fleet_plan(plan, describe_plan)
    searches = {name: _search(plan, planned) for name, planned in plan.searches.items()}
    described = {
        "data": plan.data,
        "searches": searches,
        "bytes": WORKER_BYTES + 3 * plan.data_bytes + _block_bytes(plan) + _basis_bytes(plan),
    }
    if isinstance(plan, SeriesPlan):
        table = plan.read.table
        described |= {"time_columns": table.time_columns, "columns": _columns(table.frame), "gaps": _gaps(plan)}
    return described


def _search(plan: Plan, planned: PlannedSearch) -> dict[str, Any]:
    if planned.strategy != EVIDENCE:
        return {"configs": planned.grid.size, "strategy": planned.strategy, "core_seconds": planned.core_seconds}
    seconds = SECONDS_PER_CELL * plan.data["rows"] * plan.data["columns"]
    return {"configs": MOST_ROUNDS + 1, "strategy": EVIDENCE, "core_seconds": seconds}


def _basis_bytes(plan: Plan) -> int:
    """Each form keeps about two bases, as far as the workers' caches hold them."""
    if not isinstance(plan, SeriesPlan):
        return 0
    return min(
        16 * len(plan.search_plan.slots) * plan.data["rows"] * plan.data.get("columns", 0),
        local_workers() * worker_budget() * 2 // 3,
    )


def _block_bytes(plan: Plan) -> int:
    stages = [(own.stage, own.slots) for own in plan.searches.values() if isinstance(own.stage, TreeStage)]
    return sum(slots * stage.block_bytes() for stage, slots in stages)


def _columns(frame: pd.DataFrame) -> dict[str, dict[str, Any]]:
    described = {}
    for name, column in frame.iloc[:, 1:].items():
        spread = column.agg(["min", "mean", "max"]).to_dict() if column.dtype == float else {"levels": column.nunique()}
        described[name] = {"values": int(column.count()), "missing": int(column.isna().sum()), **spread}
    return described


def _gaps(plan: SeriesPlan) -> dict[str, Any]:
    """The stretches between two targets that lack one."""
    timeline, found = plan.model_plan.timeline, []
    step = clock.duration(str(plan.layout.step))
    has_target = ~np.isnan(timeline.raw[plan.layout.target][0])
    for rows in timeline.series:
        times = timeline.times[rows[has_target[rows]]]
        lacking = np.round(np.diff(clock.ticks(times)) / (step / pd.Timedelta(1, "us"))).astype(int) - 1
        found += [(int(lacking[gap]), str(times[gap]), str(times[gap + 1])) for gap in np.flatnonzero(lacking > 0)]
    longest = [
        {"steps": steps, "after": after, "before": before}
        for steps, after, before in sorted(found, reverse=True)[:LONGEST_GAPS]
    ]
    return {"count": len(found), "steps": sum(steps for steps, _, _ in found), "longest": longest}
