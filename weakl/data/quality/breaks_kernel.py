"""The compiled pass that finds where a load changes its scale or its level. Load it through `compiled.load`.

A reading is gain × rescaled + offset, and the rescaled load goes on as before the break. Each day's mean is compared
with a regression on the weekday and the weather, which has learnt from the ordinary days before it.

A state starts as zeros. It holds the numbers named below, two sets of sums over some days, the usual week, today's
readings, the last year's daily means, and the regression's sums.
"""

import numpy as np
from numba import njit

FEWEST_DAYS, LEAST_COVER = 28, 0.7
"""The regression needs so many days, and a day this share of its readings."""
ODD_DEVIATIONS, LEAST_CHANGE = 2.5, 0.2
"""A day is odd if it lies so many deviations off, and this share of the load."""
EVIDENCE_FOR_BREAK, EVIDENCE_FOR_END = 10.0, 2.0
"""Each odd day in a row adds its deviations beyond two."""
FEWEST_ODD_DAYS, FEWEST_COLLAPSED_DAYS = 7, 2
"""Storms and outages pass within a week, and the lags follow them better than a break would."""
CLEAN_DEVIATIONS, FEWEST_CLEAN_DAYS = 10.0, 3
"""A clean step needs fewer days: each lies so many deviations off, and as far off as the day before."""
COLLAPSE_DEVIATIONS = 3.5
MEASURING_DAYS, MEASURING_DECAY = 14, 0.85
"""A break's size is measured again for so many days, by when the earlier ones have faded."""
YEAR_DAYS, SEASON_DAYS = 365, 56
REGRESSION_DECAY, RIDGE_DAYS = 0.5 ** (1 / 365), 0.5
LEVEL_RATE, PROFILE_RATE, RECENT_RATE, SPREAD_DAYS = 0.25, 0.3, 0.07, 90
MEAN_TO_DEVIATION = 1.25
WILDEST, WILD = 8.0, 3.0
"""In peaks: where a rescaled reading is cut off, and from where one alone ends a break."""

GAIN, OFFSET, ONSET, FOUND, OLD_GAIN, OLD_OFFSET, BASE_GAIN, BASE_OFFSET, MEASURE_UNTIL = range(9)
DAY, ROWS, USUAL_SUM, DAYS, LEVEL, SPREAD, SIZE, PEAK, SHAPE_PRODUCT, SHAPE_SQUARE = range(9, 19)
RECENT_SPREAD, EVIDENCE, ODD_SINCE, CLEAN_DAYS, LAST_MISS, LAST_EXPECTED, NUMBERS = range(19, 26)
COUNT, MEAN, EXPECTED, PRODUCT, SQUARE, SUMS = range(6)
"""Over some days: their readings' and their expected means, and how their shapes follow the usual ones."""

_helper = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


@_helper
def _regressed(gram: np.ndarray, inputs: np.ndarray, lower: np.ndarray) -> tuple[float, float]:
    """The ridge forecast and its leverage, from the lower triangle of the sums of [1 x y] with itself."""
    width, weight = len(inputs), gram[0, 0]
    # The factor of the centred sums gets two more rows, which are then solved: those of the target and of the inputs.
    for row in range(width + 2):
        for column in range(min(row + 1, width)):
            if row <= width:
                value = gram[row + 1, column + 1] - gram[row + 1, 0] * gram[column + 1, 0] / weight
            else:
                value = inputs[column] - gram[column + 1, 0] / weight
            if row == column:
                value = value * (1 + RIDGE_DAYS / weight) + 1e-12 * gram[row + 1, row + 1] + 1e-300
            for before in range(column):
                value -= lower[row, before] * lower[column, before]
            lower[row, column] = np.sqrt(value) if row == column else value / lower[column, column]
    forecast, leverage = gram[width + 1, 0] / weight, 0.0
    for column in range(width):
        forecast += lower[width, column] * lower[width + 1, column]
        leverage += lower[width + 1, column] ** 2
    return forecast, leverage


