"""The transfer constraint for one slot: its coefficients are shrunk toward those of a model fitted elsewhere."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from weakl.data.slot_rows import SlotRows
from weakl.numerics.models.additive.basis import Basis, NormalSums
from weakl.numerics.models.additive.fit import AdditiveFit


@dataclass(frozen=True)
class Prior:
    """It adds strength·‖θ - θ̄‖² to the sum of squares, on all columns but the intercept.

    θ̄ and the design are those of `fit`. The strength does not grow with the rows, so they outweigh it in time.
    """

    fit: AdditiveFit
    strength: float

    def sums(self, rows: SlotRows, fitted: np.ndarray, shares: np.ndarray | float = 1.0) -> NormalSums:
        sums = NormalSums.of(Basis(self.fit.design, rows.columns).kept(), rows, fitted, shares)
        return self.shrinking(sums)

    def shrinking(self, sums: NormalSums) -> NormalSums:
        """As if each coefficient had been observed at θ̄, `strength` times."""
        wanted = self.fit.coefficients[1:]
        shrunk = np.arange(1, len(wanted) + 1)
        gram = sums.gram.copy()
        gram[shrunk, shrunk] += self.strength
        gram[shrunk, -1] += self.strength * wanted
        gram[-1, shrunk] += self.strength * wanted
        gram[-1, -1] += self.strength * wanted @ wanted
        return dataclasses.replace(sums, gram=gram)

    def solving(self, sums: NormalSums) -> AdditiveFit:
        """A few weeks do not show how widely each effect varies, so that is taken over too."""
        fit = AdditiveFit.solving(self.fit.design, sums)
        return dataclasses.replace(fit, means=self.fit.means, covariance=self.fit.covariance)
