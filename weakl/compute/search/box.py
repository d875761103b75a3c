"""A box is a product of option subsets. A grid is the largest box of a search; neither is ever materialised."""

from __future__ import annotations

import functools
import hashlib
import json
import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

Config = dict[str, float]
"""One value per axis. An axis is named `owner.setting`, such as `temperature.penalty`."""


def axis_name(owner: str, setting: str) -> str:
    return f"{owner}.{setting}"


def setting_of(axis: str) -> str:
    return axis.rpartition(".")[2]


def to_json(value: float) -> float | str:
    """JSON has no infinity, which is the value of a penalty, or of forgetting, that is off."""
    return "off" if value == math.inf else value


def from_json(value: float | str) -> float:
    return math.inf if value == "off" else float(value)


def nearest(marks: np.ndarray, values: np.ndarray, axis: str) -> np.ndarray:
    """The position of each value's nearest among some sorted ones of its axis. Penalties go by their logarithm."""
    with np.errstate(invalid="ignore"):
        between = np.sqrt(marks[:-1] * marks[1:]) if setting_of(axis) == "penalty" else (marks[:-1] + marks[1:]) / 2
    return np.searchsorted(np.minimum(between, np.finfo(float).max), values)


@dataclass(frozen=True)
class Box:
    """Configurations are numbered with the last axis varying fastest."""

    axes: tuple[str, ...]
    values: tuple[tuple[float, ...], ...]

    @staticmethod
    def of(values: Mapping[str, Iterable[float]]) -> Box:
        return Box(tuple(values), tuple(tuple(map(float, options)) for options in values.values()))

    def __reduce__(self) -> tuple[Any, ...]:
        """What it has cached does not travel."""
        return Box, (self.axes, self.values)

    @functools.cached_property
    def by_axis(self) -> dict[str, tuple[float, ...]]:
        return dict(zip(self.axes, self.values, strict=True))

    @functools.cached_property
    def size(self) -> int:
        return math.prod(map(len, self.values))

    @property
    def varying(self) -> list[str]:
        return [axis for axis, values in self.by_axis.items() if len(values) > 1]

    @property
    def digest(self) -> str:
        return hashlib.sha256(json.dumps(self.to_dict()).encode()).hexdigest()[:16]

    def __getitem__(self, axis: str) -> tuple[float, ...]:
        return self.by_axis[axis]

    def replace(self, changes: Mapping[str, Iterable[float]]) -> Box:
        by_axis = self.by_axis | {axis: tuple(map(float, options)) for axis, options in changes.items()}
        return Box(tuple(by_axis), tuple(by_axis.values()))

    def around(self, config: Config, free: Collection[str] = ()) -> Box:
        """The box in which only the `free` axes vary."""
        return self.replace({axis: [value] for axis, value in config.items() if axis not in free})

    def config(self, index: int) -> Config:
        chosen = {}
        for axis, values in reversed(self.by_axis.items()):
            index, position = divmod(index, len(values))
            chosen[axis] = values[position]
        return {axis: chosen[axis] for axis in self.axes}

    def positions(self, axis: str, indices: np.ndarray) -> np.ndarray:
        """Where along one axis each numbered configuration lies."""
        return indices // math.prod(map(len, self.values[self.axes.index(axis) + 1 :])) % len(self[axis])

    def renumbered(self, inner: Box, indices: np.ndarray) -> np.ndarray:
        """This box's numbers for some configurations of a box inside it."""
        numbers = np.zeros(len(indices), np.int64)
        for axis, values in self.by_axis.items():
            places = np.array([values.index(value) for value in inner[axis]])
            numbers = numbers * len(values) + places[inner.positions(axis, indices)]
        return numbers

    def column(self, axis: str, indices: np.ndarray) -> np.ndarray:
        return np.array(self[axis])[self.positions(axis, indices)]

    def rank(self, config: Config) -> tuple[int, ...]:
        """Sorts configurations in grid order, and those between the grid's values last."""
        return tuple(
            values.index(config[axis]) if config[axis] in values else len(values)
            for axis, values in self.by_axis.items()
        )

    def holds(self, config: Config) -> bool:
        return all(config[axis] in values for axis, values in self.by_axis.items())

    def contains(self, other: Box) -> bool:
        pairs = zip(self.values, other.values, strict=True)
        return other.size <= self.size and all(ours == theirs or set(ours).issuperset(theirs) for ours, theirs in pairs)

    def overlaps(self, other: Box) -> bool:
        pairs = zip(self.values, other.values, strict=True)
        return all(ours == theirs or not set(ours).isdisjoint(theirs) for ours, theirs in pairs)

    def intersection(self, other: Box) -> Box:
        if other == self:
            return self
        return Box.of({axis: filter(set(other[axis]).__contains__, values) for axis, values in self.by_axis.items()})

    def minus(self, other: Box) -> Iterator[Box]:
        """At most one box per axis, which together hold what this box has and an overlapping one lacks."""
        rest, common = self, self.intersection(other)
        for axis in self.axes:
            if len(common[axis]) < len(self[axis]):
                yield rest.replace({axis: [value for value in self[axis] if value not in common[axis]]})
                rest = rest.replace({axis: common[axis]})

    def halves(self, axis: str | None = None) -> Sequence[Box]:
        """Split along `axis`, by default the first that varies."""
        axis = axis or self.varying[0]
        middle = (len(self[axis]) + 1) // 2
        return self.replace({axis: self[axis][:middle]}), self.replace({axis: self[axis][middle:]})

    def to_dict(self) -> dict[str, list[Any]]:
        return {axis: [to_json(value) for value in values] for axis, values in self.by_axis.items()}

    @staticmethod
    def from_dict(stored: Mapping[str, Iterable[Any]]) -> Box:
        return Box(_shared_axes(tuple(stored)), tuple(_shared_values(tuple(values)) for values in stored.values()))


# Thousands of stored boxes have the same few axes and values, and keep one copy of them.


@functools.lru_cache(maxsize=64)
def _shared_axes(axes: tuple[str, ...]) -> tuple[str, ...]:
    return axes


@functools.lru_cache(maxsize=4096)
def _shared_values(stored: tuple[float | str, ...]) -> tuple[float, ...]:
    return tuple(map(from_json, stored))
