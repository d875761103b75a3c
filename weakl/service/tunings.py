"""The tunings that a model has had. It goes by the last one that is not undone."""

import dataclasses
import json
from collections.abc import Collection

import numpy as np

from weakl.chain.stored_history import read_state, state_file
from weakl.errors import InputError, warn
from weakl.service import stored
from weakl.service.cohort_model import CohortModel, KeptTuning
from weakl.service.ledger import Ledger
from weakl.storage.model_file import StoredFile, compressed, decompressed


def with_tuning_kept(new: CohortModel, rank: int, old: CohortModel, old_rank: int) -> CohortModel:
    """A model that was just tuned in the last entry of its ledger, with the way back to the old one."""
    earlier, number = old.tunings or (_kept(old, 0, old_rank),), new.ledger.last
    return dataclasses.replace(new, tunings=(*earlier, _kept(new, number, rank)), tuned_by=number)


def standing_tuning(model: CohortModel, ledger: Ledger) -> KeptTuning | None:
    """The one that a ledger calls for, unless the model was never tuned again."""
    return next((own for own in reversed(model.tunings) if own.number not in ledger.undone), None)


def on_ledger(model: CohortModel, ledger: Ledger) -> CohortModel:
    """The model after an undo has changed its ledger. Its checkpoint has yet to be settled."""
    tuning = standing_tuning(model, ledger)
    is_same = tuning is None or tuning.number == model.tuned_by
    after = model.with_ledger(ledger) if is_same or not tuning else _restored(model, tuning, ledger)
    if after.tuned_by and after.newest.max() < after.spec.periods.test_start:
        raise InputError(f"retune {after.tuned_by} was made for rows that would be gone. Undo it first.")
    return after


def warn_of_retune(model: CohortModel, toggled: Collection[int]) -> None:
    """A retune is a decision of its own: the undo of an update that it has read does not make it again."""
    retunes = {own.number for own in model.tunings}
    if any(number < model.tuned_by for number in toggled if number not in retunes):
        warn(
            f"The fits follow this undo, but the penalties are those that retune {model.tuned_by} chose before it. "
            "Run `weakl retune` to choose them again."
        )


def as_run(model: CohortModel) -> CohortModel:
    """With the earliest tuning that it still has."""
    if not model.tunings or model.tuned_by == model.tunings[0].number:
        return model
    return _restored(model, model.tunings[0], model.ledger)


def first_row_of(tuning: KeptTuning) -> int:
    return _opened(tuning)[0]["first_row"]


def _kept(model: CohortModel, number: int, rank: int) -> KeptTuning:
    settings, arrays = stored.tuning_to_stored(model)
    settings |= {"read_columns": model.ledger.columns, "first_row": model.ledger.first_row}
    described = np.frombuffer(json.dumps(settings).encode(), np.uint8)
    file = StoredFile.of("tuning", ".arrow", compressed(arrays | {"described": described}))
    return KeptTuning(number, rank, model.ledger.sites, file, state_file("origin", {"origin": model.origin}))


def _opened(tuning: KeptTuning) -> tuple[dict, dict[str, np.ndarray]]:
    arrays = decompressed(tuning.settings.read())
    return json.loads(arrays.pop("described").tobytes()), arrays


def _restored(model: CohortModel, tuning: KeptTuning, ledger: Ledger) -> CohortModel:
    settings, arrays = _opened(tuning)
    fields, columns = stored.tuning_from_stored(settings, arrays), settings["read_columns"]
    sites = np.array([tuning.sites.index(site) for site in ledger.sites])
    if fields["backtest_mae"] is not None:
        fields["backtest_mae"] = fields["backtest_mae"][sites]
    origin = read_state(tuning.origin, fields["spec"])["origin"].of_sites(sites, len(tuning.sites))
    ledger = dataclasses.replace(ledger, columns=columns and tuple(columns), first_row=settings["first_row"])
    return dataclasses.replace(model, **fields, ledger=ledger, tuned_by=tuning.number).from_origin(origin)
