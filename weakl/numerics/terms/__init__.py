"""A term gives columns and a penalty, and round-trips through a dict."""

from collections.abc import Mapping
from typing import Any

from weakl.numerics.terms.categorical import Categorical
from weakl.numerics.terms.fourier import Fourier
from weakl.numerics.terms.linear import Linear
from weakl.numerics.terms.term import Term, Terms, as_terms
from weakl.settings import parse_kind

__all__ = ["KINDS", "Categorical", "Fourier", "Linear", "Term", "Terms", "as_terms", "term_from_dict"]

KINDS: dict[str, type[Term]] = {kind.kind: kind for kind in (Linear, Fourier, Categorical)}


def term_from_dict(settings: Mapping[str, Any], where: str = "") -> Term:
    return parse_kind(KINDS, settings, where)
