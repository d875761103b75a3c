"""The compiled pass that judges each reading by those before it. Load it through `compiled.load`.

A state starts as zeros. It holds the running numbers, the sound readings of each time of day, some more numbers, and
the last jumps of each time of day.
"""

import numpy as np
from numba import njit

SOUND, SPIKE, RESET, STUCK, ZEROS, UNITS = range(6)
WEEK, KEPT_DAYS = 7, 56
"""A time of day's usual value is the median of a week. What it has had in eight weeks is never a spike."""
SCALE_DAYS = 20.0
MEAN_TO_Q90 = 2.1
LEAST_JUMP = 0.12
"""A spike is at least this share of the series' size: smaller ones do little harm, and may well be real."""
ABSURD_RATIO, ABSURD_DAYS = 8.0, 14.0
WAY_BACK_DAYS, WAY_BACK_FROM_ABSURD_DAYS = 30.0, 400.0
"""For so long after a new level, the old one is accepted at once."""
SHUT_DOWN_SHARE = 0.5
STUCK_ROWS, STUCK_CHANCE = 4, 1e-5
KEPT_JUMPS, LONGEST_CYCLE_DAYS, LONG_WEEKEND_DAYS = 4, 14, 4
HIGHEST_HABIT = 50.0
"""No reading of more than so many times the peak is real, however often it returns."""
FEWEST_SESSIONS, SESSION_DECAY, HIGHEST_SESSION = 3.5, 0.5 ** (1 / 28), 2000.0
"""A charger on standby is known by so many recent sessions of several rows, each under so many times the peak."""
CALM_ROWS = 3
"""So many sound readings end a run of absurd ones. A load that passes through zero has one now and then."""
CLIMATE_DEVIATIONS = 3.5
"""The weather stays within so many mean deviations of its mean over all time."""
GROSS_PEAKS, GROSS_FALL, GROSS_DEGREES = 5.0, 100.0, 60.0
"""What is gross: a jump of so many peaks, a fall by such a factor, or a temperature so far outside its range."""
SETTLED_DAYS = 28.0
"""A load needs so many days of sound readings to have a unit, and goes without one for as long after a trusted leap."""
UNKNOWN = -1
"""In place of a conversion's number: the load is in a unit that cannot be told."""

NUMBERS = 21
CALM, REFUSED_SIZE, USUAL_SIZE, UNIT, UNIT_SINCE, CLIMATE, CLIMATE_SPREAD, CLIMATE_ROWS, LOWEST = range(9)
SESSIONS, SESSION_SIZE, SESSION_DAY, SESSION_ROWS = range(9, 13)
VOUCHED_UNTIL, HIGHEST, WAY, SINCE, LAST_OFF, OLD_SIZE, SLIP_RATIO, IS_SURE, OFF, HELD_WAY, SPELL = range(13, 24)
"""Of a spell in which a load may have slipped one `WAY`. `HIGHEST` is a peak that no quiet season lowers."""
ROWS, TOTAL, USUAL_TOTAL, SQUARES, PRODUCTS, USUAL_SQUARES, STEPS, SUMS = range(8)
"""Sums of readings and of the usual values at their times: those of a `SPELL`, and of the weeks `BEFORE`."""
BEFORE, MORE_NUMBERS = SPELL + SUMS, SPELL + 2 * SUMS
UP, DOWN, FLIPPED = 1, 2, 3
SMOOTH = 0.25
"""A load is smooth if its usual values miss by less than this share."""
CLEAR_SHAPE = 0.4
"""A load has a daily shape if it has this correlation with its usual values."""
WINTER_RATIO = 45.0
"""No heating season is so many times its summer's load."""
PHASE_NUMBERS = 2 + KEPT_DAYS + 2 * KEPT_JUMPS

_helper = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


