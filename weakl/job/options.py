"""From a job's values, lists and ranges to the axes of a grid."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from weakl.compute.search.box import Box, axis_name, setting_of
from weakl.compute.search.space import Space, shape_axes
from weakl.data.clock import duration_days
from weakl.errors import InputError, suggest
from weakl.numerics.terms.term import LARGEST_PENALTY
from weakl.settings import refuse_unknown_keys

MOST_OPTIONS = 10_000
Options = tuple[float, ...]


def _number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise InputError(f"{value!r} is not a number. Give a number, a list, or a range {{ from, to, count }}.")
    return float(value)


def _positive(value: Any) -> float:
    if not 0 < _number(value) <= LARGEST_PENALTY:
        raise InputError(f"{value!r} is not a positive number below 1e100. Give one such as 1e-6.")
    return float(value)


def _not_negative(value: Any) -> float:
    if _number(value) < 0:
        raise InputError(f"{value!r} is negative. Give zero or more.")
    return float(value)


def _whole(value: Any) -> float:
    if not _not_negative(value).is_integer():
        raise InputError(f"{value!r} is not a whole number.")
    return float(value)


@dataclasses.dataclass(frozen=True)
class Scale:
    """How one setting's values are read, how its ranges are spaced, and which word stands for infinity."""

    read: Callable[[Any], float]
    space: Callable[[float, float, int], np.ndarray]
    infinite: str | None = None

    def options(self, given: Any, where: str) -> Options:
        try:
            values = self._range(given) if isinstance(given, Mapping) else self._list(given)
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
        return tuple(dict.fromkeys(values))

    def _list(self, given: Any) -> list[float]:
        given = given if isinstance(given, list) else [given]
        if not 0 < len(given) <= MOST_OPTIONS:
            raise InputError(f"give from 1 to {MOST_OPTIONS:,} values.")
        return [math.inf if value == self.infinite else self.read(value) for value in given]

    def _range(self, given: Mapping[str, Any]) -> list[float]:
        refuse_unknown_keys(given, ["from", "to", "count", *filter(None, [self.infinite])])
        for key in ("from", "to", "count"):
            if key not in given:
                raise InputError(f"the range lacks `{key}`. Write {{ from = …, to = …, count = … }}.")
        first = self.read(given["from"])
        last = self.read(given["to"])
        count = int(_whole(given["count"]))
        if not (1 if first == last else 2) <= count <= MOST_OPTIONS:
            raise InputError(f"the range's `count` must lie from 2 to {MOST_OPTIONS:,}.")
        if self.space is np.geomspace and not min(first, last):
            raise InputError("a range is spaced in the logarithm, so it cannot reach 0. Give a list.")
        # Rounded, so that a widened range meets the earlier values exactly.
        values = [float(f"{value:.12g}") for value in self.space(first, last, count)]
        return [*values, math.inf] if given.get(self.infinite or "") else values


PENALTY = Scale(_positive, np.geomspace, "off")
CONSTRAINT_PENALTY = Scale(_positive, np.geomspace, "exact")
WEIGHT = Scale(_not_negative, np.geomspace)
DAYS = Scale(duration_days, np.geomspace)
FORGETTING = Scale(duration_days, np.geomspace, "off")
_SCALES = {
    "penalty": PENALTY,
    "modes": Scale(_whole, lambda first, last, count: np.linspace(first, last, count).round()),
    "smoothness": Scale(_not_negative, np.linspace),
}

Build = Callable[[str, dict[str, Any], str], Any]
"""Makes a member from its name, its single-valued settings and its dotted key."""


def read_space(
    tables: Mapping[str, Mapping[str, Any]], where: str, build: Build, group_penalties: Mapping[str, Any]
) -> tuple[Space, Box]:
    """Terms or drifts, each at its largest number of modes, and the grid that their lists span."""
    members = []
    groups = {}
    axes = {}
    for name, table in tables.items():
        key = f"{where}.{name}"
        settings = dict(table)
        group = settings.pop("group", None)
        options = {
            setting: scale.options(settings[setting], f"{key}.{setting}")
            for setting, scale in _SCALES.items()
            if setting in settings
        }
        for extreme in (min, max):  # Both ends must be valid; the larger stays.
            single = {setting: extreme(values) for setting, values in options.items()}
            if "modes" in single:
                single["modes"] = int(single["modes"])
            member = build(name, settings | single, key)
        if group is not None:
            groups[name] = _checked_group(group, key, group_penalties, tables, "penalty" in options)
            options["penalty"] = PENALTY.options(group_penalties[group], f"groups.{group}.penalty")
        members.append(member)
        for axis in [axis_name(groups.get(name, name), "penalty"), *shape_axes(member)]:
            axes[axis] = options.get(setting_of(axis), (getattr(member, setting_of(axis)),))
    for group in group_penalties:
        if group not in groups.values():
            raise InputError(f'groups.{group}: no term belongs to it. Give some terms group = "{group}", or remove it.')
    space = Space(tuple(members), groups)
    return space, Box.of({axis: axes[axis] for level in space.level_axes for axis in level})


def _checked_group(group: Any, key: str, known: Mapping[str, Any], tables: Mapping[str, Any], has_penalty: bool) -> str:
    if not isinstance(group, str) or group not in known:
        raise InputError(f"{key}.group: there is no group `{group}` under [groups]. {suggest(group, known)}")
    if has_penalty:
        raise InputError(f"{key}: a term in a group takes the group's `penalty`. Remove its own.")
    if group in tables:
        raise InputError(f"groups.{group}: a term has the same name. Rename one.")
    return group
