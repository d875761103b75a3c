from dataclasses import dataclass

import numpy as np

from weakl.data.columns import Columns
from weakl.terms import scales
from weakl.terms.term import State, Term


@dataclass(frozen=True)
class Categorical(Term):
    """One indicator per level seen, with penalty λ. Several columns are crossed."""

    kind = "categorical"

    def _learn(self, columns: Columns) -> State:
        return {"levels": scales.learn_levels(columns, self.own_inputs)}

    def _basis(self, columns: Columns, state: State) -> np.ndarray:
        return scales.indicators(columns, self.own_inputs, state["levels"])

    def _unit_penalties(self, state: State) -> np.ndarray:
        return np.ones(len(state["levels"]))
