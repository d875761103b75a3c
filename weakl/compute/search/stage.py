"""A stage says what a configuration's loss is on one slot. It travels with each task, and holds no data."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from weakl.compute.search.box import Box, Config, axis_name
from weakl.compute.search.space import Space, shape_options
from weakl.compute.search.worker import Device, Workspace
from weakl.numerics.evaluation.metrics import Metric
from weakl.numerics.linalg.blocks import Array, Blocks, Level, Loss, cheapest_order, placed, tree_cost
from weakl.numerics.terms.term import State

MULTIPLY_ADDS_PER_SECOND = 1e10
"""Roughly one core. It sizes boxes, and is a constant so that they are the same on every machine."""
LEAST_GPU_SECONDS = 30.0
"""Cores finish a search of less work, by its estimate for one core, before a GPU has started and got its blocks."""
LEAST_GPU_TASK_SECONDS = 0.03
"""For less work on one slot, launching the kernels and fetching the losses take as long as a core would."""


@dataclass(frozen=True)
class Losses:
    """Sums over one slot's validation `rows`, by configuration. NaN marks one that failed."""

    sums: np.ndarray
    rows: int
    gradients: np.ndarray | None = None


@dataclass(frozen=True)
class Stage(ABC):
    key: str
    """Differs whenever the scores would, so that it can name cached blocks and stored scores."""

    @abstractmethod
    def score(self, workspace: Workspace, box: Box) -> Losses: ...

    @abstractmethod
    def seconds(self, box: Box) -> float:
        """About how long one core takes to score the box on one slot."""

    def suits_gpus(self, strategy: str) -> bool:
        """Whether a GPU would do most of the work of such a search."""
        return False

    def levels(self, grid: Box) -> list[list[str]]:
        """The axes that descent moves together."""
        return [[axis] for axis in grid.axes]

    def outer_axes(self) -> Sequence[str]:
        """The axes that change the cached blocks. A box has one value of each."""
        return ()


@dataclass(frozen=True)
class Systems:
    """Some blocks of a slot, where each member's columns lie in them, and what the terms learnt."""

    blocks: Blocks
    rows: int
    spans: Mapping[str, slice]
    states: Mapping[str, State] = field(default_factory=dict)
    factors: np.ndarray | None = None
    """What each column was multiplied by."""
    _memo: dict[Any, Any] = field(default_factory=dict)

    @property
    def nbytes(self) -> int:
        return self.blocks.nbytes

    def units(self, member: Any, shape: tuple[float, ...]) -> np.ndarray:
        """The member's penalties at λ = 1 with these modes and smoothness; infinite for the modes left out."""
        if (member.name, shape) not in self._memo:
            settings = {"modes": int(shape[0]), "smoothness": shape[1]} if shape else {}
            smaller, span = dataclasses.replace(member, penalty=1.0, **settings), self.spans[member.name]
            own = smaller.penalties(self.states[member.name]) if self.states else smaller.penalties()
            units = np.concatenate([own, np.full(span.stop - span.start - len(own), np.inf)])
            self._memo[member.name, shape] = units if self.factors is None else units * self.factors[span] ** 2
        return self._memo[member.name, shape]

    def levels(self, space: Space, box: Box) -> list[Level]:
        free = min(span.start for span in self.spans.values())
        levels = [Level(np.arange(free), np.zeros((1, free)))]
        for owner, members in space.by_owner.items():
            shapes = tuple(tuple(shape_options(member, box)) for member in members)
            if (owner, shapes) not in self._memo:
                spans = [self.spans[member.name] for member in members]
                by_member = [
                    [self.units(member, shape) for shape in own] for member, own in zip(members, shapes, strict=True)
                ]
                self._memo[owner, shapes] = (
                    np.concatenate([np.arange(span.start, span.stop) for span in spans]),
                    np.array([np.concatenate(choice) for choice in itertools.product(*by_member)]),
                )
            columns, units = self._memo[owner, shapes]
            penalties = np.multiply.outer(box[axis_name(owner, "penalty")], units)
            levels.append(Level(columns, penalties.reshape(-1, len(columns))))
        return levels

    def by_column(self, space: Space, single: Box) -> tuple[np.ndarray, np.ndarray]:
        """Each column's penalty in a box of one configuration, and the number of its level."""
        if single not in self._memo:
            width = self.blocks.gram.shape[1] - 1
            penalties, owners = np.zeros(width), np.zeros(width, int)
            for number, level in enumerate(self.levels(space, single)[1:]):
                penalties[level.columns], owners[level.columns] = level.penalties[0], number
            self._memo[single] = penalties, owners
        return self._memo[single]


def row_loss(metric: Metric, rows: np.ndarray, actual: np.ndarray) -> tuple[np.ndarray, Loss]:
    """Validation rows [Φ y], scaled so that their residuals give the metric."""
    if metric == "mse":
        return rows, "squares"
    return rows * (100 / np.abs(actual))[:, None] if metric == "mape" else rows, "absolute"


