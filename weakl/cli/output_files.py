"""The files that a morning writes."""

import io
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from weakl.errors import InputError
from weakl.storage.location import Location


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
