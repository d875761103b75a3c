"""The keys under which a load run stores its scores."""

import dataclasses
import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pydantic import BaseModel

from weakl.compute.search.load_stages import LoadStage
from weakl.data.slot_rows import SlotRows
from weakl.fitting.inputs import checksum, member_dependencies
from weakl.storage.run_folder import ARITHMETIC, fingerprint

_SIZES = ("key", "space", "widths", "rows")


def score_key(stage: LoadStage, slots: Sequence[SlotRows], *upstream: object) -> str:
    """From every field of the stage and every value that it reads, so that nothing can be left out.

    The grid's axes are no part of it, so a widened grid finds the scores of the narrower one. `upstream` stands for
    data that is itself computed, and so differs in its last digits between machines.
    """
    settings = {name: frozen(value) for name, value in vars(stage).items() if name not in _SIZES}
    # Outliers are weighed by the widest model, so then its modes count too.
    is_robust = getattr(getattr(stage, "weighting", None), "robust", False)
    members = member_dependencies(stage.space, "members") | ({"widths": stage.widths} if is_robust else {})
    rows = hashlib.sha256()
    for slot in slots:
        read = slot[stage.reads(slot)]
        vectors = [read.ticks, read.known_until, read.target, read.weights, read.included]
        rows.update(
            fingerprint(read.label, list(read.columns), *map(checksum, [*vectors, *read.columns.values()])).encode()
        )
    return fingerprint(ARITHMETIC, stage.kind, settings, members, rows.hexdigest(), frozen(upstream))


def frozen(value: Any) -> Any:
    """Settings as plain values. They name no class, so that renaming one leaves the stored scores in use."""
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json")
    if dataclasses.is_dataclass(value):
        fields = [frozen(getattr(value, field.name)) for field in dataclasses.fields(value)]
        return [getattr(value, "kind", None), *fields]
    if isinstance(value, Mapping):
        return [[key, frozen(entry)] for key, entry in value.items()]
    if isinstance(value, list | tuple):
        return [frozen(entry) for entry in value]
    return value.item() if isinstance(value, np.generic) else value
