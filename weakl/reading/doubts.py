"""What a source's rows show of a clock that nobody has stated: the key that they settle, or the question to ask."""

import enum
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from weakl.reading import evidence
from weakl.reading.zone_names import standard_zone

UNSETTLED = "The rows alone cannot settle it."
"""Ends the message of a doubt that stops a run."""
_COMMON_CHANGES = ("Europe/Paris", "America/New_York", "Australia/Sydney")
_FEWEST_FILES = 3
"""So many files do not all run from past midnight to midnight by chance."""
Choices = dict[str, Mapping[str, str | bool]]


class Weight(enum.IntEnum):
    """Who must have an answer: nobody, `init`, or any reader."""

    NOBODY = 0
    INIT = 1
    READER = 2


@dataclass(frozen=True)
class Written:
    """The stamps of one file's rows that have values: as `written`, and as the `instants` that they were taken for."""

    origin: str
    is_file: bool
    written: pd.DatetimeIndex
    instants: pd.DatetimeIndex
    load: np.ndarray | None


@dataclass(frozen=True)
class Doubt:
    """`choices` has the keys to set, by the case in which they are right. With one, the rows have settled it.

    A doubt that `rests_on_load` may be wrong for one site of a fleet, whose load keeps its own hours.
    """

    sign: str
    choices: Choices
    weight: Weight = Weight.READER
    rests_on_load: bool = False

    @property
    def answer(self) -> Mapping[str, str | bool]:
        return next(iter(self.choices.values())) if len(self.choices) == 1 else {}

    def text(self, verb: str = "set", setting: Callable[[str, str | bool], str] | None = None) -> str:
        """`setting` says how a key is given, if not as in a job."""
        setting = setting or (lambda key, value: f"{key} = {json.dumps(value)}")
        cases = (
            f"If {case}, {verb} {' and '.join(setting(*entry) for entry in keys.items())}."
            for case, keys in self.choices.items()
        )
        return " ".join([f"{self.sign}.", *cases, *[UNSETTLED] * (self.weight == Weight.READER)])


def side_doubt(files: Sequence[Written]) -> Doubt | None:
    """For stamps that were taken to start their interval, because nothing says otherwise."""
    if not files:
        return None
    firsts = [evidence.first_of_interval_ends(file.written, file.instants) for file in files]
    shown = [(file, first) for file, first in zip(files, firsts, strict=True) if first is not None]
    if 2 * len(shown) < len(files):
        return None
    file, first = shown[0]
    sign, ends = f"{file.origin}: its days run from {first:%H:%M} to midnight", "stamps end their interval"
    if len(shown) >= max(_FEWEST_FILES, 0.75 * len(files)):
        return Doubt(sign, {ends: {"stamps": "end"}})
    # With few steps a day, the first and the last row may lie so by chance.
    has_many_steps = first - first.normalize() <= evidence.HOUR
    if not (file.is_file or has_many_steps):
        return None
    weight = Weight.READER if file.is_file and has_many_steps else Weight.INIT
    return Doubt(sign, {ends: {"stamps": "end"}, "they start it": {"stamps": "start"}}, weight)


def has_even_days(files: Sequence[Written], zone: str | None) -> bool:
    """Whether stamps that were taken for local have 24 hours even on the days when the clocks change."""
    return bool(files and zone) and evidence.shows_clock_changes(_wall(files), str(zone)) is False


def _wall(files: Sequence[Written]) -> pd.DatetimeIndex:
    return files[0].written.append([file.written for file in files[1:]])


def zone_doubt(files: Sequence[Written], zone: str | None, is_padded: bool) -> Doubt | None:
    """For stamps that were taken to follow the job's `zone`. A source that `is_padded` has days of one length."""
    if len({file.written.tz for file in files}) != 1:
        return None
    origin, wall = files[0].origin, _wall(files)
    loads = [file.load for file in files if file.load is not None]
    load = np.concatenate(loads) if len(loads) == len(files) else None
    if wall.tz is not None or zone is None:
        return _doubt_without_zone(origin, wall, load if files[0].is_file else None)
    if doubt := _doubt_of_long_steps(origin, wall, zone):
        return doubt
    shown = evidence.shows_clock_changes(wall, zone)
    moves = None if load is None or shown else evidence.shape_moves(wall, load, zone)
    is_far_off = load is not None and shown is False and evidence.is_lowest_by_day(wall, load, zone)
    if not (moves or is_far_off) and (shown is not False or moves is False or not files[0].is_file):
        return None
    signs = ["no hour is skipped or repeated"] * (shown is False)
    signs += ["the load's daily shape moves by an hour"] * bool(moves)
    sign, winter = f"{origin}: {' and '.join(signs)} when the clocks of {zone} change", standard_zone(zone)
    sign += ", and the load is lowest by day" * is_far_off
    choices: Choices = {"the stamps are in UTC": {"file_timezone": "UTC"}}
    if winter != "UTC":
        choices["they keep winter time all year"] = {"file_timezone": winter}
    if winter != "UTC" or not (moves and shown is False):
        choices["they are local"] = {"file_timezone": zone}
    # Many local files have 24 hours on every day, and a noisy load does not show its shape.
    is_serious = moves or is_far_off or (load is None and not is_padded)
    return Doubt(sign, choices, Weight.READER if is_serious else Weight.NOBODY, rests_on_load=load is not None)


def _doubt_without_zone(origin: str, wall: pd.DatetimeIndex, load: np.ndarray | None) -> Doubt | None:
    local: dict[str, str | bool] = {"timezone": "ZONE"}
    if wall.tz is not None:
        if str(wall.tz) != "UTC" or not evidence.are_evenings(wall):
            return None
        choices: Choices = {"they are the midnights of a time zone": local, "they are days of UTC": {"timezone": "UTC"}}
        return Doubt(f"{origin}: its days start at {wall[0]:%H:%M} UTC", choices, Weight.INIT)
    if load is None or not any(evidence.shape_moves(wall, load, zone) for zone in _COMMON_CHANGES):
        return None
    return Doubt(
        f"{origin}: the load's daily shape moves by an hour when clocks change",
        {
            "the stamps are in UTC and the load follows a local clock": local | {"file_timezone": "UTC"},
            "they are to stay as they are": {"file_timezone": False},
        },
        Weight.INIT,
        rests_on_load=True,
    )


def _doubt_of_long_steps(origin: str, wall: pd.DatetimeIndex, zone: str) -> Doubt | None:
    """Local days, or long parts of them, that were stored in UTC."""
    if not evidence.are_local_steps_in_utc(wall, zone):
        return None
    sign = f"{origin}: its steps start at midnight in {zone} if its stamps are read in UTC"
    choices: Choices = {"they are in UTC": {"file_timezone": "UTC"}}
    if evidence.shifts_by_an_hour(wall):
        return Doubt(sign, choices)
    return Doubt(sign, choices | {"they are local": {"file_timezone": zone}}, Weight.INIT)
