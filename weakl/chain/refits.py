"""When a slot's base model is fitted, on which rows, and with which terms."""

from __future__ import annotations

import dataclasses
import hashlib
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from weakl.chain.tables import Refit
from weakl.data import clock
from weakl.data.availability import length
from weakl.data.slot_rows import SlotRows
from weakl.numerics.linalg.blocks import Algebra
from weakl.numerics.linalg.dense import HostAlgebra
from weakl.numerics.models.additive.fit import AdditiveFit
from weakl.numerics.models.additive.transfer import Prior
from weakl.numerics.models.online.expert_mean import ExpertMean
from weakl.numerics.models.slot_fits import Base
from weakl.numerics.terms import Term, Terms

YEAR = 365 * clock.TICKS_PER_DAY
GROWTH_UNTIL_FRESH = 0.5
"""Ranges and levels are learnt again once the history has grown by this share, and at least once a year."""
FIRST_ROWS_LOST = 14 * clock.TICKS_PER_DAY
"""A fit's rows may span so much less than its period: lags reach before the data, and the last days are unknown."""


@dataclass(frozen=True)
class Tools:
    """What a task gets from the worker that runs it. By default nothing is kept, and all runs in NumPy."""

    cached: Callable[[Hashable, Callable[[], Any]], Any] = lambda key, build: build()
    algebra: Algebra = dataclasses.field(default_factory=HostAlgebra)


@dataclass(frozen=True)
class Fitting:
    """A fit that serves from the tick `start` on. It sees the rows in the `spans` that are known by then.

    A `fresh` fit learns its ranges and levels. Any other adds its new rows to the sums of the one before.
    """

    spans: tuple[tuple[int, int], ...]
    start: int
    fresh: bool = True

    def covers(self, rows: SlotRows) -> np.ndarray:
        """The rows that it may read, whether or not they have a target."""
        inside = np.logical_or.reduce([rows.between(*span) for span in self.spans])
        return inside & rows.known_before(self.start) & (rows.weights > 0)

    def chosen(self, rows: SlotRows) -> np.ndarray:
        return self.covers(rows) & rows.fittable


@dataclass(frozen=True)
class FitPeriods:
    """The train and validation periods as [start, end), and the start of the test period, all in ticks."""

    train: tuple[int, int]
    validation: tuple[int, int]
    test_start: int

    def fitting(self, with_validation: bool) -> Fitting:
        if with_validation:
            return Fitting((self.train, self.validation), self.test_start)
        return Fitting((self.train,), self.validation[0])

    def schedule(
        self, refit: Refit | None, until: int, is_sparse: bool = False, needs: Sequence[int] = ()
    ) -> tuple[Fitting, ...]:
        """All fits up to a tick. Their times count from the test period's start, so later rows never move them.

        The validation period only supplies first errors. If it `is_sparse`, it gets one refit in place of many.
        `needs` are the lengths of history from which some terms take part, for which a fit must be fresh.
        """
        if refit is None or refit.every == "off":
            return self.fitting(False), self.fitting(True)
        every, spans = length(refit.every), (self.train, (self.validation[0], clock.FOREVER))
        earlier = range(self.test_start - every, self.validation[0] + every // 2, -every)
        if is_sparse and len(earlier) > 2:
            earlier = earlier[len(earlier) // 2 :][:1]
        later = range(self.test_start, max(until, self.test_start) + 1, every)
        fittings, last_fresh = [self.fitting(False)], self.validation[0]
        for start in itertools.chain(reversed(earlier), later):
            patience = min(YEAR, GROWTH_UNTIL_FRESH * (last_fresh - self.train[0]))
            fresh = start == self.test_start or start - last_fresh >= patience
            fresh |= any(last_fresh - FIRST_ROWS_LOST < self.train[0] + need <= start for need in needs)
            last_fresh = start if fresh else last_fresh
            fittings.append(Fitting(spans, start, fresh))
        return tuple(fittings)


@dataclass(frozen=True)
class Weighting:
    """How a fit weighs its rows: by age, with a `half_life` in ticks, and optionally by Huber's rule."""

    half_life: float = math.inf
    robust: bool = False

    @staticmethod
    def of(refit: Refit | None) -> Weighting:
        if refit is None:
            return Weighting()
        return Weighting(math.inf if refit.half_life == "off" else length(refit.half_life), refit.robust)

    def shares(self, ages: Any) -> Any:
        return 0.5 ** (ages / self.half_life)


@dataclass(frozen=True)
class Form:
    """A base model. `terms` goes by slot, with the shared ones under None; without any, it is the mean of `experts`."""

    terms: Mapping[str | None, Terms]
    experts: tuple[str, ...] = ()

    @staticmethod
    def of_fits(fits: Mapping[str, Base]) -> Form:
        first = next(iter(fits.values()))
        if isinstance(first, ExpertMean):
            return Form({}, tuple(first.names))
        by_slot = {label: fit.design.terms for label, fit in fits.items() if isinstance(fit, AdditiveFit)}
        return Form(
            {None: first.design.terms}
            | {label: terms for label, terms in by_slot.items() if terms != first.design.terms}
        )

    @property
    def names(self) -> list[str]:
        return list(self.experts) or [term.name for term in self.terms[None]]

    def of(self, label: str) -> Terms:
        return self.terms.get(label) or self.terms[None]

    @property
    def inputs(self) -> list[str]:
        return list(self.experts) or self.terms[None].inputs

    def prior(self, label: str) -> Prior | None:
        return None


@dataclass(frozen=True, kw_only=True)
class ShrunkForm(Form):
    """A form whose coefficients are shrunk toward a prior for each slot, on that prior's design."""

    priors: Mapping[str, Prior]

    def prior(self, label: str) -> Prior | None:
        return self.priors[label]


def content_key(rows: SlotRows, names: Sequence[str]) -> bytes:
    """A digest of a slot's stamps, weights and named columns, under which what follows from them is cached."""
    digest = hashlib.sha256(rows.label.encode())
    for values in (rows.ticks, rows.weights, *(rows.columns[name] for name in names)):
        digest.update(values.tobytes())
    return digest.digest()


def without_penalties(terms: Iterable[Term]) -> str:
    """Φ does not depend on the penalties, so a search and the refits after it share it."""
    return repr([term.__getstate__() | {"kind": term.kind, "penalty": None} for term in terms])
