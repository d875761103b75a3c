"""A model's settings, fits and histories as JSON and named arrays, for its files."""

import dataclasses
import json
import math
from collections.abc import Iterator, Mapping
from typing import Any, cast

import numpy as np
import pandas as pd

from weakl.chain.history import EARLIER_TABLES, TABLES, Checkpoint, History
from weakl.chain.preparation import Preparation
from weakl.chain.refits import FitPeriods, Form, ShrunkForm
from weakl.chain.replay import Fits
from weakl.chain.shared_refits import CohortFit
from weakl.chain.spec import ModelSpec
from weakl.chain.tables import ChainTables
from weakl.chain.timeline import EarlierRows
from weakl.data import features, kept_rows
from weakl.data.cohort_rows import CohortRows
from weakl.data.holiday_calendar import HolidayCalendar
from weakl.data.layout import Layout
from weakl.data.quality.open_times import OpenTimes
from weakl.data.quality.screening import Screening
from weakl.data.register import Register, RegisterRule
from weakl.numerics.models.additive.fit import AdditiveFit
from weakl.numerics.models.additive.transfer import Prior
from weakl.numerics.models.online.drift import Adaptation
from weakl.numerics.models.online.expert_mean import ExpertMean
from weakl.numerics.terms import as_terms, term_from_dict
from weakl.numerics.terms.design import Design
from weakl.settings import parse, parse_kind
from weakl.storage.stored_files import StoredFile, compressed, decompressed

Described = list[dict[str, Any]]


def fits_to_stored(fits: Fits) -> tuple[Described, np.ndarray]:
    """A slot's ranges and levels are described only where they change."""
    described, numbers = [], [np.empty(0)]
    for form, slots in fits.items():
        for label, by_start in slots.items():
            entries: Described = []
            states = None
            for start, fit in by_start.items():
                entry, arrays = _parts(fit)
                if "states" in entry and entry["states"] == states:
                    del entry["states"]
                states = entry.get("states", states)
                entries.append({"start": start, **entry})
                numbers += [values.ravel() for values in arrays]
            described.append({"form": form, "slot": label, "fits": entries})
    return described, np.concatenate(numbers)


def _parts(fit: Any) -> tuple[dict[str, Any], list[np.ndarray]]:
    if isinstance(fit, ExpertMean):
        return {"unit": fit.unit}, []
    if isinstance(fit, AdditiveFit):
        arrays = [fit.coefficients, fit.means, fit.covariance]
        return {"width": len(fit.coefficients), "states": fit.design.states}, arrays
    if isinstance(fit, CohortFit):
        arrays = [fit.ranges, fit.coefficients, fit.moments]
        states = [fit.design.states, fit.own_design.states]
        return {"shapes": [values.shape for values in arrays], "states": states}, arrays
    return {"shapes": [fit.shape]}, [fit]


def fits_from_stored(described: Described, numbers: np.ndarray, spec: ModelSpec) -> Fits:
    taken = 0

    def take(*shape: int) -> np.ndarray:
        nonlocal taken
        taken += math.prod(shape)
        return numbers[taken - math.prod(shape) : taken].reshape(shape)

    def slot_fits(form: str, label: str, entries: Described) -> Iterator[Any]:
        for entry in entries:
            if "states" in entry:
                designs = _designs(spec, form, label, entry)
            if form not in spec.forms:
                yield take(*entry["shapes"][0])
            elif spec.forms[form].experts:
                yield ExpertMean(list(spec.forms[form].experts), entry["unit"])
            elif "width" in entry:
                count = len(designs[0].terms)
                yield AdditiveFit(designs[0], take(entry["width"]), take(count), take(count, count))
            else:
                yield CohortFit(designs[0], designs[1], *(take(*shape) for shape in entry["shapes"]))

    fits: Fits = {}
    for slot in described:
        starts = [entry["start"] for entry in slot["fits"]]
        found = slot_fits(slot["form"], slot["slot"], slot["fits"])
        fits.setdefault(slot["form"], {})[slot["slot"]] = dict(zip(starts, found, strict=True))
    return fits


def _designs(spec: ModelSpec, form: str, label: str, entry: Mapping[str, Any]) -> list[Design]:
    if "width" in entry:
        return [Design(spec.forms[form].of(label), tuple(entry["states"]))]
    split = spec.split_terms(form, label)
    shared, own = entry["states"]
    return [Design(split.shared, tuple(shared)), Design(split.own, tuple(own))]


