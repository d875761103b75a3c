"""The compiled pass of adaptive conformal prediction over each site's streams. Load it through `compiled.load`.

A stream's state holds the numbers named below, then its first errors, and then each level's shift.
"""

import numpy as np
from numba import njit

SIZE_DECAY = 0.5 ** (1 / 7)
"""The recent size of the errors has a half-life of seven rows."""
WILDEST = 20.0
"""No error counts as more than this many usual ones, so that one bad reading cannot blow up the intervals."""
WIDEST = 3.0
"""No quantile lies further from its forecast than so many times the largest error there has been."""

COUNT, RECENT, WEIGHT, TOTAL, PREVIOUS, LARGEST, WORST, SIZE, FIRST_SIZE, NUMBERS = range(10)

_helper = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
_inlined = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True)


@_inlined
def _place(ordered: np.ndarray, size: int, value: float) -> int:
    """The first entry that is not below the value, found without branches."""
    low = 0
    while size > 1:
        half = size // 2
        low = low + half if ordered[low + half - 1] < value else low
        size -= half
    return low + (size == 1 and ordered[low] < value)


@_inlined
def _remember(errors: np.ndarray, ordered: np.ndarray, count: int, window: int, value: float) -> None:
    """Append to the `count` relative errors. `ordered` keeps the last `window` of them sorted."""
    errors[count] = value
    size = min(count, window)
    old = _place(ordered, size, errors[count - window]) if count >= window else size
    new = _place(ordered, size, value)
    if new > old:
        new -= 1
        moved = ordered[old : new + 1]
        for place in range(new - old):
            moved[place] = moved[place + 1]
    else:
        moved = ordered[new : old + 1]
        for place in range(np.uint64(old - new)):
            moved[np.uint64(old - new) - place] = moved[np.uint64(old - new - 1) - place]
    ordered[new] = value


@_inlined
def _quantile(ordered: np.ndarray, size: int, level: float) -> float:
    """A level beyond 0 or 1 goes on widening, by a tenth of the range per hundredth."""
    place = min(max(level * (size + 1) - 1, 0.0), size - 1.0)
    below = min(int(place), size - 2)
    inside = ordered[below] + (place - below) * (ordered[below + 1] - ordered[below])
    return inside + 10 * (level - min(max(level, 0.0), 1.0)) * (ordered[size - 1] - ordered[0])


@_inlined
def _widened(size: float, factor: float, extra: float) -> float:
    return np.hypot(size * factor, extra) if extra > 0 else size * factor


@_inlined
def _learn_size(
    state: np.ndarray, number: int, usual: float, error: float, factor: float, extra: float, share: float
) -> None:
    """The size is the recent one by a `share`, since that is noisy, and else the long-run one."""
    error = abs(error) * usual / _widened(usual, factor, extra) if usual > 0 else abs(error) / factor
    # Two wild errors in a row are a change, not a bad reading.
    capped = min(error, WILDEST * max(usual, state[PREVIOUS]))
    state[PREVIOUS] = error
    state[LARGEST] = max(state[LARGEST], capped)
    state[RECENT] = SIZE_DECAY * state[RECENT] + capped
    state[WEIGHT] = SIZE_DECAY * state[WEIGHT] + 1
    state[TOTAL] += capped
    state[SIZE] = share * state[RECENT] / state[WEIGHT] + (1 - share) * state[TOTAL] / (number + 1)


@_inlined
def _relative(state: np.ndarray, error: float, size: float) -> float:
    """A wild error counts as a miss, but stretches the tail no further than the worst ordinary one."""
    relative = error / size if abs(error) < WILDEST * size else state[WORST] * np.sign(error)
    state[WORST] = max(state[WORST], abs(relative))
    return relative


