"""The chain's last step: from the record to the columns that users see, in their units and within their limits."""

from typing import Any

import numpy as np
import pandas as pd

from weakl.chain.forms import EFFECTS
from weakl.chain.replay import Replay
from weakl.chain.spec import ADAPTED, BASE, FORECAST, LEAD_FREE, LEAD_FREE_BASE, MAIN, REFITTED
from weakl.chain.steps.blend import member
from weakl.chain.steps.intervals import rough_quantiles
from weakl.chain.steps.lead_free import LEAD_FREE_EFFECTS
from weakl.chain.steps.quality import QUALITY
from weakl.chain.timeline import pick
from weakl.data import clock
from weakl.data.availability import length


def restored(replay: Replay, column: str, rows: np.ndarray) -> np.ndarray:
    return replay.spec.preparation.restored(replay.column(column)[rows])


def limited(replay: Replay, values: np.ndarray) -> np.ndarray:
    """Values on the chain's scale, in the target's units and within its limits."""
    values, limits = replay.spec.preparation.restored(values), replay.spec.tables.limits
    return values if limits is None else np.clip(values, limits.lower, limits.upper)


def forecasts(replay: Replay, rows: np.ndarray) -> dict[str, np.ndarray]:
    """The base, the members of a blend, and the forecast to use."""
    spec = replay.spec
    base_name, *final_names = spec.stage_names
    final = limited(replay, replay.column(FORECAST)[rows])
    found = {base_name: spec.preparation.restored(_stage(replay, BASE, LEAD_FREE_BASE)[rows])}
    found |= dict.fromkeys(final_names, final)
    if spec.members != (ADAPTED,):
        found |= {name: limited(replay, member(replay, name)[rows]) for name in spec.members}
    return found | {FORECAST: final}


def quantiles(replay: Replay, rows: np.ndarray) -> dict[str, np.ndarray]:
    intervals = replay.spec.tables.intervals
    if intervals is None:
        return {}
    found = np.column_stack([replay.column(name)[rows] for name in intervals.names])
    if np.isnan(found).any():
        found = np.where(np.isnan(found), rough_quantiles(replay, intervals.quantiles)[rows], found)
    return dict(zip(intervals.names, limited(replay, found).T, strict=True))


def slot_labels(replay: Replay, rows: np.ndarray) -> np.ndarray:
    return np.array(list(replay.timeline.slots))[replay.timeline.slot_numbers[replay.asked.rows[rows]]]


def issue_columns(replay: Replay, rows: np.ndarray) -> dict[str, Any]:
    if not replay.timeline.layout.availability.has_leads:
        return {}
    issued = replay.asked.issued[rows]
    return {
        "issued": clock.from_ticks(issued, replay.timeline.zone),
        "lead_hours": (replay.ticks[rows] - issued) / length("1h"),
    }


def forecast_table(replay: Replay, rows: np.ndarray) -> pd.DataFrame:
    """What a morning returns. It has the parts of each forecast if the replay explained them."""
    timeline, times = replay.timeline, replay.asked.rows[rows]
    sites = replay.inputs.at(replay.inputs.sound, timeline.layout.site_columns, times)
    stages = forecasts(replay, rows)
    table = {"time": timeline.times[times], "slot": slot_labels(replay, rows), **sites, **issue_columns(replay, rows)}
    table |= {name: stages[name] for name in (FORECAST, *replay.spec.stage_names)} | quantiles(replay, rows)
    table |= contributions(replay, rows) if replay.explains else {}
    return pd.DataFrame(table | {QUALITY: replay.details[QUALITY][rows].astype(str)})


def contributions(replay: Replay, rows: np.ndarray) -> dict[str, np.ndarray]:
    """Parts that add up to the forecast: of the main form where a row has one, and else of the lead-free form."""
    spec, twins = replay.spec, replay.twins[rows]
    has_main = ~np.isnan(pick(replay.column(BASE), twins))
    base = _stage(replay, BASE, LEAD_FREE_BASE)[rows]
    parts = {"intercept": base.copy()}  # All of it, where the calendar stood in for every form.
    for form, detail, sources, used in (
        (MAIN, EFFECTS, twins, has_main),
        (LEAD_FREE, LEAD_FREE_EFFECTS, np.flatnonzero(rows), ~has_main),
    ):
        if form in spec.forms and (form == MAIN or replay.timeline.layout.availability.has_leads or used.any()):
            names = ["intercept", *(f"effect_{name}" for name in spec.forms[form].names)]
            for name, values in zip(names, replay.detail(detail, len(names))[sources].T, strict=True):
                parts[name] = np.where(used & ~np.isnan(values), values, parts.get(name, 0.0))
    restore = spec.preparation.restored
    if spec.preparation.log:  # Factors, shared out in proportion to their logarithms.
        total = base - parts["intercept"]
        slope = restore(parts["intercept"]) * np.divide(
            np.expm1(total), total, out=np.ones(len(total)), where=total != 0
        )
        parts = {name: restore(values) if name == "intercept" else values * slope for name, values in parts.items()}

    stages = {}
    if spec.adaptations or LEAD_FREE in spec.forms:
        stages["online_correction"] = restore(_stage(replay, REFITTED, LEAD_FREE)[rows])
    if spec.intraday_penalty < np.inf:
        stages["intraday_correction"] = restore(_stage(replay, ADAPTED, LEAD_FREE)[rows])
    if spec.members != (ADAPTED,):
        stages["blend_correction"] = restored(replay, FORECAST, rows)
    if spec.tables.limits:
        stages["limit_correction"] = limited(replay, replay.column(FORECAST)[rows])
    before = restore(base)
    for name, after in stages.items():
        parts[name], before = after - before, after
    return parts


def _stage(replay: Replay, main: str, lead_free: str) -> np.ndarray:
    """A stage of the main form. A row without one has that of the lead-free form, or else the forecast itself."""
    values = pick(replay.column(main), replay.twins)
    for name in (lead_free, FORECAST):
        values = np.where(np.isnan(values), replay.memory.record.get(name, np.nan), values)
    return values
