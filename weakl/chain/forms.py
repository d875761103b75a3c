"""Run a form of the base model over the slots, with whatever adapts it row by row."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from weakl.chain.refits import Fitting, Refitter, Tools
from weakl.chain.replay import KALMAN_WARM_UP, Replay
from weakl.chain.rows import ForecastRows
from weakl.chain.spec import BASE, KALMAN, MAIN, REFITTED, ModelSpec
from weakl.data import clock
from weakl.data.columns import Columns, complete_rows, take
from weakl.data.slot_rows import SlotRows
from weakl.models.online.explained import Explained
from weakl.models.online.kalman import kalman_forecasts
from weakl.models.slot_fits import Base

EFFECTS, DRIFT_AMOUNTS, DRIFT_VALUES = "effects", "drift_amounts", "drift_values"
"""Details. The effects start with the intercept."""


@dataclass(frozen=True)
class Wanted:
    """Some forecasts to make, with their inputs. Those that are `plain` have just the inputs of their timeline row."""

    asked: ForecastRows
    columns: Columns
    plain: np.ndarray


@dataclass(frozen=True)
class SlotWork:
    """`rows` are the slot's complete rows. `sources` gives each wanted row's place among them, or -1 if it differs.

    `left_out` lists rows of the first fit, each to be forecast as if it had not been fitted.
    """

    rows: SlotRows
    wanted: SlotRows
    sources: np.ndarray
    periods: np.ndarray
    left_out: np.ndarray
    fits: Mapping[int, Base]


@dataclass(frozen=True)
class SlotResult:
    values: dict[str, np.ndarray]
    left_out: np.ndarray
    fits: dict[int, Base]


def run_form(
    replay: Replay, form: str, wanted: Wanted, left_out: np.ndarray | None = None
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The wanted rows' values by name, NaN where an input is lacking; and the forecasts of the `left_out` rows."""
    timeline, kept = replay.timeline, replay.memory.fits.setdefault(form, {})
    asked = wanted.asked
    usable = complete_rows(wanted.columns, len(asked))
    slots, periods = timeline.slot_numbers[asked.rows], replay.periods_of(asked.opens)
    work = {}
    for number, rows in enumerate(replay.inputs.slot_rows(replay.spec.inputs(form), replay.first_needed(form))):
        chosen = np.flatnonzero(usable & (slots == number))
        if not len(chosen) and (rows.label in kept or not len(rows)):
            continue
        times = asked.rows[chosen]
        work[rows.label] = SlotWork(
            rows=rows,
            wanted=dataclasses.replace(
                rows,
                positions=chosen,
                columns=take(wanted.columns, chosen),
                target=timeline.target[times],
                weights=np.zeros(len(chosen)),
                included=timeline.included[times],
                ticks=timeline.ticks[times],
                known_until=asked.known_until[chosen],
            ),
            sources=np.where(wanted.plain[chosen], np.searchsorted(rows.positions, times), -1),
            periods=periods[chosen],
            left_out=np.flatnonzero(left_out[rows.positions]) if left_out is not None else np.empty(0, int),
            fits=kept.get(rows.label, {}),
        )
    task = functools.partial(_run_slot, spec=replay.spec, form=form, schedule=replay.schedule, explains=replay.explains)
    values: dict[str, np.ndarray] = {}
    unseen = np.full(len(timeline), np.nan)
    for (label, slot), result in zip(work.items(), replay.workers(task, work), strict=True):
        kept[label] = result.fits
        unseen[slot.rows.positions[slot.left_out]] = result.left_out
        for name, found in result.values.items():
            if name not in values:
                values[name] = np.full((len(asked), *found.shape[1:]), np.nan)
            values[name][slot.wanted.positions] = found
    return values, unseen


def _run_slot(
    work: SlotWork, tools: Tools, *, spec: ModelSpec, form: str, schedule: tuple[Fitting, ...], explains: bool
) -> SlotResult:
    refitter = Refitter(spec.forms[form], spec.weighting, schedule, work.rows, tools, dict(work.fits))
    left_out = refitter.left_out(work.left_out) if len(work.left_out) else np.empty(0)
    values: dict[str, np.ndarray] = {}
    for period in np.unique(work.periods).tolist():
        fit, chosen = refitter.fit(period), np.flatnonzero(work.periods == period)
        sources = work.sources[chosen]
        effects = np.empty((len(chosen), len(fit.names)))
        effects[sources >= 0] = refitter.effects(fit, sources[sources >= 0])
        if (sources < 0).any():
            effects[sources < 0] = fit.effects(take(work.wanted.columns, chosen[sources < 0]))
        read = spec.tables.kalman.inputs if form == MAIN and spec.tables.kalman else ()
        asked = Explained.of(work.wanted, chosen, effects, read)
        found = {BASE: asked.forecast(fit)}
        if explains:
            found[EFFECTS] = np.column_stack([np.full(len(chosen), fit.intercept), effects])
        if form == MAIN:
            found |= _adapted(spec, refitter, fit, asked, schedule[period].start)
        for name, part in found.items():
            values.setdefault(name, np.empty((len(work.periods), *part.shape[1:])))[chosen] = part
    if not work.fits:  # A model needs this fit, though its data may end before the slot's first test row.
        refitter.fit([fitting.start for fitting in schedule].index(spec.periods.test_start))
    return SlotResult(values, left_out, refitter.fits)


def _adapted(spec: ModelSpec, refitter: Refitter, fit: Base, asked: Explained, start: int) -> dict[str, np.ndarray]:
    rows, kalman = refitter.rows, spec.tables.kalman
    found = {REFITTED: asked.forecast(fit)}

    def known_after(tick: float) -> Explained:
        chosen = np.flatnonzero(rows.fittable & (rows.ticks > tick) & (rows.ticks <= asked.known_until.max()))
        return Explained.of(rows, chosen, refitter.effects(fit, chosen), tuple(asked.columns))

    if adaptation := spec.adaptation(rows.label):
        known = known_after(asked.known_until.min() - adaptation.window * clock.TICKS_PER_DAY)
        corrections = adaptation.replay(fit, known, asked)
        found[REFITTED] = found[REFITTED] + corrections.amounts.sum(axis=1)
        found |= {DRIFT_AMOUNTS: corrections.amounts, DRIFT_VALUES: corrections.values}
    if kalman:
        known = known_after(start - KALMAN_WARM_UP)
        found[KALMAN] = kalman_forecasts(kalman, fit, known, asked, rows.issues.known_at(start))
    return found
