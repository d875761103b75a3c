"""Penalties by restricted maximum likelihood (REML), pooled over slots, from Gram matrices alone.

With P = n·diag(p) and K = ΦᵀWΦ + P, a slot's criterion is (n - 1)·log(penalised RSS) + γ·(log|K| - log|P|): minus twice
the logarithm of its evidence. Its slope in log λⱼ is qⱼ - γ·eⱼ, where eⱼ counts the degrees of freedom that term j uses
and qⱼ is its penalty in units of the noise variance. Fellner and Schall's update multiplies λⱼ by γ·eⱼ/qⱼ.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from weakl.data.slot_rows import SlotRows
from weakl.numerics.linalg.posterior import Posterior, posterior
from weakl.numerics.models.additive.basis import Basis, NormalSums
from weakl.numerics.models.additive.fit import fittable_rows
from weakl.numerics.terms import Terms
from weakl.numerics.terms.term import OFF

FIRST_PENALTY = 1e-3
WIDEST_RANGE = (1e-9, 1e3)
PENALTY_FOR_OFF = 1e12
MOST_ROUNDS = 40
LEAST_GAIN = 1e-4
"""In the criterion per row. It stands for a change of 0.005 % in the error."""
LONGEST_STEP = np.log(100)
SPEED_UP, MOST_SPEED = 1.5, 4.0


@dataclass(frozen=True)
class Evidence:
    """The criterion and, by owner of a penalty, γ·e as `edf` and q as `penalty_term`. Slots' values add up."""

    criterion: float
    edf: np.ndarray
    penalty_term: np.ndarray


@dataclass(frozen=True)
class SlotSystem:
    """`moments` is the last row of [Φ y]ᵀW[Φ y], and `scale` the sum of the weights.

    `rows` is how many rows of equal weight they are worth. `owners` numbers the owner of each column's penalty.
    """

    moments: np.ndarray
    scale: float
    rows: float
    owners: np.ndarray

    def evidence(self, penalties: np.ndarray, posterior: Posterior, gamma: float) -> Evidence:
        """`posterior` is that of these penalties, which are zero for the intercept alone."""
        count, total = self.owners.max() + 1, self.moments[-1]
        if total <= 0:  # A constant target has nothing to say.
            return Evidence(0.0, np.zeros(count), np.zeros(count))
        penalised, added = penalties > 0, self.scale * penalties
        variance = max(total - posterior.coefficients @ self.moments[:-1], 1e-12 * total) / self.scale
        complexity = posterior.log_determinant - np.log(added[penalised]).sum() - np.log(self.scale)
        used = np.maximum(1 - added * posterior.inverse_diagonal, 0) * penalised
        penalty_term = (self.rows - 1) * penalties * posterior.coefficients**2 / variance
        return Evidence(
            criterion=(self.rows - 1) * np.log(variance) + gamma * complexity,
            edf=gamma * np.bincount(self.owners, used, count),
            penalty_term=np.bincount(self.owners, penalty_term, count),
        )


def effective_rows(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / (weights**2).sum())


def maximise_evidence(evaluate: Callable[[np.ndarray], Evidence], bounds: np.ndarray) -> np.ndarray:
    """The best penalties within their `bounds`, (owners, 2). `evaluate` gives the pooled evidence per row."""
    best = np.clip(FIRST_PENALTY, *bounds.T)
    found = evaluate(best)
    speeds, direction = np.ones(len(best)), np.zeros(len(best))
    for _ in range(MOST_ROUNDS):
        if not np.isfinite(found.criterion):
            break
        # A term that uses nothing and pays nothing stays where it is.
        step = np.log((found.edf + 1e-12) / (found.penalty_term + 1e-12))
        # The plain update creeps. A penalty that keeps its direction takes longer strides.
        speeds = np.where(step * direction > 0, np.minimum(SPEED_UP * speeds, MOST_SPEED), 1)
        moved = best * np.exp(np.clip(speeds * step, -LONGEST_STEP, LONGEST_STEP))
        # Rounded, so that a resumed search asks for the very points that it stored.
        trial = np.clip([float(f"{penalty:.6g}") for penalty in moved], *bounds.T)
        tried = evaluate(trial)
        gain = found.criterion - tried.criterion
        if gain > 0:
            best, found, direction = trial, tried, step
            if gain < LEAST_GAIN:
                break
        elif (speeds > 1).any():
            direction = np.zeros(len(best))
        else:
            break
    return best


def tuned_terms(terms: Terms, slots: Sequence[SlotRows], robust: bool) -> Terms:
    """The terms with the penalties of the greatest evidence, found in this process."""
    units = Terms(dataclasses.replace(term, penalty=1.0) for term in terms)
    prepared = []
    for rows in slots:
        fitted = fittable_rows(rows, rows.fittable)
        sums = NormalSums.of(Basis.learn(units, rows.columns, fitted), rows, fitted)
        sums = sums.prelim_robust() if robust else sums
        design, factors = sums.basis.design, sums.balancing()
        owners = np.repeat(np.arange(-1, len(terms)), [1, *(span.stop - span.start for span in design.spans.values())])
        gram = sums.gram * np.outer(factors, factors)
        system = SlotSystem(gram[-1], sums.scale, effective_rows(sums.weights), owners.clip(0))
        prepared.append((system, gram, design.penalties() * factors[:-1] ** 2))
    count = sum(system.rows for system, _, _ in prepared)

    def evaluate(by_term: np.ndarray) -> Evidence:
        found = []
        for system, gram, unit_penalties in prepared:
            penalties = unit_penalties * by_term[system.owners]
            found.append(system.evidence(penalties, posterior(gram, system.scale, penalties), gamma=1.0))
        return Evidence(
            criterion=sum(slot.criterion for slot in found) / count,
            edf=np.sum([slot.edf for slot in found], axis=0) / count,
            penalty_term=np.sum([slot.penalty_term for slot in found], axis=0) / count,
        )

    bounds = [(PENALTY_FOR_OFF,) * 2 if term.penalty == OFF else WIDEST_RANGE for term in terms]
    best = maximise_evidence(evaluate, np.array(bounds))
    return Terms(
        term if term.penalty == OFF else dataclasses.replace(term, penalty=penalty)
        for term, penalty in zip(terms, best.tolist(), strict=True)
    )
