"""The compiled pass that learns the size of one site's errors. Load it through `compiled.load`.

The size is a long-run mean of |error| times exp(θ·x). That is a gamma regression, whose information matrix is Σxxᵀ
whatever θ is. So θ takes one Newton step on each few days' rows, which need not be kept.

A state starts as zeros. It holds the numbers named below, the recent means as they were at each of the last rows,
the means of each time of day, θ less its prior, the waiting gradient and Σxxᵀ.
"""

import numpy as np
from numba import njit

HALF_LIVES_DAYS = (20.0, 7.0, 1.0, 0.125)
"""Of the means of |error|. The first is the long-run one, against which the others count."""
SLOT_HALF_LIVES_DAYS = (30.0, 7.0)
MEMORY_DAYS = 365.0
KNOTS = 5
OWN_PRIOR = (0.3, 0.15, 0.1, 0.5, 0.2, *(0.0,) * (2 + KNOTS))
"""θ before any error, for the inputs that are a site's own: recent errors, the slot's, two distances and a spline."""
OWN = len(OWN_PRIOR)
STEP_DAYS = 5.0
WILDEST, MOST_SURPRISE = 8.0, 4.0
"""An error counts as at most so many long-run ones, and as so many expected ones."""
SMALLEST = 0.05
"""Recent errors count as at least this share of the long-run ones."""
FLOOR = 0.25
"""This share of the year's mean |error| is added to every size.

Without it, a quiet season would make small errors look huge, and widen the next season's intervals.
"""
OFF_SHARE = 0.05
"""A load is off while its last day stays under this share of the year's mean, as heating does in summer.

Its errors then have a size of their own. Those of the season before are kept for the day that it comes back on.
"""

ROWS, ERRORS, LOADS, LOAD_MEAN, LOAD_SPREAD, STEPPED, YEARLY_SIZE, DAY_LOAD, OFF_UNTIL, OFF_SIZE, NUMBERS = range(11)
MEANS, SLOT_MEANS = len(HALF_LIVES_DAYS), len(SLOT_HALF_LIVES_DAYS)

_helper = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
_summing = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, fastmath={"reassoc", "contract"})


@_helper
def _fill_own(
    inputs: np.ndarray, state: np.ndarray, means: np.ndarray, slot: np.ndarray, loads: np.ndarray, fading: float
) -> None:
    """`loads` are the forecast, and the latest known load a day and a week before it."""
    size = means[0]
    for number in range(1, MEANS):
        inputs[number - 1] = np.log(means[number] / size + SMALLEST) * (fading if number > 1 else 1.0)
    for number in range(SLOT_MEANS):
        inputs[MEANS - 1 + number] = np.log(slot[number] / size + SMALLEST) if slot[SLOT_MEANS] else 0.0
    first = MEANS - 1 + SLOT_MEANS
    for number in range(2):
        distance = abs(loads[0] - loads[1 + number]) / size
        inputs[first + number] = 0.0 if np.isnan(distance) else np.log(min(distance, WILDEST) + 1) - 1
    place = (loads[0] - state[LOAD_MEAN]) / state[LOAD_SPREAD] / 1.5 + KNOTS // 2
    place = KNOTS // 2 if np.isnan(place) else min(max(place, 0.0), KNOTS - 1.0)
    for knot in range(KNOTS):
        inputs[first + 2 + knot] = max(0.0, 1 - abs(place - knot))


@_summing
def _log_ratio(inputs: np.ndarray, shared: np.ndarray, shift: np.ndarray, prior: np.ndarray) -> float:
    total = 0.0
    for column in range(len(shared)):
        inputs[OWN + column] = shared[column]
    for column in range(len(inputs)):
        total += inputs[column] * (prior[column] + shift[column])
    return min(max(total, -4.0), 3.0)


@_summing
def _add_row(gradient: np.ndarray, gram: np.ndarray, inputs: np.ndarray, surprise: float) -> None:
    for row in range(len(inputs)):
        if inputs[row]:
            gradient[row] += inputs[row] * (surprise - 1)
            for column in range(row + 1):
                gram[row, column] += inputs[row] * inputs[column]


@_summing
def _step(shift: np.ndarray, gradient: np.ndarray, gram: np.ndarray, penalties: np.ndarray, kept: float) -> None:
    """One Newton step, after which the rows so far weigh only `kept` as much."""
    width = len(shift)
    lower = np.empty((width, width))
    for row in range(width):
        for column in range(row + 1):
            value = gram[row, column] + (penalties[row] if row == column else 0.0)
            for before in range(column):
                value -= lower[row, before] * lower[column, before]
            lower[row, column] = np.sqrt(value) if row == column else value / lower[column, column]
            gram[row, column] *= kept
        for before in range(row):
            gradient[row] -= lower[row, before] * gradient[before]
        gradient[row] /= lower[row, row]
    for row in range(width - 1, -1, -1):
        for later in range(row + 1, width):
            gradient[row] -= lower[later, row] * gradient[later]
        gradient[row] /= lower[row, row]
    for row in range(width):
        shift[row], gradient[row] = shift[row] + gradient[row], 0.0


