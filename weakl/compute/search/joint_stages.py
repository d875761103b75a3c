"""The stages that fit several series at once: a hierarchy, and the general estimator. Each has one slot."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from weakl.chain.estimators.general import GeneralModel, GeneralSystem, features, outputs_of
from weakl.compute.search.box import Box, Config, axis_name
from weakl.compute.search.space import Space, shape_axes
from weakl.compute.search.stage import MULTIPLY_ADDS_PER_SECOND, Losses, Stage
from weakl.compute.search.worker import Workspace
from weakl.data.columns import Columns
from weakl.numerics.evaluation.metrics import Metric, row_losses
from weakl.numerics.models.hierarchy.node_models import BASELINES, NodeFormula, NodeModels
from weakl.numerics.models.hierarchy.panel import Panel
from weakl.numerics.models.hierarchy.structure import Hierarchy

WEIGHTS = "weights"
RIDGE, TRANSFER = axis_name("hierarchy", "ridge"), axis_name("hierarchy", "transfer")
SEARCH_TOLERANCE = 1e-8
MOST_SYSTEMS_AT_ONCE = 8
"""A batch runs until its slowest system converges, so on a CPU a larger one only wastes steps."""


@dataclass(frozen=True)
class SplitPanel:
    panel: Panel
    fitted: np.ndarray
    scored: np.ndarray


@dataclass(frozen=True)
class HierarchyStage(Stage):
    """The loss of a row is summed over all nodes. `entries` is the size of Φ."""

    hierarchy: Hierarchy
    method: str
    formula: NodeFormula
    space: Space
    shares: Mapping[str, float] | None
    metric: Metric
    entries: int

    def outer_axes(self) -> Sequence[str]:
        return [RIDGE, *(axis for axes in self.space.level_axes for axis in axes)]

    def seconds(self, box: Box) -> float:
        return box.size * self.entries * (200 if self.method in BASELINES else 3000) / MULTIPLY_ADDS_PER_SECOND

    def suits_gpus(self, strategy: str) -> bool:
        return self.method not in BASELINES

    def configured(self, config: Config) -> NodeFormula:
        return dataclasses.replace(self.formula, terms=tuple(self.space.configured(config)), ridge=config[RIDGE])

    def score(self, workspace: Workspace, box: Box) -> Losses:
        data: SplitPanel = workspace.data
        panel, actual = data.panel, data.panel.values[:, data.scored, None]
        nodes = NodeModels.learn(self.hierarchy, self.method, self.configured(box.config(0)), panel, data.fitted)
        validation = nodes.features(panel, data.scored)
        if self.method in BASELINES:
            forecasts = nodes.forecasts(validation, *nodes.separate_fit(panel, data.fitted))
            return Losses(row_losses(self.metric, actual, forecasts).sum(axis=(0, 1)), int(data.scored.sum()))
        per_system = 8 * (6 * panel.values.size + 3 * validation[:, 0].size * validation.shape[2])
        backend = (workspace.gpu or workspace).backend
        batch = max(1, backend.batch_bytes // per_system)
        batch = min(batch, MOST_SYSTEMS_AT_ONCE) if isinstance(backend.place(np.empty(0)), np.ndarray) else batch
        sums = []
        for indices in np.split(np.arange(box.size), range(batch, box.size, batch)):
            weights = np.array([box.column(axis_name(WEIGHTS, level), indices) for level in self.hierarchy.levels])
            transfer = box.column(TRANSFER, indices)
            theta = nodes.joint_fit(panel, data.fitted, weights, transfer, self.shares, backend, SEARCH_TOLERANCE)
            sums.append(row_losses(self.metric, actual, nodes.forecasts(validation, theta, None)).sum(axis=(0, 1)))
        return Losses(np.concatenate(sums), int(data.scored.sum()))


@dataclass(frozen=True)
class SplitColumns:
    fitted: Columns
    scored: Columns


@dataclass(frozen=True)
class _Prepared:
    system: GeneralSystem
    validation: list[np.ndarray]

    @property
    def nbytes(self) -> int:
        return sum(
            part.nbytes
            for part in (self.system.normal, *self.system.constraint_rows, *self.system.exact_rows, *self.validation)
        )


@dataclass(frozen=True)
class GeneralStage(Stage):
    """The loss of a row is its mean over the outputs. Members are named `output.term`; `size` counts coefficients."""

    space: Space
    outputs: Mapping[str, Sequence[str]]
    constraints: Mapping[str, Any]
    settings: Mapping[str, Any]
    metric: Metric
    size: int

    def outer_axes(self) -> Sequence[str]:
        return [axis for member in self.space.members for axis in shape_axes(member)[:1]]

    def seconds(self, box: Box) -> float:
        return box.size * (1e-3 + 2 * self.size**3 / MULTIPLY_ADDS_PER_SECOND)

    def model(self, config: Config) -> GeneralModel:
        terms = {term.name: term for term in self.space.configured(config)}
        constraints = [
            dataclasses.replace(constraint, penalty=config[axis_name(name, "penalty")])
            for name, constraint in self.constraints.items()
        ]
        outputs = {output: [terms[name] for name in names] for output, names in self.outputs.items()}
        return GeneralModel(outputs, constraints=constraints, **self.settings)

    def score(self, workspace: Workspace, box: Box) -> Losses:
        data: SplitColumns = workspace.data

        def prepare() -> _Prepared:
            system = GeneralSystem.of(self.model(box.config(0)), data.fitted)
            return _Prepared(system, features(system.coefficients, data.scored))

        prepared = workspace.cached((self.key, tuple(box[axis] for axis in self.outer_axes())), prepare)
        actual, sums = np.column_stack([data.scored[name] for name in self.outputs]), np.empty(box.size)
        for index in range(box.size):
            theta = prepared.system.solve(self.model(box.config(index)))
            forecasts = outputs_of(prepared.system.coefficients, prepared.validation, theta)
            sums[index] = row_losses(self.metric, actual, forecasts).mean(axis=1).sum()
        return Losses(sums, len(actual))
