"""The main form of the model, with its drifts and its Kalman filter. It serves each time's last issue."""

import numpy as np

from weakl.chain.forms import Wanted, run_form
from weakl.chain.replay import Replay
from weakl.chain.spec import FIRST_GUESS, LEAD_FREE, MAIN, REFITTED
from weakl.data.columns import Columns


def run_additive(replay: Replay) -> None:
    """A missing lag is filled with the model's own forecast of that row."""
    chosen = np.flatnonzero(replay.open & replay.asked.last)
    lacking = chosen[~replay.inputs.complete(replay.spec.inputs(MAIN))[replay.asked.rows[chosen]]]
    if LEAD_FREE in replay.spec.forms:
        _forecast(replay, chosen, _standing_in(replay, LEAD_FREE) if len(lacking) else replay.inputs.filled)
        return
    # Without a form that needs no lags, a first guess stands on the calendar profile. That ends the regress.
    _forecast(replay, chosen, replay.inputs.filled)
    replay.column(FIRST_GUESS)[chosen] = replay.column(REFITTED)[chosen]
    if len(lacking):
        _forecast(replay, lacking, _standing_in(replay, FIRST_GUESS))


def _standing_in(replay: Replay, column: str) -> Columns:
    timeline = replay.timeline
    guesses = replay.asked.on_timeline(replay.column(column), len(timeline))
    stands_in = np.isnan(timeline.target) & ~np.isnan(guesses)
    target = np.where(stands_in, guesses, timeline.filled(timeline.layout.target))
    return replay.inputs.replacing(replay.inputs.filled, {timeline.layout.target: target})


def _forecast(replay: Replay, chosen: np.ndarray, filled: Columns) -> None:
    columns, plain = replay.as_issued(chosen, replay.spec.inputs(MAIN), filled)
    values, _ = run_form(replay, MAIN, Wanted(replay.asked[chosen], columns, plain))
    for name, found in values.items():
        (replay.column(name) if found.ndim == 1 else replay.detail(name, found.shape[1]))[chosen] = found
