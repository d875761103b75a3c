"""Run a command as a user does, at a chosen time, and compare what two commands gave."""

import contextlib
import io
import json
import math
import runpy
import shlex
import signal
import sys
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

TOLERANCE = 1e-9
DAY_ZERO = pd.Timestamp("2022-04-26")
"""The data of every job ends just before it. Days are counted from here."""
OUTPUTS = Path("out")
"""The folder to which the commands write their tables."""


@dataclass
class Outcome:
    """What a command gave. `printed` is its JSON object, or else its text. `tables` go by their files' names."""

    status: int
    printed: dict | str
    warnings: list[str]
    error: str | None
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)


def start_of(day):
    return DAY_ZERO + pd.Timedelta(days=day)


def morning_of(day):
    """A context in which the machine's clock stands at 06:00 UTC of a day."""
    microseconds = (start_of(day) + pd.Timedelta(hours=6)).value // 1000
    return mock.patch("weakl.data.quality.stamps.now", lambda: microseconds)


def perform(line, folder):
    """Run `weakl LINE` in a folder, within this process. The tables that it writes are taken out of the folder."""
    arguments, out, errors = shlex.split(line), io.StringIO(), io.StringIO()
    (folder / OUTPUTS).mkdir(exist_ok=True)
    with contextlib.chdir(folder), contextlib.redirect_stdout(out), contextlib.redirect_stderr(errors):
        status = _exit_status(arguments)
    printed, said = (stream.getvalue().replace(f"{folder.resolve()}/", "") for stream in (out, errors))
    said, _, error = f"\n{said}".partition("\nError: ")
    warnings = [own.removeprefix("Warning: ") for own in said.splitlines() if own.startswith("Warning: ")]
    if arguments[0] == "run":  # Its summary counts the work that was done, which is no part of the model.
        printed = ""
    elif "--json" in arguments and printed:
        printed = json.loads(printed)
    tables = {}
    for file in sorted((folder / OUTPUTS).iterdir()):
        tables[file.stem] = pd.read_parquet(file)
        file.unlink()
    (folder / OUTPUTS).rmdir()
    return Outcome(status, printed, warnings, error.strip() or None, tables)


def _exit_status(arguments):
    handler = signal.getsignal(signal.SIGTERM)
    try:
        with mock.patch.object(sys, "argv", ["weakl", *arguments]):
            runpy.run_module("weakl", run_name="__main__")
    except SystemExit as end:
        return end.code or 0
    finally:
        signal.signal(signal.SIGTERM, handler)
    return 0


def differences(found, expected):
    """A sentence for each way in which two outcomes differ."""
    sentences = []
    for part in ("status", "error", "warnings", "printed"):
        sentences += _value_differences(getattr(found, part), getattr(expected, part), part)
    if found.tables.keys() != expected.tables.keys():
        sentences.append(f"tables: {list(found.tables)} instead of {list(expected.tables)}")
    for name in sorted(found.tables.keys() & expected.tables.keys()):
        sentences += [f"table {name}: {own}" for own in _table_differences(found.tables[name], expected.tables[name])]
    return sentences


def _value_differences(found, expected, place):
    if isinstance(found, dict) and isinstance(expected, dict):
        if found.keys() != expected.keys():
            yield f"{place}: only one has the keys {sorted(found.keys() ^ expected.keys())}"
        for key in sorted(found.keys() & expected.keys()):
            yield from _value_differences(found[key], expected[key], f"{place}.{key}")
    elif isinstance(found, list) and isinstance(expected, list) and len(found) == len(expected):
        for number, (ours, theirs) in enumerate(zip(found, expected, strict=True)):
            yield from _value_differences(ours, theirs, f"{place}[{number}]")
    elif not _is_same_value(found, expected):
        yield f"{place}: {found!r} instead of {expected!r}"


def _is_same_value(found, expected):
    if isinstance(found, float) and isinstance(expected, float):
        return math.isclose(found, expected, rel_tol=TOLERANCE)
    return type(found) is type(expected) and found == expected


def _table_differences(found, expected):
    if list(found) != list(expected) or len(found) != len(expected):
        yield f"{len(found)} rows of {list(found)} instead of {len(expected)} rows of {list(expected)}"
        return
    for name in expected:
        ours, theirs = found[name], expected[name]
        if _kind(ours) != _kind(theirs):
            yield f"`{name}` is {ours.dtype} instead of {theirs.dtype}"
            continue
        if theirs.dtype.kind == "f":
            # A part of a forecast may be near zero, so its rounding is measured against the forecast.
            is_part = name == "intercept" or name.startswith("effect_") or name.endswith("_correction")
            size = expected["forecast"] if is_part else theirs
            is_same = np.abs(ours - theirs) <= TOLERANCE * np.abs(size)
        else:
            is_same = ours.astype(str) == theirs.astype(str)
        if len(rows := np.flatnonzero(~(is_same | (ours.isna() & theirs.isna())))):
            first = rows[0]
            yield f"`{name}` differs in {len(rows)} rows; row {first} has {ours[first]} instead of {theirs[first]}"


def _kind(column):
    return column.dtype.kind, str(getattr(column.dtype, "tz", None))
