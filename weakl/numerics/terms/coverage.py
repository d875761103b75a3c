"""What the fitted rows covered, and how far from that new rows lie."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from weakl.data.columns import Columns, as_names
from weakl.errors import listing, warn
from weakl.numerics.terms import scales
from weakl.numerics.terms.design import Design
from weakl.numerics.terms.fourier import Fourier
from weakl.numerics.terms.term import OFF, WAITING

FAR_FOR_A_CURVE = 0.5
FAR_FOR_A_LINE = 3.0
"""Distances beyond the fitted range, in ranges, from which an input is named whatever its effect."""
DEEP_IN_A_GAP = 0.1
"""The same for the unseen part of a cycle, in periods."""


class Coverage:
    """The ranges, gaps and levels of a design's terms, by column. Terms that are off do not count."""

    def __init__(self, design: Design) -> None:
        self.ranges: dict[str, list[float]] = {}
        self.curved: set[str] = set()
        self._gaps: list[tuple[str, float, list[list[float]]]] = []
        self._levels: dict[tuple[str, ...], list[list[Any]]] = {}
        for term, state in zip(design.terms, design.states, strict=True):
            if term.penalty == OFF or state == WAITING:
                continue
            periods = term.periods if isinstance(term, Fourier) else {}
            for name, bounds in state["ranges"].items():
                if bounds == [0, 0] and getattr(term, "raw", False):  # A flag that was never set.
                    self._levels.setdefault((name,), [[0.0]])
                elif name not in periods:
                    self.ranges[name] = bounds
            if isinstance(term, Fourier):
                self.curved.update(term.own_inputs)
                self._gaps += [(name, periods[name], gaps) for name, gaps in state.get("gaps", {}).items()]
            if "levels" in state:
                self._levels[term.own_inputs] = state["levels"]
            if "by_levels" in state:
                self._levels[as_names(term.by)] = state["by_levels"]

    def excesses(self, columns: Columns) -> dict[str, np.ndarray]:
        """For each input that leaves its range, by how much on each row."""
        if not self.ranges:
            return {}
        values = scales.stacked(columns, list(self.ranges))
        lows, highs = np.array(list(self.ranges.values())).T[:, :, None]
        excesses = np.maximum(lows - values, values - highs)
        leaves = (excesses > 0).any(axis=1)
        return {name: excess for name, excess, left in zip(self.ranges, excesses, leaves, strict=True) if left}

    def depths(self, columns: Columns) -> dict[str, np.ndarray]:
        """For each cyclic input with gaps, how far inside one each row lies, in periods."""
        depths: dict[str, np.ndarray] = {}
        for name, period, gaps in self._gaps:
            depths[name] = np.maximum(depths.get(name, 0), scales.depth_in_gaps(columns[name], period, gaps))
        return depths

    def far_rows(self, columns: Columns, widths: Mapping[str, float], time: str | None = None) -> dict[str, np.ndarray]:
        """By input, the rows that are far from the fitted ones. A straight trend in `time` is meant to go on."""
        far = {}
        for name, excess in self.excesses(columns).items():
            if name in self.curved:
                far[name] = excess > FAR_FOR_A_CURVE * widths[name]
            elif name != time:
                far[name] = excess > FAR_FOR_A_LINE * widths[name]
        return far

    def unseen_levels(self, columns: Columns) -> dict[str, list[str]]:
        """By category, the level of each row that has none of the fitted ones."""
        return {
            " × ".join(names): scales.unseen_levels(columns, names, levels) for names, levels in self._levels.items()
        }


def widest_ranges(coverages: Sequence[Coverage]) -> dict[str, float]:
    """A slot in which an input barely varies, as sunshine at dawn, is judged by the slot in which it varies most."""
    widths: dict[str, float] = {}
    for coverage in coverages:
        for name, (low, high) in coverage.ranges.items():
            widths[name] = max(widths.get(name, 0), high - low)
    return widths


def warn_of_far_rows(counts: Counter[str], rows_are: str) -> None:
    if +counts:
        inputs = listing(f"`{name}` ({count:,})" for name, count in (+counts).most_common())
        warn(
            f"Some {rows_are} rows have inputs outside the fitted range: {inputs}. They lie far enough out for the "
            "forecast to be unsound. Check their values and units, or fit on rows that cover them."
        )


def warn_of_unseen_levels(unseen: Mapping[str, Counter[str]], rows_are: str) -> None:
    for name, levels in unseen.items():
        if levels:
            warn(
                f"`{name}` has no effect on {levels.total():,} {rows_are} rows, of unseen level "
                f"{listing(sorted(levels))}."
            )


def warn_of_uncovered_rows(parts: Sequence[tuple[Design, Columns]]) -> None:
    """For a model that does not know the usual size of its effects, and so judges by the inputs alone."""
    far: Counter[str] = Counter()
    unseen: dict[str, Counter[str]] = {}
    for design, columns in parts:
        coverage = Coverage(design)
        rows = coverage.far_rows(columns, widest_ranges([coverage]))
        rows |= {name: depths > DEEP_IN_A_GAP for name, depths in coverage.depths(columns).items()}
        # The parts share their rows, so the largest count stands for all.
        far |= Counter({name: int(mask.sum()) for name, mask in rows.items()})
        for name, levels in coverage.unseen_levels(columns).items():
            unseen[name] = unseen.get(name, Counter()) | Counter(levels)
    warn_of_far_rows(far, "forecast")
    warn_of_unseen_levels(unseen, "forecast")