Settings = Mapping[str, Any]
Arrays = Mapping[str, np.ndarray]


def spec_to_stored(spec: ModelSpec) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    preparation, arrays = spec.preparation, {}
    settings: dict[str, Any] = {
        "layout": dataclasses.asdict(preparation.layout),
        "series": preparation.sites,
        "features": [[name, feature.to_dict()] for name, feature in preparation.features.items()],
        "measured": preparation.measured,
        "screening": preparation.screening and preparation.screening.model_dump(mode="json"),
        "forecasts": dict(preparation.forecasts),
        "log": preparation.log,
        "ceiling": preparation.ceiling,
        "guarded": preparation.guarded,
        "unit_from": int(preparation.unit_from),
        "calendar": preparation.calendar.to_stored(),
        "periods": dataclasses.asdict(spec.periods),
        "forms": {name: _described(form) for name, form in spec.forms.items()},
        "adaptations": [[label, adaptation.to_dict()] for label, adaptation in spec.adaptations.items()],
        "intraday_penalty": None if spec.intraday_penalty == math.inf else spec.intraday_penalty,
        "tables": spec.tables.model_dump(mode="json", exclude={"screening"}),
        "shares_fits": spec.shares_fits,
    }
    if preparation.open_times:
        settings["open_times"] = {name: dataclasses.astuple(own) for name, own in preparation.open_times.items()}
    if shrunk := {name: form.priors for name, form in spec.forms.items() if isinstance(form, ShrunkForm)}:
        fits = {name: {label: {0: prior.fit} for label, prior in priors.items()} for name, priors in shrunk.items()}
        settings["priors"], arrays["priors"] = fits_to_stored(cast(Fits, fits))
        settings["pulls"] = {name: next(iter(priors.values())).strength for name, priors in shrunk.items()}
    return settings, arrays


def _described(form: Form) -> dict[str, Any]:
    terms = [[label, [term.to_dict() for term in terms]] for label, terms in form.terms.items()]
    return {"experts": form.experts, "terms": terms}


def spec_from_stored(settings: Settings, arrays: Arrays) -> ModelSpec:
    preparation = Preparation(
        layout=parse(Layout, settings["layout"]),
        sites=tuple(settings["series"]),
        features={name: parse_kind(features.KINDS, feature) for name, feature in settings["features"]},
        measured=tuple(settings["measured"]),
        screening=settings["screening"] and parse(Screening, settings["screening"]),
        forecasts=settings["forecasts"],
        log=settings["log"],
        ceiling=settings["ceiling"],
        guarded=tuple(settings["guarded"]),
        unit_from=settings["unit_from"],
        calendar=HolidayCalendar.from_stored(settings["calendar"]),
        open_times={name: OpenTimes(*map(tuple, own)) for name, own in settings.get("open_times", {}).items()},
    )
    spec = ModelSpec(
        preparation=preparation,
        periods=parse(FitPeriods, settings["periods"]),
        forms={name: _form(form) for name, form in settings["forms"].items()},
        adaptations={label: Adaptation.from_dict(adaptation) for label, adaptation in settings["adaptations"]},
        intraday_penalty=settings["intraday_penalty"] or math.inf,
        tables=parse(ChainTables, settings["tables"]),
        shares_fits=settings["shares_fits"],
    )
    if "priors" not in settings:
        return spec
    return _with_priors(spec, fits_from_stored(settings["priors"], arrays["priors"], spec), settings["pulls"])


def _form(described: Settings) -> Form:
    terms = {label: as_terms(map(term_from_dict, terms)) for label, terms in described["terms"]}
    return Form(terms, tuple(described["experts"]))


def _with_priors(spec: ModelSpec, fits: Fits, strengths: Mapping[str, float]) -> ModelSpec:
    forms = dict(spec.forms)
    for name, slots in fits.items():
        priors = {label: Prior(cast(AdditiveFit, by_start[0]), strengths[name]) for label, by_start in slots.items()}
        forms[name] = ShrunkForm(forms[name].terms, priors=priors)
    return dataclasses.replace(spec, forms=forms)


STATE_VERSION = 2
"""Raise it whenever a step keeps other state than before. Stored state of another version is rebuilt."""

Part = History | CohortRows


