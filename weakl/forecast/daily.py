"""Opening a stored model, and the two commands of every morning."""

import importlib
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from weakl.errors import InputError
from weakl.forecast.forecaster import Forecaster
from weakl.storage.location import Location
from weakl.storage.model_file import Place, model_folder, read_model, sole_writer

_CLASSES = {
    "forecaster": "forecast.forecaster.Forecaster",
    "additive": "models.additive.estimator.AdditiveModel",
    "online": "forecast.estimators.OnlineModel",
    "combination": "forecast.estimators.CombinationModel",
    "general": "models.general.estimator.GeneralModel",
    "hierarchical": "models.hierarchy.estimator.HierarchicalModel",
}


def load_model(folder: Place) -> Any:
    """The model in a folder or at a URI: a run's `Forecaster`, or the estimator that was saved there."""
    stored = read_model(folder)
    if stored.kind not in _CLASSES:
        raise InputError(
            f"{Location.of(folder)} holds a model of kind `{stored.kind}`, from a newer release. Upgrade weakl-sweep."
        )
    module, _, name = _CLASSES[stored.kind].rpartition(".")
    return getattr(importlib.import_module(f"weakl.{module}"), name)._from_stored(stored.settings, stored.arrays)


def load_forecaster(folder: Place) -> Forecaster:
    model = load_model(folder)
    if not isinstance(model, Forecaster):
        raise InputError(
            f"{Location.of(folder)} holds a {type(model).__name__}. Use it from Python: "
            "weakl.load_model(…).predict(frame)."
        )
    return model


def update_model(place: Place, data: Sequence[str], join: Sequence[str]) -> tuple[int, pd.Timestamp]:
    """Returns how many rows changed, and the time of the newest actual."""
    folder = model_folder(place)
    with sole_writer(folder):
        model = load_forecaster(folder)
        if changed := model.update(data, join=join):
            model.save(folder)
    return changed, model.last_actual


def table_format(file: Location) -> str:
    suffix = Path(file.name).suffix.lower()
    if suffix not in (".csv", ".tsv", ".parquet"):
        raise InputError(f"--out {file}: end the name with .csv, .tsv or .parquet.")
    return suffix


def write_table(table: pd.DataFrame, file: Location) -> None:
    if table_format(file) == ".parquet":
        file.write(table.to_parquet(index=False))
        return
    text = [name for name in table if pd.api.types.is_string_dtype(table[name])]
    table = table.assign(**{name: table[name].map(_inert) for name in text}).rename(columns=_inert)
    buffer = io.StringIO()
    table.to_csv(buffer, index=False, sep="\t" if table_format(file) == ".tsv" else ",")
    file.write(buffer.getvalue().encode())


def _inert(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{text}" if re.match(r"\s*[=+\-@]|[\t\r]", text) else text
