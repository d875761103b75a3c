"""The form that reads no past load, and so serves every lead. `lead_correction` corrects it by its own residuals."""

import numpy as np

from weakl.chain.forms import EFFECTS, run_form
from weakl.chain.replay import Replay
from weakl.chain.spec import BASE, LEAD_FREE, LEAD_FREE_BASE
from weakl.chain.steps.lead_correction import WINDOW, lead_corrections
from weakl.data.columns import at

LEAD_FREE_EFFECTS = "lead_free_effects"


def run_lead_free(replay: Replay) -> None:
    if LEAD_FREE not in replay.spec.forms:
        return
    residuals = replay.timeline.target - _bases(replay)
    residuals[:, ~replay.timeline.included] = np.nan
    corrections = lead_corrections(replay, residuals)
    replay.write(LEAD_FREE, replay.open, at(replay.record[LEAD_FREE_BASE], replay.open) + corrections)


def _bases(replay: Replay) -> np.ndarray:
    """Fills in the record. Returns the base on the timeline: from the weather that came true, and out of sample."""
    timeline, inputs, names = replay.timeline, replay.inputs, replay.spec.inputs(LEAD_FREE)
    chosen = np.flatnonzero(replay.open)
    rows = replay.rows[chosen]
    columns = replay.as_issued(chosen, names, inputs.filled)
    true = np.flatnonzero(rows.last)
    if replay.weather.columns:
        observed = inputs.at(inputs.filled, names, rows.positions[true])
        columns = {name: np.concatenate([columns[name], observed[name]]) for name in names}
        rows = rows[np.concatenate([np.arange(len(chosen)), true])]
        true = len(chosen) + np.arange(len(true))
    trace = replay.trace(LEAD_FREE_BASE)
    start = replay.spec.periods.validation[0]
    earlier = (timeline.opens < start) & (timeline.ticks > start - WINDOW) & (replay.since <= start)
    trace[:, earlier] = np.nan
    values = run_form(replay, LEAD_FREE, rows, columns, left_out=(earlier, trace))
    trace[:, rows.positions[true]] = at(values[BASE], true)
    replay.write(LEAD_FREE_BASE, chosen, values[BASE][:, : len(chosen)])
    if EFFECTS in values:
        replay.write_detail(LEAD_FREE_EFFECTS, chosen, values[EFFECTS][:, : len(chosen)])
    return trace
