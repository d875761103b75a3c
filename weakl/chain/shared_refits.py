"""The fits of a cohort: one Gram matrix and one factor for each slot and refit, whatever the number of sites."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from weakl.chain.refits import Fitting, Tools, Weighting, content_key, without_penalties
from weakl.data.clock import FOREVER
from weakl.data.columns import Columns, as_names, as_slice, at, complete_rows, take
from weakl.data.slot_rows import SlotRows
from weakl.numerics.bursts import comes_in_bursts
from weakl.numerics.linalg.blocks import Array
from weakl.numerics.models.additive.basis import MOST_LEVERAGE, huber_shares
from weakl.numerics.models.additive.cohort import (
    CohortColumns,
    CohortSums,
    CohortSystem,
    SharedFactor,
    TermColumns,
    robust_fits,
)
from weakl.numerics.models.additive.fit import AdditiveFit, fittable_rows, unfactorable
from weakl.numerics.models.online.explained import Driver, Explained
from weakl.numerics.terms import Fourier, Linear, Term, Terms, scales
from weakl.numerics.terms.design import Design
from weakl.numerics.terms.term import OFF


def obstacle_to_sharing(term: Term, by_site: Collection[str]) -> str | None:
    """Why a term cannot be part of a shared fit, if it cannot. `by_site` are the inputs that follow from the load."""
    if term.shape:
        return "has a `shape`"
    own = [name for name in term.inputs if name in by_site]
    is_scaled = (type(term) is Linear and not term.raw) or (type(term) is Fourier and not set(own) & set(term.periods))
    if set(own) & set(term.own_inputs) and not is_scaled:
        return "reads past load in its own units"
    return "takes past load as a category" if set(own) & set(as_names(term.by)) and term.by_kind != "numeric" else None


def _is_line(term: Term, by_site: Collection[str]) -> bool:
    """Whether a term is linear in one of a site's inputs, and reads no other of them."""
    own = [name for name in (*term.own_inputs, *as_names(term.by)) if name in by_site]
    return type(term) is Linear and len(own) == 1 and list(term.own_inputs) == own


@dataclass(frozen=True)
class SplitTerms:
    """A form's terms as a cohort fits them. `shared` may hold those of another form too, which are off in this one.

    `own` are the terms that read any of the inputs `by_site`. `names` gives each of the form's terms its name here.
    """

    shared: Terms
    own: Terms
    by_site: tuple[str, ...]
    names: Mapping[str, str]

    @staticmethod
    def of(terms: Terms, together: Sequence[Terms], by_site: Collection[str]) -> SplitTerms:
        """`together` are all forms that share one Φ, in a fixed order."""
        shared: dict[str, Term] = {}
        for number, form in enumerate(together):
            for term in (term for term in form if not set(term.inputs).intersection(by_site)):
                name = f"{term.name} {number}" if term.name in (other.name for other in shared.values()) else term.name
                shared.setdefault(without_penalties([term]), dataclasses.replace(term, name=name, penalty=OFF))
        own, names = [], {}
        for term in terms:
            if (key := without_penalties([term])) in shared:
                shared[key] = dataclasses.replace(shared[key], penalty=term.penalty)
            elif term.penalty != OFF:
                own.append(term)
            names[term.name] = shared[key].name if key in shared else term.name
        inputs = tuple(name for name in Terms(own).inputs if name in by_site)
        return SplitTerms(Terms(shared.values()), Terms(own), inputs, names)


