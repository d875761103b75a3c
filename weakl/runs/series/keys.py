"""The keys under which a load run stores its scores."""

import dataclasses
import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pydantic import BaseModel

from weakl.chain.refits import Form
from weakl.data.slot_rows import SlotRows
from weakl.models.online.drift import Adaptation
from weakl.runs.inputs import checksum, member_facts
from weakl.search.load_stages import LoadStage
from weakl.storage.run_folder import fingerprint

ARITHMETIC = 1
"""Raise it whenever the same settings and rows would score otherwise than before."""

_SIZES = ("key", "space", "widths", "rows")


def score_key(stage: LoadStage, slots: Sequence[SlotRows], *upstream: object) -> str:
    """From every field of the stage and every value that it reads, so that nothing can be left out.

    The grid's axes are no part of it, so a widened grid finds the scores of the narrower one. `upstream` stands for
    data that is itself computed, and so differs in its last digits between machines.
    """
    settings = {name: frozen(value) for name, value in vars(stage).items() if name not in _SIZES}
    # Outliers are weighed by the widest model, so then its modes count too.
    is_robust = getattr(getattr(stage, "weighting", None), "robust", False)
    members = member_facts(stage.space, "members") | ({"widths": stage.widths} if is_robust else {})
    rows = hashlib.sha256()
    for slot in slots:
        read = slot[stage.reads(slot)]
        vectors = [read.ticks, read.known_until, read.target, read.weights, read.included]
        rows.update(
            fingerprint(read.label, list(read.columns), *map(checksum, [*vectors, *read.columns.values()])).encode()
        )
    return fingerprint(ARITHMETIC, type(stage).__name__, settings, members, rows.hexdigest(), frozen(upstream))


def frozen(value: Any) -> Any:
    """Settings as plain values."""
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json")
    if dataclasses.is_dataclass(value):
        return [type(value).__name__, *(frozen(getattr(value, field.name)) for field in dataclasses.fields(value))]
    if isinstance(value, Mapping):
        return [[key, frozen(entry)] for key, entry in value.items()]
    if isinstance(value, list | tuple):
        return [frozen(entry) for entry in value]
    return value.item() if isinstance(value, np.generic) else value


@dataclasses.dataclass(frozen=True)
class FirstFormatKeys:
    """The keys of format 1, by which its folders resume. `guessed` names the terms whose `by_kind` a job left open."""

    facts: Mapping[str, Any]
    guessed: Sequence[str]

    def additive(self) -> str | None:
        return fingerprint(self.facts["additive"]) if "additive" in self.facts else None

    def online(self, name: str, form: Form, with_validation: bool) -> str:
        return fingerprint(fingerprint(self.facts[name]), self._base(form, with_validation))

    def intraday(self, name: str, form: Form, adaptations: Mapping[str | None, Adaptation]) -> str:
        described = {str(label): adaptation.to_dict() for label, adaptation in adaptations.items()}
        return fingerprint(fingerprint(self.facts[name]), self._base(form, False), described)

    def _base(self, form: Form, with_validation: bool) -> str:
        def as_written(term: Any) -> dict[str, Any]:
            return (dataclasses.replace(term, by_kind=None) if term.name in self.guessed else term).to_dict()

        terms = {str(label): [as_written(term) for term in terms] for label, terms in form.terms.items()}
        return fingerprint(self.additive(), terms, with_validation)
