from dataclasses import dataclass

import numpy as np

from weakl.data.columns import Columns
from weakl.terms import scales
from weakl.terms.term import State, Term


@dataclass(frozen=True)
class Linear(Term):
    """A straight line in the scaled input z, with penalty λ. Several columns give one slope each."""

    kind = "linear"

    def _learn(self, columns: Columns) -> State:
        return {"ranges": {name: scales.learn_range(columns, name) for name in self.own_inputs}}

    def _basis(self, columns: Columns, state: State) -> np.ndarray:
        ranges = state["ranges"]
        return np.column_stack([scales.scaled(scales.numbers(columns, name), ranges[name]) for name in self.own_inputs])

    def _unit_penalties(self, state: State) -> np.ndarray:
        return np.ones(len(self.own_inputs))
