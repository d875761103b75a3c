"""Data whose step changes: the one step that suits all its rows, and whether its load adds up or averages."""

import math
import re

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.reading.header import words
from weakl.reading.interval import stretches

_LEAST_SHARE = 0.1
"""A coarser stretch that is shorter than this share of the data does not set its step."""
_NEAR = 7 * clock.TICKS_PER_DAY
"""Loads are compared this near to a change, since they also differ with the season."""
_ENERGY = r"\b([kmg] ?)?wh\b|\b([mg]j|therms?|m 3|nm 3|lit(re|er)s?)\b|\benerg(y|ie|ia)\b"
_POWER = r"\b([kmg] ?)?(w|va)\b|\b(power|\w*leistung|puissance|potenza|potencia)\b"
_RATE = r"(?i)(/|\bper\b|_per_)\s*(h|hr|hour|s|sec|min|d|day)\b"


def aggregate_in_name(target: str | None) -> str | None:
    """How a column of this name is gathered: "sum" for energy or a volume, and "mean" for power or a flow."""
    if not target:
        return None
    if re.search(_RATE, target):
        return "mean"
    is_energy, is_power = (bool(re.search(kind, words(target))) for kind in (_ENERGY, _POWER))
    return None if is_energy == is_power else "sum" if is_energy else "mean"


class StepChanges:
    """The stretches of sorted `times` that each have another step. `load` has their values, if those tell anything."""

    def __init__(self, times: pd.DatetimeIndex) -> None:
        found = stretches(times)
        self._ticks = clock.ticks(times)
        self.load: np.ndarray | None = None
        self._steps = [stretch.step for stretch in found] if len(found) > 1 else []
        self._edges = [self._ticks[0], *(stretch.start for stretch in found[1:]), self._ticks[-1] + 1]

    @property
    def common_step(self) -> pd.Timedelta | None:
        """The shortest step into which the rows of all but short, coarser stretches fit. None if it never changes."""
        if not self._steps:
            return None
        spans = pd.Series(np.diff(self._edges)).groupby(self._steps).sum()
        lasting = spans.index[spans >= min(_LEAST_SHARE * spans.sum(), spans.max())]
        return pd.Timedelta(math.lcm(*(step.value for step in self._steps if step <= lasting.max())))

    def has_steps_below(self, step: pd.Timedelta) -> bool:
        """Whether rows of different lengths are to be gathered into this step."""
        return len({own for own in self._steps if own <= step}) > 1

    def aggregate_within(self, step: pd.Timedelta) -> str | None:
        """What the changes among rows of up to this step show."""
        return self._aggregate([at for at in range(1, len(self._steps)) if max(self._steps[at - 1 : at + 1]) <= step])

    def sums_longer_than(self, step: pd.Timedelta) -> np.ndarray:
        """Which rows add up a longer step than this. Other sparse rows only have gaps between them."""
        found = np.zeros(len(self._ticks), bool)
        for at, own in enumerate(self._steps):
            if own > step and self._aggregate([edge for edge in (at, at + 1) if 0 < edge < len(self._steps)]) == "sum":
                is_sparse = np.diff(self._ticks, append=clock.FOREVER // 2) > step // pd.Timedelta(1, "us")
                found |= is_sparse & (self._ticks >= self._edges[at]) & (self._ticks < self._edges[at + 1])
        return found

    def _aggregate(self, changes: list[int]) -> str | None:
        """Energy grows in proportion to the step, and power not at all. A change has the number of its later side."""
        growth = expected = 0.0
        for at in changes:
            first, edge, end = self._edges[at - 1 : at + 2]
            before, after = self._level(max(first, edge - _NEAR), edge), self._level(edge, min(end, edge + _NEAR))
            if before > 0 and after > 0:
                longer = math.log(self._steps[at] / self._steps[at - 1])
                growth, expected = growth + np.sign(longer) * math.log(after / before), expected + abs(longer)
        if not expected:
            return None
        return "sum" if growth > 0.65 * expected else "mean" if growth < 0.35 * expected else None

    def _level(self, start: int, end: int) -> float:
        first, last = np.searchsorted(self._ticks, [start, end])
        return 0.0 if self.load is None or first == last else float(np.nanmean(np.abs(self.load[first:last])))
