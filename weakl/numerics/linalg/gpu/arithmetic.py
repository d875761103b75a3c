"""The arithmetic of eliminating a few columns, by A + diag(p) = LDLᵀ. A leaf and a descent are both made of it.

It only adds and multiplies, so it runs on floats as well as on traced values. A matrix is a function of (i, j) that is
asked only for i ≥ j. An infinite penalty inverts to zero, which leaves its column out.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

Number = Any
Matrix = Callable[[int, int], Number]
Inverse = Callable[[Number], Number]


def minus_dot(total: Number, left: Iterable[Number], right: Iterable[Number]) -> Number:
    """total - left·right, over the length of `left`."""
    for first, second in zip(left, right, strict=False):
        total = total - first * second
    return total


def next_entry(entry: Number, before: Sequence[Number], lower: Matrix) -> Number:
    """One step of forward substitution: the entry of L⁻¹a that follows those `before` it."""
    return minus_dot(entry, before, (lower(len(before), k) for k in range(len(before))))


@dataclass(frozen=True)
class Factor:
    """L below its diagonal, and the inverse of each entry of D."""

    lower: Matrix
    inverses: Sequence[Number]

    @staticmethod
    def of(matrix: Matrix, size: int, inverse: Inverse) -> "Factor":
        entries: dict[tuple[int, int], Number] = {}
        inverses: list[Number] = []
        factor = Factor(lambda i, j: entries[i, j], inverses)
        for i in range(size):
            scaled = factor.forward(matrix(i, j) for j in range(i))
            entries |= {(i, j): value * inverses[j] for j, value in enumerate(scaled)}
            inverses.append(inverse(next_entry(matrix(i, i), scaled, factor.lower)))
        return factor

    def forward(self, side: Iterable[Number]) -> list[Number]:
        """L⁻¹·side."""
        found: list[Number] = []
        for entry in side:
            found.append(next_entry(entry, found, self.lower))
        return found

    def backward(self, side: Sequence[Number]) -> list[Number]:
        """L⁻ᵀD⁻¹·side."""
        found: list[Number] = []
        for i in reversed(range(len(side))):
            column = (self.lower(k, i) for k in reversed(range(i + 1, len(side))))
            found.append(minus_dot(side[i] * self.inverses[i], found, column))
        return found[::-1]

    def solve(self, side: Iterable[Number]) -> list[Number]:
        return self.backward(self.forward(side))


def coefficients(
    gram: Matrix, penalty: Callable[[int], Number], size: int, split: int, inverse: Inverse
) -> list[Number]:
    """θ of (A₁₁ + diag(p))θ = A₁₂, where the row `size` of `gram` holds A₁₂.

    The columns before `split` are factored apart from the others, and the two parts meet through A. That takes more
    arithmetic, but a wide factor would not fit in the registers.
    """

    def normal(i: int, j: int) -> Number:
        return gram(i, j) + penalty(i) if i == j else gram(i, j)

    def leading(row: int) -> Iterable[Number]:
        return (gram(row, k) for k in range(split))

    first, later = Factor.of(normal, split, inverse), range(split, size)
    reduced: dict[tuple[int, int], Number] = {}
    for j in later:
        solved = first.solve(leading(j))
        reduced |= {(i, j): minus_dot(normal(i, j), solved, leading(i)) for i in range(j, size)}
    second = Factor.of(lambda i, j: reduced[split + i, split + j], len(later), inverse)
    alone = first.solve(leading(size))
    if not later:
        return alone
    theta = second.solve(minus_dot(gram(size, j), alone, leading(j)) for j in later)
    return first.solve(minus_dot(gram(size, k), theta, (gram(j, k) for j in later)) for k in range(split)) + theta


def half_slopes(solved: Sequence[Number], cross: Iterable[Number], validation: Matrix) -> list[Number]:
    """h = V₂₁ - bT for one row b of A₂₁A₁₁⁻¹, where T is the triangle with T + Tᵀ = V₁₁.

    With the columns eliminated, the entry of V for two such rows is V₂₂ - hb'ᵀ - bh'ᵀ.
    """
    return [
        minus_dot(entry - 0.5 * solved[k] * validation(k, k), solved[:k], (validation(k, j) for j in range(k)))
        for k, entry in enumerate(cross)
    ]


def carried(
    entry: Number, solved: Sequence[Number], slopes: Sequence[Number], other: Sequence[Sequence[Number]]
) -> Number:
    """An entry of V after the elimination, from the (b, h) of its row and the `other` ones of its column."""
    return entry + minus_dot(0.0, slopes, other[0]) + minus_dot(0.0, solved, other[1])


def squared_loss(theta: Sequence[Number], validation: Matrix) -> Number:
    """[θ; -1]ᵀV[θ; -1]."""
    size = len(theta)
    slopes = half_slopes(theta, (validation(size, k) for k in range(size)), validation)
    return validation(size, size) + 2.0 * minus_dot(0.0, slopes, theta)
