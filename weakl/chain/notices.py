"""What a run and a morning tell their user about the readings that came in and the forecasts that go out."""

import dataclasses

import numpy as np
import pandas as pd

from weakl.chain.replay import Replay
from weakl.chain.spec import LEAD_FREE, MAIN
from weakl.chain.steps.quality import OK, OLD_ACTUALS
from weakl.chain.tables import Limits
from weakl.chain.timeline import Timeline
from weakl.data.features import downstream
from weakl.data.quality.screening import describe_suspects
from weakl.errors import listing, warn
from weakl.models.additive.fit import AdditiveFit
from weakl.models.additive.new_inputs import warn_of_new_inputs


def warn_of_readings(timeline: Timeline, suspects: pd.DataFrame, limits: Limits | None, rows: np.ndarray) -> None:
    """Of the `suspects`, and of the sound actuals among some rows that lie beyond a limit."""
    for sentence in describe_suspects(suspects):
        warn(sentence)
    if limits is None:
        return
    target = timeline.layout.target
    actual = np.where(np.isnan(timeline.target), np.nan, timeline.raw[target])[rows]
    for name, side, limit, sign in (("lower", "below", limits.lower, -1), ("upper", "above", limits.upper, 1)):
        if limit is not None and len(beyond := rows[sign * (actual - limit) > 0]):
            days = listing(timeline.times[beyond].strftime("%Y-%m-%d").unique(), 4)
            warn(
                f"{len(beyond):,} actual(s) of `{target}` lie {side} the limit of {limit:g}, on {days}. "
                f"If they are real, change `{name}` under [limits]."
            )


def describe_quality(table: pd.DataFrame, last_actual: pd.Timestamp) -> str | None:
    """A sentence on the forecasts that needed a substitute, if any did."""
    marked = table[table["quality"] != OK]
    if marked.empty:
        return None
    causes = marked["quality"].str.split("; ").explode().value_counts(sort=False)
    sentence = (
        f"{len(marked):,} of {len(table):,} forecasts lack some of their inputs, first {marked['time'].iloc[0]}: "
    )
    sentence += listing((f"{cause} ({count:,})" for cause, count in causes.items()), 5)
    age = (
        f" The model's actuals end at {last_actual}; give newer ones to `weakl update`."
        if OLD_ACTUALS in causes
        else ""
    )
    return f"{sentence}.{age}"


def warn_of_inputs(replay: Replay, chosen: np.ndarray, rows_are: str) -> None:
    """Of inputs that the fits have learnt too little about, among some open rows."""
    timeline, asked = replay.timeline, replay.asked
    form = LEAD_FREE if timeline.layout.availability.has_leads else MAIN
    # Each time once, as its first issue saw it.
    rows = np.flatnonzero(chosen)[np.unique(asked.rows[chosen], return_index=True)[1]]
    columns, _ = replay.as_issued(rows, replay.spec.inputs(form), replay.inputs.filled)
    groups = pd.DataFrame(
        {"slot": timeline.slot_numbers[asked.rows[rows]], "period": replay.periods_of(asked.opens[rows])}
    )
    labels, pairs = list(timeline.slots), []
    for (slot, period), places in groups.groupby(["slot", "period"]).indices.items():
        fit = replay.memory.fits[form].get(labels[slot], {}).get(replay.schedule[period].start)
        if isinstance(fit, AdditiveFit):
            inputs = {name: values[places] for name, values in columns.items()}
            pairs.append(
                (fit, dataclasses.replace(timeline.rows_at(labels[slot], asked.rows[rows[places]]), columns=inputs))
            )
    # A record load that screening has let through is real, and leaves nothing to do.
    past_load = downstream(replay.inputs.features, [timeline.layout.target]) if timeline.preparation.screening else ()
    warn_of_new_inputs(pairs, timeline.layout.time, rows_are, [*timeline.preparation.rare_days, *past_load])
