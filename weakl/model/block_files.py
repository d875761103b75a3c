"""A block's model as files, and the manifest that names them. docs/formats.md describes both."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from weakl.chain.history import History
from weakl.chain.spec import ModelSpec
from weakl.chain.stored import STATE_VERSION, read_state, state_file
from weakl.data.cohort_rows import CohortRows, merged
from weakl.data.register import RegisterRule
from weakl.model.block_model import BlockModel
from weakl.model.ledger import Batch, Ledger
from weakl.model.tuning import KeptTuning, Lazy
from weakl.numerics.evaluation.metrics import finite_or_none
from weakl.storage.location import Location
from weakl.storage.stored_files import FileWriter, StoredFile, UnreadableFileError, first_problem

Manifest = Mapping[str, Any]
Put = Callable[[StoredFile], str]
Get = Callable[[str], StoredFile]


def write_block(model: BlockModel, writer: FileWriter) -> str:
    """Only what has changed makes a new file. Returns the name of the manifest."""
    lost = _described(model.ledger.lost, writer.put_as_it_is)
    manifest = _manifest(model, writer.put) | {"lost": lost, "files": writer.names}
    return writer.put(StoredFile.of("block", ".json", json.dumps(manifest, ensure_ascii=False).encode()))


def count_parts(ledger: Ledger, tunings: Sequence[KeptTuning]) -> int:
    """By this count, the loss of a batch or a tuning shows even when the manifest is gone too."""
    return len(tunings) + sum(len(batch.files) for batch in ledger.batches)


def read_manifest(folder: Location, name: str | None) -> Manifest:
    if name is None:
        raise UnreadableFileError(f"{folder} has no manifest")
    return json.loads(StoredFile.at(folder, name).read())


def read_block(folder: Location, name: str | None, at_once: bool = False) -> BlockModel:
    """Its files are read when they are needed, or `at_once`. `UnreadableFileError` calls for a rebuild."""
    manifest = read_manifest(folder, name)
    if manifest["state_version"] != STATE_VERSION:
        raise UnreadableFileError(f"{folder} was written by another release")
    lost = {name for batch in manifest["lost"] for name in batch[2:]}

    def get(name: str) -> StoredFile:
        file = StoredFile.at(folder, name)
        return file.in_memory() if at_once and name not in lost else file

    model = _model(manifest, get)
    for batch in model.ledger.lost:
        if not first_problem(batch.restored().files):
            raise UnreadableFileError(f"{batch.rows.place} was lost and is back")
    return model


def as_bytes(model: BlockModel) -> tuple[Manifest, list[StoredFile]]:
    """Its manifest, and all its files in memory."""
    files: list[StoredFile] = []

    def put(file: StoredFile) -> str:
        files.append(file.in_memory())
        return str(len(files) - 1)

    return _manifest(model, put), files


def from_bytes(manifest: Manifest, files: Sequence[StoredFile]) -> BlockModel:
    return _model(manifest, lambda name: files[int(name)])


def in_memory(model: BlockModel) -> BlockModel:
    """A copy that no longer depends on its folder."""
    copy = from_bytes(*as_bytes(model))
    return dataclasses.replace(copy, ledger=dataclasses.replace(copy.ledger, lost=model.ledger.lost))


def ledger_in(manifest: Manifest, get: Get) -> Ledger:
    def batches(key: str) -> tuple[Batch, ...]:
        return tuple(
            Batch(first, last, get(rows), issued and get(issued)) for first, last, rows, issued in manifest[key]
        )

    return Ledger(
        sites=tuple(manifest["sites"]),
        keys=tuple(manifest["keys"]),
        batches=batches("batches"),
        lost=batches("lost"),
        undone=frozenset(manifest["undone"]),
        spans=tuple(map(tuple, manifest["spans"])),
        register=manifest["register"] and RegisterRule(**manifest["register"]),
    )


def tunings_in(manifest: Manifest, get: Get) -> list[KeptTuning]:
    return [KeptTuning.of_files(number, get(own), final and get(final)) for number, own, final in manifest["tunings"]]


def read_recent(file: StoredFile, update: int, ledger: Ledger, spec: ModelSpec) -> tuple[History, CohortRows]:
    """The history and the recent rows in a file of state, with the rows that have come since that `update`."""
    state = read_state(file, spec)
    history, recent, since = state["history"], state["recent"], ledger.rows(after=update)
    if since is not None:
        since = since.since(recent.ticks[0]) if history.checkpoint.has_carry else since
        recent = merged(recent, since, spec.preparation.sites).rows
    return history, recent


def _described(batches: Sequence[Batch], put: Put) -> list[list[Any]]:
    return [[own.first, own.last, put(own.rows), own.vintages and put(own.vintages)] for own in batches]


def _manifest(model: BlockModel, put: Put) -> dict[str, Any]:
    def named(file: StoredFile | None) -> str | None:
        return put(file) if file else None

    ledger, older = model.ledger.tidied(), model.older
    return {
        "sites": ledger.sites,
        "keys": ledger.keys,
        "register": ledger.register and vars(ledger.register),
        "batches": _described(ledger.batches, put),
        "lost": [],
        "undone": sorted(ledger.undone),
        "spans": ledger.spans,
        "tunings": [[own.number, *map(named, own.files())] for own in model.tunings],
        "tuned_by": model.tuned_by,
        "state_version": STATE_VERSION,
        "state": put(model.state_file or state_file("state", {"history": model.history, "recent": model.recent})),
        "state_update": model.state_update if model.state_file else ledger.last,
        "older": older and put(older.file or state_file("older", {"older": older.value})),
        "last": model.last.tolist(),
        "newest": model.newest.tolist(),
        "tried": model.tried,
        "levels": None if model.levels is None else list(map(finite_or_none, model.levels)),
    }


def _model(manifest: Manifest, get: Get) -> BlockModel:
    tunings, older = tunings_in(manifest, get), manifest["older"] and get(manifest["older"])
    tuning = next(own for own in tunings if own.number == manifest["tuned_by"]).settings.value
    ledger = dataclasses.replace(ledger_in(manifest, get), columns=tuning.columns, first_row=tuning.first_row)
    file, update = get(manifest["state"]), manifest["state_update"]
    history, recent = read_recent(file, update, ledger, tuning.spec)
    return BlockModel(
        ledger=ledger,
        tunings=tuple(tunings),
        tuned_by=tuning.number,
        recent=recent,
        history=history,
        last=np.array(manifest["last"]),
        newest=np.array(manifest["newest"]),
        older=Lazy(lambda: read_state(older, tuning.spec)["older"], older) if older else None,
        tried=manifest["tried"],
        levels=manifest["levels"] and np.array(manifest["levels"], float),
        state_file=file,
        state_update=update,
    )
