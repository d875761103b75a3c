"""When a slot's base model is fitted, on which rows, and the fits themselves."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from weakl.chain.tables import Refit
from weakl.data import clock
from weakl.data.availability import length
from weakl.data.slot_rows import SlotRows
from weakl.linalg.gram import weighted_gram
from weakl.models.additive.basis import Basis, GramOf, Sums, huber_shares
from weakl.models.additive.fit import AdditiveFit, fittable_rows
from weakl.models.additive.transfer import Prior
from weakl.models.online.expert_mean import ExpertMean
from weakl.models.slot_fits import Base
from weakl.terms import Terms
from weakl.terms.design import Design

YEAR = 365 * clock.TICKS_PER_DAY
GROWTH_UNTIL_FRESH = 0.5
"""Ranges and levels are learnt again once the history has grown by this share, and at least once a year."""


@dataclass(frozen=True)
class Tools:
    """What a task gets from the worker that runs it. By default nothing is kept, and all runs in NumPy."""

    cached: Callable[[Hashable, Callable[[], Any]], Any] = lambda key, build: build()
    gram_of: GramOf = weighted_gram


@dataclass(frozen=True)
class Fitting:
    """A fit that serves from the tick `start` on. It sees the rows in the `spans` that are known by then.

    A `fresh` fit learns its ranges and levels. Any other adds its new rows to the sums of the one before.
    """

    spans: tuple[tuple[int, int], ...]
    start: int
    fresh: bool = True

    def chosen(self, rows: SlotRows) -> np.ndarray:
        inside = np.logical_or.reduce([rows.between(*span) for span in self.spans])
        return inside & rows.known_before(self.start) & rows.fittable


@dataclass(frozen=True)
class Periods:
    """[start, end) in ticks."""

    train: tuple[int, int]
    validation: tuple[int, int]
    test_start: int

    def fitting(self, with_validation: bool) -> Fitting:
        if with_validation:
            return Fitting((self.train, self.validation), self.test_start)
        return Fitting((self.train,), self.validation[0])

    def schedule(self, refit: Refit | None, until: int) -> tuple[Fitting, ...]:
        """All fits up to a tick. Their times count from the test period's start, so later rows never move them."""
        if refit is None or refit.every == "off":
            return self.fitting(False), self.fitting(True)
        every, spans = length(refit.every), (self.train, (self.validation[0], clock.FOREVER))
        earlier = range(self.test_start - every, self.validation[0] + every // 2, -every)
        later = range(self.test_start, max(until, self.test_start) + 1, every)
        fittings, last_fresh = [self.fitting(False)], self.validation[0]
        for start in itertools.chain(reversed(earlier), later):
            patience = min(YEAR, GROWTH_UNTIL_FRESH * (last_fresh - self.train[0]))
            fresh = start == self.test_start or start - last_fresh >= patience
            last_fresh = start if fresh else last_fresh
            fittings.append(Fitting(spans, start, fresh))
        return tuple(fittings)


@dataclass(frozen=True)
class Weighting:
    """`half_life` is in ticks."""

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
class DrawnForm(Form):
    """A form whose coefficients are drawn toward a prior for each slot, on that prior's design."""

    priors: Mapping[str, Prior]

    def prior(self, label: str) -> Prior | None:
        return self.priors[label]


def learn_basis(terms: Terms, rows: SlotRows, fitted: np.ndarray, tools: Tools) -> Basis:
    """Φ does not depend on the penalties, so a search and the refits after it share it."""
    shapes = repr([{**vars(term), "penalty": None} for term in terms])
    key = ("basis", rows.label, shapes, rows.positions.tobytes(), fitted.tobytes())
    basis = tools.cached(key, lambda: Basis.learn(terms, rows.columns, fitted))
    return dataclasses.replace(basis, design=Design(terms, basis.design.states))


def fresh_sums(terms: Terms, rows: SlotRows, fitting: Fitting, weighting: Weighting, tools: Tools) -> Sums:
    """Without Huber's weights, which depend on the penalties."""
    fitted = fittable_rows(rows, fitting.chosen(rows))
    shares = weighting.shares(fitting.start - rows.ticks[fitted])
    return Sums.of(learn_basis(terms, rows, fitted, tools), rows, fitted, shares, tools.gram_of)


@dataclass
class Refitter:
    """One slot's fits. `fits` goes by their starts, and may hold some already."""

    form: Form
    weighting: Weighting
    schedule: Sequence[Fitting]
    rows: SlotRows
    tools: Tools
    fits: dict[int, Base] = dataclasses.field(default_factory=dict)
    _solved: dict[int, tuple[Sums, AdditiveFit]] = dataclasses.field(default_factory=dict)
    _bases: dict[int, Basis] = dataclasses.field(default_factory=dict)

    def fit(self, number: int) -> Base:
        fitting = self.schedule[number]
        if fitting.start not in self.fits and self.form.experts:
            self.fits[fitting.start] = ExpertMean.of(self.form.experts, self.rows[fitting.chosen(self.rows)])
        elif fitting.start not in self.fits:
            self.fits[fitting.start] = self._solve(number)[1]
        return self.fits[fitting.start]

    def effects(self, fit: Base, chosen: np.ndarray) -> np.ndarray:
        """Each term's effect on the slot's rows at these positions."""
        if isinstance(fit, ExpertMean):
            return fit.effects(self.rows[chosen].columns)
        if id(fit.design) not in self._bases:
            self._bases[id(fit.design)] = Basis(fit.design, self.rows.columns).kept()
        return self._bases[id(fit.design)].times(chosen, fit.by_term)

    def left_out(self, chosen: np.ndarray) -> np.ndarray:
        """What the first fit would have said of each of these rows, had it not seen that row."""
        sums, fit = self._solve(0)
        target = self.rows.target[chosen]
        residuals = target - sums.basis.times(chosen, fit.coefficients)
        return target - residuals / (1 - sums.leverages(chosen, fit.design.penalties()))

    def _solve(self, wanted: int) -> tuple[Sums, AdditiveFit]:
        first = max(number for number in range(wanted + 1) if self.schedule[number].fresh or number in self._solved)
        for number in range(first + (first in self._solved), wanted + 1):
            sums = self._fresh(number) if self.schedule[number].fresh else self._extended(number)
            self._bases[id(sums.basis.design)] = sums.basis
            prior = self.form.prior(self.rows.label)
            self._solved[number] = sums, prior.solving(sums) if prior else AdditiveFit.solving(sums.basis.design, sums)
            # The first fit's sums give the leverages. Any others have done their work.
            self._solved = {key: solved for key, solved in self._solved.items() if key in (0, number)}
        return self._solved[wanted]

    def _fresh(self, number: int) -> Sums:
        fitting = self.schedule[number]
        if prior := self.form.prior(self.rows.label):
            fitted = fittable_rows(self.rows, fitting.chosen(self.rows))
            sums = prior.sums(self.rows, fitted, self.weighting.shares(fitting.start - self.rows.ticks[fitted]))
        else:
            sums = fresh_sums(self.form.of(self.rows.label), self.rows, fitting, self.weighting, self.tools)
        return sums.robust(sums.basis.design.penalties()) if self.weighting.robust else sums

    def _extended(self, number: int) -> Sums:
        before, fitting = self.schedule[number - 1], self.schedule[number]
        sums, fit = self._solved[number - 1]
        new = np.flatnonzero(fitting.chosen(self.rows) & ~before.chosen(self.rows))
        residuals = self.rows.target[new] - sums.basis.times(new, fit.coefficients)
        shares = self.weighting.shares(fitting.start - self.rows.ticks[new]) * huber_shares(residuals, sums.huber_limit)
        return sums.adding(new, shares, fading=self.weighting.shares(fitting.start - before.start))
