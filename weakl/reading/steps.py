"""Put the main data on one time step."""

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.errors import InputError, warn
from weakl.reading import evidence
from weakl.reading.align import resampled
from weakl.reading.interval import RECENT_ROWS, lengths_of_sparse_rows, row_length
from weakl.reading.request import Request
from weakl.reading.rows import Rows, any_filled
from weakl.reading.source import MainSource
from weakl.reading.step_changes import StepChanges, aggregate_in_name

_NAME_THE_AGGREGATE = 'set resample = "sum" if it is energy, or "mean" if it is power'
_Clocks = tuple[pd.DatetimeIndex, pd.DatetimeIndex]
"""The rows' times on the wall clock, and as instants."""


def on_one_step(
    rows: Rows, source: MainSource, request: Request, sites: list[str], step: str | None
) -> tuple[pd.DataFrame, str]:
    """The rows on one step, and that step. `step` is a model's."""
    frame, time = rows.frame, source.time_name
    target = request.target if request.target in frame else None
    filled = any_filled(frame, [target] if target else [name for name in frame if name != time and name not in sites])
    times = pd.DatetimeIndex(frame[time])
    wall = clock.wall_clock(times)
    if step:
        how, length, longer = _for_model(rows, source, target, (wall, times), filled, step)
    elif not filled.any() or np.ptp(clock.ticks(wall)[filled]) == 0:
        raise InputError(f"{rows.files[0].origin} has fewer than two rows with values. Check `target` and `missing`.")
    else:
        (step, target, how), length, longer = _for_run(rows, source, target, wall, filled), None, None
    if how is None:
        return _without_rows_between(rows, time, (wall, times), filled, step), step
    coarse = resampled(rows.frame, time, sites, step, {target: how} if target else {}, length, longer)
    if length and target and filled.any() and coarse[target].isna().all():
        warn(f"{rows.files[0].origin} holds no whole step of {step}, so it gives no `{target}`.")
    rows.has_changed_values = True
    return coarse, step


def _for_run(
    rows: Rows, source: MainSource, target: str | None, wall: pd.DatetimeIndex, filled: np.ndarray
) -> tuple[str, str | None, str | None]:
    """The step, the load's column, and how finer rows of that are gathered, if there may be any."""
    origin, found = rows.files[0].origin, clock.usual_step(wall[filled])
    changes = StepChanges(pd.DatetimeIndex(rows.frame[source.time_name])[filled])
    if changes.common_step and not target and source.resample != "mean":
        target = _only_load(rows)
    if changes.common_step and target and not source.cumulative:
        changes.load = rows.frame[target].to_numpy(float)[filled]
    if source.step and found > clock.duration(source.step):
        raise InputError(
            f"data.step: {source.step} is finer than the step of {origin}, {clock.duration_text(found)}. "
            "Remove `step`, or give finer data."
        )
    step = source.step or clock.duration_text(changes.common_step or found)
    span = clock.duration(step)
    if (are_sums := changes.sums_longer_than(span)).any():
        _leave_out(rows, str(target), np.flatnonzero(filled)[are_sums], step)
    if not source.step and not changes.has_steps_below(span):
        return step, target, None
    row_length(wall[filled].unique()[-RECENT_ROWS:], rows.detected_format)
    if source.cumulative:
        how: str | None = "last"
    else:
        how = source.resample or changes.aggregate_within(span) or aggregate_in_name(target)
    if how is None and target and changes.has_steps_below(span):
        raise InputError(
            f"the step of {origin} changes within it, and its values do not show how to gather `{target}` into steps "
            f"of {step}: {_NAME_THE_AGGREGATE}."
        )
    if how in ("sum", "mean") and not source.resample:
        rows.detected_format["resample"] = how
        rows.chosen_keys |= {"resample": how} if how == "sum" else {}
    if not source.step:
        rows.detected_format["step"] = rows.chosen_keys["step"] = step
        rows.notes.append(f"the step of {origin} changes within it, so its rows are gathered into steps of {step}")
    return step, target, how or "mean"


def _only_load(rows: Rows) -> str:
    names = list(rows.frame.select_dtypes(float))
    if len(names) != 1 and "load" not in names:
        raise InputError(
            f"the step of {rows.files[0].origin} changes within it. Name the load as `target`, so that energy is "
            'added up, or set resample = "mean" to average every column.'
        )
    return "load" if "load" in names else str(names[0])


