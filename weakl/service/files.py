"""The commands that change a stored model, and the files that a morning writes."""

import contextlib
import io
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from weakl.errors import InputError
from weakl.service.journal import Journal
from weakl.service.loading import load_forecaster
from weakl.storage.location import Location
from weakl.storage.model_file import Place, model_folder, open_model, sole_writer

if TYPE_CHECKING:
    from weakl.service.retuning import Comparison


class Updated(NamedTuple):
    """How many rows `changed`, the time of the newest actual, and the update's `number` if it was stored."""

    changed: int
    last_actual: pd.Timestamp
    number: int | None


def update_model(
    place: Place, data: Sequence[str], join: Sequence[str], trust: bool = False, dry_run: bool = False
) -> Updated:
    """Update the stored model of one series."""
    folder = model_folder(place)
    with contextlib.nullcontext() if dry_run else sole_writer(folder):
        model = load_forecaster(folder)
        changed = model.update(data or None, join=join, trust=trust, dry_run=dry_run)
        if dry_run or not changed:
            return Updated(changed, model.last_actual, None)
        model.save(folder)
        folder.remove_unfinished_writes()
    return Updated(changed, model.last_actual, model._journal().last)


def undo_update(place: Place, number: int | None) -> int:
    """Undo an update of one series' stored model. Returns the undo's own number."""
    folder = model_folder(place)
    with sole_writer(folder):
        model = load_forecaster(folder)
        own = model.undo(number)
        model.save(folder)
    return own


def retune_model(place: Place, dry_run: bool) -> "tuple[int | None, dict[str, Comparison]]":
    """Tune one series' stored model again. Returns the retune's number, if it was stored, and each site's outcome."""
    folder = model_folder(place)
    with contextlib.nullcontext() if dry_run else sole_writer(folder):
        model = load_forecaster(folder)
        number, comparison = model._retune(dry_run)
        if number:
            model.save(folder)
    return number, {"": comparison}


def stored_journal(place: Place) -> Journal:
    """Of any stored model, without opening the rest."""
    return Journal.of_model(open_model(model_folder(Location.of(place).at_first())))


def output_files(paths: Mapping[str, str], inputs: Sequence[str]) -> dict[str, Location]:
    """By their flags. They are checked before any work: none may be one of the `inputs`, or another of them."""
    files, taken = {}, {Location.of(path).path for path in inputs}
    for flag, path in paths.items():
        file = files[flag] = Location.of(path)
        if table_format(file) not in (".csv", ".tsv", ".parquet"):
            raise InputError(f"{flag} {file}: end the name with .csv, .tsv or .parquet.")
        if file.path in taken:
            raise InputError(f"{flag} {file} would replace the data. Choose another name.")
        taken.add(file.path)
    return files


def table_format(file: Location) -> str:
    return Path(file.name).suffix.lower()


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