@dataclass(frozen=True)
class CohortFit:
    """One slot's fit of every site. `coefficients` are (sites, columns): those of `design`, then of `own_design`.

    `ranges` is (sites, own inputs, 2): each site's are scaled onto [-π, π], and `own_design` reads them so.
    `moments` is (sites, drivers, 2): the mean and deviation of each driver's effect on the fitted rows.
    """

    design: Design
    own_design: Design
    ranges: np.ndarray
    coefficients: np.ndarray
    moments: np.ndarray

    @cached_property
    def spans(self) -> dict[str, slice]:
        """Each term's columns. Those of `own_design` lack its intercept."""
        shift = self.design.width - 1
        own = {name: slice(span.start + shift, span.stop + shift) for name, span in self.own_design.spans.items()}
        return self.design.spans | own

    def columns_of(self, names: Collection[str]) -> np.ndarray:
        """Which columns belong to these terms."""
        chosen = np.zeros(self.coefficients.shape[1], bool)
        for name in names:
            chosen[self.spans.get(name, slice(0))] = True
        return chosen

    def of_site(self, site: int, split: SplitTerms, fitted: Columns) -> AdditiveFit:
        """One site's fit on its own inputs, given those of its fitted rows."""
        ranges = dict(zip(split.by_site, self.ranges[site].tolist(), strict=True))
        terms, states, coefficients = [], [], [self.coefficients[site, :1]]
        for design in (self.design, self.own_design):
            for term, state in zip(design.terms, design.states, strict=True):
                for name in (name for name, here in split.names.items() if here == term.name):
                    terms.append(dataclasses.replace(term, name=name))
                    states.append(
                        state | {"ranges": {key: ranges.get(key, old) for key, old in state["ranges"].items()}}
                    )
                    coefficients.append(self.coefficients[site, self.spans[term.name]])
        fit = AdditiveFit(Design(Terms(terms), tuple(states)), np.concatenate(coefficients), np.empty(0), np.empty(0))
        effects = fit.effects(fitted)
        return dataclasses.replace(
            fit, means=effects.mean(axis=0), covariance=np.atleast_2d(np.cov(effects.T, bias=True))
        )


@dataclass(frozen=True)
class _SharedBasis:
    """What a fresh fit learns from the shared columns: their design, X on the rows that it will meet, and G."""

    states: tuple[dict, ...]
    matrix: np.ndarray
    placed: Array
    gram: np.ndarray

    @property
    def nbytes(self) -> int:
        return self.matrix.nbytes + self.gram.nbytes


@dataclass(frozen=True)
class _Solved:
    """A fit, and what the next one adds its rows to. The target is centred, which saves digits."""

    fit: CohortFit
    basis: _SharedBasis
    own: np.ndarray
    sums: CohortSums
    factor: SharedFactor
    centres: np.ndarray
    limits: np.ndarray
    end: int
    """The tick of the next fresh fit."""


@dataclass(frozen=True)
class _Built:
    """X and U under one `design`, for the `covered` ones of some `rows`."""

    rows: SlotRows
    design: Design
    covered: np.ndarray
    shared: np.ndarray
    own: np.ndarray

    def has(self, chosen: np.ndarray) -> bool:
        places = np.searchsorted(self.covered, chosen)
        return bool((places < len(self.covered)).all() and (self.covered[places] == chosen).all())


