"""What all terms share: a name, a penalty, an optional `by` column, and addition."""

from __future__ import annotations

import dataclasses
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, ClassVar, Literal, get_args

import numpy as np

from weakl.data.clock import duration_days
from weakl.data.columns import Columns, as_names, is_text
from weakl.data.plain import plain
from weakl.errors import InputError, suggest
from weakl.numerics.terms import scales

State = dict[str, Any]
"""What a term learnt from the fitted rows, as JSON: `ranges` and `gaps` by column, `levels` and `by_levels`."""

WAITING: State = {"ranges": {}, "waits": True}

ByKind = Literal["category", "numeric"]
Shape = Literal["increasing", "decreasing", "convex", "concave"]
SHAPES: dict[str, tuple[int, int]] = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}
"""The order of the derivative that each shape bounds, and its sign."""

OFF = math.inf
"""The penalty that switches a term off."""

LARGEST_PENALTY = 1e100
MOST_WHOLE_NUMBER_LEVELS = 50


def check_penalty(penalty: Any, owner: str) -> None:
    if isinstance(penalty, bool) or not isinstance(penalty, Real) or not float(penalty) > 0:
        raise InputError(f"the `penalty` of `{owner}` must be one positive number, not {penalty!r}.")
    if LARGEST_PENALTY < float(penalty) < OFF:
        raise InputError(f"the `penalty` of `{owner}` exceeds {LARGEST_PENALTY:g}. Lower it, or give math.inf.")


def make_plain(settings: Any) -> None:
    """Give the fields of a frozen dataclass the types that they have when it is read from a file."""
    for field in dataclasses.fields(settings):
        value = getattr(settings, field.name)
        if value is not None and type(value) not in (str, float, int, bool):
            object.__setattr__(settings, field.name, _with_tuples(plain(value)))


def _with_tuples(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_tuples(inner) for key, inner in value.items()}
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value