@_helper
def _begin(state: np.ndarray, fewest: int, errors: np.ndarray, ordered: np.ndarray, share: float) -> None:
    """The first errors have waited until there were enough to say what is typical."""
    first = state[NUMBERS : NUMBERS + 3 * fewest].reshape(3, fewest)
    for number in range(fewest):
        _remember(errors, ordered, number, fewest, abs(first[0, number]) / (1.0 if share else first[1, number]))
    typical = ordered[fewest // 2]
    for number in range(fewest):
        _learn_size(state, number, typical, first[0, number], first[1, number], first[2, number], share)
    state[FIRST_SIZE], state[WORST] = state[SIZE], 1.0
    for number in range(fewest):
        size = _widened(state[SIZE], first[1, number], first[2, number])
        _remember(errors, ordered, number, fewest, _relative(state, first[0, number], size))


@_inlined
def _issue(
    state: np.ndarray,
    ordered: np.ndarray,
    size: int,
    levels: np.ndarray,
    centre: int,
    factor: float,
    extra: float,
    offsets: np.ndarray,
) -> None:
    """Each quantile's distance from the forecast."""
    shifts = len(state) - len(levels)
    for level in range(len(levels)):
        offsets[level] = _quantile(ordered, size, levels[level] + state[shifts + level])
    # Outer quantiles give way to inner ones. Sorting would swap their misses, and drive their levels apart.
    for level in range(centre - 1, -1, -1):
        offsets[level] = min(offsets[level], offsets[level + 1])
    for level in range(centre + 1, len(levels)):
        offsets[level] = max(offsets[level], offsets[level - 1])
    scale = _widened(state[SIZE], factor, extra)
    reach = _widened(WIDEST * state[LARGEST], factor, WIDEST * extra)
    for level in range(len(levels)):
        offsets[level] = min(max(scale * offsets[level], -reach), reach)


@njit(
    "void(i8[::1], i8[::1], i8[::1], b1[::1], b1[::1], f8[::1], f8[::1], f8[::1], f8[::1], f8[::1], f8[::1], f8[:, :],"
    " f8[::1], i8, i8, i8, i8, f8, f8[::1], f8[::1], f8[::1], f8[::1], f8[::1])",
    cache=True,
    nogil=True,
    error_model="numpy",
)
def _stream(
    rows: np.ndarray,
    ticks: np.ndarray,
    known_until: np.ndarray,
    is_open: np.ndarray,
    is_current: np.ndarray,
    actual: np.ndarray,
    forecast: np.ndarray,
    factors: np.ndarray,
    extras: np.ndarray,
    sizes: np.ndarray,
    waiting: np.ndarray,
    quantiles: np.ndarray,
    levels: np.ndarray,
    centre: int,
    window: int,
    fewest: int,
    cut: int,
    share: float,
    state: np.ndarray,
    errors: np.ndarray,
    ordered: np.ndarray,
    next_state: np.ndarray,
    rates: np.ndarray,
) -> None:
    """One stream's `rows`. `errors` begins with the relative errors so far, and `ordered` holds them sorted."""
    offsets, shifts = np.empty(len(levels)), len(state) - len(levels)
    forgotten = max(int(state[COUNT]) - window, 0)
    known, is_saved = 0, False
    for number in range(len(rows) + 1):
        until = known_until[rows[number]] if number < len(rows) else cut - 1
        while known < len(rows) and ticks[rows[known]] <= until:
            row, count = rows[known], int(state[COUNT])
            known += 1
            if ticks[row] >= cut and not is_saved:
                next_state[:], is_saved = state, True
            error = actual[row] - forecast[row]
            if np.isnan(error):
                continue
            state[COUNT] += 1
            if count < fewest:
                for part, value in enumerate((error, factors[row], extras[row])):
                    state[NUMBERS + part * fewest + count] = value
                if count + 1 == fewest:
                    _begin(state, fewest, errors, ordered, share)
                continue
            _learn_size(state, count, state[SIZE], error, factors[row], extras[row], share)
            size = _widened(state[FIRST_SIZE] if np.isnan(sizes[row]) else sizes[row], factors[row], extras[row])
            _remember(errors, ordered, count - forgotten, window, _relative(state, error, size))
            rate = rates[min(int(waiting[row]), len(rates) - 1)] if waiting[row] > 0 else rates[0]
            for level in range(len(levels)):
                given = quantiles[level, row]
                # An exact hit, as on a load that is zero, is no miss on either side.
                if not np.isnan(given) and actual[row] != given:
                    state[shifts + level] += rate * (levels[level] - (actual[row] <= given))
        if number == len(rows):
            break
        row, count = rows[number], int(state[COUNT])
        if is_current[row]:
            sizes[row], waiting[row] = state[SIZE] if count >= fewest else np.nan, number + 1 - known
        if is_open[row] and count >= fewest:
            _issue(state, ordered, min(count, window), levels, centre, factors[row], extras[row], offsets)
            for level in range(len(levels)):
                quantiles[level, row] = forecast[row] + offsets[level]
    if not is_saved:
        next_state[:] = state


@njit(
    "void(i8[::1], i8[::1], i8[::1], i8[::1], b1[::1], b1[::1], f8[::1], f8[::1], f8[::1], f8[::1], f8[::1], f8[::1],"
    " f8[:, :], f8[::1], i8, i8, i8, i8, f8, f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[::1])",
    cache=True,
    nogil=True,
    error_model="numpy",
)
def extend(
    order: np.ndarray,
    edges: np.ndarray,
    ticks: np.ndarray,
    known_until: np.ndarray,
    is_open: np.ndarray,
    is_current: np.ndarray,
    actual: np.ndarray,
    forecast: np.ndarray,
    factors: np.ndarray,
    extras: np.ndarray,
    sizes: np.ndarray,
    waiting: np.ndarray,
    quantiles: np.ndarray,
    levels: np.ndarray,
    centre: int,
    window: int,
    fewest: int,
    cut: int,
    share: float,
    states: np.ndarray,
    past: np.ndarray,
    past_sorted: np.ndarray,
    next_states: np.ndarray,
    next_past: np.ndarray,
    rates: np.ndarray,
) -> None:
    """One site's open `quantiles`, (levels, rows). `order` lists the rows stream by stream, and `edges` parts them.

    `past` holds each stream's last relative errors in time order, and then NaN. The next states and errors are those
    before the tick `cut`. `sizes` and `waiting` are what each row knew at its issue: the size of the errors, and how
    many forecasts awaited their actual. They are worked out for the rows that are current, and given for the others.
    """
    for stream in range(len(edges) - 1):
        listed = order[edges[stream] : edges[stream + 1]]
        rows, count = np.empty(len(listed), np.int64), 0
        for row in listed:
            rows[count] = row
            count += not np.isnan(forecast[row])
        errors = np.empty(past.shape[1] + count + fewest)
        ordered = np.empty(len(errors) + 1)
        for place in range(past.shape[1]):
            errors[place], ordered[place] = past[stream, place], past_sorted[stream, place]
        state = states[stream].copy()
        forgotten = max(int(state[COUNT]) - window, 0)
        _stream(
            rows[:count], ticks, known_until, is_open, is_current, actual, forecast, factors, extras, sizes, waiting,
            quantiles, levels, centre, window, fewest, cut, share, state, errors, ordered, next_states[stream], rates,
        )  # fmt: skip
        total = int(next_states[stream, COUNT])
        kept = min(total, window, next_past.shape[1]) if total >= fewest else 0
        for place in range(kept):
            next_past[stream, place] = errors[total - forgotten - kept + place]
