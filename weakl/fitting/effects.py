"""What a model learnt, as small tables for the report."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from weakl.chain.forms import DRIFT_AMOUNTS
from weakl.chain.replay import Replay
from weakl.chain.shared_refits import CohortFit
from weakl.chain.spec import MAIN
from weakl.data import clock
from weakl.data.columns import as_names, label
from weakl.data.slot_rows import SlotRows
from weakl.numerics.models.additive.fit import AdditiveFit, curve_inputs
from weakl.numerics.models.slot_fits import Base
from weakl.numerics.terms import Term
from weakl.numerics.terms.term import WAITING, State

POINTS, BINS = 61, 30
MOST_SLOTS, MOST_TERMS, MOST_CURVES, MOST_LEVELS = 48, 60, 7, 60


def describe_learnt(replay: Replay, test: tuple[int, int]) -> dict[str, Any]:
    """Of one site's fit at the start of the test period."""
    spec = replay.spec
    fitting = next(fitting for fitting in replay.schedule if fitting.start == spec.periods.test_start)
    slots = (rows.of_site(0) for rows in replay.inputs.slot_rows(spec.inputs(MAIN)) if rows.label in replay.fits[MAIN])
    fitted = [rows[fitting.chosen(rows)] for rows in slots]
    bases = {}
    for rows in fitted:
        fit = replay.fits[MAIN][rows.label][fitting.start]
        bases[rows.label] = (
            fit.of_site(0, spec.split_terms(MAIN, rows.label), rows.columns) if isinstance(fit, CohortFit) else fit
        )
    return {
        "terms": describe_effects(bases, fitted, replay.timeline.layout.time),
        "drifts": describe_drifts(replay, test),
    }


def describe_effects(bases: Mapping[str, Base], fitted: Sequence[SlotRows], time: str | None) -> dict[str, Any]:
    """By term and slot: its effect less its mean over the fitted rows, and how many of those lie where."""
    described: dict[str, Any] = {}
    for position in np.unique(np.linspace(0, len(fitted) - 1, MOST_SLOTS).round().astype(int)):
        rows, fit = fitted[position], bases[fitted[position].label]
        if not isinstance(fit, AdditiveFit):
            continue
        for term, state, mean in list(zip(fit.design.terms, fit.design.states, fit.means, strict=True))[:MOST_TERMS]:
            if state == WAITING:
                continue
            describe = _levels if "levels" in state else _curves
            entry = described.setdefault(
                term.name,
                {"input": " × ".join(term.own_inputs) if "levels" in state else term.own_inputs[0], "slots": {}},
            )
            entry["is_time"] = entry["input"] == time and "levels" not in state
            entry["slots"][rows.label] = describe(
                term, state, fit.coefficients[fit.design.spans[term.name]], mean, rows
            )
    return described


def describe_drifts(replay: Replay, test: tuple[int, int]) -> dict[str, Any]:
    """Each drift's correction on each test day, averaged over the slots."""
    adaptation = replay.spec.adaptations.get(None)
    if adaptation is None:
        return {}
    tested = (replay.ticks >= test[0]) & (replay.ticks < test[1]) & replay.rows.last
    days = clock.wall_clock(replay.timeline.times[replay.rows.positions[tested]]).normalize()
    daily = pd.DataFrame(replay.details[DRIFT_AMOUNTS][0, tested]).groupby(days).mean().dropna()
    curves = {
        drift.name: _short(daily[number].to_numpy()) for number, drift in enumerate(adaptation.drifts[:MOST_TERMS])
    }
    return {"days": list(daily.index.strftime("%Y-%m-%d")), "corrections": curves}


def _curves(term: Term, state: State, coefficients: np.ndarray, mean: float, rows: SlotRows) -> dict[str, Any]:
    grid, variants = curve_inputs(term, state, 2 if term.kind == "linear" else POINTS)
    curves = {
        name: _short(term.matrix(columns, state) @ coefficients - mean) for name, columns in variants[:MOST_CURVES]
    }
    counts = np.histogram(rows.columns[term.own_inputs[0]], BINS, (grid[0], grid[-1]))[0]
    return {"range": [grid[0], grid[-1]], "curves": curves, "counts": counts.tolist()}


def _levels(term: Term, state: State, coefficients: np.ndarray, mean: float, rows: SlotRows) -> dict[str, Any]:
    names = [*term.own_inputs, *(as_names(term.by) if "by_levels" in state else ())]
    seen = Counter(zip(*(rows.columns[name].tolist() for name in names), strict=True))
    levels = sorted(level for level, _ in seen.most_common(MOST_LEVELS))
    columns = {name: np.full(len(levels), bounds[1]) for name, bounds in state["ranges"].items()}
    columns |= {name: np.array(values) for name, values in zip(names, zip(*levels, strict=True), strict=True)}
    return {
        "levels": [" × ".join(map(label, level)) for level in levels],
        "curves": {"": _short(term.matrix(columns, state) @ coefficients - mean)},
        "counts": [seen[level] for level in levels],
    }


def _short(values: np.ndarray) -> list[float]:
    return [float(f"{value:.4g}") for value in values.tolist()]
