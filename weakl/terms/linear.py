from dataclasses import KW_ONLY, dataclass

import numpy as np

from weakl.data.columns import Columns
from weakl.terms import scales
from weakl.terms.term import State, Term


@dataclass(frozen=True)
class Linear(Term):
    """A straight line in the scaled input z, with penalty λ. Several columns give one slope each.

    `raw=True` takes the input as it is, unscaled.
    """

    kind = "linear"

    _: KW_ONLY
    raw: bool = False

    def _learn(self, columns: Columns) -> State:
        return {"ranges": {name: scales.learn_range(columns, name) for name in self.own_inputs}}

    def _basis(self, columns: Columns, state: State) -> np.ndarray:
        inputs = {name: scales.numbers(columns, name) for name in self.own_inputs}
        if not self.raw:
            inputs = {name: scales.scaled(values, state["ranges"][name]) for name, values in inputs.items()}
        return np.column_stack(list(inputs.values()))

    def _unit_penalties(self, state: State) -> np.ndarray:
        return np.ones(len(self.own_inputs))
