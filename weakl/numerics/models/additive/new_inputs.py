"""Warn of inputs that a fit has learnt too little about, where that matters to the forecast."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from weakl.data.columns import Columns
from weakl.data.slot_rows import SlotRows
from weakl.errors import listing, warn
from weakl.numerics.models.additive.fit import AdditiveFit
from weakl.numerics.terms import Fourier, scales
from weakl.numerics.terms.coverage import Coverage, warn_of_far_rows, warn_of_unseen_levels, widest_ranges
from weakl.numerics.terms.design import Design
from weakl.numerics.terms.term import OFF

WILD_DEVIATIONS = 4
WILD_SHARE = 0.1
"""A forecast is wild if it lies this many standard deviations from the fitted ones, and this share of their mean."""
RARE_SHARE = 0.2
CLEARLY_BEYOND = 0.25
"""The distance beyond its range, in ranges, from which an input takes the blame for a wild forecast."""


def warn_of_constant_inputs(designs: Mapping[str, Design], expected: Collection[str] = ()) -> None:
    """Name the inputs that never moved, or hardly. Zeros are normal at some times of day, and for a rare flag."""
    constant: dict[str, dict[str, float]] = {}
    narrow: dict[str, dict[str, float]] = {}
    not_flags = set()
    for label, design in designs.items():
        for term, state in zip(design.terms, design.states, strict=True):
            for name, (low, high) in state["ranges"].items() if term.penalty != OFF else ():
                if low == high:
                    constant.setdefault(name, {})[label] = low
                elif scales.hardly_moved((low, high)):
                    narrow.setdefault(name, {})[label] = low
                if not getattr(term, "raw", False):
                    not_flags.add(name)

    def where(slots: Mapping[str, float]) -> str:
        return "" if len(slots) == len(designs) else f" of slot {listing(slots, 4)}"

    for name, slots in constant.items():
        if name not in expected and (any(slots.values()) or (len(slots) == len(designs) and name in not_flags)):
            warn(f"`{name}` is constant on the fitted rows{where(slots)}, so it has no effect. Check the column.")
    for name, slots in narrow.items():
        warn(
            f"`{name}` hardly moves from {next(iter(slots.values())):g} on the fitted rows{where(slots)}, so its "
            "effect is mostly noise. Check the column, or remove its term."
        )


@dataclass
class NewInputs:
    """Of some rows: by input, the positions of those that are `far` from the fitted ones, and the `unseen` levels."""

    rows: int = 0
    far: dict[str, list[int]] = field(default_factory=dict)
    unseen: dict[str, Counter[str]] = field(default_factory=dict)

    def add(
        self, pairs: Iterable[tuple[AdditiveFit | Design, SlotRows]], time: str | None, expected: Collection[str] = ()
    ) -> Self:
        """Judge each slot's rows by its fit. An input also counts as far where it makes a forecast wild.

        Inputs of which new values are `expected` are left out: the first holiday of its kind leaves nothing to do.
        """
        pairs = [(fit, rows) for fit, rows in pairs if len(rows)]
        designs = [fit if isinstance(fit, Design) else fit.design for fit, _ in pairs]
        coverages = [Coverage(design) for design in designs]
        widths = widest_ranges(coverages)
        for (fit, rows), design, coverage in zip(pairs, designs, coverages, strict=True):
            self.rows += len(rows)
            named = coverage.far_rows(rows.columns, widths, time)
            for name, blamed in _blamed_inputs(fit, coverage, rows.columns) if isinstance(fit, AdditiveFit) else ():
                named[name] = blamed | named.get(name, False)
            for name, is_far in named.items():
                if name not in expected and is_far.any():
                    self.far.setdefault(name, []).extend(rows.positions[is_far])
            quiet = {term.name for term in design.terms if set(term.inputs).intersection(expected)}
            for name, levels in coverage.unseen_levels(rows.columns).items():
                if name not in quiet:
                    self.unseen.setdefault(name, Counter()).update(levels)
        return self

    def warn(self, rows_are: str) -> None:
        warn_of_far_rows(Counter({name: len(positions) for name, positions in self.far.items()}), rows_are)
        unseen = self.unseen
        if rows_are == "test":
            # A holiday that is new in the test period shows in the test error, and leaves nothing to do.
            few = RARE_SHARE * self.rows
            unseen = {name: levels for name, levels in unseen.items() if levels.total() > few or not _are_codes(levels)}
        warn_of_unseen_levels(unseen, rows_are)


def _are_codes(levels: Iterable[str]) -> bool:
    return all(level.replace(".", "").isdigit() for level in levels)


def _blamed_inputs(fit: AdditiveFit, coverage: Coverage, columns: Columns) -> Iterator[tuple[str, np.ndarray]]:
    """The inputs of the term that moves a wild forecast most, with those rows, if the fit had nothing like them."""
    deviations = fit.effects(columns) - fit.means
    total = deviations.sum(axis=1)
    spread = np.sqrt(max(fit.covariance.sum(), 0))
    limit = max(WILD_DEVIATIONS * spread, WILD_SHARE * abs(fit.intercept + fit.means.sum()))
    wild = np.abs(total) > limit
    if not wild.any():
        return
    new = {name: depths > 1e-6 for name, depths in coverage.depths(columns).items()}
    for name, excess in coverage.excesses(columns).items():
        low, high = coverage.ranges[name]
        new[name] = excess > CLEARLY_BEYOND * (high - low)
    largest = (deviations * np.sign(total)[:, None]).argmax(axis=1)
    for position in np.unique(largest[wild]):
        term = fit.design.terms[position]
        rows = wild & (largest == position)
        # A curve can also swing between the fitted values, or where two inputs never met.
        swings = (np.abs(total) > 2 * limit) & isinstance(term, Fourier)
        for name in term.inputs:
            yield name, rows & (new.get(name, False) | (swings & (name in term.own_inputs)))
