"""The compiled contest between one site's model and its recent profiles. Load it through `compiled.load`.

A profile's gain on a day is the model's absolute error less its own. It takes over once its faded gains sum to
several times their root sum of squares, as in a t-test, so that no single day decides. There is one such contest for
the whole site and one for each slot. A few clear wins in a row will also do, and are all that a time of the week has.

A state starts as zeros. It holds the site's numbers, those of each slot, and the wins at each time of the week.
"""

import numpy as np
from numba import njit

LAST_WEEK, LAST_DAYS, PROFILES = range(3)
GAINS, SQUARES, IS_ON, CONTEST = range(4)
"""The numbers of one contest."""
ENERGY = 1 + PROFILES * (1 + CONTEST)
BURST_ENERGY, BURST_DAYS, LAST_BURST, SITE_NUMBERS = range(ENERGY + 1, ENERGY + 5)
"""The day, each profile's gain on that day so far, and its contest. Then the faded sums that tell a load of bursts."""
USUAL_ERROR, CLEAR_WINS, SLOT_CONTESTS = range(3)
SLOT_NUMBERS = SLOT_CONTESTS + PROFILES * CONTEST
"""The model's usual error, the last days' clear wins in a row, and each profile's contest."""

DECAY = 0.5 ** (1 / 5)
SITE_SCORE, SLOT_SCORE, RELEASE_SCORE = 2.2, 2.7, 1.2
USUAL_RATE = 0.03
LARGE_ERROR, CLEAR_WIN, WEEKLY_WINS, DAILY_WINS = 8.0, 0.5, 2, 3
"""A win is clear if the model's error is so many usual ones, and the profile has only this share of it."""
BURST_DECAY = 0.5 ** (1 / 14)
"""Nothing takes over from a load of bursts: a profile of zeros has the least absolute error on it, and no energy."""

_helper = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
_inlined = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True)


@_inlined
def _profile(loads: np.ndarray, weeks: np.ndarray, days: np.ndarray, row: int, number: int) -> float:
    """The newest load of the same time of the week, or the median of the last three of the same time of day."""
    if number == LAST_WEEK:
        for back in range(weeks.shape[1]):
            if weeks[row, back] >= 0 and not np.isnan(loads[weeks[row, back]]):
                return loads[weeks[row, back]]
        return np.nan
    if days[row, 2] < 0:
        return np.nan
    first, second, third = loads[days[row, 0]], loads[days[row, 1]], loads[days[row, 2]]
    if np.isnan(first + second + third):
        return second if np.isnan(first) else first
    return max(min(first, second), min(max(first, second), third))


@_inlined
def _add_gain(state: np.ndarray, contest: int, gain: float, score: float) -> None:
    gains = state[contest + GAINS] = DECAY * state[contest + GAINS] + gain
    squares = state[contest + SQUARES] = DECAY**2 * state[contest + SQUARES] + gain**2
    needed = RELEASE_SCORE if state[contest + IS_ON] else score
    state[contest + IS_ON] = gains > 0 and gains**2 > needed**2 * squares


@_inlined
def _leader(state: np.ndarray, first: int) -> int:
    """Of the contests from a place on, the profile that has taken over with the most gain, or -1."""
    leader, most = -1, 0.0
    for number in range(PROFILES):
        contest = first + number * CONTEST
        if state[contest + IS_ON] and state[contest + GAINS] > most:
            leader, most = number, state[contest + GAINS]
    return leader


@_inlined
def _note_energy(state: np.ndarray, load: float, usual: float, date: int, burst_ratio: float) -> None:
    state[ENERGY] += 0.0 if np.isnan(usual) else load
    if load > burst_ratio * usual:
        state[BURST_ENERGY] += load
        state[BURST_DAYS] += state[LAST_BURST] != date
        state[LAST_BURST] = date


