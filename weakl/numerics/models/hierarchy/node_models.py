"""One regression per node, and the seven ways to fit them to a hierarchy."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from weakl.data.columns import Columns
from weakl.errors import InputError
from weakl.numerics.linalg.blocks import Backend
from weakl.numerics.linalg.coupled import TOLERANCE, Coupled
from weakl.numerics.models.hierarchy.panel import Panel, lag_names
from weakl.numerics.models.hierarchy.reconciliation import Reconciler, incoherence
from weakl.numerics.models.hierarchy.structure import Hierarchy
from weakl.numerics.terms import Term, Terms
from weakl.numerics.terms.design import Design

BASELINES = ("bottom_up", "independent", "ols", "mint")
WEAKL_METHODS = ("weakl_bu", "weakl_g", "weakl_t")
METHODS = BASELINES + WEAKL_METHODS
BOTTOM_ONLY = ("bottom_up", "weakl_bu", "weakl_t")
MOST_ENTRIES_FOR_FEW_ROWS = 10**7


@dataclass(frozen=True)
class NodeFormula:
    """Each node's columns: an intercept if asked, its own `lags` unscaled and under `ridge`, then the terms."""

    lags: int = 0
    terms: tuple[Term, ...] = ()
    intercept: bool = False
    ridge: float = 0.0

    @property
    def inputs(self) -> list[str]:
        return list(dict.fromkeys([*lag_names(self.lags), *Terms(self.terms).inputs]))


@dataclass(frozen=True)
class NodeModels:
    """The feature maps of the nodes that a method models: the bottom series, or all."""

    hierarchy: Hierarchy
    method: str
    formula: NodeFormula
    designs: Sequence[Design]

    @staticmethod
    def learn(hierarchy: Hierarchy, method: str, formula: NodeFormula, panel: Panel, rows: np.ndarray) -> NodeModels:
        terms = Terms(formula.terms)
        first = len(hierarchy.upper) if method in BOTTOM_ONLY else 0
        designs = [
            Design.learn(terms, panel.columns(node, terms.inputs, rows)) for node in range(first, len(panel.values))
        ]
        width = formula.lags + max(design.width for design in designs)
        if width > rows.sum() and len(designs) * width**2 > MOST_ENTRIES_FOR_FEW_ROWS:
            raise InputError(
                f"each of {len(designs):,} nodes has {width:,} columns for {rows.sum():,} rows. "
                "Give fewer `lags` or modes."
            )
        return NodeModels(hierarchy, method, formula, designs)

    @property
    def first_node(self) -> int:
        return len(self.hierarchy.nodes) - len(self.designs)

    def term_inputs(self, panel: Panel, rows: np.ndarray) -> list[tuple[Design, Columns]]:
        """Each modelled node's terms, with what they read."""
        designs = enumerate(self.designs if self.formula.terms else (), self.first_node)
        return [(design, panel.columns(node, design.terms.inputs, rows)) for node, design in designs]

    def features(self, panel: Panel, rows: np.ndarray) -> np.ndarray:
        """(modelled nodes, rows, width). Columns that a node lacks, or that are switched off, are zero."""
        formula = self.formula
        positions = np.flatnonzero(rows)
        start = formula.intercept + formula.lags
        features = np.zeros(
            (len(self.designs), len(positions), start + max(design.width for design in self.designs) - 1)
        )
        features[:, :, : formula.intercept] = 1
        lagged = positions[:, None] - np.arange(1, formula.lags + 1)
        features[:, :, formula.intercept : start] = panel.values[self.first_node :, lagged]
        for node, (design, columns) in enumerate(self.term_inputs(panel, rows)):
            matrix = design.matrix(columns)
            features[node, :, start : start + design.width - 1] = (matrix * np.isfinite(design.penalties()))[:, 1:]
        return features

    def separate_fit(self, panel: Panel, rows: np.ndarray) -> tuple[np.ndarray, Reconciler | None]:
        """A baseline's θ, (nodes, width, 1): least squares node by node, of least norm where that is not unique."""
        features = self.features(panel, rows)
        targets = panel.values[self.first_node :, rows]
        ridge = np.sqrt(self._penalties(features))[:, :, None] * np.eye(features.shape[2])
        sizes = self._sizes(features)
        stacked = np.concatenate([features, ridge], axis=1) / sizes[:, None]
        theta = np.linalg.pinv(stacked, rtol=1e-12)[:, :, : features.shape[1]] @ targets[:, :, None] / sizes[:, :, None]
        if self.method == "mint":
            return theta, Reconciler.mint(targets - (features @ theta)[:, :, 0])
        return theta, Reconciler.ols(len(theta)) if self.method == "ols" else None

    def joint_fit(
        self,
        panel: Panel,
        rows: np.ndarray,
        weights: np.ndarray,
        transfer: np.ndarray,
        shares: Mapping[str, float] | None,
        backend: Backend | None = None,
        tolerance: float = TOLERANCE,
    ) -> np.ndarray:
        """WeaKL's θ, (nodes, width, systems), for the diagonals of Λ or Γ by level, (levels, systems)."""
        hierarchy = self.hierarchy
        features = self.features(panel, rows)
        values = panel.values[:, rows]
        coupled = functools.partial(Coupled, features, self._penalties(features), sizes=self._sizes(features))
        depth = {level: position for position, level in enumerate(hierarchy.levels)}
        squared = weights[[depth[level] for level in hierarchy.node_levels]] ** 2
        if self.method == "weakl_g":
            system = coupled(incoherence(hierarchy.summation), identity=1.0, shares=np.zeros(len(features)))
            targets = np.repeat(values[:, :, None], len(transfer), axis=2)
            return system.solve(squared[: len(hierarchy.upper)], transfer, targets, backend, tolerance)
        alphas = np.array([1.0 if shares is None else shares.get(name, 0.0) for name in hierarchy.bottom])
        system = coupled(hierarchy.summation, identity=0.0, shares=alphas)
        targets = hierarchy.summation.T @ (values[:, :, None] * squared[:, None]).reshape(len(values), -1)
        return system.solve(squared, transfer, targets.reshape(len(features), -1, len(transfer)), backend, tolerance)

    def forecasts(self, features: np.ndarray, theta: np.ndarray, reconciler: Reconciler | None) -> np.ndarray:
        """(all nodes, rows, systems)."""
        summation = self.hierarchy.summation
        every = (features @ theta).reshape(len(theta), features.shape[1] * theta.shape[2])
        if self.first_node:
            every = summation @ every
        elif reconciler:
            every = reconciler.apply(summation, every)
        return every.reshape(len(every), features.shape[1], theta.shape[2])

    def _sizes(self, features: np.ndarray) -> np.ndarray:
        """The length of each column with its penalty, (nodes, width). A node's lags share one."""
        sizes = np.sqrt(np.einsum("nrw,nrw->nw", features, features) + self._penalties(features))
        lags = slice(int(self.formula.intercept), self.formula.intercept + self.formula.lags)
        sizes[:, lags] = sizes[:, lags].max(axis=1, keepdims=True, initial=0)
        return np.where(sizes > 0, sizes, 1)

    def _penalties(self, features: np.ndarray) -> np.ndarray:
        """n·p, (nodes, width)."""
        formula = self.formula
        start = formula.intercept + formula.lags
        penalties = np.zeros((len(features), features.shape[2]))
        penalties[:, formula.intercept : start] = formula.ridge
        for node, design in enumerate(self.designs if formula.terms else ()):
            penalties[node, start : start + design.width - 1] = np.nan_to_num(design.penalties()[1:], posinf=0)
        return features.shape[1] * penalties
