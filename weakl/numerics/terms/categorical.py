from dataclasses import dataclass

import numpy as np

from weakl.data.columns import Columns
from weakl.numerics.terms import scales
from weakl.numerics.terms.term import State, Term


@dataclass(frozen=True)
class Categorical(Term):
    """A term: one effect for each level of a category. A level that no fitted row had has none.

    Parameters
    ----------
    column
        A column of text or numbers, with up to 2,000 levels. Several are crossed.
    penalty
        λ. `math.inf` switches the term off.
    name
        Its name in the effects and for a `Drift`. By default it is made from `column` and `by`.
    by
        A column, or several crossed. A category gives one effect for each level; a number multiplies the effect.
    by_kind
        "category" or "numeric". By default text, and up to 50 distinct whole numbers, are a category.
    shape
        Must stay None, since levels have no order.
    needs
        In a load job, the history that a fit must have for the term to take part, such as "350d".

    Examples
    --------
    >>> import pandas as pd, weakl
    >>> rows = pd.DataFrame({"day": ["work", "work", "rest"], "load": [100, 110, 70]})
    >>> model = weakl.AdditiveModel(weakl.Categorical("day"), split_by="none").fit(rows)
    >>> model.predict(rows).round(3).tolist()
    [105.0, 105.0, 70.0]
    """

    kind = "categorical"

    def _learn(self, columns: Columns) -> State:
        return {"levels": scales.learn_levels(columns, self.own_inputs)}

    def _basis(self, columns: Columns, state: State) -> np.ndarray:
        return scales.indicators(columns, self.own_inputs, state["levels"])

    def _unit_penalties(self, state: State) -> np.ndarray:
        return np.ones(len(state["levels"]))
