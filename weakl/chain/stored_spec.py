"""A model's settings in a model file. Formats 2 and 3 write them alike."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from weakl.chain.preparation import Preparation
from weakl.chain.refits import FitPeriods, Form, ShrunkForm
from weakl.chain.replay import Fits
from weakl.chain.spec import ModelSpec
from weakl.chain.stored_fits import fits_from_stored, fits_to_stored
from weakl.chain.tables import ChainTables
from weakl.data import features
from weakl.data.layout import Layout
from weakl.data.quality.screening import Screening
from weakl.models.additive.fit import AdditiveFit
from weakl.models.additive.transfer import Prior
from weakl.models.online.drift import Adaptation
from weakl.settings import parse, parse_kind
from weakl.terms import as_terms, term_from_dict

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
        "periods": dataclasses.asdict(spec.periods),
        "forms": {name: _described(form) for name, form in spec.forms.items()},
        "adaptations": [[label, adaptation.to_dict()] for label, adaptation in spec.adaptations.items()],
        "intraday_penalty": None if spec.intraday_penalty == math.inf else spec.intraday_penalty,
        "tables": spec.tables.model_dump(mode="json", exclude={"screening"}),
        "shares_fits": spec.shares_fits,
        "follows_day_errors": spec.follows_day_errors,
        "hard_share": spec.hard_share,
    }
    if shrunk := {name: form.priors for name, form in spec.forms.items() if isinstance(form, ShrunkForm)}:
        fits = {name: {label: {0: prior.fit} for label, prior in priors.items()} for name, priors in shrunk.items()}
        settings["priors"], arrays["priors"] = fits_to_stored(cast(Fits, fits))
        settings["pulls"] = {name: next(iter(priors.values())).strength for name, priors in shrunk.items()}
    return settings, arrays


def _described(form: Form) -> dict[str, Any]:
    terms = [[label, [term.to_dict() for term in terms]] for label, terms in form.terms.items()]
    return {"experts": form.experts, "terms": terms}


def spec_from_stored(settings: Settings, arrays: Arrays) -> ModelSpec:
    """A model whose fits were made without following breaks goes on without."""
    preparation = Preparation(
        layout=parse(Layout, settings["layout"]),
        sites=tuple(settings["series"]),
        features={name: parse_kind(features.KINDS, feature) for name, feature in settings["features"]},
        measured=tuple(settings["measured"]),
        screening=settings["screening"] and parse(Screening, {"breaks": False, **settings["screening"]}),
        forecasts=settings["forecasts"],
        log=settings["log"],
        ceiling=settings.get("ceiling"),
    )
    spec = ModelSpec(
        preparation=preparation,
        periods=parse(FitPeriods, settings["periods"]),
        forms={name: _form(form) for name, form in settings["forms"].items()},
        adaptations={label: Adaptation.from_dict(adaptation) for label, adaptation in settings["adaptations"]},
        intraday_penalty=settings["intraday_penalty"] or math.inf,
        tables=parse(ChainTables, settings["tables"]),
        shares_fits=settings.get("shares_fits", False),
        follows_day_errors=settings.get("follows_day_errors", False),
        hard_share=settings.get("hard_share", 0.0),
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
