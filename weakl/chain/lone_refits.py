"""The fits of a site that shares nothing: its gaps and Huber's weights are part of its own Gram matrix."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from weakl.chain.refits import Fitting, Form, Tools, Weighting, content_key, without_penalties
from weakl.data.columns import take
from weakl.data.slot_rows import SlotRows
from weakl.numerics.models.additive.basis import Basis, NormalSums, huber_shares
from weakl.numerics.models.additive.fit import AdditiveFit, fittable_rows
from weakl.numerics.models.online.expert_mean import ExpertMean
from weakl.numerics.models.online.explained import Driver, Explained
from weakl.numerics.models.slot_fits import Base
from weakl.numerics.terms import Terms
from weakl.numerics.terms.design import Design


def learn_basis(terms: Terms, rows: SlotRows, fitted: np.ndarray, tools: Tools) -> Basis:
    """Φ on a slot's rows, with ranges and levels from the `fitted` ones."""
    key = ("basis", content_key(rows, terms.inputs), without_penalties(terms), fitted.tobytes())
    basis = tools.cached(key, lambda: Basis.learn(terms, rows.columns, fitted, rows.days_spanned(fitted)))
    return dataclasses.replace(basis, design=Design(terms, basis.design.states))


def fresh_sums(terms: Terms, rows: SlotRows, fitting: Fitting, weighting: Weighting, tools: Tools) -> NormalSums:
    """The Gram matrix of a fresh fit, without Huber's weights, which depend on the penalties."""
    fitted = fittable_rows(rows, fitting.chosen(rows))
    shares = weighting.shares(fitting.start - rows.ticks[fitted])
    return NormalSums.of(learn_basis(terms, rows, fitted, tools), rows, fitted, shares, tools.algebra.gram)


@dataclass
class LoneRefitter:
    """One slot's fits, on `rows` without a site axis. `fits` goes by their starts, and may hold some already."""

    form: Form
    weighting: Weighting
    schedule: Sequence[Fitting]
    rows: SlotRows
    tools: Tools
    fits: dict[int, Base] = dataclasses.field(default_factory=dict)
    _solved: dict[int, tuple[NormalSums, AdditiveFit]] = dataclasses.field(default_factory=dict)
    _bases: dict[tuple[int, int], Basis] = dataclasses.field(default_factory=dict)

    def fit(self, number: int) -> Base:
        fitting = self.schedule[number]
        if fitting.start not in self.fits and self.form.experts:
            self.fits[fitting.start] = ExpertMean.of(self.form.experts, self.rows[fitting.chosen(self.rows)])
        elif fitting.start not in self.fits:
            self.fits[fitting.start] = self._solve(number)[1]
        return self.fits[fitting.start]

    def explain(
        self,
        fit: Base,
        chosen: np.ndarray,
        drivers: Sequence[Driver] = (),
        rows: SlotRows | None = None,
        with_effects: bool = False,
    ) -> Explained:
        """What a fit says of some of the slot's rows, or of other `rows`."""
        rows = self.rows if rows is None else rows
        if isinstance(fit, ExpertMean):
            effects = fit.effects(take(rows.columns, chosen))
        else:
            key = id(fit.design), id(rows)
            if key not in self._bases:
                basis = Basis(fit.design, rows.columns)
                self._bases[key] = basis.kept() if rows is self.rows else basis
            effects = self._bases[key].times(chosen, fit.by_term)
        parts = np.column_stack([np.full(len(chosen), fit.intercept), effects])
        return Explained(
            rows=rows,
            chosen=chosen,
            forecast=fit.intercept + effects.sum(axis=1)[None],
            drivers=dict(zip(drivers, fit.drivers(effects, drivers).T[:, None], strict=True)),
            weights=rows.weights[None, chosen],
            effects=parts[None] if with_effects else None,
        )

    def left_out(self, chosen: np.ndarray) -> np.ndarray:
        """What the first fit would have said of each of these rows, had it not seen that row."""
        sums, fit = self._solve(0)
        target = self.rows.target[chosen]
        residuals = target - sums.basis.times(chosen, fit.coefficients)
        return (target - residuals / (1 - sums.leverages(chosen, fit.design.penalties())))[None]

    def _solve(self, wanted: int) -> tuple[NormalSums, AdditiveFit]:
        first = max(number for number in range(wanted + 1) if self.schedule[number].fresh or number in self._solved)
        for number in range(first + (first in self._solved), wanted + 1):
            sums = self._fresh(number) if self.schedule[number].fresh else self._extended(number)
            self._bases[id(sums.basis.design), id(self.rows)] = sums.basis
            prior = self.form.prior(self.rows.label)
            self._solved[number] = sums, prior.solving(sums) if prior else AdditiveFit.solving(sums.basis.design, sums)
            # The first fit's sums give the leverages. Any others have done their work.
            self._solved = {key: solved for key, solved in self._solved.items() if key in (0, number)}
        return self._solved[wanted]

    def _fresh(self, number: int) -> NormalSums:
        fitting = self.schedule[number]
        if prior := self.form.prior(self.rows.label):
            fitted = fittable_rows(self.rows, fitting.chosen(self.rows))
            sums = prior.sums(self.rows, fitted, self.weighting.shares(fitting.start - self.rows.ticks[fitted]))
        else:
            sums = fresh_sums(self.form.of(self.rows.label), self.rows, fitting, self.weighting, self.tools)
        return sums.robust(sums.basis.design.penalties()) if self.weighting.robust else sums

    def _extended(self, number: int) -> NormalSums:
        before, fitting = self.schedule[number - 1], self.schedule[number]
        sums, fit = self._solved[number - 1]
        new = np.flatnonzero(fitting.chosen(self.rows) & ~before.chosen(self.rows))
        residuals = self.rows.target[new] - sums.basis.times(new, fit.coefficients)
        shares = self.weighting.shares(fitting.start - self.rows.ticks[new]) * huber_shares(residuals, sums.huber_limit)
        return sums.adding(new, shares, fading=self.weighting.shares(fitting.start - before.start))