@_helper
def _fill_inputs(filled: np.ndarray, inputs: np.ndarray, gram: np.ndarray) -> None:
    """A missing input counts as its mean, so that a dead weather column hides no break."""
    for column in range(len(inputs)):
        mean = gram[column + 1, 0] / gram[0, 0] if gram[0, 0] else 0.0
        filled[column] = mean if np.isnan(inputs[column]) else inputs[column]


@_helper
def _add_day(gram: np.ndarray, inputs: np.ndarray, mean: float) -> None:
    for row in range(len(gram)):
        left = 1.0 if row == 0 else inputs[row - 1] if row <= len(inputs) else mean
        for column in range(row + 1):
            right = 1.0 if column == 0 else inputs[column - 1] if column <= len(inputs) else mean
            gram[row, column] = REGRESSION_DECAY * gram[row, column] + left * right


@_helper
def _measure(state: np.ndarray, sums: np.ndarray, only_scales: bool) -> None:
    """Sets the gain and the offset under which some days are as expected. Their shape tells a scale from a level."""
    gain, offset = state[BASE_GAIN], state[BASE_OFFSET]
    mean, expected = sums[MEAN] / sums[COUNT], gain * sums[EXPECTED] / sums[COUNT] + offset
    ratio, likeness = mean / expected, state[SHAPE_PRODUCT] / state[SHAPE_SQUARE]
    swing = sums[PRODUCT] / sums[SQUARE] / likeness / gain
    scales = ratio > 0 and abs(expected) > 0.3 * gain * state[SIZE]
    keeps_its_swing = likeness > 0.5 and swing > 0 and abs(np.log(swing)) < abs(np.log(swing / ratio))
    if scales and (only_scales or WILDEST * ratio < 1 or not keeps_its_swing):
        state[GAIN], state[OFFSET] = ratio * gain, ratio * offset
    elif not only_scales:
        state[GAIN], state[OFFSET] = gain, offset + mean - expected


@_helper
def _begin_break(state: np.ndarray, gain: float, offset: float, onset: float, now: float) -> None:
    """One that comes while the last is still being measured is the same change going on."""
    if now > state[MEASURE_UNTIL]:
        state[OLD_GAIN], state[OLD_OFFSET] = state[GAIN], state[OFFSET]
    state[GAIN], state[OFFSET], state[BASE_GAIN], state[BASE_OFFSET] = gain, offset, gain, offset
    state[ONSET], state[FOUND], state[MEASURE_UNTIL], state[EVIDENCE] = onset, now, now + MEASURING_DAYS, 0


@_helper
def _end_break(state: np.ndarray, onset: float, now: float) -> None:
    """Go back to just what held before it."""
    _begin_break(state, state[OLD_GAIN], state[OLD_OFFSET], onset, now)
    state[OLD_GAIN], state[OLD_OFFSET], state[MEASURE_UNTIL] = state[GAIN], state[OFFSET], 0


@_helper
def _is_as_before(state: np.ndarray, gain: float, offset: float, load: float) -> bool:
    """Whether a gain and an offset make nearly the same of a rescaled load as those before the last break."""
    old = state[OLD_GAIN] * load + state[OLD_OFFSET]
    size = state[OLD_GAIN] * max(abs(load), state[SIZE] / 2)
    return abs(gain * load + offset - old) < LEAST_CHANGE / 2 * size and 0.5 < gain / state[OLD_GAIN] < 2


@_helper
def _is_seasonal(year: np.ndarray, day: int, mean: float, expected: float) -> bool:
    """Whether the load had about this mean for much of the coming season a year ago, as when heating goes off."""
    alike = known = 0
    for earlier in range(day - YEAR_DAYS + 1, day - YEAR_DAYS + SEASON_DAYS):
        then = year[earlier % YEAR_DAYS]
        known += not np.isnan(then)
        alike += abs(then - mean) < min(abs(mean - expected) / 3, 0.75 * max(abs(mean), abs(then)))
    return alike > max(known / 3, 7)