@dataclass(frozen=True)
class Term(ABC):
    """One effect of an additive model.

    `by` multiplies the term's columns by the indicators of a category, or by a scaled number. Text, and up to 50
    distinct whole numbers, count as a category unless `by_kind` says otherwise.
    In a job's fit with less history than it `needs`, the term waits: it is one column of zeros.
    """

    kind: ClassVar[str]

    column: str | tuple[str, ...]
    _: KW_ONLY
    penalty: float = 1e-9
    name: str = ""
    by: str | tuple[str, ...] | None = None
    by_kind: ByKind | None = None
    shape: Shape | tuple[Shape, ...] | None = None
    needs: str | None = None

    def __post_init__(self) -> None:
        make_plain(self)
        for key in ("column", "by", "shape", "name", "needs"):
            given = getattr(self, key)
            names = given if isinstance(given, tuple) and key != "name" else [] if given is None else [given]
            if not all(isinstance(name, str) for name in names):
                raise InputError(f"`{key}` must be text, not {given!r}.")
        if not self.own_inputs or len(set(self.own_inputs)) < len(self.own_inputs):
            raise InputError("`column` must name one column, or several different ones.")
        if not self.name:
            object.__setattr__(self, "name", "_by_".join(["_".join(self.own_inputs), *as_names(self.by)]))
        check_penalty(self.penalty, self.name)
        if self.needs is not None:
            duration_days(self.needs)
        if self.by_kind not in (None, *get_args(ByKind)):
            raise InputError(f"unknown `by_kind` {self.by_kind!r}. {suggest(self.by_kind, get_args(ByKind))}")
        if self.by_kind == "numeric" and len(as_names(self.by)) != 1:
            raise InputError(f'`{self.name}` has by_kind = "numeric", so `by` must name one column.')
        for shape in as_names(self.shape):
            if shape not in SHAPES:
                raise InputError(f"unknown `shape` {shape!r}. {suggest(shape, SHAPES)}")
            if self.kind == "categorical" or len(self.own_inputs) > 1:
                raise InputError(f"`{self.name}` cannot have a `shape`: that needs one numeric column.")

    @abstractmethod
    def _learn(self, columns: Columns) -> State: ...

    @abstractmethod
    def _basis(self, columns: Columns, state: State) -> np.ndarray: ...

    @abstractmethod
    def _unit_penalties(self, state: State) -> np.ndarray:
        """The penalty of each basis column at λ = 1."""

    def basis_width(self, state: State) -> int:
        return len(self._unit_penalties(state))

    def width(self, state: State) -> int:
        return 1 if state == WAITING else self.basis_width(state) * len(state.get("by_levels", [None]))

    @functools.cached_property
    def own_inputs(self) -> tuple[str, ...]:
        return as_names(self.column)

    @functools.cached_property
    def inputs(self) -> tuple[str, ...]:
        return self.own_inputs + as_names(self.by)

    def learn(self, columns: Columns, days: float | None = None) -> State:
        """`days` is how much history the fitted rows span."""
        if self.needs and days is None:
            raise InputError(f"`{self.name}` has `needs`, which only the terms of a load job can have. Remove it.")
        if self.needs and days is not None and days < duration_days(self.needs):
            return WAITING
        state = {"ranges": {}, **self._learn(columns)}
        by = as_names(self.by)
        if by and self.by_is_category(columns):
            state["by_levels"] = scales.learn_levels(columns, by)
        elif by:
            state["ranges"].setdefault(by[0], scales.learn_range(columns, by[0]))
        return state

    def matrix(self, columns: Columns, state: State) -> np.ndarray:
        """The term's columns, (rows, width). Those of fewer modes come first, so a smaller model is a prefix."""
        if state == WAITING:
            return np.zeros((len(columns[self.inputs[0]]), 1))
        basis = self._basis(columns, state)
        by = as_names(self.by)
        if not by:
            return basis
        if "by_levels" in state:
            factors = scales.indicators(columns, by, state["by_levels"])
        else:
            factors = scales.scaled(scales.numbers(columns, by[0]), state["ranges"][by[0]])[:, None]
        return (basis[:, :, None] * factors[:, None, :]).reshape(len(basis), basis.shape[1] * factors.shape[1])

    def penalties(self, state: State) -> np.ndarray:
        """The penalty p of each column; infinite when the term is off."""
        penalties = self.penalty * (np.ones(1) if state == WAITING else self._unit_penalties(state))
        return penalties.repeat(len(state["by_levels"])) if "by_levels" in state else penalties

    def to_dict(self) -> dict[str, Any]:
        given = self.__getstate__().items()
        settings = {key: dict(value) if isinstance(value, dict) else value for key, value in given if value is not None}
        # JSON has no infinity; pydantic reads this text back as one.
        return {"kind": self.kind, **settings, "penalty": "inf" if self.penalty == OFF else self.penalty}

    def __getstate__(self) -> dict[str, Any]:
        """The settings alone, so that a term that has been used pickles and hashes as a new one does."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __add__(self, other: Term | Iterable[Term]) -> Terms:
        return as_terms(self) + other

    def by_is_category(self, columns: Columns) -> bool:
        by = as_names(self.by)
        if self.by_kind:
            return self.by_kind == "category"
        if len(by) > 1 or is_text(columns[by[0]]):
            return True
        distinct = scales.distinct(columns, by[0])
        return len(distinct) <= MOST_WHOLE_NUMBER_LEVELS and bool((distinct == distinct.round()).all())


class Terms(tuple[Term, ...]):
    """A sum of terms."""

    def __add__(self, other: Any) -> Terms:
        return as_terms([*self, *as_terms(other)])

    @property
    def inputs(self) -> list[str]:
        return list(dict.fromkeys(name for term in self for name in term.inputs))


def as_terms(terms: Term | Iterable[Term]) -> Terms:
    listed = Terms(terms if isinstance(terms, Iterable) and not isinstance(terms, str) else [terms])
    if not listed:
        raise InputError("a model needs at least one term.")
    names = set()
    for term in listed:
        if not isinstance(term, Term):
            raise InputError(f"{term!r} is not a term. Use Linear, Fourier or Categorical.")
        if term.name in names:
            raise InputError(f"two terms are named `{term.name}`. Give one of them another `name`.")
        names.add(term.name)
    return listed
