"""One slot's additive model for many sites at once, as right-hand sides of one system.

The sites share the columns X, and so G = XᵀWX and the factor LLᵀ = G + P. Each has a few columns U of its own, such as
its lags. With B = UᵀWX, O = UᵀWU and Z = BL⁻ᵀ, its coefficients of U solve the small system O + P - ZZᵀ.

No site has weights of its own. A gap counts as if the fit had been observed there, and an outlier as if it lay at
Huber's limit. Where the fit and those stand-ins agree, it is the robust fit on the rows that the site has.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from weakl.numerics.linalg.blocks import PIVOT_FLOOR, Algebra, Array
from weakl.numerics.models.additive.basis import HUBER_LIMIT, MAD_TO_DEVIATION

MOST_ROUNDS = 40
TOLERANCE = 3e-4
"""A site is done when a round lowers its loss by less than this share of its errors' variance for each row."""


@dataclass(frozen=True)
class TermColumns:
    """Some terms' columns: a mask over [X U], the width of X, and the spans of X and of U that hold them."""

    mask: np.ndarray
    width: int
    shared: slice
    own: slice

    @staticmethod
    def of(mask: np.ndarray, width: int) -> TermColumns:
        return TermColumns(mask, width, _spanned(mask[:width]), _spanned(mask[width:]))

    def split(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each site's coefficients on the two spans, with zeros for other terms."""
        masked = coefficients * self.mask
        return masked[:, self.shared], masked[:, self.width :][:, self.own]


@dataclass(frozen=True)
class CohortSums:
    """Sums over a slot's rows: `gram` is G, `cross` is B as (sites, own, shared) and `own_gram` is O by site.

    `sides` holds each site's [X U]ᵀWy, and `scale` the sum of the weights.
    """

    gram: np.ndarray
    cross: np.ndarray
    own_gram: np.ndarray
    sides: np.ndarray
    scale: float

    def after(self, earlier: CohortSums, fading: float) -> CohortSums:
        """With the sums of earlier rows, whose weights have faded by a factor. Its G holds theirs already."""
        return CohortSums(
            gram=self.gram,
            cross=self.cross + fading * earlier.cross,
            own_gram=self.own_gram + fading * earlier.own_gram,
            sides=self.sides + fading * earlier.sides,
            scale=self.scale + fading * earlier.scale,
        )

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """[X U]ᵀW[X U]θ for each site's θ."""
        shared, own = np.hsplit(coefficients, [len(self.gram)])
        return np.hstack(
            [shared @ self.gram + _combined(own, self.cross), _each(self.cross, shared) + _each(self.own_gram, own)]
        )

    def effect_moments(self, coefficients: np.ndarray, terms: TermColumns) -> tuple[np.ndarray, np.ndarray]:
        """By site, the mean of some terms' effect, and the mean of its square."""
        (ours, theirs), shared, own = terms.split(coefficients), terms.shared, terms.own
        mean = ours @ self.gram[0, shared] + _dots(theirs, self.cross[:, own, 0])
        mixed = 2 * _each(self.cross[:, own, shared], ours) + _each(self.own_gram[:, own, own], theirs)
        return mean / self.scale, (_dots(ours @ self.gram[shared, shared], ours) + _dots(theirs, mixed)) / self.scale


@dataclass(frozen=True)
class CohortColumns:
    """Some rows: `shared` is X as (rows, columns), placed on a device, and `own` is U as (sites, columns, rows)."""

    shared: Array
    own: np.ndarray
    algebra: Algebra

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """Each site's fitted values, (sites, rows)."""
        shared, own = coefficients[:, : self.shared.shape[1]], coefficients[:, self.shared.shape[1] :]
        return self.algebra.product(shared, self.shared.T) + _combined(own, self.own)

    def effect(self, coefficients: np.ndarray, terms: TermColumns) -> np.ndarray:
        """As `times`, from some terms alone."""
        shared, own = terms.split(coefficients)
        found = np.zeros((len(coefficients), len(self.shared)))
        if shared.size:
            found += self.algebra.product(shared, self.shared[:, terms.shared].T)
        if own.size:
            found += _combined(own, self.own[:, terms.own])
        return found

    def moments(self, values: np.ndarray) -> np.ndarray:
        """[X U]ᵀv for each site's v."""
        return np.hstack([self.algebra.product(values, self.shared), _each(self.own, values)])

    def sums(self, gram: np.ndarray, weights: np.ndarray, target: np.ndarray) -> CohortSums:
        """The sums over these rows, given their G."""
        weighted = np.multiply(self.own, weights, order="C")
        sites, width, rows = weighted.shape
        cross = self.algebra.product(weighted.reshape(sites * width, rows), self.shared).reshape(
            sites, width, len(gram)
        )
        own_gram = weighted @ self.own.transpose(0, 2, 1)
        return CohortSums(gram, cross, own_gram, self.moments(weights * target), float(weights.sum()))


@dataclass(frozen=True)
class SharedFactor:
    """L, placed on a device, for the shared columns that are `used`: those whose penalty is finite."""

    lower: Array | None
    used: np.ndarray

    @staticmethod
    def of(gram: np.ndarray, penalties: np.ndarray, algebra: Algebra) -> SharedFactor:
        """`lower` is None if the columns are collinear. The penalties are scaled already."""
        used = np.flatnonzero(np.isfinite(penalties))
        normal = gram.copy() if len(used) == len(gram) else gram.take(used, axis=0).take(used, axis=1)
        floors = PIVOT_FLOOR * normal.diagonal()
        np.einsum("ii->i", normal)[:] += penalties[used]
        return SharedFactor(algebra.factor(normal, floors), used)

    @property
    def nbytes(self) -> int:
        return 8 * len(self.used) ** 2


@dataclass(frozen=True)
class CohortSystem:
    """Every site's penalised normal equations, ready to solve: the factor, Z, and the Schur complements."""

    factor: SharedFactor
    whitened: np.ndarray
    complements: np.ndarray
    penalties: np.ndarray
    algebra: Algebra

    @staticmethod
    def of(sums: CohortSums, factor: SharedFactor, penalties: np.ndarray, algebra: Algebra) -> CohortSystem:
        """`penalties` are scaled, and go by column of [X U]. Those of U are finite."""
        sites, width, shared = sums.cross.shape
        cross = sums.cross if len(factor.used) == shared else sums.cross.take(factor.used, axis=2)
        if width:
            cross = algebra.solve(factor.lower, cross.reshape(sites * width, -1), False).reshape(cross.shape)
        complements = sums.own_gram - cross @ cross.transpose(0, 2, 1) + np.diag(penalties[shared:])
        return CohortSystem(factor, cross, complements, np.where(np.isfinite(penalties), penalties, 0), algebra)

    def of_sites(self, sites: np.ndarray) -> CohortSystem:
        return dataclasses.replace(self, whitened=self.whitened[sites], complements=self.complements[sites])

    def solve(self, sides: np.ndarray) -> np.ndarray:
        """Each site's coefficients for its right-hand side, both as (sites, columns of [X U])."""
        factor, shared = self.factor, sides.shape[1] - self.whitened.shape[1]
        half = self.algebra.solve(factor.lower, sides.take(factor.used, axis=1), False)
        coefficients = np.zeros(sides.shape)
        if self.whitened.shape[1]:
            reduced = sides[:, shared:] - _each(self.whitened, half)
            coefficients[:, shared:] = np.linalg.solve(self.complements, reduced[:, :, None])[:, :, 0]
            half -= _combined(coefficients[:, shared:], self.whitened)
        coefficients[:, factor.used] = self.algebra.solve(factor.lower, half, True)
        return coefficients


def robust_fits(
    columns: CohortColumns,
    system: CohortSystem,
    first: np.ndarray,
    target: np.ndarray,
    weights: np.ndarray,
    robust: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each site's coefficients on the rows that it has, and its Huber limit. `target` is NaN in its gaps.

    Only the sites that are marked as `robust` get a limit.
    From the `first` coefficients, it takes conjugate gradient steps with the shared system as their preconditioner.
    Each site stops by itself, so none depends on another.
    """
    coefficients, limits = first.copy(), np.full(len(first), np.inf)
    present = ~np.isnan(target)
    if present.all() and not robust.any():
        return coefficients, limits
    residuals = np.where(present, target - columns.times(first), 0)
    weights, sites = present * weights, np.arange(len(first))
    direction, pull_before, size_before = np.zeros(first.shape), np.zeros(first.shape), np.full(len(first), np.inf)
    going = np.ones(len(first), bool)
    for _ in range(MOST_ROUNDS):
        sizes = np.abs(residuals)
        tighter = _tighter_limits(sizes, weights > 0, limits[sites]) if robust.any() else limits[sites]
        has_moved = going & robust[sites] & (tighter < limits[sites])
        limits[sites[has_moved]] = tighter[has_moved]
        shares = weights / np.maximum(sizes / limits[sites, None], 1)
        pulls = shares * residuals
        pull = columns.moments(pulls) - system.penalties * coefficients[sites]
        step = system.solve(pull)
        # Polak and Ribière's rule. A new limit is a new loss, on which the search starts again.
        memory = np.maximum(_dots(step, pull - pull_before) / size_before, 0) * ~has_moved
        direction = step + memory[:, None] * direction
        change = columns.times(direction)
        # The weighted squares lie above Huber's loss, so this length never raises it.
        curvature = _dots(shares * change, change) + _dots(system.penalties * direction, direction)
        lengths = np.divide(_dots(pull, direction), curvature, out=np.zeros(len(sites)), where=going & (curvature > 0))
        coefficients[sites] += lengths[:, None] * direction
        spread = _dots(pulls, np.clip(residuals, -limits[sites, None], limits[sites, None]))
        residuals -= lengths[:, None] * change
        going &= lengths**2 * curvature > TOLERANCE * spread
        if not going.any():
            break
        pull_before, size_before = pull, np.where(going, _dots(step, pull), np.inf)
        if going.sum() <= len(going) // 2:
            columns, system = dataclasses.replace(columns, own=columns.own[going]), system.of_sites(going)
            residuals, weights, direction = residuals[going], weights[going], direction[going]
            pull_before, size_before, sites, going = pull_before[going], size_before[going], sites[going], going[going]
    return coefficients, limits


def _tighter_limits(sizes: np.ndarray, present: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Huber's limit follows the residuals down, until they have settled."""
    ordered = np.sort(np.where(present, sizes, np.inf), axis=1)
    last = present.sum(axis=1) - 1
    median, large = (ordered[np.arange(len(ordered)), (share * last).round().astype(int)] for share in (0.5, 0.9))
    found = HUBER_LIMIT * MAD_TO_DEVIATION * median
    # A load that is mostly zero has no spread to judge the rest by.
    return np.where((found > 0.1 * large) & (found <= 0.9 * limits), found, limits)


def _spanned(chosen: np.ndarray) -> slice:
    """From a mask's first column to its last."""
    places = np.flatnonzero(chosen)
    return slice(int(places[0]), int(places[-1]) + 1) if len(places) else slice(0, 0)


def _each(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each site's matrix times its vector."""
    return (matrices @ vectors[:, :, None])[:, :, 0]


def _combined(vectors: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Each site's vector times its matrix."""
    return (vectors[:, None, :] @ matrices)[:, 0, :]


def _dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("sk,sk->s", left, right)
