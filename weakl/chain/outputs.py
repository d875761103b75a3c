"""From the record to the columns that users see, in their units and within their limits.

`result_columns` makes those of every table of forecasts: a morning's and a backtest's, of one series and of a fleet.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from weakl.chain.forms import EFFECTS
from weakl.chain.replay import Replay
from weakl.chain.spec import ADAPTED, BASE, FORECAST, LEAD_FREE, LEAD_FREE_BASE, MAIN, MODEL_FORECAST, REFITTED
from weakl.chain.steps.blend import member
from weakl.chain.steps.breaks import on_actual_scale, scales
from weakl.chain.steps.floors import bounds
from weakl.chain.steps.intervals import first_quantiles
from weakl.chain.steps.lead_free import LEAD_FREE_EFFECTS
from weakl.chain.steps.quality import QUALITY, Labels
from weakl.data import clock
from weakl.data.availability import length
from weakl.data.columns import at, first_of, pick
from weakl.data.text import TEXT

Table = dict[str, Any]
"""Columns by name, for some forecast rows. One that differs between the sites is (sites, rows)."""


def restored(replay: Replay, column: str, rows: np.ndarray) -> np.ndarray:
    """A stage of the record, in the target's units."""
    return replay.spec.preparation.restored(on_actual_scale(replay, at(replay.record[column], rows), rows))


