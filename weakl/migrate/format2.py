"""Format 2: a forecaster or a fallback with all its rows and its whole record in one file of arrays."""

import dataclasses

import numpy as np
import pandas as pd

from weakl.chain.history import Checkpoint, History, record_keys, row_keys
from weakl.chain.rows import forecast_rows
from weakl.chain.spec import MAIN, ModelSpec
from weakl.chain.stored import Arrays, Settings, fits_from_stored, spec_from_stored
from weakl.chain.tables import ChainTables
from weakl.chain.timeline import Timeline
from weakl.data import clock, kept_rows
from weakl.data.cohort_rows import CohortRows
from weakl.data.columns import at
from weakl.data.layout import Layout, within
from weakl.fitting.plan import fallback_spec
from weakl.migrate.settings import current_settings, with_open_times
from weakl.settings import parse

SECOND = 10**6


def forecaster(settings: Settings, arrays: Arrays) -> tuple[ModelSpec, CohortRows, History]:
    rows = _rows(settings, arrays, parse(Layout, settings["layout"]))
    spec = spec_from_stored(current_settings(settings, int(rows.ticks[0]), int(rows.ticks[-1])), arrays)
    spec, rows = with_open_times(spec, rows), _with_trust(rows, spec)
    timeline = Timeline(rows, spec.preparation)
    forecasts = forecast_rows(timeline, spec.periods.validation[0])
    keys = record_keys(timeline, forecasts)
    of_rows = timeline.ticks + timeline.series_numbers
    of_forecasts = of_rows[forecasts.positions]
    if timeline.layout.availability.has_leads:
        of_forecasts = forecasts.issued // SECOND * 2**23 + (keys[0] - forecasts.issued) // SECOND

    def entries(name: str, wanted: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        places = pd.Index(arrays[f"{name}.keys"]).get_indexer(wanted)
        columns = zip(settings[name], arrays[name], strict=True)
        return places >= 0, {key: values[None, places[places >= 0]] for key, values in columns}

    (is_recorded, record), (is_traced, traces) = entries("record", of_forecasts), entries("traces", of_rows)
    fits = fits_from_stored(settings["fits"], arrays["fits"], spec)
    pending = max(settings["pending"], spec.reopens_from) if spec.has_final_fits else settings["pending"]
    history = History(
        checkpoint=Checkpoint(min(pending, int(timeline.ticks[-1]) + 1)),
        slots=tuple(fits[MAIN]),
        fits=fits,
        record_keys=at(keys, is_recorded),
        record=record,
        row_keys=at(row_keys(timeline), is_traced),
        traces=traces,
    )
    return spec, rows, history.without_fits_after(pending)


def fallback(settings: Settings, arrays: Arrays) -> tuple[ModelSpec, CohortRows, History]:
    """It had no periods, and kept no record."""
    layout = parse(Layout, settings["layout"])
    rows = _rows(settings, arrays, layout)
    start = int(rows.ticks[0])
    spec = fallback_spec(layout, parse(ChainTables, {"intervals": settings["intervals"]}), start, start)
    spec = dataclasses.replace(spec, preparation=spec.preparation.open_for_all(rows))
    return spec, rows, History(checkpoint=Checkpoint(clock.BEGINNING))


def _with_trust(rows: CohortRows, spec: ModelSpec) -> CohortRows:
    """A trusted update added its times, to the second, to the job's `trust`. There a retune would forget them."""
    screening = spec.preparation.screening
    spans = [span for span in (screening.trust if screening else ()) if len(span[0]) == len("2024-01-01 00:00:00")]
    marks = np.logical_or.reduce([rows.trusted[0], *(within(rows.times, span) for span in spans)])
    return dataclasses.replace(rows, trusted=marks & rows.is_read)


def _rows(settings: Settings, arrays: Arrays, layout: Layout) -> CohortRows:
    frame = kept_rows.load_frame(settings["history"], arrays, "history")
    return CohortRows.of_series(frame, layout.target, kept_rows.load_vintages(settings["vintages"], arrays, "vintages"))
