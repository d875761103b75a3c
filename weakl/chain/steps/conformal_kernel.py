"""The compiled pass of adaptive conformal prediction over one stream. Load it through `compiled.load`."""

import numpy as np
from numba import njit

SIZE_DECAY = 0.5 ** (1 / 7)
"""The recent size of the errors has a half-life of seven rows."""
WILDEST = 20.0
"""No error counts as more than this many usual ones, so that one bad reading cannot blow up the intervals."""
WIDEST = 3.0
"""No quantile lies further from its forecast than so many times the largest error there has been."""

_helper = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


@_helper
def _insert(ordered: np.ndarray, size: int, value: float) -> None:
    while size and ordered[size - 1] > value:
        ordered[size] = ordered[size - 1]
        size -= 1
    ordered[size] = value


@_helper
def _remove(ordered: np.ndarray, size: int, value: float) -> None:
    for place in range(size - 1):
        if ordered[place] >= value:
            ordered[place] = ordered[place + 1]


@_helper
def _quantile(ordered: np.ndarray, size: int, level: float) -> float:
    """A level beyond 0 or 1 goes on widening, by a tenth of the range per hundredth."""
    place = min(max(level * (size + 1) - 1, 0.0), size - 1.0)
    below = min(int(place), size - 2)
    inside = ordered[below] + (place - below) * (ordered[below + 1] - ordered[below])
    return inside + 10 * (level - min(max(level, 0.0), 1.0)) * (ordered[size - 1] - ordered[0])


@_helper
def _widened(size: float, factor: float, extra: float) -> float:
    return np.hypot(size * factor, extra) if extra > 0 else size * factor


@njit(
    "void(f8[::1], f8[::1], i8[::1], i8[::1], f8[::1], f8[::1], f8[::1], b1[::1], f8[::1], i8, i8, f8[:, ::1])",
    cache=True,
    nogil=True,
    error_model="numpy",
)
def extend(
    actual: np.ndarray,
    forecast: np.ndarray,
    scored: np.ndarray,
    known: np.ndarray,
    factors: np.ndarray,
    extras: np.ndarray,
    rates: np.ndarray,
    wanted: np.ndarray,
    levels: np.ndarray,
    window: int,
    fewest: int,
    quantiles: np.ndarray,
) -> None:
    """Works out the `wanted` rows of `quantiles`. Each knows the errors of the first `known` of the `scored` rows."""
    count, width = len(scored), len(levels)
    if count < fewest:
        return
    ordered = np.zeros(max(window, fewest) + 1)
    for number in range(fewest):
        _insert(ordered, number, abs(actual[scored[number]] - forecast[scored[number]]))
    typical = ordered[fewest // 2]

    # The size once so many errors are known: half recent and half long-run, since the recent one is noisy.
    sizes = np.zeros(count + 1)
    largest = np.zeros(count + 1)
    recent = weight = total = previous = 0.0
    for number in range(count):
        row = scored[number]
        usual = typical if number < fewest else sizes[number]
        error = abs(actual[row] - forecast[row])
        error = error * usual / _widened(usual, factors[row], extras[row]) if usual > 0 else error / factors[row]
        # Two wild errors in a row are a change, not a bad reading.
        capped = min(error, WILDEST * max(usual, previous))
        previous = error
        largest[number + 1] = max(largest[number], capped)
        recent = SIZE_DECAY * recent + capped
        weight = SIZE_DECAY * weight + 1
        total += capped
        sizes[number + 1] = (recent / weight + total / (number + 1)) / 2
    relative = np.zeros(count)
    worst = 1.0
    for number in range(count):
        row = scored[number]
        size = _widened(sizes[max(known[row], fewest)], factors[row], extras[row])
        error = actual[row] - forecast[row]
        # A wild error counts as a miss, but stretches the tail no further than the worst ordinary one.
        relative[number] = error / size if abs(error) < WILDEST * size else worst * np.sign(error)
        worst = max(worst, abs(relative[number]))

    centre = 0
    for level in range(width):
        if abs(levels[level] - 0.5) < abs(levels[centre] - 0.5):
            centre = level
    shifts = np.zeros((count + 1, width))
    counted = low = high = 0
    for row in range(len(forecast)):
        if not wanted[row] or known[row] < fewest:
            continue
        while counted < known[row]:
            past = scored[counted]
            for level in range(width):
                given = quantiles[past, level]
                miss = 0.0 if np.isnan(given) else levels[level] - (actual[past] <= given)
                # An exact hit, as on a load that is zero, is no miss on either side.
                miss = 0.0 if actual[past] == given else miss
                shifts[counted + 1, level] = shifts[counted, level] + rates[past] * miss
            counted += 1
        if not high <= known[row] <= high + window:
            low = high = max(0, known[row] - window)
        while high < known[row]:
            _insert(ordered, high - low, relative[high])
            high += 1
            if high - low > window:
                _remove(ordered, high - low, relative[low])
                low += 1
        given_row = quantiles[row]
        for level in range(width):
            given_row[level] = _quantile(ordered, high - low, levels[level] + shifts[high, level])
        # Outer quantiles give way to inner ones. Sorting would swap their misses, and drive their levels apart.
        for level in range(centre - 1, -1, -1):
            given_row[level] = min(given_row[level], given_row[level + 1])
        for level in range(centre + 1, width):
            given_row[level] = max(given_row[level], given_row[level - 1])
        size = _widened(sizes[high], factors[row], extras[row])
        reach = _widened(WIDEST * largest[high], factors[row], WIDEST * extras[row])
        for level in range(width):
            given_row[level] = forecast[row] + min(max(size * given_row[level], -reach), reach)
