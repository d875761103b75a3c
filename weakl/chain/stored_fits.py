"""A model's fits as a description and one array of numbers: a morning opens hundreds of them."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from weakl.chain.replay import Fits
from weakl.chain.shared_refits import CohortFit
from weakl.chain.spec import ModelSpec
from weakl.models.additive.fit import AdditiveFit
from weakl.models.online.expert_mean import ExpertMean
from weakl.terms.design import Design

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
