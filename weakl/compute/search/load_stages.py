"""The stages of a load forecaster: additive, online and intraday. Their data is one slot's rows."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from weakl.chain.lone_refits import LoneRefitter, fresh_sums
from weakl.chain.refits import Fitting, Form, Tools, Weighting
from weakl.compute.search.box import Config, axis_name
from weakl.compute.search.stage import Systems, TreeStage, row_loss
from weakl.compute.search.worker import Workspace
from weakl.data.slot_rows import SlotRows
from weakl.numerics.linalg.blocks import Blocks, Loss
from weakl.numerics.models.additive.basis import NormalSums
from weakl.numerics.models.online.drift import Adaptation
from weakl.numerics.models.online.explained import Explained
from weakl.numerics.models.online.intraday import ErrorRows
from weakl.numerics.terms import Terms

MEMORY_AXES = tuple(axis_name("online", setting) for setting in ("window", "period", "forgetting"))
INTRADAY = "intraday"


def tools_of(workspace: Workspace, keeps: bool = True) -> Tools:
    """A worker's cache and device, for a fit. Tasks of any pool share the cache. A last task `keeps` nothing new."""

    def cached(key: Hashable, build: Callable[[], Any]) -> Any:
        if not keeps and key not in workspace.cache:
            return build()
        (item,) = workspace.cache.stream(key, lambda: [build()])
        return item

    return Tools(cached, workspace.backend)


def _host_tools(workspace: Workspace) -> Tools:
    """Blocks are built on the host, so all devices score the same bits. Tiny penalties magnify any rounding in them."""
    return Tools(tools_of(workspace).cached)


@dataclass(frozen=True)
class LoadStage(TreeStage):
    kind: ClassVar[str]
    """The name of this way to score, in the keys of stored scores."""

    test_start: int

    def reads(self, rows: SlotRows) -> np.ndarray:
        """The rows on which the scores can depend."""
        return (rows.ticks < self.folds[-1][1]) & rows.known_before(self.test_start)

    def _scored(self, rows: SlotRows, start: int, end: int) -> np.ndarray:
        """A row that is not yet known at the first test forecast must not choose the model either."""
        return np.flatnonzero(rows.between(start, end) & rows.scorable & rows.known_before(self.test_start))

    def _all_scored(self, rows: SlotRows) -> np.ndarray:
        return self._scored(rows, self.folds[0][0], self.folds[-1][1])


