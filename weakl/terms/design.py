"""Terms together with what they learnt: the feature map Φ of one model."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from weakl.data.columns import Columns
from weakl.errors import InputError
from weakl.terms import term_from_dict
from weakl.terms.fourier import MOST_COLUMNS
from weakl.terms.term import State, Terms, as_terms

MOST_COLUMNS_FOR_FEW_ROWS = 2_500


def is_far_too_wide(columns: int, rows: int) -> bool:
    return columns > max(MOST_COLUMNS_FOR_FEW_ROWS, 2 * rows)


@dataclass(frozen=True)
class Design:
    """Column 0 is the unpenalised intercept; each term's columns follow in order."""

    terms: Terms
    states: tuple[State, ...]

    @staticmethod
    def learn(terms: Terms, columns: Columns, any_width: bool = False) -> Design:
        """Without `any_width`, a model with thousands of columns and far fewer rows is refused."""
        design = Design(terms, tuple(term.learn(columns) for term in terms))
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
        widths = (len(term.penalties(state)) for term, state in zip(self.terms, self.states, strict=True))
        edges = itertools.pairwise(itertools.accumulate(widths, initial=1))
        return {term.name: slice(*edge) for term, edge in zip(self.terms, edges, strict=True)}

    @property
    def width(self) -> int:
        return max((span.stop for span in self.spans.values()), default=1)

    def matrix(self, columns: Columns) -> np.ndarray:
        matrix = np.empty((len(columns[self.terms[0].inputs[0]]), self.width))
        matrix[:, 0] = 1
        for term, state in zip(self.terms, self.states, strict=True):
            matrix[:, self.spans[term.name]] = term.matrix(columns, state)
        return matrix

    def penalties(self) -> np.ndarray:
        by_term = (term.penalties(state) for term, state in zip(self.terms, self.states, strict=True))
        return np.concatenate([[0.0], *by_term])

    def to_dict(self) -> dict[str, Any]:
        return {"terms": [term.to_dict() for term in self.terms], "states": list(self.states)}

    @staticmethod
    def from_dict(stored: Mapping[str, Any]) -> Design:
        return Design(as_terms(term_from_dict(term) for term in stored["terms"]), tuple(stored["states"]))
