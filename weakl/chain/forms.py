"""Run a form of the base model over the slots, with whatever adapts it row by row."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from weakl.chain.lone_refits import LoneRefitter
from weakl.chain.refits import Fitting, Tools
from weakl.chain.replay import KALMAN_WARM_UP, Fit, Replay
from weakl.chain.rows import ForecastRows
from weakl.chain.shared_refits import SharedRefitter
from weakl.chain.spec import BASE, KALMAN, MAIN, REFITTED, ModelSpec
from weakl.data import clock
from weakl.data.columns import Columns, at, complete_rows, of_site, take
from weakl.data.slot_rows import SlotRows
from weakl.numerics.models.online.explained import Explained
from weakl.numerics.models.online.kalman import kalman_forecasts

EFFECTS, DRIFT_AMOUNTS, DRIFT_VALUES = "effects", "drift_amounts", "drift_values"
"""Details. The effects start with the intercept."""


@dataclass(frozen=True)
class SlotTask:
    """One slot's work: the `rows` to fit on, the `wanted` rows to forecast, and the number of each one's fit.

    `left_out` lists rows of the first fit, each to be forecast as if it had not been fitted. `fits` are those
    that it has already, or None if it has never had one.
    """

    rows: SlotRows
    wanted: SlotRows
    periods: np.ndarray
    left_out: np.ndarray
    fits: Mapping[int, Any] | None


@dataclass(frozen=True)
class SlotResult:
    """`values` are (sites, wanted rows, …) by name, and `left_out` is (sites, those rows)."""

    values: dict[str, np.ndarray]
    left_out: np.ndarray
    fits: dict[int, Fit]


def run_form(
    replay: Replay,
    form: str,
    rows: ForecastRows,
    columns: Columns,
    left_out: tuple[np.ndarray, np.ndarray] | None = None,
) -> dict[str, np.ndarray]:
    """The values of some rows with these inputs, (sites, rows, …) by name, and NaN where an input is lacking.

    `left_out` is a mask over the timeline and a trace, into which the left-out forecasts of those rows are written.
    """
    spec, timeline, kept = replay.spec, replay.timeline, replay.fits.setdefault(form, {})
    if not spec.shares_fits:
        columns = of_site(columns, 0)
    usable = complete_rows({name: values for name, values in columns.items() if values.ndim == 1}, len(rows))
    slots, periods = timeline.slot_numbers[rows.positions], replay.periods_of(rows.opens)
    tasks = {}
    for number, fitted in enumerate(replay.inputs.slot_rows(spec.inputs(form), replay.first_needed(form))):
        fitted = fitted if spec.shares_fits else fitted.of_site(0)
        chosen = np.flatnonzero(usable & (slots == number))
        if not len(chosen) and (fitted.label in kept or not len(fitted)):
            continue
        times = rows.positions[chosen]
        tasks[fitted.label] = SlotTask(
            rows=fitted,
            wanted=dataclasses.replace(
                timeline.rows_at(fitted.label, times),
                positions=chosen,
                columns=take(columns, chosen),
                known_until=rows.known_until[chosen],
            ),
            periods=periods[chosen],
            left_out=np.flatnonzero(left_out[0][fitted.positions]) if left_out else np.empty(0, int),
            fits=kept.get(fitted.label),
        )
    run = functools.partial(_run_slot, spec=spec, form=form, schedule=replay.schedule, explains=replay.explains)
    values = {BASE: np.full((timeline.sites, len(rows)), np.nan)}
    for (label, task), result in zip(tasks.items(), replay.workers(run, tasks), strict=True):
        kept[label] = result.fits
        if left_out:
            left_out[1][:, task.rows.positions[task.left_out]] = result.left_out
        for name, found in result.values.items():
            if name not in values:
                values[name] = np.full((timeline.sites, len(rows), *found.shape[2:]), np.nan)
            values[name][:, task.wanted.positions] = found
    return values


def _run_slot(
    task: SlotTask, tools: Tools, *, spec: ModelSpec, form: str, schedule: tuple[Fitting, ...], explains: bool
) -> SlotResult:
    label, fits = task.rows.label, dict(task.fits or {})
    drivers = spec.drivers(form, label)
    refitter: Any
    if spec.shares_fits:
        refitter = SharedRefitter(
            spec.split_terms(form, label), drivers, spec.weighting, schedule, task.rows, tools, fits
        )
    else:
        refitter = LoneRefitter(spec.forms[form], spec.weighting, schedule, task.rows, tools, fits)
    left_out = refitter.left_out(task.left_out) if len(task.left_out) else np.empty((1, 0))
    values: dict[str, np.ndarray] = {}
    for period in np.unique(task.periods).tolist():
        fit, chosen = refitter.fit(period), np.flatnonzero(task.periods == period)
        wanted = refitter.explain(fit, chosen, drivers, task.wanted, explains)
        found = {BASE: wanted.forecast} | ({EFFECTS: wanted.effects} if explains else {})
        if form == MAIN:
            found |= _adapted(spec, refitter, fit, wanted, schedule[period].start)
        for name, part in found.items():
            if name not in values:
                values[name] = np.empty((len(part), len(task.periods), *part.shape[2:]))
            values[name][:, chosen] = part
    if task.fits is None:  # A model needs this fit, though its data may end before the slot's first test row.
        refitter.fit([fitting.start for fitting in schedule].index(spec.periods.test_start))
    return SlotResult(values, left_out, refitter.fits)


def _adapted(spec: ModelSpec, refitter: Any, fit: Fit, wanted: Explained, start: int) -> dict[str, np.ndarray]:
    rows, kalman = refitter.rows, spec.tables.kalman
    found = {REFITTED: wanted.forecast}

    def known_after(tick: float) -> Explained:
        chosen = np.flatnonzero((rows.ticks > tick) & (rows.ticks <= wanted.known_until.max()))
        if rows.target.ndim == 1:
            chosen = chosen[at(rows.fittable, chosen)]
        return refitter.explain(fit, chosen, list(wanted.drivers))

    if adaptation := spec.adaptation(rows.label):
        known = known_after(wanted.known_until.min() - adaptation.window * clock.TICKS_PER_DAY)
        corrections = adaptation.replay(known, wanted)
        found[REFITTED] = wanted.forecast + corrections.amounts.sum(axis=2)
        if len(wanted.forecast) == 1:  # Only the report of one site reads them.
            found |= {DRIFT_AMOUNTS: corrections.amounts, DRIFT_VALUES: corrections.values}
    if kalman:
        found[KALMAN] = kalman_forecasts(
            kalman, known_after(start - KALMAN_WARM_UP), wanted, rows.issues.known_at(start)
        )
    return found
