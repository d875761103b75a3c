"""The compiled pass that judges each reading by those before it. Load it through `compiled.load`."""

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
STUCK_ROWS, STUCK_CHANCE = 4, 1e-5
NUMBERS = 21
"""How many running numbers a state holds."""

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


@njit(
    "void(f8[::1], f8[::1], i8[::1], b1[::1], i8, f8, b1, f8[::1], i1[::1])",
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
    state: np.ndarray,
    verdicts: np.ndarray,
) -> None:
    """Fills in `verdicts`, and moves the `state` on. `phases` numbers each reading's time of day; none is missing.

    A state starts as zeros. It holds the running numbers, and then a table with a row for each time of day.
    """
    by_phase = state[NUMBERS:]
    counts = by_phase[:phase_count].astype(np.int64)
    phase_scales = by_phase[phase_count : 2 * phase_count]
    kept = by_phase[2 * phase_count :].reshape(phase_count, KEPT_DAYS)
    ordered = np.zeros(WEEK)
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
        if value == previous:
            run += 1
            run_low, run_high = min(run_low, usual), max(run_high, usual)
        else:
            run, run_start, run_low, run_high = 1, day, usual, usual

        previous = value
        # The further back the last sound reading lies, the less it says of this one.
        scale = max(step_scale, phase_scales[phase])
        scale = max(scale, min(scale * np.sqrt(age * phase_count), day_scale) * (1 + min(age, 30.0) / 15))
        tolerance = max(threshold * MEAN_TO_Q90 * scale, LEAST_JUMP * size if is_load else 0.0)
        verdict = SOUND
        if not trusted[row]:
            frozen = run >= STUCK_ROWS and repeat_share ** (run - 1) < STUCK_CHANCE
            frozen = frozen and run_high - run_low > 2 * step_scale and (value != 0 or zero_share < 0.005)
            jumps = min(abs(value - expected), abs(value - usual)) > tolerance
            if jumps or frozen or value == 0:
                low, high = _extremes(kept, counts, 0, phase_count)
                if zero_share > 0.2:  # On and off: only the absurd stands out.
                    jumps = abs(value) > ABSURD_RATIO * peak > 0
                elif is_load:
                    lowest, highest = _extremes(kept, counts, phase, phase + 1)
                    jumps = jumps and not lowest <= value <= highest and (value != 0 or zero_share < 0.02)
                    jumps = jumps or (value == 0 and low > 0.2 * size)
                else:
                    margin = (high - low) / 2 * (1 + min(age, 60.0) / 30)
                    jumps = jumps and not low - margin <= value <= high + margin
                # Weather may rest for hours, and at the end of its scale for days.
                frozen = frozen and (is_load or (day - run_start >= 1 and low < value < high))
            if frozen:
                verdict = ZEROS if value == 0 else STUCK
            elif jumps:
                verdict = _kind(value, expected, size)

        if verdict != SOUND and verdict != STUCK:
            if not refused:
                refused_since, refused_sum, refused_usual = day, 0.0, 0.0
            refused += 1
            refused_sum += value
            refused_usual += usual
            ratio = refused_sum / refused_usual
            shift = (refused_sum - refused_usual) / refused
            scales = abs(refused_usual) / refused > size / 2 and ratio > 0
            absurd = not 1 / ABSURD_RATIO < ratio < ABSURD_RATIO if scales else abs(shift) > ABSURD_RATIO * size
            patience = ABSURD_DAYS if absurd or refused_sum == 0 or not is_load else 1.0
            if size == 0:
                patience = 0.0
            before = back_ratio * usual + back_shift
            if day < back_until and abs(value - before) < min(abs(before), abs(value - usual)) / 2:
                ratio, shift = back_ratio, back_shift
                back_until, verdict = -np.inf, SOUND
            elif day - refused_since >= patience and refused >= max(2, patience * phase_count / 2):
                ratio, shift = (ratio, 0.0) if scales else (1.0, shift)
                back_ratio, back_shift = 1 / ratio, -shift
                back_until, verdict = day + 30, SOUND
            if verdict == SOUND:
                _remap(kept, ratio, shift)
                step_scale, day_scale, size = ratio * step_scale, ratio * day_scale, ratio * size
                for each in range(phase_count):
                    phase_scales[each] *= ratio
                usual = _usual(kept[phase], counts[phase], ordered)
                expected = value
        verdicts[row] = verdict
        if verdict != SOUND:
            continue

        accepted += 1
        refused = 0
        rate = max(1 / accepted, 1 / (SCALE_DAYS * phase_count))
        if counts[phase]:
            learnt = max(1 / max(accepted - phase_count, 1), 1 / (SCALE_DAYS * phase_count))
            step_scale += learnt * (abs(value - expected) - step_scale)
            day_scale += learnt * (abs(value - usual) - day_scale)
            phase_scales[phase] += max(1 / counts[phase], 1 / SCALE_DAYS) * (
                abs(value - expected) - phase_scales[phase]
            )
        size += rate * (abs(value) - size)
        zero_share += rate * ((value == 0) - zero_share)
        repeat_share += rate * ((run > 1) - repeat_share)
        peak = max(peak, abs(value))
        offset, last_accepted = value - usual, day
        kept[phase, counts[phase] % KEPT_DAYS] = value
        counts[phase] += 1
    by_phase[:phase_count] = counts
    state[0], state[1], state[2] = accepted, last_accepted, previous
    state[3:10] = offset, step_scale, day_scale, size, zero_share, repeat_share, peak
    state[10:13] = back_until, back_ratio, back_shift
    state[13:17] = float(run), run_start, run_low, run_high
    state[17:21] = float(refused), refused_since, refused_sum, refused_usual
