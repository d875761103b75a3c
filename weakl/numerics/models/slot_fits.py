"""The fits of all slots: finding a row's own, and storing them."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import numpy as np

from weakl.data.slot_rows import SlotRows
from weakl.errors import InputError, listing
from weakl.numerics.models.additive.fit import AdditiveFit
from weakl.numerics.models.online.expert_mean import ExpertMean

Base = AdditiveFit | ExpertMean
"""What the online stage corrects."""

Fit = TypeVar("Fit")


def paired(fits: Mapping[str, Fit], slots: Iterable[SlotRows]) -> list[tuple[Fit, SlotRows]]:
    slots = [rows for rows in slots if len(rows)]
    unknown = [rows.label for rows in slots if rows.label not in fits]
    if unknown:
        raise InputError(
            f"the model has no slot {listing(unknown)}; it has {listing(fits, 4)}. Give rows of those, or fit it again."
        )
    return [(fits[rows.label], rows) for rows in slots]


def store_fits(fits: Mapping[str, Base]) -> tuple[list[dict[str, Any]], dict[str, np.ndarray]]:
    described = []
    arrays: dict[str, np.ndarray] = {}
    for number, (label, fit) in enumerate(fits.items()):
        settings, fit_arrays = fit.to_stored()
        described.append(
            {"slot": label, "base": "mean" if isinstance(fit, ExpertMean) else "additive", "fit": settings}
        )
        arrays |= {f"slot.{number}.{name}": values for name, values in fit_arrays.items()}
    return described, arrays


def load_fits(described: Iterable[Mapping[str, Any]], arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    by_slot: dict[int, dict[str, np.ndarray]] = {}
    for key in (key for key in arrays if key.startswith("slot.")):
        _, number, name = key.split(".")
        by_slot.setdefault(int(number), {})[name] = arrays[key]
    return {
        slot["slot"]: (ExpertMean if slot["base"] == "mean" else AdditiveFit).from_stored(
            slot["fit"], by_slot.get(number, {})
        )
        for number, slot in enumerate(described)
    }