def _for_model(
    rows: Rows, source: MainSource, target: str | None, clocks: _Clocks, filled: np.ndarray, step: str
) -> tuple[str | None, pd.Timedelta | None, np.ndarray | None]:
    """How finer rows are gathered, if there may be any; their length; and how many of them each row stands for."""
    origin, span, known = rows.files[0].origin, clock.duration(step), rows.detected_format
    wall, times = clocks
    stamps = wall[filled].unique()
    is_gathered = bool(source.step) or "step" in known
    if not is_gathered and (np.diff(clock.ticks(stamps)) == span // pd.Timedelta(1, "us")).all():
        return None, span, None
    how = "last" if source.cumulative else source.resample or known.get("resample")
    if not is_gathered and target and len(stamps) > 1:
        found = clock.usual_step(stamps)
        if found < span and np.diff(np.unique(clock.ticks(times)[filled])).min() >= span // pd.Timedelta(1, "us"):
            found = span  # Only a clock change has brought the stamps nearer.
        is_gathered = found < span <= clock.DAY and not span % found and len(stamps) >= span / found
        how = how or aggregate_in_name(target)
        if is_gathered and not how:
            raise InputError(
                f"{origin} has rows of {clock.duration_text(found)}, between the model's steps of {step}. Export steps "
                f"of {step} or, for `{target}` to be gathered, {_NAME_THE_AGGREGATE}."
            )
    length = (row_length(stamps[-RECENT_ROWS:], known) if is_gathered else None) or span
    if not target:
        return (how or "mean") if is_gathered else None, length, None
    are_ends = (source.stamps or known.get("stamps")) == "end"
    own = lengths_of_sparse_rows(wall, filled, length, are_ends)
    # A register's readings are right however far apart they are.
    are_unfit = own > (span if how else length) if not source.cumulative else np.zeros(len(wall), bool)
    if are_unfit.any() and are_unfit[filled].all():
        raise InputError(
            f"{origin} has a `{target}` only every {clock.duration_text(own[are_unfit][0])}, and the model reads steps "
            f"of {clock.duration_text(length)}. Export those, or run the job again with a longer `step`."
        )
    if are_unfit.any():
        _leave_out(rows, target, np.flatnonzero(are_unfit), clock.duration_text(length))
    longer = np.where(own == span, np.inf, np.where(own > span, 1, own / length)) if (own > length).any() else None
    return (how or "mean") if is_gathered else None, length, longer


def _leave_out(rows: Rows, target: str, positions: np.ndarray, step: str) -> None:
    """For values that each stand for several steps."""
    warn(
        f"{rows.place(rows.frame.index[positions[0]])}: {len(positions):,} values of `{target}` are of a longer step "
        f"than {step}, and were left out. Export steps of {step}, or run the job with a longer `step`."
    )
    rows.frame = rows.frame.assign(**{target: rows.frame[target].mask(np.isin(range(len(rows.frame)), positions))})
    rows.has_changed_values, rows.left_out = True, rows.left_out + len(positions)


def _without_rows_between(rows: Rows, time: str, clocks: _Clocks, filled: np.ndarray, step: str) -> pd.DataFrame:
    """A row between the steps is refused if it has a value."""
    frame = rows.frame
    if clock.duration(step) > 7 * clock.DAY:  # Months differ in length.
        return frame
    # Daily rows may keep their local time or their UTC time across a clock change.
    off_step = min((_off_step(clock.ticks(stamps), filled, step) for stamps in clocks), key=np.sum)
    if (off_step & filled).any():
        row = frame.index[(off_step & filled).argmax()]
        remedy = "Correct it, or set `step` to average the rows of each step."
        if evidence.shifts_by_an_hour(clocks[0][filled]):
            remedy = (
                "The stamps shift by an hour, as local days do in UTC when clocks change. Set `timezone` to the local "
                'zone, such as "Europe/Paris", and `file_timezone` if the stamps have no offset.'
            )
        raise InputError(f"{rows.place(row)}: {frame[time][row]} lies between the data's steps of {step}. {remedy}")
    if not off_step.any():
        return frame
    rows.notes.append(f"{off_step.sum():,} rows without a target, between the steps of {step}, were left out")
    return frame[~off_step]


def _off_step(ticks: np.ndarray, filled: np.ndarray, step: str) -> np.ndarray:
    phases = ticks % (clock.duration(step) // pd.Timedelta(1, "us"))
    distinct, counts = np.unique(phases[filled] if filled.any() else phases, return_counts=True)
    return phases != distinct[counts.argmax()]
