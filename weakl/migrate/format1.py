"""Format 1: a forecaster with one fit for each slot."""

import math

import numpy as np

from weakl.chain.history import Checkpoint, History, record_keys
from weakl.chain.preparation import Preparation, measured_columns
from weakl.chain.refits import FitPeriods, Form
from weakl.chain.rows import forecast_rows
from weakl.chain.spec import ADAPTED, BASE, FIRST_GUESS, FORECAST, MAIN, REFITTED, ModelSpec
from weakl.chain.stored import Arrays, Settings
from weakl.chain.tables import ChainTables
from weakl.chain.timeline import Timeline
from weakl.data import features, kept_rows
from weakl.data.cohort_rows import CohortRows
from weakl.data.layout import Layout
from weakl.migrate.settings import guards_of
from weakl.numerics.models.online.drift import Adaptation
from weakl.numerics.models.slot_fits import load_fits
from weakl.settings import parse, parse_kind


def forecaster(settings: Settings, arrays: Arrays) -> tuple[ModelSpec, CohortRows, History]:
    """Its record has one entry for each of its rows."""
    frame, start = kept_rows.load_frame(settings["history"], arrays, "history"), settings["start"]
    layout, series = parse(Layout, settings["layout"]), tuple(settings["request"]["sites"])
    inputs = [name for name in frame if name not in (layout.time, layout.target, layout.weight, *series)]
    rows, measured = CohortRows.of_series(frame, layout.target), measured_columns(frame, inputs)
    preparation = Preparation(
        layout=layout,
        sites=series,
        features={name: parse_kind(features.KINDS, feature) for name, feature in settings["features"]},
        measured=measured,
        **guards_of(layout.target, measured, int(rows.ticks[-1])),
    )
    preparation = preparation.with_calendar(int(rows.ticks[0]), int(rows.ticks[-1])).open_for_all(rows)
    timeline, fits = Timeline(rows, preparation), load_fits(settings["slots"], arrays)
    first = min(int(timeline.ticks[0]), start)
    tables = parse(ChainTables, {"intervals": settings["intervals"]})
    spec = ModelSpec(
        preparation=preparation,
        periods=FitPeriods((first, first), (first, start), start),
        forms={MAIN: Form.of_fits(fits)},
        adaptations={label: Adaptation.from_dict(adaptation) for label, adaptation in settings["adaptations"]},
        intraday_penalty=settings["intraday_penalty"] or math.inf,
        tables=tables,
    )
    forecasts = forecast_rows(timeline, first)
    forecasts = forecasts[np.isin(forecasts.positions, timeline.given)]
    entries = arrays["ledger"][
        np.argsort(timeline.given)[np.searchsorted(np.sort(timeline.given), forecasts.positions)]
    ]
    names = [BASE, REFITTED, FORECAST, *(tables.intervals.names if tables.intervals else [])]
    record = {name: np.array(values[None]) for name, values in zip(names, entries.T, strict=True)}
    history = History(
        checkpoint=Checkpoint(int(timeline.ticks[-1]) + 1),
        slots=tuple(fits),
        fits={MAIN: {label: {start: fit} for label, fit in fits.items()}},
        record_keys=record_keys(timeline, forecasts),
        record=record | {ADAPTED: record[FORECAST], FIRST_GUESS: record[REFITTED]},
    )
    return spec, rows, history
