"""How the axes of a grid map to terms, and to the levels of the elimination tree."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from weakl.compute.search.box import Box, Config, axis_name, setting_of, to_json

SHAPE_SETTINGS = ("modes", "smoothness")


@dataclass(frozen=True)
class Space:
    """`members` are terms or drifts, each at its largest number of modes. `groups` names a member's shared penalty."""

    members: tuple[Any, ...]
    groups: Mapping[str, str] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def by_owner(self) -> dict[str, list[Any]]:
        """The members of each level, by the name that owns their penalty."""
        levels: dict[str, list[Any]] = {}
        for member in self.members:
            levels.setdefault(self.groups.get(member.name, member.name), []).append(member)
        return levels

    @functools.cached_property
    def level_axes(self) -> list[list[str]]:
        """Each level's axes, in grid order: its penalty, then the modes and smoothness of each member."""
        return [
            [axis_name(owner, "penalty"), *(axis for member in members for axis in shape_axes(member))]
            for owner, members in self.by_owner.items()
        ]

    def settings(self, member: Any, config: Config) -> dict[str, Any]:
        shape = {setting_of(axis): config[axis] for axis in shape_axes(member)}
        penalty = config[axis_name(self.groups.get(member.name, member.name), "penalty")]
        return {"penalty": penalty, **shape, **({"modes": int(shape["modes"])} if shape else {})}

    def configured(self, config: Config) -> list[Any]:
        return [dataclasses.replace(member, **self.settings(member, config)) for member in self.members]

    def described(self, config: Config) -> dict[str, dict[str, Any]]:
        """The configuration by member, as summary.json gives it."""
        by_member = {member.name: self.settings(member, config) for member in self.members}
        return {name: {key: to_json(value) for key, value in own.items()} for name, own in by_member.items()}

    def sizes(self, box: Box, widths: Mapping[str, int]) -> list[tuple[int, int]]:
        """Each level's (options, width)."""
        return [
            (math.prod(len(box[axis]) for axis in axes), sum(widths[member.name] for member in members))
            for axes, members in zip(self.level_axes, self.by_owner.values(), strict=True)
        ]


def shape_axes(member: Any) -> list[str]:
    return [axis_name(member.name, setting) for setting in SHAPE_SETTINGS if hasattr(member, "modes")]


def shape_options(member: Any, box: Box) -> Sequence[tuple[float, ...]]:
    """Each (modes, smoothness) of the member, or one empty option if it has neither."""
    return list(itertools.product(*(box[axis] for axis in shape_axes(member))))