def state_file(stem: str, parts: Mapping[str, Part]) -> StoredFile:
    """A file of state, which every morning opens."""
    described, arrays = parts_to_stored(parts)
    text = np.frombuffer(json.dumps(described).encode(), np.uint8)
    return StoredFile.of(stem, ".arrow", compressed(arrays | {"described": text}, "lz4"))


def read_state(file: StoredFile, spec: ModelSpec) -> dict[str, Any]:
    """The parts that `state_file` was given."""
    arrays = decompressed(file.read())
    return parts_from_stored(json.loads(arrays["described"].tobytes()), arrays, spec)


def parts_to_stored(parts: Mapping[str, Part]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    arrays: dict[str, np.ndarray] = {}
    described = {
        name: _put_history(part, name, arrays) if isinstance(part, History) else _put_rows(part, name, arrays)
        for name, part in parts.items()
    }
    return described, arrays


def parts_from_stored(described: Mapping[str, Any], arrays: Arrays, spec: ModelSpec) -> dict[str, Any]:
    return {
        name: _history(own, name, arrays, spec) if "checkpoint" in own else _rows(own, name, arrays)
        for name, own in described.items()
    }


def _put_history(history: History, prefix: str, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    tables = {name: getattr(history, name) for name in TABLES}
    if history.earlier_rows:
        tables |= {name: getattr(history.earlier_rows, name) for name in EARLIER_TABLES}
    for name, table in tables.items():
        arrays |= {f"{prefix}.{name}.{number}": values for number, values in enumerate(table.values())}
    fits, arrays[f"{prefix}.fits"] = fits_to_stored(history.fits)
    # Even steps take no room.
    arrays[f"{prefix}.record_steps"] = np.diff(history.record_keys, prepend=0)
    arrays[f"{prefix}.row_steps"] = np.diff(history.row_keys, prepend=0)
    return {
        "checkpoint": [int(tick) for tick in dataclasses.astuple(history.checkpoint)],
        "slots": history.slots,
        "times_of_day": history.times_of_day,
        "first_day": history.earlier_rows and int(history.earlier_rows.first_day),
        "tables": {name: list(table) for name, table in tables.items()},
        "fits": fits,
    }


def _history(described: Mapping[str, Any], prefix: str, arrays: Arrays, spec: ModelSpec) -> History:
    tables: dict[str, Any] = {
        name: {key: arrays[f"{prefix}.{name}.{number}"] for number, key in enumerate(keys)}
        for name, keys in described["tables"].items()
    }
    earlier = None
    if described["first_day"] is not None:
        earlier = EarlierRows(described["first_day"], **{name: tables.pop(name) for name in EARLIER_TABLES})
    return History(
        checkpoint=Checkpoint(*described["checkpoint"]),
        slots=described["slots"] and tuple(described["slots"]),
        times_of_day=tuple(described["times_of_day"]),
        fits=fits_from_stored(described["fits"], arrays[f"{prefix}.fits"], spec),
        record_keys=arrays[f"{prefix}.record_steps"].cumsum(axis=1),
        row_keys=arrays[f"{prefix}.row_steps"].cumsum(axis=1),
        earlier_rows=earlier,
        **tables,
    )


def _put_rows(rows: CohortRows, prefix: str, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    frame, found = kept_rows.store_frame(rows.frame, rows.time, f"{prefix}.frame")
    arrays |= found | {f"{prefix}.loads": rows.loads, f"{prefix}.trusted": rows.trusted}
    issued = None
    if rows.vintages is not None:
        issued, found = kept_rows.store_vintages(rows.vintages, f"{prefix}.vintages")
        arrays |= found
    if rows.register is None:
        return {"frame": frame, "vintages": issued}
    arrays[f"{prefix}.readings"] = rows.readings
    return {"frame": frame, "vintages": issued, "register": vars(rows.register.rule)}


def _rows(described: Mapping[str, Any], prefix: str, arrays: Arrays) -> CohortRows:
    frame: pd.DataFrame = kept_rows.load_frame(described["frame"], arrays, f"{prefix}.frame")
    issued = kept_rows.load_vintages(described["vintages"], arrays, f"{prefix}.vintages")
    rule = described.get("register")
    register = Register(RegisterRule(**rule), arrays[f"{prefix}.readings"]) if rule else None
    return CohortRows(frame, arrays[f"{prefix}.loads"], arrays[f"{prefix}.trusted"], issued, register)