@_helper
def _note_error(
    state: np.ndarray, means: np.ndarray, slot: np.ndarray, error: float, rates: np.ndarray, day_rows: float
) -> None:
    state[ERRORS] += 1
    slot[SLOT_MEANS] += 1
    if state[ERRORS] > day_rows and means[0] > 0:
        error = min(error, WILDEST * means[0])
    rate = max(np.log(2) / (MEMORY_DAYS * day_rows), 1 / state[ERRORS])
    state[YEARLY_SIZE] += rate * (error - state[YEARLY_SIZE])
    for number in range(MEANS):
        means[number] += max(rates[number], 1 / state[ERRORS]) * (error - means[number])
    for number in range(SLOT_MEANS):
        # A slot's first errors are drawn toward those of all.
        slot[number] = means[0] if slot[SLOT_MEANS] == 1 else slot[number]
        rate = max(np.log(2) / SLOT_HALF_LIVES_DAYS[number], 1 / (slot[SLOT_MEANS] + 3))
        slot[number] += rate * (error - slot[number])


@_helper
def _note_load(state: np.ndarray, load: float, day_rows: float) -> None:
    state[LOADS] += 1
    rate = max(np.log(2) / (MEMORY_DAYS * day_rows), 1 / state[LOADS])
    state[LOAD_MEAN] += rate * (load - state[LOAD_MEAN])
    state[LOAD_SPREAD] += rate * (abs(load - state[LOAD_MEAN]) - state[LOAD_SPREAD])
    state[DAY_LOAD] += max(1 - 0.5 ** (1 / day_rows), 1 / state[LOADS]) * (abs(load) - state[DAY_LOAD])


@_helper
def _is_off(state: np.ndarray) -> bool:
    return state[LOADS] > 0 and state[DAY_LOAD] <= OFF_SHARE * abs(state[LOAD_MEAN])


@njit(
    "void(f8[:, ::1], f8[::1], f8[::1], f8[:, ::1], f8[::1], i8[::1], i8[::1],"
    " f8[:, ::1], f8[:, ::1], i8[::1], i8[::1], f8[::1], f8[::1], f8[::1], f8, i8, i8, i8, f8[::1], f8[::1], b1[::1])",
    cache=True,
    nogil=True,
    error_model="numpy",
)
def follow(
    past_loads: np.ndarray,
    target: np.ndarray,
    errors: np.ndarray,
    past_shared: np.ndarray,
    days: np.ndarray,
    phases: np.ndarray,
    waits: np.ndarray,
    loads: np.ndarray,
    shared: np.ndarray,
    known: np.ndarray,
    asked_phases: np.ndarray,
    fading: np.ndarray,
    prior: np.ndarray,
    penalties: np.ndarray,
    day_rows: float,
    phase_count: int,
    longest_wait: int,
    longest_lead: int,
    state: np.ndarray,
    sizes: np.ndarray,
    was_off: np.ndarray,
) -> None:
    """Learns from some rows in time order, and fills in the `sizes` of some forecasts as they fall due.

    The arrays from `past_loads` to `waits`, the rows from each one's issue to itself, go by row. Those from `loads`
    to `fading` go by forecast, in the order of the newest row that each has `known`. It marks the rows that may have
    been forecast while the load `was_off`: those within the `longest_lead`, in rows.
    """
    width = len(prior)
    ring = state[NUMBERS : NUMBERS + longest_wait * MEANS].reshape(longest_wait, MEANS)
    rest = state[NUMBERS + ring.size :]
    slots = rest[: phase_count * (SLOT_MEANS + 1)].reshape(phase_count, SLOT_MEANS + 1)
    fit = rest[slots.size :].reshape(2 + width, width)
    shift, gradient, gram = fit[0], fit[1], fit[2:]
    rates, inputs, due = np.empty(MEANS), np.empty(width), 0
    for number in range(MEANS):
        rates[number] = 1 - 0.5 ** (1 / max(HALF_LIVES_DAYS[number] * day_rows, 0.5))
    for row in range(len(target) + 1):
        count = int(state[ROWS])
        before = ring[count % longest_wait]
        while due < len(loads) and known[due] < row:
            sizes[due] = np.nan
            if before[0] > 0:
                _fill_own(inputs, state, before, slots[asked_phases[due]], loads[due], fading[due])
                sizes[due] = before[0] * np.exp(_log_ratio(inputs, shared[due], shift, prior))
                sizes[due] += FLOOR * state[YEARLY_SIZE]
                if _is_off(state):
                    sizes[due] = min(sizes[due], state[OFF_SIZE] + 2 * abs(loads[due, 0]))
            due += 1
        if row == len(target):
            break
        means, error, slot = ring[(count + 1) % longest_wait], abs(errors[row]), slots[phases[row]]
        for number in range(MEANS):
            means[number] = before[number]
        state[ROWS] += 1
        if _is_off(state):
            state[OFF_UNTIL] = count + longest_lead
            state[OFF_SIZE] += 0.0 if np.isnan(error) else rates[1] * (error - state[OFF_SIZE])
        was_off[row] = count < state[OFF_UNTIL]
        if not np.isnan(error) and not was_off[row]:
            then = ring[(count + 1 - min(waits[row], longest_wait - 1)) % longest_wait]
            if then[0] > 0:
                _fill_own(inputs, state, then, slot, past_loads[row], 1.0)
                expected = then[0] * np.exp(_log_ratio(inputs, past_shared[row], shift, prior))
                _add_row(gradient, gram, inputs, min(error / expected, MOST_SURPRISE))
            _note_error(state, means, slot, error, rates, day_rows)
        if not np.isnan(target[row]):
            _note_load(state, target[row], day_rows)
        if state[ERRORS] and days[row] >= state[STEPPED] + STEP_DAYS:
            _step(shift, gradient, gram, penalties, 0.5 ** (STEP_DAYS / MEMORY_DAYS))
            state[STEPPED] = days[row]
