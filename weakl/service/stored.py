"""A cohort's model in a model file. docs/formats.md describes it."""

import contextlib
import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from weakl.chain.history import Checkpoint, settled_until
from weakl.chain.stored_history import read_state, state_file
from weakl.chain.stored_spec import spec_from_stored, spec_to_stored
from weakl.data.cohort_rows import merged
from weakl.data.quality import stamps
from weakl.errors import InputError, listing, warn
from weakl.evaluation.metrics import finite_or_none
from weakl.job.service_tables import ServiceTables
from weakl.migrate.reading import current_reading
from weakl.service.cohort_model import CohortModel, Deep, DeepHistory, KeptTuning
from weakl.service.journal import Entry, Journal
from weakl.service.ledger import Ledger
from weakl.service.new_rows import Reading
from weakl.settings import parse
from weakl.storage.location import Location
from weakl.storage.model_file import MANIFEST, StoredModel, open_model, write_model

FORECASTER, FALLBACK, BLOCK = "forecaster", "fallback", "block"
"""The kinds of model that are stored so. Only format 2 has a kind for the fallback."""


def to_stored(model: CohortModel, kind: str) -> StoredModel:
    """Only what has changed makes a new file."""
    ledger, deep = model.ledger.tidied(), model.deep
    state = model.state or state_file("state", {"history": model.history, "recent": model.recent})
    deep_file = (deep.file or state_file("deep", deep.opened()._asdict())) if deep else None
    settings, arrays = tuning_to_stored(model)
    settings |= ledger.described() | {
        "sites": ledger.sites,
        "journal": model.journal and model.journal.name,
        "job": model.job,
        "service": model.service.to_stored(),
        "tunings": [[own.number, own.rank, own.sites, own.settings.name, own.origin.name] for own in model.tunings],
        "tuned_by": model.tuned_by,
        "state": state.name,
        "stated": model.stated if model.state else ledger.last,
        "deep": deep_file and deep_file.name,
        "last": model.last.tolist(),
        "newest": model.newest.tolist(),
    }
    files = [*ledger.files, state, *filter(None, [deep_file, model.journal])]
    files += [file for own in model.tunings for file in (own.settings, own.origin)]
    return StoredModel(kind, settings, arrays, {file.name: file for file in files})


def from_stored(stored: StoredModel) -> CohortModel:
    stored = dataclasses.replace(stored, settings=current_reading(stored.settings)) if stored.format < 3 else stored
    if stored.format < 3:
        return _migrated(stored)
    settings = stored.settings
    tuned, files = tuning_from_stored(settings, stored.arrays), stored.files
    spec, file = tuned["spec"], files[settings["state"]]
    state, series = read_state(file, spec), spec.preparation.sites
    ledger = Ledger(tuple(settings["sites"]), (state["recent"].time, *series)).with_described(settings, stored.files)
    recent, since = state["recent"], ledger.rows(after=settings["stated"])
    if since is not None:
        has_window = state["history"].checkpoint.has_carry
        recent = merged(recent, since.since(recent.ticks[0]) if has_window else since, series).rows
    deep = stored.files.get(settings["deep"])
    return CohortModel(
        **tuned,
        ledger=ledger,
        recent=recent,
        history=state["history"],
        last=np.array(settings["last"]),
        newest=np.array(settings["newest"]),
        deep=Deep(functools.cache(lambda: DeepHistory(**read_state(deep, spec))), deep) if deep else None,
        state=file,
        stated=settings["stated"],
        tunings=tuple(
            KeptTuning(number, rank, tuple(sites), files[own], files[origin])
            for number, rank, sites, own, origin in settings.get("tunings", ())
        ),
        tuned_by=settings.get("tuned_by", 0),
        job=settings.get("job"),
        service=parse(ServiceTables, settings.get("service", {})),
        journal=stored.files.get(settings.get("journal", "")),
    )


def tuning_to_stored(model: CohortModel) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The settings and arrays of all that a retune replaces."""
    settings, arrays = spec_to_stored(model.spec)
    errors = None if model.backtest_mae is None else [list(map(finite_or_none, own)) for own in model.backtest_mae]
    others = {"tried": model.tried, "fitted_at": model.fitted_at, "backtest_mae": errors}
    return settings | model.reading.to_stored() | others, arrays


def tuning_from_stored(settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """Those fields of a model."""
    errors = settings.get("backtest_mae")
    return {
        "spec": spec_from_stored(settings, arrays),
        "reading": Reading.from_stored(settings),
        "tried": settings["tried"],
        "fitted_at": settings.get("fitted_at"),
        "backtest_mae": errors and np.array(errors, float),
    }


def keep_unseen_updates(folder: Location, journal: Journal) -> None:
    """Before a model with this journal is saved, put aside one that has had other updates, as from a scheduler."""
    if not (folder / MANIFEST).is_file():
        return
    with contextlib.suppress(InputError):  # A damaged one has nothing to keep.
        found = open_model(folder)
        unseen = unseen_updates(found, journal)
        if unseen and found.kind == FORECASTER:
            aside = folder / "replaced" / f"{pd.Timestamp(stamps.now(), unit='us'):%Y%m%dT%H%M%S%f}"
            write_model(aside, found)
            warn(f"{folder} had the updates {listing(unseen)}, which this model lacks. That model is now in {aside}.")


def unseen_updates(model: StoredModel, journal: Journal) -> list[int]:
    """The numbers of a stored model's entries that a journal lacks."""
    ours = {_identity(entry) for entry in journal.entries}
    return [entry.number for entry in Journal.of_model(model).entries if _identity(entry) not in ours]


def in_memory(model: CohortModel) -> CohortModel:
    """A copy that no longer depends on its folder."""
    stored = to_stored(model, FORECASTER)
    files = {name: dataclasses.replace(file, content=file.read()) for name, file in stored.files.items()}
    return from_stored(dataclasses.replace(stored, files=files))


def _identity(entry: Entry) -> tuple[object, ...]:
    return entry.number, entry.kind, entry.time, entry.changed, tuple(entry.files)


def _migrated(stored: StoredModel) -> CohortModel:
    from weakl.compat import format1, format2

    settings = stored.settings
    migrate = format2.forecaster if "forms" in settings else format1.forecaster
    spec, rows, history = (format2.fallback if stored.kind == FALLBACK else migrate)(settings, stored.arrays)
    model = CohortModel.of_rows(Reading.from_stored(settings), spec, [""], rows, history)
    since = min(history.checkpoint.since, max(settled_until(int(model.newest[0])), spec.reopens_from))
    history = dataclasses.replace(history, checkpoint=Checkpoint(since))
    ledger = dataclasses.replace(model.ledger, is_migrated=True)
    return dataclasses.replace(model, ledger=ledger, history=history, tried=settings.get("tried"))
