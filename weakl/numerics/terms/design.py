"""Terms together with what they learnt: the feature map Φ of one model."""

from __future__ import annotations

import functools
import itertools
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from weakl.data.columns import Columns
from weakl.errors import InputError
from weakl.numerics.terms import term_from_dict
from weakl.numerics.terms.feature_map import FeatureMap
from weakl.numerics.terms.fourier import MOST_COLUMNS
from weakl.numerics.terms.scales import SharedColumns
from weakl.numerics.terms.term import State, Terms, as_terms

MOST_COLUMNS_FOR_FEW_ROWS = 2_500


def is_far_too_wide(columns: int, rows: int) -> bool:
    return columns > max(MOST_COLUMNS_FOR_FEW_ROWS, 2 * rows)


@dataclass(frozen=True)
class Design:
    """Column 0 is the unpenalised intercept; each term's columns follow in order."""

    terms: Terms
    states: tuple[State, ...]

    @staticmethod
    def learn(terms: Terms, columns: Columns, any_width: bool = False, days: float | None = None) -> Design:
        """From rows that span so many `days`.

        Without `any_width`, a model with thousands of columns and far fewer rows is refused.
        """
        shared = SharedColumns(columns)
        design = Design(terms, tuple(term.learn(shared, days) for term in terms))
        rows = len(next(iter(columns.values()), ()))
        if design.width > MOST_COLUMNS or (is_far_too_wide(design.width, rows) and not any_width):
            widest = max(design.spans, key=lambda name: design.spans[name].stop - design.spans[name].start)
            excess = f", and the limit is {MOST_COLUMNS:,}" if design.width > MOST_COLUMNS else f" for {rows:,} rows"
            raise InputError(
                f"the model has {design.width:,} columns{excess}. "
                f"Give its widest term, `{widest}`, fewer modes or levels."
            )
        return design

    @functools.cached_property
    def spans(self) -> dict[str, slice]:
        widths = (term.width(state) for term, state in zip(self.terms, self.states, strict=True))
        edges = itertools.pairwise(itertools.accumulate(widths, initial=1))
        return {term.name: slice(*edge) for term, edge in zip(self.terms, edges, strict=True)}

    @functools.cached_property
    def width(self) -> int:
        return max((span.stop for span in self.spans.values()), default=1)

    def matrix(self, columns: Columns, order: Literal["C", "F"] = "C") -> np.ndarray:
        """Φ, (rows, width), laid out by row ("C") or by column ("F")."""
        return self._feature_map.matrix(columns, order)

    @functools.cached_property
    def _feature_map(self) -> FeatureMap:
        return FeatureMap(self.terms, self.states)

    def __getstate__(self) -> dict[str, Any]:
        """What is derived stays out of messages to workers."""
        return {"terms": self.terms, "states": self.states}

    def penalties(self) -> np.ndarray:
        return self._penalties.copy()

    @functools.cached_property
    def _penalties(self) -> np.ndarray:
        by_term = (term.penalties(state) for term, state in zip(self.terms, self.states, strict=True))
        return np.concatenate([[0.0], *by_term])

    def to_dict(self) -> dict[str, Any]:
        return {"terms": [term.to_dict() for term in self.terms], "states": list(self.states)}

    @staticmethod
    def from_dict(stored: Mapping[str, Any]) -> Design:
        return Design(_parsed_terms(json.dumps(stored["terms"])), tuple(stored["states"]))


@functools.lru_cache(maxsize=64)
def _parsed_terms(text: str) -> Terms:
    """The slots of a model mostly have the same terms."""
    return as_terms(map(term_from_dict, json.loads(text)))
