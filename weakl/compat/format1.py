"""Format 1: a forecaster with one fit for each slot, and the keys under which its runs stored their scores."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from weakl.chain.history import Checkpoint, History, record_keys
from weakl.chain.preparation import Preparation, measured_columns
from weakl.chain.refits import FitPeriods, Form
from weakl.chain.rows import forecast_rows
from weakl.chain.spec import ADAPTED, BASE, FIRST_GUESS, FORECAST, MAIN, REFITTED, ModelSpec
from weakl.chain.stored_spec import Arrays, Settings
from weakl.chain.tables import ChainTables
from weakl.chain.timeline import Timeline
from weakl.data import features, kept_rows
from weakl.data.cohort_rows import CohortRows
from weakl.data.layout import Layout
from weakl.models.online.drift import Adaptation
from weakl.models.slot_fits import load_fits
from weakl.settings import parse, parse_kind
from weakl.storage.run_folder import fingerprint


def forecaster(settings: Settings, arrays: Arrays) -> tuple[ModelSpec, CohortRows, History]:
    """Its record has one entry for each of its rows."""
    frame, start = kept_rows.load_frame(settings["history"], arrays, "history"), settings["start"]
    layout, series = parse(Layout, settings["layout"]), tuple(settings["request"]["sites"])
    inputs = [name for name in frame if name not in (layout.time, layout.target, layout.weight, *series)]
    preparation = Preparation(
        layout=layout,
        sites=series,
        features={name: parse_kind(features.KINDS, feature) for name, feature in settings["features"]},
        measured=measured_columns(frame, inputs),
    )
    rows = CohortRows.of_series(frame, layout.target)
    timeline, fits = Timeline(rows, preparation), load_fits(settings["slots"], arrays)
    first = min(int(timeline.ticks[0]), start)
    tables = parse(ChainTables, {"intervals": settings["intervals"]})
    spec = ModelSpec(
        follows_day_errors=False,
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


@dataclasses.dataclass(frozen=True)
class FirstFormatKeys:
    """The keys of format 1, by which its folders resume. `guessed` names the terms whose `by_kind` a job left open."""

    dependencies: Mapping[str, Any]
    guessed: Sequence[str]

    def additive(self) -> str | None:
        return fingerprint(self.dependencies["additive"]) if "additive" in self.dependencies else None

    def online(self, name: str, form: Form, with_validation: bool) -> str:
        return fingerprint(fingerprint(self.dependencies[name]), self._base(form, with_validation))

    def intraday(self, name: str, form: Form, adaptations: Mapping[str | None, Adaptation]) -> str:
        described = {str(label): adaptation.to_dict() for label, adaptation in adaptations.items()}
        return fingerprint(fingerprint(self.dependencies[name]), self._base(form, False), described)

    def _base(self, form: Form, with_validation: bool) -> str:
        def as_written(term: Any) -> dict[str, Any]:
            return (dataclasses.replace(term, by_kind=None) if term.name in self.guessed else term).to_dict()

        terms = {str(label): [as_written(term) for term in terms] for label, terms in form.terms.items()}
        return fingerprint(self.additive(), terms, with_validation)