@_helper
def _usual(kept: np.ndarray, count: int, ordered: np.ndarray) -> float:
    size = min(count, WEEK)
    for back in range(size):
        value = kept[(count - 1 - back) % KEPT_DAYS]
        place = back
        while place and ordered[place - 1] > value:
            ordered[place] = ordered[place - 1]
            place -= 1
        ordered[place] = value
    return (ordered[size // 2] + ordered[(size - 1) // 2]) / 2 if size else np.nan


@_helper
def _extremes(kept: np.ndarray, counts: np.ndarray, first: int, end: int) -> tuple[float, float]:
    low, high = np.inf, -np.inf
    for phase in range(first, end):
        for day in range(min(counts[phase], KEPT_DAYS)):
            low = min(low, kept[phase, day])
            high = max(high, kept[phase, day])
    return low, high


@_helper
def _kind(value: float, expected: float, size: float) -> int:
    if value == 0:
        return ZEROS
    if value * expected > 0:
        digits = np.log10(value / expected)
        if 0.5 < abs(digits) < 6.5 and abs(digits - np.floor(digits + 0.5)) < 0.08:
            return UNITS
    return RESET if abs(value) > 20 * size else SPIKE


@_helper
def _remap(kept: np.ndarray, ratio: float, shift: float) -> None:
    for phase in range(kept.shape[0]):
        for day in range(KEPT_DAYS):
            kept[phase, day] = ratio * kept[phase, day] + shift


@_helper
def _miss(value: float, expected: float, usual: float) -> float:
    return min(abs(value - expected), abs(value - usual))


@_helper
def _tolerated(scale: float, day_scale: float, age: float, phase_count: int) -> float:
    """The further back the last sound reading lies, the less it says of this one."""
    return max(scale, min(scale * np.sqrt(age * phase_count), day_scale) * (1 + min(age, 30.0) / 15))


@_helper
def _days_since_alike(jumps: np.ndarray, place: int, value: float, usual: float, day: float) -> int:
    """How long ago one of a time of day's `jumps`, (days and values), was. It is 0 unless this one is much like it."""
    then, now = jumps[1, place] - usual, value - usual
    days = int(np.floor(day - jumps[0, place] + 0.5))
    is_alike = then * now > 0 and abs(then) < 2 * abs(now) and abs(now) < 2 * abs(then)
    return days if is_alike and days <= 2 * LONGEST_CYCLE_DAYS else 0


@_helper
def _is_habit(jumps: np.ndarray, value: float, usual: float, day: float, has_moved: bool) -> bool:
    """Whether a jump comes for the third time at even steps. One that `has_moved` by an hour needs only come twice."""
    for newer in range(KEPT_JUMPS):
        step = _days_since_alike(jumps, newer, value, usual, day)
        if step and has_moved and (step <= LONG_WEEKEND_DAYS or step == WEEK):
            return True
        for older in range(KEPT_JUMPS if step else 0):
            days = _days_since_alike(jumps, older, value, usual, day)
            if days == 2 * step or step < days <= LONG_WEEKEND_DAYS:
                return True
    return False


@_helper
def _is_session(more: np.ndarray, value: float, day: float, is_high: bool, may_teach: bool) -> bool:
    """Whether a load that idles just above zero has come on, as it often has. Lone high readings teach nothing."""
    more[SESSION_ROWS] = (more[SESSION_ROWS] + 1) * is_high
    if not is_high:
        return False
    sessions = more[SESSIONS] * SESSION_DECAY ** (day - more[SESSION_DAY])
    is_known = sessions > FEWEST_SESSIONS and value < 2 * more[SESSION_SIZE]
    if more[SESSION_ROWS] == 2 - is_known and (is_known or may_teach):
        more[SESSIONS], more[SESSION_DAY] = sessions + 1, day
        more[SESSION_SIZE] += (value - more[SESSION_SIZE]) / (sessions + 1)
    return is_known


@_helper
def _has_moved(kept: np.ndarray, counts: np.ndarray, phase: int, value: float) -> bool:
    """Whether a reading would be ordinary an hour earlier or later."""
    phase_count = len(counts)
    for way in (-1, 1):
        other = (phase + way * max(1, phase_count // 24)) % phase_count
        low, high = _extremes(kept, counts, other, other + 1)
        if low <= value <= high:
            return True
    return False


@_helper
def _note_jump(jumps: np.ndarray, value: float, day: float) -> None:
    oldest = 0
    for place in range(KEPT_JUMPS):
        oldest = place if jumps[0, place] < jumps[0, oldest] else oldest
    jumps[0, oldest], jumps[1, oldest] = day, value


@_helper
def _forget_jumps(jumps: np.ndarray, since: float) -> None:
    for phase in range(len(jumps)):
        for place in range(KEPT_JUMPS):
            if jumps[phase, 0, place] >= since:
                jumps[phase, 0, place] = 0


@_helper
def _may_stand_for(more: np.ndarray, reading: float, value: float) -> bool:
    """A converted reading may not, if it lies outside the climate and the value as it came lies inside."""
    reach = CLIMATE_DEVIATIONS * more[CLIMATE_SPREAD]
    is_usual = abs(reading - more[CLIMATE]) <= reach and (reading >= 0 or more[LOWEST] < 0)
    return is_usual or abs(value - more[CLIMATE]) > reach


@_helper
def _follow_unit(
    more: np.ndarray,
    conversions: np.ndarray,
    kept: np.ndarray,
    counts: np.ndarray,
    value: float,
    day: float,
    expected: float,
    usual: float,
    tolerance: float,
    step_scale: float,
) -> None:
    """Notes which of the `conversions` a reading of the weather needs."""
    unit = int(more[UNIT])
    if unit:
        reading = conversions[unit, 0] * value + conversions[unit, 1]
        has_jumped_back = abs(value - expected) < abs(reading - expected)
        if not has_jumped_back and _may_stand_for(more, reading, value):
            return
        more[UNIT] = 0
    miss = _miss(value, expected, usual)
    if miss <= tolerance / 4:
        return
    low, high = _extremes(kept, counts, 0, len(counts))
    beyond = max(low - value, value - high) / (high - low)
    # Wind and clouds jump about by nature, and some of their jumps look like a conversion.
    is_smooth = more[CLIMATE_SPREAD] > 1.5 * step_scale
    if not (beyond > 0.5 or (is_smooth and (miss > tolerance or beyond > 0.1))):
        return
    least = min(miss / 3, tolerance)
    for unit in range(1, len(conversions)):
        reading = conversions[unit, 0] * value + conversions[unit, 1]
        is_possible = conversions[unit, 2] < more[CLIMATE] < conversions[unit, 3] and _may_stand_for(
            more, reading, value
        )
        if is_possible and _miss(reading, expected, usual) < least:
            more[UNIT], more[UNIT_SINCE], least = unit, day, _miss(reading, expected, usual)


@_helper
def _is_back(
    more: np.ndarray, kept: np.ndarray, counts: np.ndarray, value: float, ratio: float, day: float, peak: float
) -> bool:
    """Whether a load that has been converted by a `ratio` is in its own unit again."""
    if ratio > 1:
        return abs(ratio * value) > ABSURD_RATIO * peak
    if abs(value) > ABSURD_RATIO * peak:
        more[UNIT_SINCE] = day
        return False
    # A load that passes through zero has a small reading now and then, in any unit.
    low, _ = _extremes(kept, counts, 0, len(counts))
    return value != 0 and (day - more[UNIT_SINCE] > 1 or ABSURD_RATIO * abs(ratio * value) < low)


@_helper
def _conversion_of(conversions: np.ndarray, ratio: float, digits: float) -> int:
    """The number of the one that undoes a `ratio` to within so many `digits`, or 0."""
    for unit in range(1, len(conversions)):
        if abs(np.log10(conversions[unit, 0])) > 2 and abs(np.log10(ratio * conversions[unit, 0])) < digits:
            return unit
    return 0


@_helper
def _way_off(value: float, usual: float, size: float, peak: float) -> int:
    """Which way a reading may be the first of a slip, or 0."""
    if abs(value) > 2 * peak > 0:
        return UP
    if 2 * abs(usual) > size > 0 and 0 < 5 * abs(value) < abs(usual):
        return DOWN
    return FLIPPED if 2 * abs(usual) > size > 0 and value * usual < 0 and 2 * abs(value) > size else 0


@_helper
def _has_ended(more: np.ndarray, value: float, usual: float, day: float, noise: float) -> bool:
    """Whether a spell has. A noisy load has a small reading now and then, in any unit."""
    if more[WAY] == DOWN:
        return 2 * abs(value) > more[OLD_SIZE]
    if more[WAY] == FLIPPED:
        return value * usual > 0
    is_usual = noise < SMOOTH and 2 * abs(usual) > more[OLD_SIZE] and abs(value) < 2.5 * abs(usual)
    return 0 < abs(value) <= 2 * more[HIGHEST] and (is_usual or day - more[LAST_OFF] > 1)


@_helper
def _add_to(sums: np.ndarray, value: float, usual: float, previous: float) -> None:
    """Zeros are left out: a load that is mostly off has no other unit for that."""
    if value != 0:
        sums[ROWS] += 1
        sums[TOTAL] += abs(value)
        sums[USUAL_TOTAL] += abs(usual)
        sums[SQUARES] += value * value
        sums[PRODUCTS] += value * usual
        sums[USUAL_SQUARES] += usual * usual
        sums[STEPS] += min(abs(value - previous), abs(value)) if sums[ROWS] > 1 else 0.0


@_helper
def _add_to_spell(more: np.ndarray, value: float, usual: float, day: float, previous: float) -> None:
    spell, before = more[SPELL:BEFORE], more[BEFORE:MORE_NUMBERS]
    if value != 0 and value != previous and (more[WAY] != UP or abs(value) > 2 * more[HIGHEST]):
        more[OFF], more[LAST_OFF] = more[OFF] + 1, day
    _add_to(spell, value, usual, previous)
    old_total = spell[ROWS] * (before[TOTAL] / before[ROWS] if before[ROWS] else more[OLD_SIZE])
    more[SLIP_RATIO] = spell[TOTAL] / (spell[USUAL_TOTAL] if 2 * spell[USUAL_TOTAL] > old_total else old_total)


@_helper
def _unexplained(products: float, squares: float, other_squares: float) -> float:
    """The share of some values that no multiple of some others explains."""
    return np.sqrt(max(0.0, 1 - products**2 / (squares * other_squares + 1e-300)))


@_helper
def _swing(sums: np.ndarray) -> float:
    return _unexplained(sums[TOTAL], sums[SQUARES], sums[ROWS])


@_helper
def _shape(sums: np.ndarray) -> float:
    """The correlation of some readings with their usual values."""
    spreads = (sums[ROWS] * sums[SQUARES] - sums[TOTAL] ** 2) * (
        sums[ROWS] * sums[USUAL_SQUARES] - sums[USUAL_TOTAL] ** 2
    )
    together = sums[ROWS] * abs(sums[PRODUCTS]) - sums[TOTAL] * sums[USUAL_TOTAL]
    return together / np.sqrt(spreads) if spreads > 0 else 0.0


@_helper
def _is_same_load(spell: np.ndarray, before: np.ndarray, least_shape: float) -> bool:
    """Whether all that does not depend on the unit is much as it was: its swing, its steps and its daily shape."""
    steps, most = (spell[STEPS] / spell[TOTAL]) / (before[STEPS] / before[TOTAL]), 2 + 16 / spell[ROWS]
    is_alike = 1 / most < steps < most and 1 / most < _swing(spell) / _swing(before) < most
    return is_alike and _shape(spell) > least_shape


@_helper
def _is_a_units_ratio(ratio: float, digits: float) -> bool:
    for times in (10.0, 60.0, 100.0, 3600.0):  # noqa: SIM110  Numba compiles no generator.
        if abs(np.log10(ratio / times)) < digits:
            return True
    return False


@_helper
def _unit_of_spell(
    more: np.ndarray, conversions: np.ndarray, days: float, noise: float, shape: float, has_year: bool, only_gross: bool
) -> int:
    """The number of its conversion, `UNKNOWN` for any other slip, or 0 if the load may really have changed.

    A likeness is enough to wait for a while. To convert or to refuse for good, it must be the same load,
    with some of its old `shape` if it had a clear one. Until a site `has_year`, a rise may be its first winter.
    With `only_gross`, a fall must last longer.
    """
    spell, before, is_smooth = more[SPELL:BEFORE], more[BEFORE:MORE_NUMBERS], noise < SMOOTH
    ratio, slack = more[SLIP_RATIO], 2.0 if more[UNIT] == UNKNOWN else 1.0
    if more[IS_SURE]:  # By now the usual values are another season's.
        return UNKNOWN
    is_like = _unexplained(spell[PRODUCTS], spell[SQUARES], spell[USUAL_SQUARES]) < slack * max(2 * noise, 0.05)
    if days < 0.74 or more[OFF] < max(2.0, spell[ROWS] / 5) or not is_like:
        return 0
    has_shape, digits = shape > CLEAR_SHAPE, 0.1 * slack
    is_same = _is_same_load(spell, before, shape / 2 if has_shape else -np.inf)
    if more[WAY] == FLIPPED:
        is_slip, is_same = is_smooth and abs(np.log10(ratio)) < digits, True
    elif more[WAY] == UP:
        is_slip, is_same = ratio > 7 / slack, is_same or is_smooth or has_year
        unit = _conversion_of(conversions, ratio, 0.4)
        if unit and is_same and days >= 1 and more[OFF] > 0.6 * spell[ROWS]:
            return unit
        if not has_year and ratio < WINTER_RATIO:
            is_same = is_smooth and _is_a_units_ratio(ratio, 0.1)
    else:  # Loads do stop, so a fall must be by a unit's ratio, and must not leave a flat remainder.
        usual_swing = _unexplained(spell[USUAL_TOTAL], spell[USUAL_SQUARES], spell[ROWS])
        if 2 * slack * _swing(spell) < usual_swing or (only_gross and days < 2):
            return 0
        unit = _conversion_of(conversions, ratio, 1.5 * digits if is_smooth else 0.4)
        is_plain = is_same and _shape(spell) > 0.75 * shape if has_shape else is_smooth
        if unit and days >= 3 and is_plain:
            return unit
        is_slip = unit > 0 or (is_smooth and _is_a_units_ratio(1 / ratio, digits))
    if days > ABSURD_DAYS - 1:
        is_slip = is_slip and is_same
        more[IS_SURE] = is_slip
    return UNKNOWN if is_slip else 0


@_helper
def _vouched_ratio(
    more: np.ndarray,
    conversions: np.ndarray,
    kept: np.ndarray,
    counts: np.ndarray,
    value: float,
    usual: float,
    peak: float,
) -> float:
    """How many times the old one the unit is that a trusted reading brings, or 1 if that cannot be told."""
    low, _ = _extremes(kept, counts, 0, len(counts))
    if more[UNIT] == UNKNOWN:
        return 1.0 if more[WAY] == FLIPPED else more[SLIP_RATIO]
    if abs(value) <= ABSURD_RATIO * peak and ABSURD_RATIO * abs(value) >= low:
        return 1.0
    unit = int(more[UNIT]) or _conversion_of(conversions, abs(value / usual), 0.4)
    return 1 / conversions[unit, 0]


@_helper
def _is_gross(kept: np.ndarray, counts: np.ndarray, value: float, usual: float, is_load: bool, peak: float) -> bool:
    if abs(value - usual) <= (GROSS_PEAKS * peak if is_load else GROSS_DEGREES) and not 0 < GROSS_FALL * value < usual:
        return False
    low, high = _extremes(kept, counts, 0, len(counts))
    if not is_load:
        return max(low - value, value - high) > max(GROSS_DEGREES, 2 * (high - low))
    if low < 0.02 * high:  # One that is often next to nothing may well do more than it has yet.
        return abs(value) > HIGHEST_HABIT * peak > 0
    return abs(value - usual) > GROSS_PEAKS * peak > 0 or 0 < GROSS_FALL * value < low


@njit(
    "i8(f8[::1], f8[::1], i8[::1], b1[::1], i8, f8, b1, b1, f8, f8[:, ::1], f8[::1], i1[::1], f8[:, ::1])",
    cache=True,
    nogil=True,
    error_model="numpy",
)
def judge(
    values: np.ndarray,
    days: np.ndarray,
    phases: np.ndarray,
    trusted: np.ndarray,
    phase_count: int,
    threshold: float,
    is_load: bool,
    only_gross: bool,
    unit_from: float,
    conversions: np.ndarray,
    state: np.ndarray,
    verdicts: np.ndarray,
    levels: np.ndarray,
) -> int:
    """Fills in `verdicts`, and moves the `state` on. `phases` numbers each reading's time of day; none is missing.

    A reading that is sound under one of the `conversions` gets minus the number of that. From the day `unit_from` on,
    a load keeps its unit: readings in another are converted or refused for as long as they come.
    It returns how many new `levels` it has accepted: each is a row, a ratio, a shift, and the days that it waited.
    """
    by_phase, more = state[NUMBERS:], state[NUMBERS + (2 + KEPT_DAYS) * phase_count :]
    counts = by_phase[:phase_count].astype(np.int64)
    phase_scales = by_phase[phase_count : 2 * phase_count]
    kept = by_phase[2 * phase_count : (2 + KEPT_DAYS) * phase_count].reshape(phase_count, KEPT_DAYS)
    past_jumps = more[MORE_NUMBERS:].reshape(phase_count, 2, KEPT_JUMPS)
    before, ordered, level_count = more[BEFORE:MORE_NUMBERS], np.zeros(WEEK), 0
    accepted, last_accepted, previous = int(state[0]), state[1], state[2]
    offset, step_scale, day_scale, size, zero_share, repeat_share, peak = state[3:10]
    # The way back from a newly accepted level, in case it was a fault.
    back_until, back_ratio, back_shift = state[10:13]
    run, run_start, run_low, run_high = int(state[13]), state[14], state[15], state[16]
    refused, refused_since, refused_sum, refused_usual = int(state[17]), state[18], state[19], state[20]
    if not run and len(values):
        last_accepted, previous, back_until, back_ratio = days[0], np.nan, -np.inf, 1.0
    for row in range(len(values)):
        value, phase, day = values[row], phases[row], days[row]
        usual = _usual(kept[phase], counts[phase], ordered)
        if np.isnan(usual):
            usual = value
        age = day - last_accepted
        expected = usual + offset * np.exp(-age / 2)
        # More of the same is judged as the first of its run was, so that no run lets itself in.
        if refused and abs(value - usual * refused_sum / refused_usual) < abs(value - usual):
            age = max(refused_since - last_accepted, 0.0)
        scale = _tolerated(max(step_scale, phase_scales[phase]), day_scale, age, phase_count)
        tolerance = max(threshold * MEAN_TO_Q90 * scale, LEAST_JUMP * size if is_load else 0.0)
        is_new_level, has_slipped, ratio, shift, waited = False, False, 1.0, 0.0, 0.0
        noise, is_settled = 1.25 * day_scale / size, accepted >= SETTLED_DAYS * phase_count
        if more[WAY] and _has_ended(more, value, usual, day, noise):
            more[HELD_WAY] = more[WAY] * (more[UNIT] == UNKNOWN)
            more[WAY], more[UNIT] = 0, 0
        if is_load and trusted[row] and value != 0:
            if more[UNIT] == UNKNOWN or (is_settled and not 1 / ABSURD_RATIO < abs(value / usual) < ABSURD_RATIO):
                ratio = _vouched_ratio(more, conversions, kept, counts, value, usual, peak)
                more[VOUCHED_UNTIL], is_new_level = day + SETTLED_DAYS, ratio != 1
            if is_new_level:
                back_until, back_ratio, back_shift = day + WAY_BACK_FROM_ABSURD_DAYS, 1 / ratio, 0.0
            more[WAY], more[HELD_WAY], more[UNIT] = 0, 0, 0
        elif is_load and more[UNIT] > 0:
            if _is_back(more, kept, counts, value, conversions[int(more[UNIT]), 0], day, peak):
                more[UNIT] = 0
            value *= conversions[int(more[UNIT]), 0]
        elif is_load and is_settled and day >= max(unit_from, more[VOUCHED_UNTIL]):
            way = _way_off(value, usual, size, more[HIGHEST])
            if way and not more[WAY] and way == more[HELD_WAY] and day - more[LAST_OFF] < 3:  # It was only a glitch.
                more[WAY], more[UNIT] = way, UNKNOWN
            elif way and not more[WAY]:
                more[IS_SURE:BEFORE] = 0
                more[WAY], more[SINCE], more[OLD_SIZE] = way, day, size
            if more[WAY]:
                _add_to_spell(more, value, usual, day, previous)
                shape, has_year = _shape(before) * (phase_count > 1), accepted > 350 * phase_count
                more[UNIT] = _unit_of_spell(more, conversions, day - more[SINCE], noise, shape, has_year, only_gross)
                has_slipped = more[UNIT] != 0 and value != 0
            if more[UNIT] > 0:  # From the next reading on.
                more[WAY], more[HELD_WAY], more[UNIT_SINCE] = 0, 0, day
        elif not is_load and len(conversions) > 1 and not trusted[row] and zero_share < 0.05:
            _follow_unit(more, conversions, kept, counts, value, day, expected, usual, tolerance, step_scale)
            value = conversions[int(more[UNIT]), 0] * value + conversions[int(more[UNIT]), 1]
        if value == previous:
            run += 1
            run_low, run_high = min(run_low, usual), max(run_high, usual)
        else:
            run, run_start, run_low, run_high = 1, day, usual, usual
        last_value, previous = previous, value

        verdict, is_on_and_off = SOUND, zero_share > 0.2
        if not trusted[row]:
            frozen = run >= STUCK_ROWS and repeat_share ** (run - 1) < STUCK_CHANCE
            frozen = frozen and run_high - run_low > 2 * step_scale and (value != 0 or zero_share < 0.005)
            jumps = _miss(value, expected, usual) > tolerance
            # A noisy load's tolerance can exceed the load itself, so a fall to next to nothing has a rule of its own.
            falls = 0 <= ABSURD_RATIO * value < usual
            if only_gross:
                frozen, jumps = False, _is_gross(kept, counts, value, usual, is_load, peak)
            elif jumps or frozen or falls or value == 0:
                low, high = _extremes(kept, counts, 0, phase_count)
                lowest, highest = _extremes(kept, counts, phase, phase + 1)
                if is_on_and_off:  # Only the absurd stands out.
                    jumps = abs(value) > ABSURD_RATIO * peak > 0
                elif is_load:
                    jumps = jumps and not lowest <= value <= highest and (value != 0 or zero_share < 0.02)
                    jumps = jumps or (value == 0 and low > 0.2 * size)
                    is_steady = refused > 0 or (low > 0.1 * size and ABSURD_RATIO * value < low)
                    jumps = jumps or (falls and is_steady and 0 < ABSURD_RATIO * value < lowest)
                else:
                    margin = (high - low) / 2 * (1 + min(age, 60.0) / 30)
                    jumps = jumps and not low - margin <= value <= high + margin
                    jumps = jumps or (low > 0.2 * size and 0 < ABSURD_RATIO * value < low)
                # Weather may rest for hours, and at the end of its scale for days.
                frozen = frozen and (is_load or (day - run_start >= 1 and low < value < high))
            if frozen:
                verdict = ZEROS if value == 0 else STUCK
            elif jumps:
                verdict = _kind(value, expected, size)
            # A run of a whole day is a new level or a fault, and teaches nothing about one time of day.
            if is_load and jumps and refused and day - refused_since > 1 - 0.5 / phase_count:
                _forget_jumps(past_jumps, refused_since)
            elif is_load and jumps and not frozen and abs(value) < HIGHEST_HABIT * peak:
                if _is_habit(past_jumps[phase], value, usual, day, _has_moved(kept, counts, phase, value)):
                    verdict = SOUND
                _note_jump(past_jumps[phase], value, day)
            is_high = (
                is_load and not (frozen or is_on_and_off) and ABSURD_RATIO * abs(usual) < value < HIGHEST_SESSION * peak
            )
            # A smooth load that wanders is no standby, and one that slips by a power of ten has not come on.
            is_fault = 0 < step_scale < 0.15 * size and (step_scale < day_scale or verdict == UNITS)
            if _is_session(more, value, day, is_high, not is_fault):
                verdict = SOUND

        verdict = UNITS if has_slipped and verdict != STUCK else verdict
        # A load that is off says nothing of its unit.
        is_mute = refused > 0 and is_on_and_off and value == 0
        if (verdict != SOUND and verdict != STUCK) or is_mute:
            if not refused:
                refused_since, refused_sum, refused_usual = day, 0.0, 0.0
                more[REFUSED_SIZE], more[USUAL_SIZE] = 0.0, 0.0
            refused += not is_mute
            refused_sum += value
            refused_usual += usual
            more[REFUSED_SIZE] += abs(value)
            more[USUAL_SIZE] += size if is_on_and_off else abs(usual)
            more[CALM] = more[CALM] if is_mute else 0
        if has_slipped or more[UNIT] == UNKNOWN:
            refused *= more[UNIT] == UNKNOWN
        elif verdict != SOUND and verdict != STUCK:
            ratio = refused_sum / refused_usual
            shift = (refused_sum - refused_usual) / refused
            scales = abs(refused_usual) / refused > size / 2 and ratio > 0
            if is_load and (is_on_and_off or not scales) and more[REFUSED_SIZE] > ABSURD_RATIO * more[USUAL_SIZE] > 0:
                ratio, scales = more[REFUSED_SIZE] / more[USUAL_SIZE], True
            absurd = not 1 / ABSURD_RATIO < ratio < ABSURD_RATIO if scales else abs(shift) > ABSURD_RATIO * size
            patience = ABSURD_DAYS if absurd or refused_sum == 0 or not is_load else 1.0
            if absurd and scales and not is_load:  # A fit on the weather is of no use in another unit.
                patience = np.inf
            if size == 0:
                patience = 0.0
            fewest = patience * phase_count * (1 - zero_share) / 2
            old = back_ratio * usual + back_shift
            waited = day - refused_since
            if day < back_until and abs(value - old) < min(abs(old), abs(value - usual)) / 2:
                ratio, shift = back_ratio, back_shift
                back_until, verdict = -np.inf, SOUND
            elif waited >= patience and refused >= max(2, fewest):
                verdict = SOUND
                if is_load and more[REFUSED_SIZE] == 0:  # It has no new level, but is now one that may be off.
                    zero_share, refused = SHUT_DOWN_SHARE, 0
                else:
                    ratio, shift = (ratio, 0.0) if scales else (1.0, shift)
                    back_ratio, back_shift = 1 / ratio, -shift
                    back_until = day + (WAY_BACK_FROM_ABSURD_DAYS if absurd else WAY_BACK_DAYS)
            is_new_level = verdict == SOUND and refused > 0
        if is_new_level:
            levels[level_count] = float(row), ratio, shift, waited
            level_count += 1
            if is_load:
                more[WAY], more[HELD_WAY], more[UNIT], before[:] = 0, 0, max(more[UNIT], 0), 0
                more[HIGHEST] *= ratio if trusted[row] else 1.0
            _remap(kept, ratio, shift)
            step_scale, day_scale, size, peak = ratio * step_scale, ratio * day_scale, ratio * size, ratio * peak
            for each in range(phase_count):
                phase_scales[each] *= ratio
            usual = _usual(kept[phase], counts[phase], ordered)
            expected, refused = value, 0
        verdicts[row] = verdict
        if verdict != SOUND:
            continue
        if is_load:
            verdicts[row] = -max(int(more[UNIT]), 0)
        elif more[UNIT]:
            verdicts[row] = UNITS if day - more[UNIT_SINCE] < ABSURD_DAYS else -int(more[UNIT])
        else:
            more[CLIMATE_ROWS] += 1
            more[LOWEST] = min(more[LOWEST], value)
            more[CLIMATE] += (value - more[CLIMATE]) / more[CLIMATE_ROWS]
            more[CLIMATE_SPREAD] += (abs(value - more[CLIMATE]) - more[CLIMATE_SPREAD]) / more[CLIMATE_ROWS]

        accepted += 1
        more[CALM] += not is_mute
        is_absurd = refused >= CALM_ROWS and more[REFUSED_SIZE] > HIGHEST_HABIT * more[USUAL_SIZE]
        if not is_mute and not (is_absurd and more[CALM] < CALM_ROWS):
            refused = 0
        rate = max(1 / accepted, 1 / (SCALE_DAYS * phase_count))
        if counts[phase]:
            learnt = max(1 / max(accepted - phase_count, 1), 1 / (SCALE_DAYS * phase_count))
            step_scale += learnt * (abs(value - expected) - step_scale)
            day_scale += learnt * (abs(value - usual) - day_scale)
            phase_scales[phase] += max(1 / counts[phase], 1 / SCALE_DAYS) * (
                abs(value - expected) - phase_scales[phase]
            )
        if not is_mute:
            size += rate * (abs(value) - size)
            zero_share += rate * ((value == 0) - zero_share)
        repeat_share += rate * ((run > 1) - repeat_share)
        peak = max(peak, abs(value))
        if is_load and (not more[WAY] or day - more[SINCE] > ABSURD_DAYS):
            more[HIGHEST] = max(more[HIGHEST], abs(value))
            for each in range(SUMS):
                before[each] *= 1 - 1 / (SCALE_DAYS * phase_count)
            _add_to(before, value, usual, last_value)
        offset, last_accepted = value - usual, day
        kept[phase, counts[phase] % KEPT_DAYS] = value
        counts[phase] += 1
    by_phase[:phase_count] = counts
    state[0], state[1], state[2] = accepted, last_accepted, previous
    state[3:10] = offset, step_scale, day_scale, size, zero_share, repeat_share, peak
    state[10:13] = back_until, back_ratio, back_shift
    state[13:17] = float(run), run_start, run_low, run_high
    state[17:21] = float(refused), refused_since, refused_sum, refused_usual
    return level_count
