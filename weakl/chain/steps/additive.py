"""The main form of the model, with its drifts and its Kalman filter. It serves each time's last issue."""

import numpy as np

from weakl.chain.forms import run_form
from weakl.chain.replay import Replay
from weakl.chain.spec import BASE, FIRST_GUESS, KALMAN, LEAD_FREE, MAIN, REFITTED
from weakl.data.columns import Columns, at, first_of

GUESSES = "guesses"
"""The trace of what stands in for a missing actual."""


def run_additive(replay: Replay) -> None:
    """Forecast by the main form. A missing lag is filled with the model's own forecast of that row."""
    spec, inputs = replay.spec, replay.inputs
    if MAIN not in spec.forms:
        return
    chosen = np.flatnonzero(replay.open & replay.rows.last)
    complete = np.atleast_2d(at(inputs.complete(spec.inputs(MAIN)), replay.rows.positions[chosen]))
    lacking = chosen[~complete.all(axis=0)]
    if LEAD_FREE in spec.forms:
        guesses = replay.traced(GUESSES, replay.record[LEAD_FREE])
        _forecast(replay, chosen, _standing_in(replay, guesses) if len(lacking) else inputs.filled)
        return
    # Forecast once with lags that the calendar has filled, and then take those forecasts as the missing lags.
    _forecast(replay, chosen, inputs.filled)
    replay.write(FIRST_GUESS, chosen, at(replay.record[REFITTED], chosen))
    guesses = replay.traced(GUESSES, replay.record[FIRST_GUESS])
    if len(lacking):
        _forecast(replay, lacking, _standing_in(replay, guesses))


def _standing_in(replay: Replay, guesses: np.ndarray) -> Columns:
    timeline, target = replay.timeline, replay.timeline.layout.target
    filled = first_of(timeline.target, first_of(guesses, timeline.filled(target)))
    return replay.inputs.replacing(replay.inputs.filled, {target: filled})


def _forecast(replay: Replay, chosen: np.ndarray, filled: Columns) -> None:
    values = run_form(replay, MAIN, replay.rows[chosen], replay.as_issued(chosen, replay.spec.inputs(MAIN), filled))
    for name in (BASE, REFITTED, *([KALMAN] if replay.spec.tables.kalman else [])):
        replay.write(name, chosen, values.pop(name, np.nan))
    for name, found in values.items():
        replay.write_detail(name, chosen, found)
