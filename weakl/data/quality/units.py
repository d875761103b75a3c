"""The units in which a feed may come: °C, °F or kelvins for a temperature, and powers of a thousand for a load."""

import itertools

import numpy as np

_FROM_CELSIUS = {"°C": (1.0, 0.0), "°F": (1.8, 32.0), "K": (1.0, 273.15)}
_CLIMATES = (-20.0, 35.0)
"""In °C, the lowest and the highest mean that a station can have."""
FAR_SPREADS = 4.0


def _conversion(given: tuple[float, float], own: tuple[float, float]) -> list[float]:
    ratio = own[0] / given[0]
    return [ratio, own[1] - ratio * given[1], *(own[0] * mean + own[1] for mean in _CLIMATES)]


_PAIRS = list(itertools.permutations(_FROM_CELSIUS, 2))
CONVERSIONS = np.array(
    [
        [1.0, 0.0, -np.inf, np.inf],
        *(_conversion(_FROM_CELSIUS[given], _FROM_CELSIUS[own]) for given, own in _PAIRS),
        *([ratio, 0.0, -np.inf, np.inf] for ratio in (1e-3, 1e3, 1e-6, 1e6)),
    ]
)
"""A row for each: a ratio, a shift, and the bounds on the mean of a column that it can lead to.

The first changes nothing. Models store the rows' numbers, so their order must stay.
"""
OF_TEMPERATURES = CONVERSIONS[: 1 + len(_PAIRS)]


def converted(values: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Each value under the conversion of its number."""
    return CONVERSIONS[numbers, 0] * values + CONVERSIONS[numbers, 1]


def is_in_another_unit(levels: np.ndarray, recent: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Which daily means lie far from the `recent` ones, which vary by their `spreads`, and near once converted."""
    ratios, shifts, lowest, highest = OF_TEMPERATURES[1:, :, None].transpose(1, 0, 2)
    misses, converted_misses = np.abs(levels - recent), np.abs(ratios * levels + shifts - recent)
    explains = (converted_misses < misses / 3) & (lowest < recent) & (recent < highest)
    return (misses > FAR_SPREADS * spreads) & explains.any(axis=0)


def describe_conversion(column: str, dates: np.ndarray, numbers: np.ndarray) -> str:
    """The sentence on one column's converted readings, given the local date and the conversion's number of each."""
    readings = f"{len(dates):,} reading(s) of `{column}`, from {dates.min()} to {dates.max()},"
    if numbers[-1] < len(OF_TEMPERATURES):
        given, own = _PAIRS[numbers[-1] - 1]
        return f"{readings} look like {given} and were converted to {own}. Check the unit of its feed."
    ratio = CONVERSIONS[numbers[-1], 0]
    change = f"divided by {1 / ratio:,.0f}" if ratio < 1 else f"multiplied by {ratio:,.0f}"
    return f"{readings} are in another unit, and were {change}. To change to that unit, `trust` them."