@dataclass(frozen=True)
class AdditiveStage(LoadStage):
    """Each fold is fitted on the train period and on the folds before it."""

    kind = "additive"

    train: tuple[int, int]
    weighting: Weighting = Weighting()  # noqa: RUF009

    def reads(self, rows: SlotRows) -> np.ndarray:
        return super().reads(rows) & (rows.ticks >= self.train[0])

    def validation_forecasts(self, workspace: Workspace, config: Config) -> tuple[np.ndarray, np.ndarray]:
        rows, form = workspace.data, Form({None: Terms(self.space.configured(config))})
        positions, forecasts = [np.empty(0, int)], [np.empty(0)]
        for fitting, scored in self._folds(rows):
            refitter = LoneRefitter(form, self.weighting, [fitting], rows, tools_of(workspace))
            positions.append(rows.positions[scored])
            forecasts.append(refitter.explain(refitter.fit(0), scored).forecast[0])
        return np.concatenate(positions), np.concatenate(forecasts)

    def _folds(self, rows: SlotRows) -> Iterator[tuple[Fitting, np.ndarray]]:
        for start, end in self.folds:
            if len(scored := self._scored(rows, start, end)):
                yield Fitting((self.train, (self.folds[0][0], start)), start), scored

    def _sums(self, workspace: Workspace, fitting: Fitting) -> NormalSums:
        sums = fresh_sums(Terms(self.space.members), workspace.data, fitting, self.weighting, _host_tools(workspace))
        return sums.prelim_robust() if self.weighting.robust else sums

    def _systems(self, workspace: Workspace, outer: Config) -> Iterator[Systems]:
        for fitting, scored in self._folds(workspace.data):
            sums, actual = self._sums(workspace, fitting), workspace.data.target[scored]
            if self.metric == "mse":
                gram = sums.basis.gram(scored, actual - sums.centre, np.ones(len(scored)), sums.gram_of)
                yield self._balanced(sums, gram, "gram", len(scored))
            else:
                rows, loss = row_loss(self.metric, sums.basis.augmented(scored, actual - sums.centre), actual)
                yield self._balanced(sums, rows, loss, len(scored))

    def _balanced(self, sums: NormalSums, validation: np.ndarray, loss: Loss, rows: int) -> Systems:
        factors = sums.balancing()
        square = np.outer(factors, factors)
        validation = validation * (square if loss == "gram" else factors)
        blocks = Blocks.of((sums.gram * square)[None], np.array([sums.scale]), validation[None], loss)
        design = sums.basis.design
        return Systems(blocks, rows, design.spans, dict(zip(design.spans, design.states, strict=True)), factors)

    def _shape(self) -> tuple[int, int]:
        return len(self.folds), 0 if self.metric == "mse" else max(1, self.rows // len(self.folds))


@dataclass(frozen=True)
class _RefittedStage(LoadStage):
    """One system per forecast, which is scored on that forecast's own row."""

    def _one_row_systems(self, grams: np.ndarray, scales: np.ndarray, rows: np.ndarray, actual: np.ndarray) -> Systems:
        rows, loss = row_loss(self.metric, rows, actual)
        edges = itertools.pairwise(itertools.accumulate(self.widths.values(), initial=0))
        spans = {name: slice(*edge) for name, edge in zip(self.widths, edges, strict=True)}
        return Systems(Blocks.of(grams, scales, rows[:, None], loss), len(rows), spans)

    def _shape(self) -> tuple[int, int]:
        return self.rows, 1


@dataclass(frozen=True)
class _Residuals:
    known: Explained
    scored: Explained

    @property
    def nbytes(self) -> int:
        return 2**16 + 8 * (len(self.known.ticks) + len(self.scored.ticks)) * (5 + len(self.known.drivers))


@dataclass(frozen=True)
class OnlineStage(_RefittedStage):
    """Any worker can fit a slot's base from `form` and `fitting`, so no task depends on an earlier one."""

    kind = "online"

    form: Form
    fitting: Fitting
    weighting: Weighting

    def reads(self, rows: SlotRows) -> np.ndarray:
        return super().reads(rows) | self.fitting.chosen(rows)

    def outer_axes(self) -> Sequence[str]:
        return MEMORY_AXES

    def adaptation(self, config: Config) -> Adaptation:
        return Adaptation(tuple(self.space.configured(config)), *(config[axis] for axis in MEMORY_AXES))

    def validation_forecasts(self, workspace: Workspace, config: Config) -> tuple[np.ndarray, np.ndarray]:
        found = self._residuals(workspace)
        corrections = self.adaptation(config).replay(found.known, found.scored)
        forecast = found.scored.forecast[0] + corrections.amounts[0].sum(axis=1)
        return workspace.data.positions[self._all_scored(workspace.data)], forecast

    def _residuals(self, workspace: Workspace) -> _Residuals:
        def build() -> _Residuals:
            rows = workspace.data
            refitter = LoneRefitter(self.form, self.weighting, [self.fitting], rows, _host_tools(workspace))
            base = refitter.fit(0)
            parts = np.flatnonzero(rows.fittable & (rows.ticks < self.folds[-1][1])), self._all_scored(rows)
            drivers = [drift.driver for drift in self.space.members]
            return _Residuals(*(refitter.explain(base, part, drivers) for part in parts))

        return workspace.cached(self.key, build)

    def _systems(self, workspace: Workspace, outer: Config) -> Iterator[Systems]:
        adaptation = Adaptation(self.space.members, *(outer[axis] for axis in MEMORY_AXES))
        found = self._residuals(workspace)
        for refits in adaptation.systems(found.known, found.scored):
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
    """Its data is a slot's `ErrorRows`. Its forecasts are the corrected ones."""

    kind = INTRADAY

    def validation_forecasts(self, workspace: Workspace, config: Config) -> tuple[np.ndarray, np.ndarray]:
        slot: ErrorRows = workspace.data
        wanted = self._all_scored(slot.rows)
        before = slot.rows.target[wanted] - slot.errors[0, slot.places[wanted, -1]]
        return slot.rows.positions[wanted], before + slot.corrections(wanted, config[axis_name(INTRADAY, "penalty")])[0]

    def _systems(self, workspace: Workspace, outer: Config) -> Iterator[Systems]:
        slot: ErrorRows = workspace.data
        wanted, done = self._all_scored(slot.rows), 0
        for grams, scales, rows in slot.systems(wanted):
            yield self._one_row_systems(grams, scales, rows, slot.rows.target[wanted][done : done + len(rows)])
            done += len(rows)
