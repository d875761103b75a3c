"""Find the forecasts whose inputs the fits have learnt too little about, and mark their `quality`."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from weakl.chain.replay import Replay
from weakl.chain.shared_refits import CohortFit
from weakl.chain.spec import LEAD_FREE, MAIN
from weakl.chain.steps.quality import QUALITY, UNSOUND
from weakl.data.columns import of_site, take
from weakl.data.features import downstream
from weakl.numerics.models.additive.fit import AdditiveFit
from weakl.numerics.models.additive.new_inputs import NewInputs


def mark_unsound(replay: Replay, chosen: np.ndarray) -> NewInputs:
    """Judge some open rows, and return what there is to warn of. Of a cohort, only the shared inputs are judged."""
    timeline = replay.timeline
    form = LEAD_FREE if timeline.layout.availability.has_leads else MAIN
    if form not in replay.spec.forms:
        return NewInputs()
    rows = np.flatnonzero(chosen)
    # Without forecasts of the weather, all issues of a time have the same inputs.
    keys = rows if timeline.forecast_columns else replay.rows.positions[rows]
    _, firsts, alike = np.unique(keys, return_index=True, return_inverse=True)
    found = _judged(replay, form, rows[firsts])
    by_root: dict[str, list[int]] = {}
    for name, places in found.far.items():
        for root in replay.inputs.roots(name) or [name]:
            by_root.setdefault(root, []).extend(places)
    quality = replay.details[QUALITY]
    for root, places in by_root.items():
        marked = np.zeros(quality.codes.shape, bool)
        marked[:, rows] = np.isin(alike, places)
        quality.add(marked, f"{UNSOUND} {root}")
    return found


def _judged(replay: Replay, form: str, rows: np.ndarray) -> NewInputs:
    """Its positions are places among the `rows`."""
    timeline, spec, preparation = replay.timeline, replay.spec, replay.spec.preparation
    positions, labels = replay.rows.positions[rows], list(timeline.slots)
    names = replay.inputs.shared(spec.inputs(form)) if spec.shares_fits else spec.inputs(form)
    columns = of_site(replay.as_issued(rows, names, replay.inputs.filled), 0)
    # A record load that screening has let through is real, and leaves nothing to do.
    past_load = downstream(replay.inputs.features, [timeline.layout.target]) if preparation.screening else ()
    expected = [*preparation.rare_days, *preparation.departures, *past_load]
    keys = pd.DataFrame(
        {"period": replay.periods_of(replay.rows.opens[rows]), "slot": timeline.slot_numbers[positions]}
    )
    by_period: dict[int, list[Any]] = {}
    for (period, slot), places in keys.groupby(["period", "slot"]).indices.items():
        fit = replay.fits[form].get(labels[slot], {}).get(replay.schedule[period].start)
        if isinstance(fit, AdditiveFit | CohortFit):
            own = timeline.rows_at(labels[slot], positions[places])
            own = dataclasses.replace(own, positions=places, columns=take(columns, places))
            by_period.setdefault(period, []).append((fit.design if isinstance(fit, CohortFit) else fit, own))
    found = NewInputs()
    for pairs in by_period.values():
        found.add(pairs, timeline.layout.time, expected)
    return found