@dataclass
class SharedRefitter:
    """One slot's fits for a cohort. `fits` goes by their starts, and may hold some already."""

    split: SplitTerms
    drivers: Sequence[Driver]
    weighting: Weighting
    schedule: Sequence[Fitting]
    rows: SlotRows
    tools: Tools
    fits: dict[int, CohortFit] = dataclasses.field(default_factory=dict)
    _last: tuple[int, _Solved] | None = None
    _built: _Built | None = None
    _by_terms: dict[tuple, tuple[Design, TermColumns]] = dataclasses.field(default_factory=dict)

    def fit(self, number: int) -> CohortFit:
        start = self.schedule[number].start
        if start not in self.fits:
            self.fits[start] = self._solve(number).fit
        return self.fits[start]

    def explain(
        self,
        fit: CohortFit,
        chosen: np.ndarray,
        drivers: Sequence[Driver] = (),
        rows: SlotRows | None = None,
        with_effects: bool = False,
    ) -> Explained:
        """What a fit says of some of the slot's rows, or of other `rows`."""
        rows = self.rows if rows is None else rows
        columns = self._columns(fit, rows, chosen)
        present = at(self._present, chosen) if rows is self.rows else self._complete(rows, chosen)

        def effect(terms: tuple[str, ...]) -> np.ndarray:
            return columns.effect(fit.coefficients, self._term_columns(fit, terms))

        standardised = {}
        for driver in drivers:
            mean, deviation = fit.moments[:, self.drivers.index(driver), :, None].transpose(1, 0, 2)
            shape = len(mean), len(chosen)
            standardised[driver] = (effect(driver) - mean) / deviation if driver else np.ones(shape)
        forecast = np.where(present, columns.times(fit.coefficients), np.nan)
        effects = None
        if with_effects:
            intercept = np.broadcast_to(fit.coefficients[:, :1], forecast.shape)
            effects = np.stack([intercept, *(effect((name,)) for name in self.split.names)], axis=2)
        weights = rows.weights[chosen] * present
        return Explained(
            rows=rows, chosen=chosen, forecast=forecast, drivers=standardised, weights=weights, effects=effects
        )

    def left_out(self, chosen: np.ndarray) -> np.ndarray:
        """What the first fit would have said of each of these rows, had it not seen that row. It has no own terms."""
        solved, fitting, algebra = self._solve(0), self.schedule[0], self.tools.algebra
        target = at(self.rows.target, chosen)
        residuals = target - self._columns(solved.fit, self.rows, chosen).times(solved.fit.coefficients)
        whitened = algebra.solve(
            solved.factor.lower, solved.basis.matrix[chosen].take(solved.factor.used, axis=1), False
        )
        leverages = (whitened**2).sum(axis=1) * self._weights(fitting, chosen) * fitting.covers(self.rows)[chosen]
        return target - residuals / (
            1 - np.minimum(leverages * huber_shares(residuals, solved.limits[:, None]), MOST_LEVERAGE)
        )

    @cached_property
    def _present(self) -> np.ndarray:
        """(sites, rows): where a site has its target and all its own inputs."""
        return self._complete(self.rows, slice(None)) & ~np.isnan(self.rows.target)

    def _complete(self, rows: SlotRows, chosen: np.ndarray | slice) -> np.ndarray:
        own = {name: at(values, chosen) for name, values in rows.columns.items() if values.ndim == 2}
        count = len(rows.ticks[chosen])
        return np.broadcast_to(complete_rows(own, count), (len(rows.target), count))

    @cached_property
    def _key(self) -> tuple:
        terms = self.split.shared
        return content_key(self.rows, terms.inputs), without_penalties(terms), self.weighting

    def _columns(self, fit: CohortFit, rows: SlotRows, chosen: np.ndarray) -> CohortColumns:
        """All fits up to the next fresh one have the same columns, so those are built for all their rows at once."""
        algebra, last = self.tools.algebra, self._last and self._last[1]
        is_last = last is not None and last.fit.design is fit.design
        if last and is_last and rows is self.rows and (chosen < len(last.basis.matrix)).all():
            return self._kept_columns(last.basis, last.own, chosen)
        built = self._built
        if not (built and built.rows is rows and built.design is fit.design and built.has(chosen)):
            covered = chosen
            if last and is_last and rows is not self.rows:
                covered = np.union1d(
                    chosen, np.flatnonzero((rows.ticks >= rows.ticks[chosen[0]]) & (rows.ticks < last.end))
                )
            columns = take(rows.columns, as_slice(covered))
            own = self._own_matrix(fit.own_design, fit.ranges, columns, np.ones((len(fit.ranges), len(covered)), bool))
            shared = self._shared_matrix(fit, rows.ticks[covered], columns, last if is_last else None)
            built = self._built = _Built(rows, fit.design, covered, shared, own)
        places = as_slice(np.searchsorted(built.covered, chosen))
        return CohortColumns(algebra.place(built.shared[places]), at(built.own, places), algebra)

    def _shared_matrix(self, fit: CohortFit, ticks: np.ndarray, columns: Columns, solved: _Solved | None) -> np.ndarray:
        """X of some rows. Where their inputs are those that a fit will meet, it is built already."""
        if not fit.design.terms:
            return np.ones((len(ticks), 1))
        if solved is None:
            return fit.design.matrix(columns)
        names, met = fit.design.terms.inputs, solved.basis.matrix
        places = np.searchsorted(self.rows.ticks, ticks).clip(max=len(met) - 1)
        differ = np.logical_or.reduce([self.rows.columns[name][places] != columns[name] for name in names])
        matrix = met[places]
        if differ.any():
            matrix[differ] = fit.design.matrix({name: columns[name][differ] for name in names})
        return matrix

    def _term_columns(self, fit: CohortFit, terms: tuple[str, ...]) -> TermColumns:
        key = id(fit.design), terms
        if key not in self._by_terms:
            chosen = fit.columns_of([self.split.names[name] for name in terms])
            self._by_terms[key] = fit.design, TermColumns.of(chosen, fit.design.width)
        return self._by_terms[key][1]

    def _kept_columns(self, basis: _SharedBasis, own: np.ndarray, chosen: np.ndarray) -> CohortColumns:
        rows, algebra = as_slice(chosen), self.tools.algebra
        shared = basis.placed[rows] if isinstance(rows, slice) else algebra.place(basis.matrix[rows])
        return CohortColumns(shared, at(own, rows), algebra)

    def _own_matrix(self, design: Design, ranges: np.ndarray, columns: Columns, present: np.ndarray) -> np.ndarray:
        """U as (sites, columns, rows), with zeros on the rows that are not `present`."""
        if not design.terms:
            return np.empty((len(present), 0, present.shape[1]))
        by_site = zip(self.split.by_site, ranges.transpose(1, 0, 2), strict=True)
        scaled = {name: scales.scaled_by_row(columns[name], bounds) for name, bounds in by_site}
        shared = {name: columns[name] for name in design.terms.inputs if name not in scaled}
        if all(_is_line(term, scaled) for term in design.terms):
            # Each column is one of the site's inputs times a factor that all sites share.
            factors = design.matrix(shared | dict.fromkeys(scaled, np.ones(present.shape[1])), order="F").T
            matrix = np.empty((len(present), design.width - 1, present.shape[1]))
            for term, span in zip(design.terms, design.spans.values(), strict=True):
                values = np.where(present, scaled[term.own_inputs[0]], 0)[:, None]
                np.multiply(values, factors[span], out=matrix[:, span.start - 1 : span.stop - 1])
            return matrix
        inputs = {name: np.broadcast_to(values, present.shape).ravel() for name, values in (shared | scaled).items()}
        matrix = design.matrix(inputs, order="F").T[1:]
        matrix[:, np.flatnonzero(~present)] = 0
        return matrix.reshape(len(matrix), *present.shape).transpose(1, 0, 2)

    def _solve(self, wanted: int) -> _Solved:
        first = max(number for number in range(wanted + 1) if self.schedule[number].fresh)
        if self._last is None or not first <= self._last[0] <= wanted:
            self._last = first, self._fresh(first)
        for number in range(self._last[0] + 1, wanted + 1):
            self._last = number, self._extended(self._last[1], number)
        return self._last[1]

    def _weights(self, fitting: Fitting, chosen: np.ndarray) -> np.ndarray:
        return self.rows.weights[chosen] * self.weighting.shares(fitting.start - self.rows.ticks[chosen])

    def _fresh(self, number: int) -> _Solved:
        rows, fitting = self.rows, self.schedule[number]
        fitted = fittable_rows(rows, fitting.covers(rows))
        weights, present = self._weights(fitting, fitted), at(self._present, fitted)
        next_fresh = next((later.start for later in self.schedule[number + 1 :] if later.fresh), FOREVER)
        met = slice(int(np.searchsorted(rows.ticks, next_fresh)))
        basis = self.tools.cached(
            ("shared basis", self._key, fitting, met.stop), lambda: self._learn_basis(fitted, weights, met)
        )
        own_design, ranges = self._learn_own(fitted, present)
        own = self._own_matrix(own_design, ranges, take(rows.columns, met), self._present[:, met])
        columns = self._kept_columns(basis, own, fitted)

        target = np.where(present, at(rows.target, fitted), 0)
        robust = self.weighting.robust & ~comes_in_bursts(np.where(present, target, np.nan))
        centres = target.sum(axis=1) / present.sum(axis=1).clip(1)
        target = (target - centres[:, None]) * present
        sums = columns.sums(basis.gram, weights, target)
        fit = CohortFit(Design(self.split.shared, basis.states), own_design, ranges, sums.sides, np.empty(0))
        system = self._system(fit, sums, number)
        gapped = np.where(present, target, np.nan)
        coefficients, limits = robust_fits(columns, system, system.solve(sums.sides), gapped, weights, robust)
        # From here on the stand-ins for gaps and outliers stay as this fit leaves them.
        sums = dataclasses.replace(sums, sides=sums.times(coefficients) + system.penalties * coefficients)
        return _Solved(
            self._with(fit, coefficients, centres, sums), basis, own, sums, system.factor, centres, limits, next_fresh
        )

    def _extended(self, before: _Solved, number: int) -> _Solved:
        rows, earlier, fitting = self.rows, self.schedule[number - 1], self.schedule[number]
        new = np.flatnonzero(fitting.covers(rows) & ~earlier.covers(rows))
        columns, weights = self._kept_columns(before.basis, before.own, new), self._weights(fitting, new)
        expected = columns.times(before.fit.coefficients)
        residuals = np.where(at(self._present, new), at(rows.target, new) - expected, 0)
        target = (
            expected - before.centres[:, None] + np.clip(residuals, -before.limits[:, None], before.limits[:, None])
        )
        fading = self.weighting.shares(fitting.start - earlier.start)

        def gram() -> np.ndarray:
            return fading * before.sums.gram + self.tools.algebra.gram(before.basis.matrix[as_slice(new)], weights)

        # The other form has the same, and so has the cohort's next block.
        key = ("gram", self._key, tuple(self.schedule[: number + 1]))
        sums = columns.sums(self.tools.cached(key, gram), weights, target).after(before.sums, fading)
        system = self._system(before.fit, sums, number)
        fit = self._with(before.fit, system.solve(sums.sides), before.centres, sums)
        return dataclasses.replace(before, fit=fit, sums=sums, factor=system.factor)

    def _learn_basis(self, fitted: np.ndarray, weights: np.ndarray, met: slice) -> _SharedBasis:
        terms, algebra = self.split.shared, self.tools.algebra
        columns = take({name: self.rows.columns[name] for name in terms.inputs}, met)
        design = Design.learn(terms, take(columns, fitted), days=self.rows.days_spanned(fitted))
        matrix = design.matrix(columns) if terms else np.ones((len(self.rows.ticks[met]), 1))
        return _SharedBasis(
            design.states, matrix, algebra.place(matrix), algebra.gram(matrix[as_slice(fitted)], weights)
        )

    def _learn_own(self, fitted: np.ndarray, present: np.ndarray) -> tuple[Design, np.ndarray]:
        """The design of the own terms on inputs of [-π, π], and each site's ranges."""
        columns = take({name: self.rows.columns[name] for name in self.split.own.inputs}, as_slice(fitted))
        ranges = np.zeros((len(present), len(self.split.by_site), 2))
        for number, name in enumerate(self.split.by_site):
            values = columns[name] if present.all() else np.where(present, columns[name], np.nan)
            ranges[:, number] = np.nan_to_num([np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)]).T
            columns[name] = np.linspace(-np.pi, np.pi, len(fitted))
        return Design.learn(self.split.own, columns, days=self.rows.days_spanned(fitted)), ranges

    def _system(self, fit: CohortFit, sums: CohortSums, number: int) -> CohortSystem:
        algebra, shared = self.tools.algebra, sums.scale * fit.design.penalties()

        def build() -> SharedFactor:
            return SharedFactor.of(sums.gram, shared, algebra)

        # Another block of the cohort may follow on this worker.
        key = ("factor", self._key, tuple(self.schedule[: number + 1]), shared.tobytes())
        factor = self.tools.cached(key, build) if len(sums.sides) > 1 else build()
        if factor.lower is None:
            raise unfactorable(self.rows.label)
        return CohortSystem.of(sums, factor, np.append(shared, sums.scale * fit.own_design.penalties()[1:]), algebra)

    def _with(self, fit: CohortFit, coefficients: np.ndarray, centres: np.ndarray, sums: CohortSums) -> CohortFit:
        """The fit with these centred coefficients, and the moments of its drivers."""
        moments = np.ones((len(coefficients), len(self.drivers), 2))
        for number, driver in enumerate(self.drivers):
            if driver:
                mean, square = sums.effect_moments(coefficients, self._term_columns(fit, driver))
                variance = square - mean**2
                varies = variance > 1e-12 * mean**2
                moments[:, number] = np.column_stack([mean, np.sqrt(np.where(varies, variance, np.inf))])
        coefficients = coefficients.copy()
        coefficients[:, 0] += centres
        return dataclasses.replace(fit, coefficients=coefficients, moments=moments)