@_helper
def _count_clean_days(state: np.ndarray, miss: float, expected: float, deviation: float) -> float:
    """How many days in a row, up to this one, are far off by one amount or by one share."""
    by_amount, by_share = state[LAST_MISS], state[LAST_MISS] * expected / state[LAST_EXPECTED]
    is_alike = abs(miss - by_amount) < ODD_DEVIATIONS * deviation or abs(miss - by_share) < ODD_DEVIATIONS * deviation
    state[CLEAN_DAYS] = (1 + state[CLEAN_DAYS] * is_alike) * (abs(miss) > CLEAN_DEVIATIONS * deviation)
    state[LAST_MISS], state[LAST_EXPECTED] = miss, expected
    return state[CLEAN_DAYS]


@_helper
def _judge_day(
    state: np.ndarray,
    sums: np.ndarray,
    today: np.ndarray,
    year: np.ndarray,
    deviation: float,
    now: float,
    only_scales: bool,
) -> bool:
    """Whether a day is an ordinary one, to learn from. `sums` are those since the last break, and of the odd days."""
    since_break, odd = sums[0], sums[1]
    mean, expected, gain, offset = today[MEAN], today[EXPECTED], state[GAIN], state[OFFSET]
    miss = (mean - offset) / gain - expected
    least = LEAST_CHANGE * max(abs(expected), state[SIZE] / 2)
    old_miss = (mean - state[OLD_OFFSET]) / state[OLD_GAIN] - expected
    is_back = state[FOUND] != 0 and abs(old_miss) < min(abs(miss) / 2, max(ODD_DEVIATIONS * deviation, least))
    deviations = min(abs(miss) / deviation, 1e6)
    # However noisy a load is, it does not fall to next to nothing for days by chance.
    usual = max(expected, expected - state[LEVEL])
    fewest = (
        FEWEST_CLEAN_DAYS
        if _count_clean_days(state, miss, expected, deviation) >= FEWEST_CLEAN_DAYS
        else FEWEST_ODD_DAYS
    )
    if 0 < WILDEST * (expected + miss) < usual and expected > state[SIZE] / 3:
        deviations, fewest = max(deviations, COLLAPSE_DEVIATIONS), FEWEST_COLLAPSED_DAYS
    if not (deviations > ODD_DEVIATIONS and abs(miss) > least / (1 + is_back)):
        state[EVIDENCE] = 0
        if now > state[MEASURE_UNTIL]:
            return True
        for part in range(SUMS):
            since_break[part] = MEASURING_DECAY * since_break[part] + today[part]
        _measure(state, since_break, only_scales)
        if _is_as_before(state, state[GAIN], state[OFFSET], expected):
            _end_break(state, np.floor(now), now)
        return False
    if state[EVIDENCE] * miss <= 0:
        state[EVIDENCE], state[ODD_SINCE] = 0, np.floor(now)
        odd[:] = 0
    state[EVIDENCE] += np.sign(miss) * (deviations - 2)
    for part in range(SUMS):
        odd[part] += today[part]
    if is_back and abs(state[EVIDENCE]) >= EVIDENCE_FOR_END:
        _end_break(state, state[ODD_SINCE], now)
    elif abs(state[EVIDENCE]) >= EVIDENCE_FOR_BREAK and odd[COUNT] >= fewest:
        if _is_seasonal(year, int(now), odd[MEAN] / odd[COUNT], gain * expected + offset):
            return True
        _begin_break(state, gain, offset, state[ODD_SINCE], now)
        for part in range(SUMS):
            since_break[part] = odd[part]
        _measure(state, since_break, only_scales)
    return False


