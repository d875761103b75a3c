"""A forecaster in a model file: format 2, and the migration from format 1."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from weakl.chain.history import Past, trace_keys
from weakl.chain.refits import DrawnForm, Form, Periods
from weakl.chain.spec import ADAPTED, BASE, FIRST_GUESS, FORECAST, MAIN, REFITTED, ChainState, Fits, ModelSpec
from weakl.chain.tables import ChainTables
from weakl.chain.timeline import Preparation, Timeline, measured_columns
from weakl.data import clock, features, kept_rows
from weakl.data.layout import Layout
from weakl.data.quality.screening import Screening
from weakl.data.reading.rows import Request
from weakl.data.reading.source import MainSource
from weakl.models.additive.fit import AdditiveFit
from weakl.models.additive.transfer import Prior
from weakl.models.online.drift import Adaptation
from weakl.models.online.expert_mean import ExpertMean
from weakl.models.slot_fits import load_fits
from weakl.service.new_rows import Reading
from weakl.settings import parse, parse_kind
from weakl.terms import as_terms, term_from_dict
from weakl.terms.design import Design

Settings = Mapping[str, Any]
Arrays = Mapping[str, np.ndarray]


def to_stored(reading: Reading, spec: ModelSpec, past: Past) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    preparation, time = spec.preparation, str(spec.preparation.layout.time)
    rows, arrays = kept_rows.store_frame(past.rows, time, "history")
    fits, arrays["fits"] = _fits_to_stored(past.memory.fits)
    settings = {
        "source": reading.source.model_dump(mode="json", exclude_defaults=True),
        "habits": reading.detected_format,
        "request": dataclasses.asdict(reading.request),
        "layout": dataclasses.asdict(preparation.layout),
        "features": [[name, feature.to_dict()] for name, feature in preparation.features.items()],
        "measured": preparation.measured,
        "screening": preparation.screening and preparation.screening.model_dump(mode="json"),
        "forecasts": dict(preparation.forecasts),
        "log": preparation.log,
        "periods": dataclasses.asdict(spec.periods),
        "forms": {
            name: {
                "experts": form.experts,
                "terms": [[label, [term.to_dict() for term in terms]] for label, terms in form.terms.items()],
            }
            for name, form in spec.forms.items()
        },
        "adaptations": [[label, adaptation.to_dict()] for label, adaptation in spec.adaptations.items()],
        "intraday_penalty": None if spec.intraday_penalty == math.inf else spec.intraday_penalty,
        "tables": spec.tables.model_dump(mode="json", exclude={"screening"}),
        "history": rows,
        "vintages": None,
        "fits": fits,
        "pending": past.pending,
        "record": list(past.memory.record),
        "traces": list(past.memory.traces),
    }
    if drawn := {name: form.priors for name, form in spec.forms.items() if isinstance(form, DrawnForm)}:
        by_form = {name: {label: {0: prior.fit} for label, prior in priors.items()} for name, priors in drawn.items()}
        settings["priors"], arrays["priors"] = _fits_to_stored(cast(Fits, by_form))
        settings["pulls"] = {name: next(iter(priors.values())).pull for name, priors in drawn.items()}
    if past.vintages is not None:
        available = past.vintages.columns[1]
        settings["vintages"], found = kept_rows.store_frame(past.vintages.drop(columns=available), time, "vintages")
        arrays |= found | {"vintages.available": clock.ticks(past.vintages[available].array)}
    for name, keys, columns in (
        ("record", past.record_keys, past.memory.record),
        ("traces", past.trace_keys, past.memory.traces),
    ):
        arrays |= {f"{name}.keys": keys, name: np.array(list(columns.values()))}
    return settings, arrays


def from_stored(settings: Settings, arrays: Arrays) -> tuple[Reading, ModelSpec, Past]:
    from weakl.data.reading.vintages import AVAILABLE

    reading = Reading(parse(MainSource, settings["source"]), settings["habits"], Request(**settings["request"]))
    preparation = Preparation(
        layout=parse(Layout, settings["layout"]),
        sites=tuple(reading.request.sites),
        features={name: parse_kind(features.KINDS, feature) for name, feature in settings["features"]},
    )
    adaptations = {label: Adaptation.from_dict(adaptation) for label, adaptation in settings["adaptations"]}
    shared: Settings = {"adaptations": adaptations, "intraday_penalty": settings["intraday_penalty"] or math.inf}
    if "forms" not in settings:
        return reading, *_from_first_format(settings, arrays, preparation, shared)
    screening = settings["screening"] and parse(Screening, settings["screening"])
    spec = ModelSpec(
        preparation=dataclasses.replace(
            preparation,
            measured=tuple(settings["measured"]),
            screening=screening,
            forecasts=settings["forecasts"],
            log=settings["log"],
        ),
        periods=parse(Periods, settings["periods"]),
        forms={
            name: Form(
                {label: as_terms(map(term_from_dict, terms)) for label, terms in form["terms"]}, tuple(form["experts"])
            )
            for name, form in settings["forms"].items()
        },
        tables=parse(ChainTables, settings["tables"]),
        **shared,
    )
    if "priors" in settings:
        spec = _with_priors(spec, _fits_from_stored(settings["priors"], arrays["priors"], spec), settings["pulls"])
    vintages = None
    if settings["vintages"]:
        vintages = kept_rows.load_frame(settings["vintages"], arrays, "vintages")
        vintages.insert(1, AVAILABLE, clock.from_ticks(arrays["vintages.available"], settings["vintages"]["zone"]))
    record, traces = (dict(zip(settings[name], arrays[name], strict=True)) for name in ("record", "traces"))
    memory = ChainState(_fits_from_stored(settings["fits"], arrays["fits"], spec), record, traces)
    rows = kept_rows.load_frame(settings["history"], arrays, "history")
    return (
        reading,
        spec,
        Past(rows, vintages, memory, arrays["record.keys"], arrays["traces.keys"], settings["pending"]),
    )


def _with_priors(spec: ModelSpec, fits: Fits, pulls: Mapping[str, float]) -> ModelSpec:
    forms = dict(spec.forms)
    for name, slots in fits.items():
        priors = {label: Prior(cast(AdditiveFit, by_start[0]), pulls[name]) for label, by_start in slots.items()}
        forms[name] = DrawnForm(forms[name].terms, priors=priors)
    return dataclasses.replace(spec, forms=forms)


def _fits_to_stored(fits: Fits) -> tuple[list[dict[str, Any]], np.ndarray]:
    """All numbers in one array, and each slot's ranges and levels once: a morning opens hundreds of fits."""
    described, numbers = [], [np.empty(0)]
    for form, slots in fits.items():
        for label, by_start in slots.items():
            entries: list[dict[str, Any]] = []
            states = None
            for start, fit in by_start.items():
                if isinstance(fit, ExpertMean):
                    entries.append({"start": start, "unit": fit.unit})
                    continue
                is_new = fit.design.states != states
                states = fit.design.states
                entries.append(
                    {"start": start, "width": len(fit.coefficients), **({"states": states} if is_new else {})}
                )
                numbers += [fit.coefficients, fit.means, fit.covariance.ravel()]
            described.append({"form": form, "slot": label, "fits": entries})
    return described, np.concatenate(numbers)