@dataclass(frozen=True)
class TreeStage(Stage):
    """A stage whose configurations differ in a diagonal penalty, which the elimination tree scores exactly.

    `widths` and `folds` are by member and by validation fold, as [start, end) in ticks; `rows` is per slot.
    """

    space: Space
    metric: Metric
    folds: tuple[tuple[int, int], ...]
    widths: Mapping[str, int]
    rows: int

    @abstractmethod
    def _systems(self, workspace: Workspace, outer: Config) -> Iterator[Systems]: ...

    @abstractmethod
    def validation_forecasts(self, workspace: Workspace, config: Config) -> tuple[np.ndarray, np.ndarray]:
        """The positions of the validation rows in the table, and their forecasts."""

    @abstractmethod
    def _shape(self) -> tuple[int, int]:
        """The systems per slot, and the validation rows that each carries."""

    def suits_gpus(self, strategy: str) -> bool:
        return strategy == "grid"

    def levels(self, grid: Box) -> list[list[str]]:
        return [*([axis] for axis in self.outer_axes()), *self.space.level_axes]

    def seconds(self, box: Box) -> float:
        sizes = self.space.sizes(box, self.widths)
        varying, (systems, rows) = tuple(size for size in sizes if size[0] > 1), self._shape()
        order = cheapest_order(varying, rows) if len(varying) < 9 else range(len(varying))
        fixed = (1, sum(width for options, width in sizes if options == 1))
        own = box.size // functools.reduce(lambda count, axis: count * len(box[axis]), self.outer_axes(), 1)
        # However narrow a leaf is, scoring, summing and storing it takes about 150 ns.
        work = tree_cost([fixed, *(varying[position] for position in order)], rows) + 1500.0 * own
        return box.size // own * systems * work / MULTIPLY_ADDS_PER_SECOND

    def block_bytes(self) -> int:
        """About what a worker caches for one slot."""
        (systems, rows), size = self._shape(), sum(self.widths.values()) + 2
        return 8 * systems * size * (size + (rows or size))

    def score(self, workspace: Workspace, box: Box) -> Losses:
        sums, rows = np.zeros(box.size), 0
        gpu = workspace.gpu if workspace.gpu and self.seconds(box) > LEAST_GPU_TASK_SECONDS else None
        for systems in self._placed_systems(workspace, box.config(0), gpu):
            sums += (gpu or workspace).backend.grid_losses(systems.blocks, systems.levels(self.space, box))
            rows += systems.rows
        return Losses(sums, rows)

    def score_on_gpu(self, workspace: Workspace, box: Box) -> tuple[Array, list[int]]:
        """Where the data is `AllSlots`: the sums of each slot's `score`, left on the GPU, and each slot's rows."""
        assert workspace.gpu
        by_slot = [list(self._placed_systems(slot, box.config(0), workspace.gpu)) for slot in workspace.slots()]
        problems = [(systems.blocks, systems.levels(self.space, box)) for own in by_slot for systems in own]
        sums = workspace.gpu.backend.placed_losses(problems)
        if any(len(own) != 1 for own in by_slot):
            losses, sums = sums.split([len(own) for own in by_slot]), sums.new_empty((len(by_slot), box.size))
            for slot, own in enumerate(losses):
                sums[slot] = own.sum(0)
        return sums, [sum(systems.rows for systems in own) for own in by_slot]

    def probe(self, workspace: Workspace, points: Sequence[Box]) -> Losses:
        """The losses of single configurations, and their derivatives in the logarithm of each level's penalty."""
        sums, gradients, rows = np.zeros(len(points)), np.zeros((len(points), len(self.space.by_owner))), 0
        # The points differ in their penalties only.
        unit = points[0].replace({axes[0]: [1.0] for axes in self.space.level_axes})
        factors = np.array([[point[axes[0]][0] for axes in self.space.level_axes] for point in points])
        for systems in self._placed_systems(workspace, points[0].config(0)):
            rows += systems.rows
            units, owners = systems.by_column(self.space, unit)
            for number, penalties in enumerate(units * np.where(units > 0, factors[:, owners], 0)):
                loss, gradient = workspace.backend.loss_and_gradient(systems.blocks, penalties)
                sums[number] += loss
                gradients[number] += np.bincount(owners, gradient, len(self.space.by_owner))
        return Losses(sums, rows, gradients)

    def _placed_systems(self, workspace: Workspace, config: Config, gpu: Device | None = None) -> Iterator[Systems]:
        """Cached, on the `gpu` if one is given."""
        outer, home = {axis: config[axis] for axis in self.outer_axes()}, gpu or workspace

        def build() -> Iterator[Systems]:
            for systems in self._systems(workspace, outer):
                yield dataclasses.replace(systems, blocks=placed(systems.blocks, home.backend))

        modes = tuple(getattr(member, "modes", 0) for member in self.space.members)
        return home.cache.stream((workspace.slot, (self.key, modes, tuple(outer.values()))), build)