@_helper
def _learn_day(state: np.ndarray, readings: np.ndarray, usual: np.ndarray, today: np.ndarray) -> None:
    state[DAYS] += 1
    total = count = 0.0
    for phase in range(len(readings)):
        value = (readings[phase] - state[OFFSET]) / state[GAIN]
        if not np.isnan(value):
            usual[phase] = value if np.isnan(usual[phase]) else usual[phase] + PROFILE_RATE * (value - usual[phase])
            state[PEAK] = max(state[PEAK], abs(value))
            total, count = total + abs(value), count + 1
    rate = 1 / min(state[DAYS], SPREAD_DAYS)
    state[SIZE] += rate * (total / count - state[SIZE])
    state[SHAPE_PRODUCT] += rate * (today[PRODUCT] / state[GAIN] - state[SHAPE_PRODUCT])
    state[SHAPE_SQUARE] += rate * (today[SQUARE] - state[SHAPE_SQUARE])


@_helper
def _sum_day(state: np.ndarray, readings: np.ndarray, usual: np.ndarray, today: np.ndarray) -> float:
    """Fills in `today`, where a day expects so much more as its readings fall in high hours. Returns their share."""
    count = total = usual_total = product = square = 0.0
    for phase in range(len(readings)):
        if not np.isnan(readings[phase]):
            own = 0.0 if np.isnan(usual[phase]) else usual[phase]
            count, total, usual_total = count + 1, total + readings[phase], usual_total + own
            product, square = product + own * readings[phase], square + own * own
    today[COUNT], today[MEAN] = 1, total / count
    today[EXPECTED] = usual_total / count - state[USUAL_SUM] / state[ROWS]
    today[PRODUCT], today[SQUARE] = product - total * usual_total / count, square - usual_total**2 / count
    return count / state[ROWS]


@_helper
def _follow_reading(state: np.ndarray, value: float, usual: float, ratio: float, shift: float, now: float) -> bool:
    """Whether one reading starts or ends a break. With a `ratio`, screening has just accepted it as a new level."""
    rescaled, old = (value - state[OFFSET]) / state[GAIN], (value - state[OLD_OFFSET]) / state[OLD_GAIN]
    gain, offset = ratio * state[GAIN], ratio * state[OFFSET] + shift
    if ratio and value and abs((value - offset) / gain - usual) < abs(rescaled - usual) / 2:
        # A load that comes back on says little of its scale by the ratio to what it drew while it was off.
        is_back_on = ratio > WILDEST and usual / 4 < old < 2 * state[PEAK]
        if state[FOUND] and (is_back_on or _is_as_before(state, gain, offset, state[SIZE])):
            _end_break(state, now, now)
        else:
            _begin_break(state, gain, offset, now, now)
        return True
    if state[FOUND] and abs(rescaled) > WILD * state[PEAK] > WILD * abs(old) / 2:
        _end_break(state, now, now)
        return True
    return False


