"""The evidence strategy: workers return each slot's sums, and the driver moves every penalty at once."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from weakl.chain.refits import Fitting
from weakl.compute.search.box import Box, Config
from weakl.compute.search.load_stages import AdditiveStage
from weakl.compute.search.search import Search
from weakl.compute.search.stage import Losses, Systems
from weakl.compute.search.worker import Workspace
from weakl.numerics.linalg.posterior import Posterior
from weakl.numerics.models.additive.evidence import (
    PENALTY_FOR_OFF,
    Evidence,
    SlotSystem,
    effective_rows,
    maximise_evidence,
)

EVIDENCE = "evidence"


@dataclass(frozen=True, kw_only=True)
class _SlotSystems(Systems):
    slot: SlotSystem


@dataclass(frozen=True, kw_only=True)
class EvidenceStage(AdditiveStage):
    """It holds nothing out, so it reads the validation rows as it does the train rows."""

    kind = EVIDENCE

    gamma: float

    def probe(self, workspace: Workspace, points: Sequence[Box]) -> Losses:
        """In place of a gradient, each level's two sums: all degrees of freedom, then all penalty terms."""
        (point,) = points
        (systems,) = self._placed_systems(workspace, point.config(0))
        assert isinstance(systems, _SlotSystems)
        factors = np.minimum([point[axes[0]][0] for axes in self.space.level_axes], PENALTY_FOR_OFF)
        units, owners = systems.by_column(self.space, self._unit_box(point))
        penalties = units * factors[owners]
        posterior = Posterior(*workspace.backend.evidence(systems.blocks, penalties))
        found = systems.slot.evidence(penalties, posterior, self.gamma)
        return Losses(np.array([found.criterion]), systems.rows, np.concatenate([found.edf, found.penalty_term])[None])

    def _unit_box(self, point: Box) -> Box:
        penalties = {axes[0] for axes in self.space.level_axes}
        return Box(point.axes, tuple((1.0,) if axis in penalties else values for axis, values in point.by_axis.items()))

    def _systems(self, workspace: Workspace, outer: Config) -> Iterator[Systems]:
        fitting = Fitting((self.train, (self.folds[0][0], self.folds[-1][1])), self.test_start)
        sums = self._sums(workspace, fitting)
        systems = self._balanced(
            sums, np.zeros((1, len(sums.gram))), "squares", rows=round(effective_rows(sums.weights))
        )
        levels = {
            member.name: level for level, members in enumerate(self.space.by_owner.values()) for member in members
        }
        owners = np.zeros(len(sums.gram) - 1, int)
        for name, span in systems.spans.items():
            owners[span] = levels[name]
        slot = SlotSystem(systems.blocks.gram[0, -1].copy(), sums.scale, effective_rows(sums.weights), owners)
        yield _SlotSystems(
            **{field.name: getattr(systems, field.name) for field in dataclasses.fields(systems)}, slot=slot
        )

    def _shape(self) -> tuple[int, int]:
        return 1, 1


def follow_evidence(search: Search) -> None:
    assert isinstance(search.stage, EvidenceStage)
    axes = [level[0] for level in search.stage.space.level_axes]
    fixed = search.grid.config(0)
    bounds = np.minimum([[min(search.grid[axis]), max(search.grid[axis])] for axis in axes], PENALTY_FOR_OFF)

    def evaluate(penalties: np.ndarray) -> Evidence:
        moved = {
            axis: penalty for axis, penalty in zip(axes, penalties.tolist(), strict=True) if fixed[axis] < math.inf
        }
        scores, sums = search.probe([fixed | moved])
        return Evidence(scores[0], *np.split(sums[0], 2))

    maximise_evidence(evaluate, bounds)
