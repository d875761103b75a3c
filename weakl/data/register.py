"""A meter's cumulative register, whose load is the rise from one reading to the next."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.counters import DEEP_FALL, Restarts

NEAR_ROLLOVER = 0.1
"""A register has rolled over if it fell from this share below its limit to this share above zero."""
FEWEST_RISES = 30


def is_register(readings: np.ndarray) -> bool:
    """Whether some values in time order all but never fall. A rollover, a new meter or a glitch may make them."""
    rises, falls = _rises_and_falls(readings)
    small_falls = falls < 10 * np.median(rises) if len(rises) else falls
    return len(rises) >= FEWEST_RISES and len(falls) <= 0.02 * len(rises) and small_falls.sum() <= 0.005 * len(rises)


def is_no_register(readings: np.ndarray) -> bool:
    """Whether they fall as often as loads do. Few or constant values are neither this nor `is_register`."""
    rises, falls = _rises_and_falls(readings)
    return len(falls) >= max(FEWEST_RISES, 0.25 * len(rises))


def _rises_and_falls(readings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    changes = np.diff(readings[~np.isnan(readings)])
    return changes[changes > 0], -changes[changes < 0]


@dataclass(frozen=True)
class RegisterRule:
    """Readings are a `step` apart. Without a `rollover`, that is at a power of ten. A net register `may_fall`.

    A counter never rolls over: `restarts` says when it starts again from zero, as the key `cumulative` does.
    """

    step: str
    rollover: float | None = None
    may_fall: bool = False
    restarts: str | None = None

    def rises(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """NaN where it fell, as when a meter is swapped."""
        # Twelve digits of the readings drop the noise of the subtraction, so that equal loads stay equal.
        size = 10 ** np.ceil(np.log10(np.fmax(np.fmax(np.abs(before), np.abs(after)), 1)))
        rise = after - before
        if self.may_fall:
            rise = rise - self.rollover * np.round(rise / self.rollover) if self.rollover else rise
        elif self.rollover:
            rise = np.where(rise < -self.rollover / 2, rise + self.rollover, rise)
        elif not self.restarts:
            has_rolled = (before >= (1 - NEAR_ROLLOVER) * size) & (after >= 0) & (after <= NEAR_ROLLOVER * size)
            rise = np.where(has_rolled, rise + size, rise)
        rise = np.round(rise * (1e12 / size)) / (1e12 / size)
        return rise if self.may_fall else np.where(rise >= 0, rise, np.nan)


@dataclass(frozen=True)
class Register:
    """The `readings` at the end of each row, as (sites, rows).

    A model keeps them, since tomorrow's first load needs today's last reading.
    """

    rule: RegisterRule
    readings: np.ndarray

    def with_readings(self, readings: np.ndarray) -> Register:
        return dataclasses.replace(self, readings=readings)

    def loads(self, times: pd.DatetimeIndex, otherwise: np.ndarray | float = np.nan) -> np.ndarray:
        """The rise over each row that has a reading, as has the row a step before. Other rows have `otherwise`."""
        before = np.roll(self.readings, 1, axis=1)
        is_long = clock.duration(self.rule.step) > pd.Timedelta(hours=1)
        follows = np.zeros(len(times), bool)
        follows[1:] = times[1:] - clock.duration(self.rule.step) == times[:-1]
        if is_long and len(times) > 1:  # Such steps may keep the local time across a clock change.
            follows[1:] |= clock.rows_earlier(times, self.rule.step, 1)[1:] == times[:-1]
        is_pair = follows & ~np.isnan(before + self.readings)
        rises = self.rule.rises(before, self.readings)
        # After one reading that was too low, the rise back to the old level is no load either.
        follows_a_fall = np.roll(is_pair & np.isnan(rises), 1, axis=1)
        rises[follows_a_fall & (self.readings >= np.roll(before, 1, axis=1))] = np.nan
        loads = np.where(is_pair, rises, otherwise)
        return self._with_first_steps(loads, times, np.where(is_pair, before, np.nan)) if self.rule.restarts else loads

    def _with_first_steps(self, loads: np.ndarray, times: pd.DatetimeIndex, before: np.ndarray) -> np.ndarray:
        """The load of the step in which a counter starts again is its reading."""
        restarts, readings = Restarts.parse(str(self.rule.restarts)), self.readings
        is_due, is_daily_row = (
            restarts.may_start(times) & ~np.isnan(readings),
            clock.duration(self.rule.step) >= clock.DAY,
        )
        if not restarts.is_daily:
            # A daily row that reads zero was read after the restart, which has wiped out its load.
            return np.where(
                is_due & (readings < DEEP_FALL * before) & ~(is_daily_row & (readings == 0)), readings, loads
            )
        # A reading near yesterday's last may as well be that of a counter which has not started again.
        is_unclear = (before > 0) & (readings >= DEEP_FALL * before) & (readings < 2 * before)
        is_unclear &= not (is_daily_row or self.rule.may_fall)
        return np.where(is_due, np.where(is_unclear, np.nan, readings), loads)
