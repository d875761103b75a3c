"""Read a `cumulative` target: which end of its step a reading is stamped at, and whether it starts again from zero."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.counters import DEEP_FALL, Counter, Restarts, counter_in
from weakl.data.register import Register, RegisterRule, is_register
from weakl.errors import InputError, warn
from weakl.reading.rows import Rows
from weakl.reading.source import FOR_MODEL, DetectedFormat, MainSource

RESTARTS = "restarts"
"""The key of a detected format that says when its counter starts again."""
_DAYS = {"weekly": 7, "monthly": 31, "yearly": 366}


def register_rows(
    read: Callable[[MainSource], Rows], source: MainSource, target: str, detected_format: DetectedFormat
) -> Rows:
    """The rows that `read` gives, with the keys that the readings show: `cumulative` for a counter, and `stamps`."""
    is_for_model = FOR_MODEL in detected_format
    side = source.stamps or (detected_format.get("stamps", "end") if is_for_model else "end")
    stamped = source.model_copy(update={"stamps": side})
    rows = read(stamped)
    if not source.stamps:
        detected_format["stamps"] = side
    if is_for_model or isinstance(source.cumulative, float) or target not in rows.frame:
        return rows
    # A net of two registers falls whenever the site exports.
    imports = {name: max(factor, 0) for name, factor in source.net.items()}
    frame = rows.frame if imports == source.net else read(stamped.model_copy(update={"net": imports})).frame
    readings = frame[target].to_numpy(float)
    times = pd.DatetimeIndex(frame[source.time_name])
    counter = counter_in(times, readings)
    if counter and source.cumulative is True and _is_a_new_meter(counter.restarts, times, readings):
        return rows
    if counter and counter.is_a_step_early and not source.stamps:
        rows = register_rows(read, source.model_copy(update={"stamps": "start"}), target, detected_format)
        detected_format["stamps"] = rows.chosen_keys["stamps"] = "start"
        return rows
    subject = f"{rows.files[0].origin}: `{target}`"
    if isinstance(source.cumulative, str):
        _refuse_other_restarts(subject, Restarts.parse(source.cumulative), counter, times, readings)
    elif counter:
        detected_format[RESTARTS] = rows.chosen_keys["cumulative"] = str(counter.restarts)
    return rows


def _is_a_new_meter(restarts: Restarts, times: pd.DatetimeIndex, readings: np.ndarray) -> bool:
    """A meter may be swapped as a month begins. A counter falls in most periods, by about one period's load."""
    if restarts.is_daily:
        return False
    is_read = ~np.isnan(readings)
    times, readings = times[is_read], readings[is_read]
    periods = (times[-1] - times[0]) / (_DAYS[restarts.period] * clock.DAY)
    peaks = readings[:-1][readings[1:] < DEEP_FALL * readings[:-1]]
    return bool(2 * len(peaks) < int(periods) or np.median(peaks) > 3 * np.diff(readings).clip(0).sum() / periods)


def _refuse_other_restarts(
    subject: str, stated: Restarts, counter: Counter | None, times: pd.DatetimeIndex, readings: np.ndarray
) -> None:
    if counter and counter.rises_a_fall and counter.restarts.is_daily == stated.is_daily:
        starts = times[counter.restarts.may_start(times)]
        if not stated.may_start(starts).all():
            raise InputError(f'{subject} starts again at another time. Set cumulative = "{counter.restarts}".')
    if stated.is_daily and not counter and is_register(readings) and times.max() - times.min() > 3 * clock.DAY:
        raise InputError(f"{subject} does not start again each day. Set cumulative = true.")


def register_of(frame: pd.DataFrame, source: MainSource, target: str, step: str, rows: Rows) -> Register:
    """The readings of a table that is on one step."""
    times, origin = pd.DatetimeIndex(frame[source.time_name]), rows.files[0].origin
    if not times.is_unique:
        raise InputError("`cumulative` needs one row for each time. For several sites, give the job a [fleet].")
    rule = RegisterRule(
        step,
        source.cumulative if isinstance(source.cumulative, float) else None,
        may_fall=any(factor < 0 for factor in source.net.values()),
        restarts=source.cumulative if isinstance(source.cumulative, str) else rows.detected_format.get(RESTARTS),
    )
    if rule.restarts and FOR_MODEL not in rows.detected_format:
        _refuse_hidden_restarts(f"{origin}: `{target}`", rule, times)
    readings = frame[target].to_numpy(float) if target in frame else np.full(len(frame), np.nan)
    register = Register(rule, np.array(readings[None]))
    if (fell := np.isnan(register.loads(times, 0.0)[0])).any():
        what = "does not show its load" if rule.restarts else "falls without rolling over"
        warn(
            f"{origin}: the register `{target}` {what}, first in the step from {times[fell][0]}. "
            f"Those {fell.sum():,} steps have no load."
        )
    return register


def _refuse_hidden_restarts(subject: str, rule: RegisterRule, times: pd.DatetimeIndex) -> None:
    restarts = Restarts.parse(str(rule.restarts))
    if rule.may_fall and not restarts.is_daily:
        raise InputError(
            f"{subject} is a net of counters that start again {restarts}, and may itself fall at any time. "
            "Give each step's rise in their place, or one channel as the `target`, without `net`."
        )
    if restarts.is_daily and restarts.may_start(times).sum() < 0.75 * len(np.unique(clock.local_days(times))) - 2:
        raise InputError(
            f"{subject} starts again {restarts}, which is within a step of {rule.step}. Remove `step`, or give one "
            "that starts then."
        )
