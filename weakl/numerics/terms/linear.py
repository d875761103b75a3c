from dataclasses import KW_ONLY, dataclass

import numpy as np

from weakl.data.columns import Columns
from weakl.numerics.terms import scales
from weakl.numerics.terms.term import State, Term


@dataclass(frozen=True)
class Linear(Term):
    """A term: a straight line in the input, which is scaled so that its fitted range is [-π, π].

    Parameters
    ----------
    column
        A column of numbers or times. Several give one slope each.
    penalty
        λ. `math.inf` switches the term off.
    name
        Its name in the effects and for a `Drift`. By default it is made from `column` and `by`.
    by
        A column, or several crossed. A category gives one effect for each level; a number multiplies the effect.
    by_kind
        "category" or "numeric". By default text, and up to 50 distinct whole numbers, are a category.
    shape
        "increasing" or "decreasing", to bound the slope.
    needs
        In a load job, the history that a fit must have for the term to take part, such as "350d".
    raw
        Take the input as it is, so that the coefficient is in the data's units.

    Examples
    --------
    >>> import pandas as pd, weakl
    >>> rows = pd.DataFrame({"temperature": [0, 5, 10], "load": [90, 80, 70]})
    >>> model = weakl.AdditiveModel(weakl.Linear("temperature", raw=True), split_by="none").fit(rows)
    >>> model.coefficients_["all"].round(3).tolist()
    [90.0, -2.0]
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

    def basis_width(self, state: State) -> int:
        return len(self.own_inputs)

    def _unit_penalties(self, state: State) -> np.ndarray:
        return np.ones(len(self.own_inputs))
