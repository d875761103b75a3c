"""The stages of a load forecaster: additive, online and intraday. Their data is one slot's rows."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from weakl.data.slot_rows import SlotRows
from weakl.linalg.blocks import Blocks
from weakl.models.additive.fit import AdditiveFit, augmented, gram_of
from weakl.models.online.drift import Adaptation, Replay, replay_slot
from weakl.models.online.expert_mean import ExpertMean
from weakl.models.online.intraday import ErrorRows
from weakl.models.slot_fits import Base
from weakl.search.box import Config, axis_name
from weakl.search.stage import Systems, TreeStage, row_loss
from weakl.search.worker import Workspace
from weakl.terms import Terms
from weakl.terms.design import Design

MEMORY_AXES = tuple(axis_name("online", setting) for setting in ("window", "period", "forgetting"))
INTRADAY = "intraday"


@dataclass(frozen=True)
class Fitting:
    """Which rows a fit sees: those in the `spans` whose target is known when its first forecast is issued."""

    spans: tuple[tuple[int, int], ...]
    first_forecast: int

    def rows(self, rows: SlotRows) -> SlotRows:
        inside = np.logical_or.reduce([rows.between(*span) for span in self.spans])
        return rows[inside & rows.known_before(self.first_forecast) & rows.fittable]


@dataclass(frozen=True)
class BaseRecipe:
    """How any worker rebuilds a slot's base model, so that no task depends on an earlier one.

    `terms` goes by slot, or holds one entry under None for all; without any, the base is the mean of `experts`.
    """

    key: str
    fitting: Fitting
    terms: Mapping[str | None, Terms]
    experts: tuple[str, ...] = ()

    def fit(self, workspace: Workspace) -> Base:
        return workspace.cached(self.key, lambda: _Kept(self._fit(self.fitting.rows(workspace.data)))).base

    def _fit(self, rows: SlotRows) -> Base:
        if self.experts:
            return ExpertMean.of(self.experts, rows)
        return AdditiveFit.of(self.terms.get(rows.label) or self.terms[None], rows)

    def replay(
        self, workspace: Workspace, adaptations: Mapping[str | None, Adaptation], start: int, end: int
    ) -> Backtest:
        """Forecast the rows from `start` to `end`, with an online refit for each if there are `adaptations`."""
        rows, base = workspace.data, self.fit(workspace)
        wanted = rows.between(start, end)
        return Backtest(base, rows.positions[wanted], replay_slot(base, adaptations, rows, wanted))


@dataclass(frozen=True)
class Backtest:
    base: Base
    positions: np.ndarray
    replay: Replay


@dataclass(frozen=True)
class _Kept:
    base: Base
    nbytes: int = 2**16


@dataclass(frozen=True)
class _LoadStage(TreeStage):
    test_start: int

    def _scored(self, rows: SlotRows, start: int, end: int) -> np.ndarray:
        """A row that is not yet known at the first test forecast must not choose the model either."""
        return rows.between(start, end) & rows.scorable & rows.known_before(self.test_start)

    def _all_scored(self, rows: SlotRows) -> np.ndarray:
        return self._scored(rows, self.folds[0][0], self.folds[-1][1])


@dataclass(frozen=True)
class AdditiveStage(_LoadStage):
    """Each fold is fitted on the train period and on the folds before it."""

    train: tuple[int, int]

    def validation_forecasts(self, workspace: Workspace, config: Config) -> tuple[np.ndarray, np.ndarray]:
        terms, positions, forecasts = Terms(self.space.configured(config)), [np.empty(0, int)], [np.empty(0)]
        for fitted, scored in self._folds(workspace.data):
            positions.append(scored.positions)
            forecasts.append(AdditiveFit.of(terms, fitted, shaped=False).explain(scored.columns, [])[0])
        return np.concatenate(positions), np.concatenate(forecasts)

    def _folds(self, rows: SlotRows) -> Iterator[tuple[SlotRows, SlotRows]]:
        for start, end in self.folds:
            scored = rows[self._scored(rows, start, end)]
            if len(scored):
                yield Fitting((self.train, (self.folds[0][0], start)), start).rows(rows), scored

    def _systems(self, workspace: Workspace, outer: Config) -> Iterator[Systems]:
        for fitted, scored in self._folds(workspace.data):
            design, centre = Design.learn(Terms(self.space.members), fitted.columns), fitted.target.mean()
            gram, scale = gram_of(design, fitted, centre, fitted.weights)[None], fitted.weights.sum()[None]
            if self.metric == "mse":
                blocks = Blocks.of(gram, scale, gram_of(design, scored, centre, np.ones(len(scored)))[None], "gram")
            else:
                rows, loss = row_loss(self.metric, augmented(design, scored, centre), scored.target)
                blocks = Blocks.of(gram, scale, rows[None], loss)
            yield Systems(blocks, len(scored), design.spans, dict(zip(design.spans, design.states, strict=True)))

    def _shape(self) -> tuple[int, int]:
        return len(self.folds), 0 if self.metric == "mse" else max(1, self.rows // len(self.folds))


@dataclass(frozen=True)
class _RefittedStage(_LoadStage):
    """One system per forecast, which is scored on that forecast's own row."""

    def _one_row_systems(self, grams: np.ndarray, scales: np.ndarray, rows: np.ndarray, actual: np.ndarray) -> Systems:
        rows, loss = row_loss(self.metric, rows, actual)
        edges = itertools.pairwise(itertools.accumulate(self.widths.values(), initial=0))
        spans = {name: slice(*edge) for name, edge in zip(self.widths, edges, strict=True)}
        return Systems(Blocks.of(grams, scales, rows[:, None], loss), len(rows), spans)

    def _shape(self) -> tuple[int, int]:
        return self.rows, 1


