"""A cohort's model in a model file. docs/formats.md describes it."""

import dataclasses
import functools

import numpy as np

from weakl.chain.history import Checkpoint, settled_until
from weakl.chain.stored_history import read_state, state_file
from weakl.chain.stored_spec import spec_from_stored, spec_to_stored
from weakl.data.cohort_rows import merged
from weakl.service.cohort_model import CohortModel, Deep, DeepHistory
from weakl.service.ledger import Ledger
from weakl.service.new_rows import Reading
from weakl.storage.model_file import StoredModel

FORECASTER, FALLBACK, BLOCK = "forecaster", "fallback", "block"
"""The kinds of model that are stored so. Only format 2 has a kind for the fallback."""


def to_stored(model: CohortModel, kind: str) -> StoredModel:
    """Only what has changed makes a new file."""
    ledger, deep = model.ledger.tidied(), model.deep
    state = model.state or state_file("state", {"history": model.history, "recent": model.recent})
    deep_file = (deep.file or state_file("deep", deep.opened()._asdict())) if deep else None
    settings, arrays = spec_to_stored(model.spec)
    settings |= (
        model.reading.to_stored()
        | ledger.described()
        | {
            "sites": ledger.sites,
            "journal": model.journal and model.journal.name,
            "fitted_at": model.fitted_at,
            "state": state.name,
            "stated": model.stated if model.state else ledger.last,
            "deep": deep_file and deep_file.name,
            "last": model.last.tolist(),
            "newest": model.newest.tolist(),
            "tried": model.tried,
        }
    )
    files = [*ledger.files, state, *filter(None, [deep_file, model.journal])]
    return StoredModel(kind, settings, arrays, {file.name: file for file in files})


def from_stored(stored: StoredModel) -> CohortModel:
    if stored.format < 3:
        return _migrated(stored)
    settings = stored.settings
    spec, file = spec_from_stored(settings, stored.arrays), stored.files[settings["state"]]
    state, series = read_state(file, spec), spec.preparation.sites
    ledger = Ledger(tuple(settings["sites"]), (state["recent"].time, *series)).with_described(settings, stored.files)
    recent, since = state["recent"], ledger.rows(after=settings["stated"])
    if since is not None:
        has_window = state["history"].checkpoint.has_carry
        recent = merged(recent, since.since(recent.ticks[0]) if has_window else since, series).rows
    deep = stored.files.get(settings["deep"])
    return CohortModel(
        reading=Reading.from_stored(settings),
        spec=spec,
        ledger=ledger,
        recent=recent,
        history=state["history"],
        last=np.array(settings["last"]),
        newest=np.array(settings["newest"]),
        deep=Deep(functools.cache(lambda: DeepHistory(**read_state(deep, spec))), deep) if deep else None,
        state=file,
        stated=settings["stated"],
        tried=settings["tried"],
        fitted_at=settings.get("fitted_at"),
        journal=stored.files.get(settings.get("journal", "")),
    )


def in_memory(model: CohortModel) -> CohortModel:
    """A copy that no longer depends on its folder."""
    stored = to_stored(model, FORECASTER)
    files = {name: dataclasses.replace(file, content=file.read()) for name, file in stored.files.items()}
    return from_stored(dataclasses.replace(stored, files=files))


def _migrated(stored: StoredModel) -> CohortModel:
    from weakl.compat import format1, format2

    settings = stored.settings
    migrate = format2.forecaster if "forms" in settings else format1.forecaster
    spec, rows, history = (format2.fallback if stored.kind == FALLBACK else migrate)(settings, stored.arrays)
    model = CohortModel.of_rows(Reading.from_stored(settings), spec, [""], rows, history)
    since = min(history.checkpoint.since, max(settled_until(int(model.newest[0])), spec.reopens_from))
    history = dataclasses.replace(history, checkpoint=Checkpoint(since))
    return dataclasses.replace(model, history=history, tried=settings.get("tried"))