def limited(replay: Replay, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Some rows' values on the chain's scale, in the target's units and within its limits."""
    values = replay.spec.preparation.restored(values)
    return values if replay.spec.tables.limits is None else np.clip(values, *bounds(replay, rows))


def published(replay: Replay, rows: np.ndarray) -> np.ndarray:
    """The forecast to use."""
    return limited(replay, at(replay.record[FORECAST], rows), rows)


def key_columns(replay: Replay, rows: np.ndarray) -> Table:
    """What says which forecast a row is."""
    timeline, positions = replay.timeline, replay.rows.positions[rows]
    table = {"time": timeline.times[positions], "slot": Labels(timeline.slot_numbers[positions], list(timeline.slots))}
    if timeline.layout.availability.has_leads:
        issued = replay.rows.issued[rows]
        table["issued"] = clock.from_ticks(issued, timeline.zone)
        table["lead_hours"] = (replay.ticks[rows] - issued) / length("1h")
    return table


def stage_columns(replay: Replay, rows: np.ndarray, names: Sequence[str] | None = None) -> Table:
    """The forecast before and after all adaptation. A model that lacks one of the `names` has it empty."""
    own = replay.spec.stage_names
    found = dict.fromkeys(own[1:], published(replay, rows))
    if own:
        found[own[0]] = replay.spec.preparation.restored(_stage(replay, BASE, LEAD_FREE_BASE, rows))
    blank = np.full(len(replay.ticks[rows]), np.nan)
    return {name: found.get(name, blank) for name in (own if names is None else names)}


def member_columns(replay: Replay, rows: np.ndarray) -> Table:
    """The members of a blend."""
    members = replay.spec.members
    if members == (ADAPTED,):
        return {}
    return {
        name: limited(replay, on_actual_scale(replay, at(member(replay, name), rows), rows), rows) for name in members
    }


def quantile_columns(replay: Replay, rows: np.ndarray) -> Table:
    intervals = replay.spec.tables.intervals
    if intervals is None:
        return {}
    found = np.array([at(replay.record[name], rows) for name in intervals.names])
    if np.isnan(found).any():
        found = first_of(found, first_quantiles(replay, intervals.quantiles, rows))
    return dict(zip(intervals.names, limited(replay, found, rows), strict=True))


def result_columns(replay: Replay, rows: np.ndarray) -> Table:
    """The forecast to use, and all that goes with it. A new output column belongs here."""
    table = {FORECAST: published(replay, rows)} | quantile_columns(replay, rows)
    return table | {QUALITY: replay.details[QUALITY].column(rows)}


def morning_columns(replay: Replay, rows: np.ndarray) -> Table:
    """What a morning returns. It has the parts of each forecast if the replay explained them."""
    time, slot, *issue = key_columns(replay, rows).items()
    forecast, *others, quality = result_columns(replay, rows).items()
    series = replay.inputs.at(replay.inputs.screened, replay.timeline.layout.site_columns, replay.rows.positions[rows])
    parts = contributions(replay, rows) if replay.explains and replay.spec.forms else {}
    return dict(
        [
            time,
            slot,
            *series.items(),
            *issue,
            forecast,
            *stage_columns(replay, rows).items(),
            *others,
            *parts.items(),
            quality,
        ]
    )


def long_table(table: Mapping[str, Any], kept: np.ndarray, names: Sequence[str] | None = None) -> pd.DataFrame:
    """A row for each site and forecast row that is `kept`, site by site. `names` fill a first column `site`."""
    sites, rows = np.nonzero(kept)

    def flat(values: Any) -> Any:
        if isinstance(values, Labels):
            return values.array(flat(values.codes))
        if values.ndim == 1:
            return values[rows]
        return values.ravel() if len(rows) == kept.size else values[kept]

    columns = {} if names is None else {"site": pd.array(list(names), TEXT).take(sites)}
    return pd.DataFrame(columns | {name: flat(values) for name, values in table.items()}, copy=False)


def contributions(replay: Replay, rows: np.ndarray) -> Table:
    """Parts that add up to the forecast: of the main form where a row has one, and else of the lead-free form."""
    spec, sources = replay.spec, replay.lag_source[rows]
    has_main = ~np.isnan(pick(replay.record[BASE], sources))
    base, parts = _stage(replay, BASE, LEAD_FREE_BASE, rows), dict[str, np.ndarray]()
    for form, detail, places, used in (
        (MAIN, EFFECTS, sources, has_main),
        (LEAD_FREE, LEAD_FREE_EFFECTS, np.flatnonzero(rows), ~has_main),
    ):
        if form in spec.forms and (form == MAIN or replay.timeline.layout.availability.has_leads or used.any()):
            for number, name in enumerate(["intercept", *(f"effect_{name}" for name in spec.forms[form].names)]):
                values = replay.details[detail][:, places, number] if detail in replay.details else np.nan
                parts[name] = np.where(used & ~np.isnan(values), values, parts.get(name, 0.0))
    parts.pop("intercept", None)
    for site, gain, _ in scales(replay, replay.newest_known[rows]):
        for values in parts.values():
            values[site] *= gain
    # All of it, where the calendar stood in for every form.
    parts = {"intercept": base - sum(parts.values())} | parts
    restore = spec.preparation.restored
    if spec.preparation.log:  # Factors, shared out in proportion to their logarithms.
        total = base - parts["intercept"]
        slope = restore(parts["intercept"]) * np.divide(
            np.expm1(total), total, out=np.ones(total.shape), where=total != 0
        )
        parts = {name: restore(values) if name == "intercept" else values * slope for name, values in parts.items()}
    stages = {}
    if spec.adaptations or LEAD_FREE in spec.forms:
        stages["online_correction"] = restore(_stage(replay, REFITTED, LEAD_FREE, rows))
    if spec.intraday_penalty < np.inf:
        stages["intraday_correction"] = restore(_stage(replay, ADAPTED, LEAD_FREE, rows))
    if spec.members != (ADAPTED,):
        stages["blend_correction"] = restore(at(replay.record.get(MODEL_FORECAST, replay.record[FORECAST]), rows))
    if MODEL_FORECAST in replay.record:
        stages["profile_correction"] = restore(at(replay.record[FORECAST], rows))
    if spec.tables.limits:
        stages["limit_correction"] = published(replay, rows)
    before = restore(base)
    for name, after in stages.items():
        parts[name], before = after - before, after
    return parts


def _stage(replay: Replay, main: str, lead_free: str, rows: np.ndarray) -> np.ndarray:
    """A stage of the main form. A row without one has that of the lead-free form, or else the forecast itself."""
    values = pick(replay.record[main], replay.lag_source[rows])
    if lead_free in replay.record:
        values = first_of(values, at(replay.record[lead_free], rows))
    return first_of(on_actual_scale(replay, values, rows), at(replay.record[FORECAST], rows))