@dataclass(frozen=True)
class OnlineStage(_RefittedStage):
    base: BaseRecipe

    def outer_axes(self) -> Sequence[str]:
        return MEMORY_AXES

    def adaptation(self, config: Config) -> Adaptation:
        return Adaptation(tuple(self.space.configured(config)), *(config[axis] for axis in MEMORY_AXES))

    def validation_forecasts(self, workspace: Workspace, config: Config) -> tuple[np.ndarray, np.ndarray]:
        rows, wanted = workspace.data, self._all_scored(workspace.data)
        return rows.positions[wanted], self.adaptation(config).replay(self.base.fit(workspace), rows, wanted).forecast

    def _systems(self, workspace: Workspace, outer: Config) -> Iterator[Systems]:
        adaptation, rows = Adaptation(self.space.members, *(outer[axis] for axis in MEMORY_AXES)), workspace.data
        for refits in adaptation.systems(self.base.fit(workspace), rows, self._all_scored(rows)):
            yield self._one_row_systems(refits.grams, refits.scales, refits.rows, refits.base + refits.rows[:, -1])


@dataclass(frozen=True)
class Ridge:
    """The one member of the intraday stage."""

    width: int
    name: str = INTRADAY
    penalty: float = 1.0

    def penalties(self) -> np.ndarray:
        return np.full(self.width, self.penalty)


@dataclass(frozen=True)
class IntradayStage(_RefittedStage):
    """Its data is a slot's `ErrorRows`. Its forecasts are corrections."""

    def validation_forecasts(self, workspace: Workspace, config: Config) -> tuple[np.ndarray, np.ndarray]:
        slot: ErrorRows = workspace.data
        wanted = self._all_scored(slot.rows)
        return slot.rows.positions[wanted], slot.corrections(wanted, config[axis_name(INTRADAY, "penalty")])

    def _systems(self, workspace: Workspace, outer: Config) -> Iterator[Systems]:
        slot: ErrorRows = workspace.data
        wanted, done = self._all_scored(slot.rows), 0
        for grams, scales, rows in slot.systems(wanted):
            yield self._one_row_systems(grams, scales, rows, slot.rows.target[wanted][done : done + len(rows)])
            done += len(rows)
