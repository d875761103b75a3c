"""Histories and rows in one file of a model: named arrays, and a description in JSON among them."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from weakl.chain.history import EARLIER_TABLES, TABLES, Checkpoint, History
from weakl.chain.spec import ModelSpec
from weakl.chain.stored_fits import fits_from_stored, fits_to_stored
from weakl.chain.timeline import EarlierRows
from weakl.data import kept_rows
from weakl.data.cohort_rows import CohortRows
from weakl.data.register import Register, RegisterRule
from weakl.storage.model_file import StoredFile, compressed, decompressed

Part = History | CohortRows
Arrays = dict[str, np.ndarray]


def state_file(stem: str, parts: Mapping[str, Part]) -> StoredFile:
    arrays: Arrays = {}
    described = {
        name: _put_history(part, name, arrays) if isinstance(part, History) else _put_rows(part, name, arrays)
        for name, part in parts.items()
    }
    text = np.frombuffer(json.dumps(described).encode(), np.uint8)
    return StoredFile.of(stem, ".arrow", compressed(arrays | {"described": text}, "lz4"))  # Every morning opens it.


def read_state(file: StoredFile, spec: ModelSpec) -> dict[str, Any]:
    """The parts that `state_file` was given."""
    arrays = decompressed(file.read())
    return {
        name: _history(described, name, arrays, spec) if "checkpoint" in described else _rows(described, name, arrays)
        for name, described in json.loads(arrays["described"].tobytes()).items()
    }


def _put_history(history: History, prefix: str, arrays: Arrays) -> dict[str, Any]:
    tables = {name: getattr(history, name) for name in TABLES}
    if history.earlier_rows:
        tables |= {name: getattr(history.earlier_rows, name) for name in EARLIER_TABLES}
    for name, table in tables.items():
        arrays |= {f"{prefix}.{name}.{number}": values for number, values in enumerate(table.values())}
    fits, arrays[f"{prefix}.fits"] = fits_to_stored(history.fits)
    # Even steps take no room.
    arrays[f"{prefix}.record_steps"] = np.diff(history.record_keys, prepend=0)
    arrays[f"{prefix}.row_steps"] = np.diff(history.row_keys, prepend=0)
    return {
        "checkpoint": [int(tick) for tick in dataclasses.astuple(history.checkpoint)],
        "slots": history.slots,
        "times_of_day": history.times_of_day,
        "first_day": history.earlier_rows and int(history.earlier_rows.first_day),
        "tables": {name: list(table) for name, table in tables.items()},
        "fits": fits,
    }


def _history(described: Mapping[str, Any], prefix: str, arrays: Arrays, spec: ModelSpec) -> History:
    tables: dict[str, Any] = {
        name: {key: arrays[f"{prefix}.{name}.{number}"] for number, key in enumerate(keys)}
        for name, keys in described["tables"].items()
    }
    earlier = None
    if described["first_day"] is not None:
        earlier = EarlierRows(described["first_day"], **{name: tables.pop(name) for name in EARLIER_TABLES})
    return History(
        checkpoint=Checkpoint(*described["checkpoint"]),
        slots=described["slots"] and tuple(described["slots"]),
        times_of_day=tuple(described["times_of_day"]),
        fits=fits_from_stored(described["fits"], arrays[f"{prefix}.fits"], spec),
        record_keys=arrays[f"{prefix}.record_steps"].cumsum(axis=1),
        row_keys=arrays[f"{prefix}.row_steps"].cumsum(axis=1),
        earlier_rows=earlier,
        **tables,
    )


def _put_rows(rows: CohortRows, prefix: str, arrays: Arrays) -> dict[str, Any]:
    frame, found = kept_rows.store_frame(rows.frame, rows.time, f"{prefix}.frame")
    arrays |= found | {f"{prefix}.loads": rows.loads, f"{prefix}.trusted": rows.trusted}
    issued = None
    if rows.vintages is not None:
        issued, found = kept_rows.store_vintages(rows.vintages, f"{prefix}.vintages")
        arrays |= found
    if rows.register is None:
        return {"frame": frame, "vintages": issued}
    arrays[f"{prefix}.readings"] = rows.readings
    return {"frame": frame, "vintages": issued, "register": vars(rows.register.rule)}


def _rows(described: Mapping[str, Any], prefix: str, arrays: Arrays) -> CohortRows:
    frame: pd.DataFrame = kept_rows.load_frame(described["frame"], arrays, f"{prefix}.frame")
    issued = kept_rows.load_vintages(described["vintages"], arrays, f"{prefix}.vintages")
    rule = described.get("register")
    register = Register(RegisterRule(**rule), arrays[f"{prefix}.readings"]) if rule else None
    return CohortRows(frame, arrays[f"{prefix}.loads"], arrays[f"{prefix}.trusted"], issued, register)