@njit(
    "void(f8[::1], f8[::1], i8[:, ::1], i8[:, ::1], f8[::1], i8[::1], i8[::1], i8[::1],"
    " i8[::1], i8[::1], i8[::1], f8[::1], f8[::1], f8, f8)",
    cache=True,
    nogil=True,
    error_model="numpy",
)
def follow(
    loads: np.ndarray,
    forecast: np.ndarray,
    weeks: np.ndarray,
    days: np.ndarray,
    actual: np.ndarray,
    sources: np.ndarray,
    dates: np.ndarray,
    cells: np.ndarray,
    asked: np.ndarray,
    known: np.ndarray,
    asked_cells: np.ndarray,
    state: np.ndarray,
    profiles: np.ndarray,
    burst_ratio: float,
    burst_share: float,
) -> None:
    """Learns from some rows in time order. Each `asked` forecast gets the value that takes over from it, or NaN.

    `loads` go by the timeline's rows, which `weeks` and `days` list for each `forecast`. The arrays from `actual` to
    `cells`, the times of the week, go by row. The next three are in the order of the newest row that each has `known`.
    The last two come as arguments, since the cache would not notice a change to a constant of another file.
    """
    phase_count = (len(state) - SITE_NUMBERS) // (SLOT_NUMBERS + 7)
    wins, due = state[SITE_NUMBERS + phase_count * SLOT_NUMBERS :], 0
    for row in range(len(actual) + 1):
        while due < len(asked) and known[due] < row:
            slot = SITE_NUMBERS + asked_cells[due] % phase_count * SLOT_NUMBERS
            leader = LAST_WEEK if wins[asked_cells[due]] >= WEEKLY_WINS else _leader(state, slot + SLOT_CONTESTS)
            leader = _leader(state, 1 + PROFILES) if leader < 0 else leader
            if state[BURST_DAYS] >= 1 and state[BURST_ENERGY] > burst_share * state[ENERGY]:
                leader = -1
            profiles[due] = np.nan if leader < 0 else _profile(loads, weeks, days, asked[due], leader)
            due += 1
        if row == len(actual):
            break
        if dates[row] != state[0]:
            for number in range(PROFILES):
                if state[1 + number]:
                    _add_gain(state, 1 + PROFILES + number * CONTEST, state[1 + number], SITE_SCORE)
                state[1 + number] = 0
            state[0] = dates[row]
            for number in (ENERGY, BURST_ENERGY, BURST_DAYS):
                state[number] *= BURST_DECAY
        error = abs(actual[row] - forecast[sources[row]]) if sources[row] >= 0 else np.nan
        if np.isnan(error):
            continue
        slot, cell = SITE_NUMBERS + cells[row] % phase_count * SLOT_NUMBERS, cells[row]
        usual = state[slot + USUAL_ERROR]
        last_days = _profile(loads, weeks, days, sources[row], LAST_DAYS)
        _note_energy(state, abs(actual[row]), abs(last_days), dates[row], burst_ratio)
        # A slot that has been taken over must not take the whole site with it.
        counts_for_site = _leader(state, slot + SLOT_CONTESTS) < 0
        for number in range(PROFILES):
            own = abs(actual[row] - _profile(loads, weeks, days, sources[row], number))
            if np.isnan(own):
                continue
            contest = slot + SLOT_CONTESTS + number * CONTEST
            state[1 + number] += (error - own) * counts_for_site
            _add_gain(state, contest, error - own, SLOT_SCORE)
            is_clear = error > LARGE_ERROR * usual and own < CLEAR_WIN * error
            if number == LAST_WEEK:
                holds = wins[cell] >= WEEKLY_WINS and own < error
                wins[cell] = wins[cell] + 1 if is_clear or holds else 0
            else:
                state[slot + CLEAR_WINS] = (state[slot + CLEAR_WINS] + 1) * is_clear
                state[contest + IS_ON] = state[contest + IS_ON] or state[slot + CLEAR_WINS] >= DAILY_WINS
        # Like a median, so that an error which returns every week stays a large one.
        state[slot + USUAL_ERROR] += USUAL_RATE * min(error - usual, usual) if usual else error