def _fits_from_stored(described: list[dict[str, Any]], numbers: np.ndarray, spec: ModelSpec) -> Fits:
    fits: Fits = {}
    for slot in described:
        form = spec.forms[slot["form"]]
        by_start = fits.setdefault(slot["form"], {})[slot["slot"]] = {}
        for entry in slot["fits"]:
            if form.experts:
                by_start[entry["start"]] = ExpertMean(list(form.experts), entry["unit"])
                continue
            if "states" in entry:
                design = Design(form.of(slot["slot"]), tuple(entry["states"]))
            count = len(design.terms)
            coefficients, means, covariance, numbers = np.split(numbers, np.cumsum([entry["width"], count, count**2]))
            by_start[entry["start"]] = AdditiveFit(design, coefficients, means, covariance.reshape(count, count))
    return fits


def _from_first_format(
    settings: Settings, arrays: Arrays, preparation: Preparation, shared: Settings
) -> tuple[ModelSpec, Past]:
    """It has one fit for each slot, and a record with one entry for each row of its history."""
    rows, start = kept_rows.load_frame(settings["history"], arrays, "history"), settings["start"]
    layout, bases = preparation.layout, load_fits(settings["slots"], arrays)
    inputs = [name for name in rows if name not in (layout.time, layout.target, layout.weight, *preparation.sites)]
    preparation = dataclasses.replace(preparation, measured=measured_columns(rows, inputs))
    timeline = Timeline(rows, preparation)
    first = min(int(timeline.ticks[0]), start)
    tables = parse(ChainTables, {"intervals": settings["intervals"]})
    periods = Periods(train=(first, first), validation=(first, start), test_start=start)
    spec = ModelSpec(
        preparation=preparation, periods=periods, forms={MAIN: Form.of_fits(bases)}, tables=tables, **shared
    )
    names = [BASE, REFITTED, FORECAST, *(tables.intervals.names if tables.intervals else [])]
    record = dict(zip(names, arrays["ledger"].T, strict=True))
    record |= {ADAPTED: record[FORECAST], FIRST_GUESS: record[REFITTED]}
    memory = ChainState({MAIN: {label: {start: base} for label, base in bases.items()}}, record)
    keys = trace_keys(timeline)
    return spec, Past(rows, None, memory, keys[timeline.given], keys)
