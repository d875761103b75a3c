"""Find a site that is the sum of the others, which a total would count twice."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.fleet.cohorts import probe_ticks
from weakl.errors import warn

_TOTAL = re.compile(
    r"(?i)(?<![a-z])(total\w*|tot|sum|summe|somme|suma|all|gesamt\w*|aggregate\w*|system|overall)(?![a-z])"
)
LOSSES = 0.1
"""A sum may lie this share off its parts."""
FEWEST_PROBES = 12


def is_named_as_sum(site: str) -> bool:
    return bool(_TOTAL.search(site))


def load_probes(period: Sequence[str]) -> np.ndarray:
    """The instants of a period at which loads are compared. They are the same on every clock."""
    return probe_ticks(*clock.ticks(pd.DatetimeIndex([pd.Timestamp(edge) for edge in period])))


def probed_loads(ticks: np.ndarray, loads: np.ndarray, probes: np.ndarray, step: int) -> np.ndarray:
    """(sites, probes): the loads in the step that holds each probe."""
    places = np.searchsorted(ticks, probes, side="right") - 1
    return np.where((places >= 0) & (probes - ticks[places] < step), loads[:, places], np.nan)


def sum_site(loads: Mapping[str, np.ndarray]) -> str | None:
    """The site whose loads, at some instants, are those of all the others together.

    Sites of one shape may add up by chance. So, unless its name says so, it must follow the sum far more closely
    than it follows any one part.
    """
    if len(loads) < 3:
        return None
    names, values = list(loads), np.array(list(loads.values()))
    whole = np.nansum(values, axis=0)
    for number in np.argsort(-np.nansum(np.abs(values), axis=1), kind="stable")[:3]:
        own = values[number]
        rest = whole - own
        if np.count_nonzero(np.nan_to_num(own * rest)) < FEWEST_PROBES:
            continue
        if np.nanmedian(np.abs(own - rest)) > LOSSES * np.nanmedian(np.abs(own)):
            if is_named_as_sum(names[number]) and _leaves_subtotals(own, np.delete(values, number, axis=0)):
                warn(
                    f"The other sites add up to {np.nanmedian(rest) / np.nanmedian(own):.1f} times `{names[number]}`. "
                    "If some of them are subtotals, list those in `fleet.sums` too."
                )
                return names[number]
            continue
        nearest_part = min(_misfit(own, part) for other, part in enumerate(values) if other != number)
        if is_named_as_sum(names[number]) or _misfit(own, rest) < 0.2 * nearest_part - 1e-4:
            return names[number]
    return None


def _leaves_subtotals(load: np.ndarray, others: np.ndarray) -> bool:
    """Whether a load is as large as any other, but less than all of them together."""
    largest, together = np.nan_to_num(others).max(axis=0), np.nansum(others, axis=0)
    return bool(((load >= largest) & (load < together))[~np.isnan(load)].mean() > 0.9)


def _misfit(load: np.ndarray, other: np.ndarray) -> float:
    """The usual gap between a load and the best multiple of another, as a share of the load."""
    both = np.nan_to_num(load * other) != 0
    if both.sum() < FEWEST_PROBES:
        return 1.0
    load, other = load[both], other[both]
    return float(np.median(np.abs(load - np.median(load / other) * other)) / np.median(np.abs(load)))
