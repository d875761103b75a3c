"""The compiled pass that gives a series' gaps their stand-ins. Load it through `compiled.load`."""

import numpy as np
from numba import njit

TICKS_PER_DAY = 86_400_000_000
DECAY = 0.5 ** (1 / 2)
"""The usual value has a half-life of two days, or weeks."""
DEVIATION_DAYS = 0.75
"""How long the last reading's deviation from the usual takes to fade."""
LONG_GAP_DAYS, RECENT_DAYS = 2.0, 10.0
"""When the same season of earlier years begins to count, and how long the last days still say more."""

_helper = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True)


@_helper
def _usual(cells: np.ndarray, cell: int, is_first: bool) -> float:
    """A cell's mean over earlier cycles. It keeps that for an hour that comes twice."""
    if is_first:
        cells[cell, 2] = cells[cell, 0] / cells[cell, 1]
    return cells[cell, 2]


@_helper
def _learn(cells: np.ndarray, cell: int, value: float) -> None:
    if not np.isnan(value):
        cells[cell, 0] = DECAY * cells[cell, 0] + value
        cells[cell, 1] = DECAY * cells[cell, 1] + 1


@njit(
    "b1(f8[::1], i8[::1], i8[::1], i8[::1], b1[::1], i8, f8[::1], f8[:, ::1])",
    cache=True,
    nogil=True,
    error_model="numpy",
)
def fill(
    values: np.ndarray,
    ticks: np.ndarray,
    phases: np.ndarray,
    weekly_cells: np.ndarray,
    is_first: np.ndarray,
    phase_count: int,
    season: np.ndarray,
    state: np.ndarray,
) -> bool:
    """Fills `values` in place, and moves the `state` on. Returns True at once if it needs an empty `season`.

    A state starts as zeros. Two rows describe the last reading and the range. The others are cells: of the daily
    means, of the deviations from the usual, and of the weekly means, which `weekly_cells` of -1 leave out.
    """
    last_tick, last_deviation, last_spread = state[0]
    last_value, low, high = state[1]
    cells = state[2:]
    has_value = last_tick != 0 or last_deviation != 0
    for row in range(len(values)):
        value, phase = values[row], phases[row]
        daily = usual = _usual(cells, phase, is_first[row])
        spread = _usual(cells, phase_count + phase, is_first[row])
        if weekly_cells[row] >= 0:
            weekly = _usual(cells, weekly_cells[row], is_first[row])
            usual = daily if np.isnan(weekly) else weekly
        if not np.isnan(value):
            if is_first[row]:
                _learn(cells, phase, value)
                _learn(cells, phase_count + phase, abs(value - usual))
                if weekly_cells[row] >= 0:
                    _learn(cells, weekly_cells[row], value)
            low = min(low, value) if has_value else value
            high = max(high, value) if has_value else value
            last_tick, last_value, last_deviation, last_spread = ticks[row], value, value - usual, spread
            has_value = True
        elif has_value:
            age = (ticks[row] - last_tick) / TICKS_PER_DAY
            # Deviations carry over in proportion, so that a cloudy noon does not darken the night.
            carried = last_deviation * (spread / last_spread if spread / last_spread < 2 else 2.0)
            expected = usual + (0.0 if np.isnan(carried) else carried) * np.exp(-age / DEVIATION_DAYS)
            if age > LONG_GAP_DAYS:
                if not len(season):
                    return True
                pull = season[row] + usual - daily - expected
                expected += 0.0 if np.isnan(pull) else -np.expm1(-(age - LONG_GAP_DAYS) / RECENT_DAYS) * pull
            values[row] = last_value if np.isnan(expected) else min(max(expected, low), high)
    state[0] = last_tick, last_deviation, last_spread
    state[1] = last_value, low, high
    return False