@njit(
    "i8(f8[::1], f8[:, ::1], f8[::1], i8[::1], i8[::1], f8[:, ::1], b1[::1], i8, b1, f8[::1], f8[:, ::1])",
    cache=True,
    nogil=True,
    error_model="numpy",
)
def follow(
    values: np.ndarray,
    accepted: np.ndarray,
    days: np.ndarray,
    phases: np.ndarray,
    closed: np.ndarray,
    inputs: np.ndarray,
    is_rare: np.ndarray,
    phase_count: int,
    only_scales: bool,
    state: np.ndarray,
    changes: np.ndarray,
) -> int:
    """Rescales the sound `values` in place, and moves the `state` on. Returns how many `changes` it has noted.

    `accepted` lists the new levels that screening took: a row, a ratio, a shift and the days that it waited.
    `days` are local. Each day's last row has its place among `inputs` and `is_rare` in `closed`, and the others -1.
    A change is a row, and the gain, offset, onset and time of finding that hold from it on.
    """
    width = inputs.shape[1] + 2
    sums, tables = state[NUMBERS : NUMBERS + 2 * SUMS].reshape(2, SUMS), state[NUMBERS + 2 * SUMS : -(width**2)]
    week, readings = tables[: 7 * phase_count].reshape(7, phase_count), tables[7 * phase_count : 8 * phase_count]
    year, gram = tables[8 * phase_count :], state[-(width**2) :].reshape(width, width)
    today, own_inputs, lower = np.empty(SUMS), np.empty(width - 2), np.empty((width, width))
    if not state[GAIN]:
        state[GAIN], state[OLD_GAIN], state[DAY] = 1, 1, -np.inf
        tables[:] = np.nan
    count = event = 0
    for row in range(len(values)):
        value, now, day = values[row], days[row], int(np.floor(days[row]))
        usual, before = week[day % 7], (state[GAIN], state[OFFSET], state[FOUND])
        if day != state[DAY]:
            state[DAY], state[ROWS], state[USUAL_SUM], year[day % YEAR_DAYS] = day, 0, 0, np.nan
            readings[:] = np.nan
        ratio = shift = waited = 0.0
        if event < len(accepted) and accepted[event, 0] == row:
            ratio, shift, waited = accepted[event, 1], accepted[event, 2], accepted[event, 3]
            ratio = 0.0 if only_scales and shift else ratio
            event += 1
        own = 0.0 if np.isnan(usual[phases[row]]) else usual[phases[row]]
        if (ratio or state[FOUND]) and state[DAYS] and _follow_reading(state, value, own, ratio, shift, now):
            state[ONSET] -= waited
            readings[:], sums[0, :] = np.nan, 0
        readings[phases[row]] = value
        state[ROWS] += 1
        state[USUAL_SUM] += own

        # A day of zeros has no scale.
        if closed[row] >= 0 and _sum_day(state, readings, usual, today) >= LEAST_COVER and today[MEAN]:
            is_ordinary = not is_rare[closed[row]]
            _fill_inputs(own_inputs, inputs[closed[row]], gram)
            year[day % YEAR_DAYS], uneven = today[MEAN] if is_ordinary else np.nan, today[EXPECTED]
            is_judged = is_ordinary
            regressed, leverage = _regressed(gram, own_inputs, lower) if is_judged else (np.nan, np.nan)
            today[EXPECTED] += regressed + state[LEVEL]
            spread = max(state[SPREAD] * max(1, abs(today[EXPECTED]) / state[SIZE]), state[RECENT_SPREAD])
            deviation = MEAN_TO_DEVIATION * spread * np.sqrt(1 + leverage)
            if is_judged and gram[0, 0] >= FEWEST_DAYS:
                is_ordinary = _judge_day(state, sums, today, year, deviation, now, only_scales)
            mean = (today[MEAN] - state[OFFSET]) / state[GAIN]
            if is_judged and is_ordinary:
                _add_day(gram, own_inputs, mean - uneven)
            if is_judged and gram[0, 0] > FEWEST_DAYS / 2 and now > state[MEASURE_UNTIL]:
                miss = mean - today[EXPECTED]
                size = min(abs(miss), 3 * deviation) if gram[0, 0] >= FEWEST_DAYS else abs(miss)
                rate = 1 / min(gram[0, 0] - FEWEST_DAYS / 2 + 1, SPREAD_DAYS)
                state[SPREAD] += rate * (max(size / np.sqrt(1 + leverage), 1e-3 * state[SIZE]) - state[SPREAD])
                state[RECENT_SPREAD] += RECENT_RATE * (size - state[RECENT_SPREAD])
                state[LEVEL] += LEVEL_RATE * miss * is_ordinary
            if is_ordinary:
                _learn_day(state, readings, usual, today)
            readings[:] = np.nan

        if before != (state[GAIN], state[OFFSET], state[FOUND]):
            changes[count, 0] = row
            for part in range(FOUND + 1):
                changes[count, 1 + part] = state[part]
            count += 1
        if state[FOUND] and not np.isnan(value):
            limit = WILDEST * state[PEAK]
            values[row] = min(max((value - state[OFFSET]) / state[GAIN], -limit), limit)
    return count
