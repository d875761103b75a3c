"""Format 3: a ledger as today's, with the tuning in the manifest and any final fits among the state."""

import contextlib
import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from weakl.chain.history import Checkpoint, History
from weakl.chain.refits import ShrunkForm
from weakl.chain.spec import ModelSpec
from weakl.chain.stored import read_state, spec_from_stored
from weakl.data import clock
from weakl.errors import warn
from weakl.migrate.manifests import OldManifest
from weakl.migrate.reading import current_reading
from weakl.migrate.settings import current_settings, with_open_times
from weakl.model.block_files import ledger_in
from weakl.model.block_model import BlockModel
from weakl.model.ledger import OF_A_SITE, UPDATE, Ledger
from weakl.model.new_rows import Reading
from weakl.model.rebuilding import rebuilt
from weakl.model.tuning import FALLBACK, FULL, YOUNG, KeptTuning, Tuning
from weakl.storage.stored_files import UnreadableFileError, decompressed

_ADDED = {"undone": (), "spans": (), "register": None, "tunings": (), "tuned_by": 0}


def block_model(stored: OldManifest, rank: int | None) -> BlockModel:
    """The model of one series or of a block. Only a fleet's index knows a block's `rank`."""
    settings: dict[str, Any] = _ADDED | stored.settings
    keys = (settings["layout"]["time"], *settings["series"])
    ledger = ledger_in(settings | {"keys": keys, "batches": settings["ledger"], "lost": ()}, stored.file)
    tuning = _tuning(settings, stored.arrays, ledger, settings["tuned_by"], rank, max(settings["newest"]))
    ledger = dataclasses.replace(ledger, columns=tuning.columns, first_row=tuning.first_row)
    others = [own for own in _other_tunings(stored, settings, ledger) if own.number != tuning.number]
    origin = _origin(stored, settings, tuning) if tuning.spec.has_final_fits else None
    tuning = dataclasses.replace(tuning, slots=origin.slots if origin else _slots(stored, settings, tuning))
    tunings = sorted([*others, KeptTuning.of(tuning, final_part(tuning, origin))], key=lambda kept: kept.number)
    # Its state is of another version than today's.
    model = rebuilt(ledger, tunings, tuning.number, f"{stored.folder} has lost its rows", is_complete=False)
    return dataclasses.replace(model.settled_within(clock.FOREVER), tried=settings["tried"])


def rank_of_spec(spec: ModelSpec) -> int:
    """As far as its settings tell."""
    borrows = any(isinstance(form, ShrunkForm) for form in spec.forms.values())
    return YOUNG if borrows else FULL if spec.forms else FALLBACK


def final_part(tuning: Tuning, history: History | None) -> History | None:
    """What no revised row can change, of a history that has its whole record."""
    if not tuning.spec.has_final_fits or history is None:
        return None
    start = tuning.spec.reopens_from
    return dataclasses.replace(history, checkpoint=Checkpoint(min(history.checkpoint.since, start))).without_fits_after(
        start
    )


def _origin(stored: OldManifest, settings: Mapping[str, Any], tuning: Tuning) -> History:
    name, part = (settings["deep"], "origin") if settings["deep"] else (settings["state"], "history")
    return read_state(stored.file(name), tuning.spec)[part]


def _slots(stored: OldManifest, settings: Mapping[str, Any], tuning: Tuning) -> tuple[str, ...] | None:
    """Those that it forecasts. If its state is lost, they are those of its rows."""
    try:
        return read_state(stored.file(settings["state"]), tuning.spec)["history"].slots
    except UnreadableFileError:
        return None


def _other_tunings(stored: OldManifest, settings: Mapping[str, Any], ledger: Ledger) -> list[KeptTuning]:
    """Those that an undo would go back to. Their files may also have sites that have left the block."""
    found = []
    for number, rank, sites, name, origin_name in settings["tunings"]:
        try:
            arrays = decompressed(stored.file(name).read())
            described = json.loads(arrays.pop("described").tobytes())
            tuning = _tuning(described, arrays, ledger, number, rank, max(settings["newest"]))
            origin = read_state(stored.file(origin_name), tuning.spec)["origin"]
        except UnreadableFileError as error:
            warn(f"{error.problem}, so no undo can go back to that tuning.", is_about_machines=True)
            continue
        tuning = dataclasses.replace(tuning, sites=tuple(sites), slots=origin.slots)
        found.append(KeptTuning.of(tuning, final_part(tuning, origin)).of_sites(ledger.sites))
    return found


def _tuning(
    settings: Mapping[str, Any],
    arrays: Mapping[str, np.ndarray],
    ledger: Ledger,
    number: int,
    rank: int | None,
    last: int,
) -> Tuning:
    """`last` is the tick of the model's newest actual."""
    spec = spec_from_stored(current_settings(settings, settings["periods"]["train"][0], last), arrays)
    with contextlib.suppress(UnreadableFileError):  # Rebuilding its state says which rows are lost.
        spec = spec if (rows := ledger.rows()) is None else with_open_times(spec, rows)
    errors = settings.get("backtest_mae")
    return Tuning(
        sites=ledger.sites,
        number=number,
        rank=rank or rank_of_spec(spec),
        spec=spec,
        reading=Reading.from_stored(current_reading(settings)),
        columns=tuple(settings.get("read_columns") or _columns(ledger)),
        register=ledger.register,
        first_row=settings.get("first_row", clock.BEGINNING),
        slots=None,
        backtest_mae=errors and np.array(errors, float),
        fitted_at=settings.get("fitted_at"),
    )


def _columns(ledger: Ledger) -> list[str]:
    """Those of a model that read all that its ledger began with."""
    names = [
        name for file in ledger.batches[0].files for name in parquet.read_schema(pa.BufferReader(file.read())).names
    ]
    return [name for name in names if name != UPDATE and not name.startswith(OF_A_SITE)]
