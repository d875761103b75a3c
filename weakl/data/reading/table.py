"""From a job's sources to one tidy table on one time step."""

import dataclasses
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.reading.align import Grid, resampled, values_at
from weakl.data.reading.interval import FOR_MODEL, row_length
from weakl.data.reading.rows import ISSUED, NoRowsError, Request, Rows, read_rows
from weakl.data.reading.source import Habits, JoinedSource, MainSource
from weakl.data.reading.vintages import AVAILABLE, vintages_on_grid
from weakl.errors import InputError, suggest, warn

READ_STEP = "weakl_step"
"""The attribute that marks a frame as already read, so that its stamps are not shifted a second time."""
_RECENT_ROWS = 500


@dataclass
class Table:
    """`habits` has one entry for the main source and one for each joined source.

    `vintages` has a frame for each source with `issued`: the time, `AVAILABLE`, its sites and its values.
    """

    frame: pd.DataFrame
    step: str
    time_columns: tuple[str, ...]
    notes: list[str]
    habits: list[Habits]
    vintages: list[pd.DataFrame] = field(default_factory=list)


class MissingColumnError(InputError):
    def __init__(self, column: str, origins: str, header: list[str]) -> None:
        super().__init__(f"there is no column `{column}` in {origins}. {suggest(column, header)}")
        self.column, self.origins, self.header = column, origins, header


def read_table(
    source: MainSource,
    request: Request,
    given: pd.DataFrame | None = None,
    habits: list[Habits] | None = None,
    step: str | None = None,
) -> Table:
    """`step` and `habits` come from a model's earlier data. With them, rows are added as far as joined data runs.

    A model's main data may then be absent or have no rows, if a joined source is given.
    """
    time = source.time_name
    habits = [{**known, FOR_MODEL: "yes"} for known in habits or []] or [{} for _ in range(1 + len(source.joined))]
    if given is not None and READ_STEP in given.attrs:
        name = time if time in given else "time"
        source = source.model_copy(update={"time": time, "stamps": "start", "rename": source.rename | {time: name}})
        habits[0]["interval"] = given.attrs[READ_STEP]
    try:
        rows = read_rows(source, given, time, source.timezone, request, habits[0])
    except NoRowsError:
        if not (step and source.joined):
            raise
        rows = None
    joined = [
        (other, read_rows(other, None, time, source.timezone, _request_of(other, request), known))
        for other, known in zip(source.joined, habits[1:], strict=False)
    ]
    plain = [(other, other_rows) for other, other_rows in joined if not other.issued]
    if rows is None:
        found_step = str(step)
        frame = _frame_of_joined_times(joined, time, found_step, request)
        rows = Rows(frame, [], source.time_columns, habits[0])
        sites = [name for name in request.sites if name in frame]
    else:
        _require_columns(rows, [other for _, other in joined], request)
        sites = [name for name in request.sites if name in rows.frame]
        frame, found_step = _on_one_step(rows, source, request, sites, step)
    if not step and sites and frame[time].is_unique and len(frame[sites].drop_duplicates()) > 1:
        habits[0]["sites"] = "follow the time"
    if step and plain and len(frame) and "sites" not in habits[0]:
        frame = _extended(frame, time, sites, step, [other for _, other in plain])
    for other, other_rows in plain if len(frame) else ():
        if not step:
            _grid(frame, time, found_step, other_rows)
        frame = _join(frame, time, sites, found_step, other, other_rows, request.observed)
    frame = frame.sort_values([time, *sites], kind="stable").reset_index(drop=True)
    vintages = [
        _vintages(frame, time, sites, found_step, other, other_rows) for other, other_rows in joined if other.issued
    ]
    for vintage in vintages:
        frame = frame.assign(**{name: np.nan for name in vintage if name not in frame and name != AVAILABLE})
    notes = [*rows.notes, *(note for _, other in joined for note in other.notes)]
    return Table(frame, found_step, rows.time_columns, notes, habits, vintages)


def _request_of(source: JoinedSource, request: Request) -> Request:
    """Someone else's forecast of the target must not pass for the target."""
    if not source.issued or request.columns is None:
        return request
    return dataclasses.replace(request, columns=[name for name in request.columns if name != request.target])


def _grid(frame: pd.DataFrame, time: str, step: str, rows: Rows) -> Grid:
    """The steps of the main data, which the joined source's habits keep for a morning without it."""
    zone = frame[time].dt.tz
    if "anchor" in rows.habits and FOR_MODEL in rows.habits:
        anchor = clock.from_ticks(np.array([int(rows.habits["anchor"])]), zone)[0]
        return Grid(anchor, step, rows.habits["steps_follow"] == "local time")
    times = pd.DatetimeIndex(frame[time]) if len(frame) else _on_clock_of(frame, time, rows)[:1].normalize()
    rows.habits["anchor"] = str(clock.ticks(times[:1])[0])
    grid = Grid.of(times, step)
    rows.habits["steps_follow"] = "local time" if grid.is_local else "UTC"
    return grid


def _frame_of_joined_times(
    joined: list[tuple[JoinedSource, Rows]], time: str, step: str, request: Request
) -> pd.DataFrame:
    """In place of the main data: the first step of the plain joined sources, for each site that they name."""
    first = next((rows for source, rows in joined if not source.issued), None)
    template = (first or joined[0][1]).frame
    sites = [name for name in request.sites if name in template]
    frame = template[[time, *sites]].iloc[:0].reset_index(drop=True)
    if first is None or len(sites) < len(request.sites):
        return frame
    start = template[time].min()
    steps = _grid(frame, time, step, first).between(start, start + clock.duration(step))
    frame = pd.DataFrame({time: steps[:1]})
    return frame.merge(template[sites].drop_duplicates(), how="cross") if sites else frame


def _vintages(
    frame: pd.DataFrame, time: str, sites: list[str], step: str, source: JoinedSource, rows: Rows
) -> pd.DataFrame:
    rows.frame[time] = _on_clock_of(frame, time, rows)
    if frame[time].dt.tz is not None:
        rows.frame[ISSUED] = rows.frame[ISSUED].dt.tz_convert(frame[time].dt.tz)
    return vintages_on_grid(rows, source, _grid(frame, time, step, rows), time, sites)


def _require_columns(main: Rows, joined: list[Rows], request: Request) -> None:
    for name in request.columns or ():
        sources = [main] if name == request.target or name in request.sites else [main, *joined]
        if name not in request.optional and not any(name in rows.frame for rows in sources):
            header = [column for rows in sources for column in rows.files[0].header]
            origins = " or ".join(rows.files[0].origin for rows in sources)
            raise MissingColumnError(name, origins, header)


def _on_one_step(
    rows: Rows, source: MainSource, request: Request, sites: list[str], step: str | None
) -> tuple[pd.DataFrame, str]:
    frame, time = rows.frame, source.time_name
    times = pd.DatetimeIndex(frame[time])
    has_target = request.target in frame
    measured = frame[[request.target] if has_target else [name for name in frame if name != time and name not in sites]]
    filled = measured.notna().any(axis=1).to_numpy()
    if step is None and times[filled].nunique() < 2:
        raise InputError(f"{rows.files[0].origin} has fewer than two rows with values. Check `target` and `missing`.")
    wall = clock.wall_clock(times)
    own = clock.usual_step(wall[filled]) if wall[filled].nunique() > 1 else None
    if source.step:
        if step is None and own > clock.duration(source.step):
            raise InputError(
                f"data.step: {source.step} is finer than the step of {rows.files[0].origin}, "
                f"{clock.duration_text(own)}. Remove `step`, or give finer data."
            )
        strict = {request.target: source.resample} if request.target else {}
        length = row_length(wall[filled].unique()[-_RECENT_ROWS:], rows.habits)
        coarse = resampled(frame, time, sites, source.step, strict, length if step else None)
        if step and has_target and filled.any() and coarse[request.target].isna().all():
            warn(f"{rows.files[0].origin} holds no whole step of {step}, so it gives no `{request.target}`.")
        return coarse, source.step
    step = step or clock.duration_text(own)
    if clock.duration(step) > 7 * clock.DAY:  # Months differ in length.
        return frame, step
    # Daily rows may keep their local time or their UTC time across a clock change.
    off_step = min((_off_step(clock.ticks(stamps), filled, step) for stamps in (wall, times)), key=np.sum)
    if (off_step & filled).any():
        row = frame.index[(off_step & filled).argmax()]
        raise InputError(
            f"{rows.place(row)}: {frame[time][row]} lies between the data's steps of {step}. "
            "Correct it, or set `step` to average the rows of each step."
        )
    if off_step.any():
        rows.notes.append(f"{off_step.sum():,} rows without a target, between the steps of {step}, were left out")
    return frame[~off_step], step


def _off_step(ticks: np.ndarray, filled: np.ndarray, step: str) -> np.ndarray:
    phases = ticks % (clock.duration(step) // pd.Timedelta(1, "us"))
    return phases != pd.Series(phases[filled] if filled.any() else phases).mode()[0]


def _extended(frame: pd.DataFrame, time: str, sites: list[str], step: str, joined: list[Rows]) -> pd.DataFrame:
    """Tomorrow's rows exist only in the weather file."""
    ends = []
    for rows in joined:
        times = _on_clock_of(frame, time, rows)
        ends.append(times.max() + _length(times, rows))
    future = pd.DataFrame({time: clock.steps_after(frame[time].max(), step, min(ends) - pd.Timedelta(1, "us"))})
    if future.empty:
        return frame
    return pd.concat([frame, future.merge(frame[sites].drop_duplicates(), how="cross") if sites else future])


def _length(times: pd.DatetimeIndex, rows: Rows) -> pd.Timedelta:
    return row_length(times.unique()[-_RECENT_ROWS:], rows.habits) or pd.Timedelta(1, "s")


def _on_clock_of(frame: pd.DataFrame, time: str, rows: Rows) -> pd.DatetimeIndex:
    zone, times = frame[time].dt.tz, pd.DatetimeIndex(rows.frame[time])
    if (zone is None) != (times.tz is None):
        raise InputError(
            f"{rows.files[0].origin} cannot be joined: only one of the two sources has a time zone. "
            "Set `timezone` under [data], and `file_timezone` for a file that is stamped in another."
        )
    return times if zone is None else times.tz_convert(zone)


def _join(
    frame: pd.DataFrame,
    time: str,
    sites: list[str],
    step: str,
    source: JoinedSource,
    rows: Rows,
    observed: Collection[str],
) -> pd.DataFrame:
    frame = frame.reset_index(drop=True)
    other = rows.frame.assign(**{time: _on_clock_of(frame, time, rows)})
    shared_sites = [name for name in sites if name in other]
    length, span = _length(pd.DatetimeIndex(other[time]), rows), clock.duration(step)
    if length < 0.9 * span:
        other = resampled(other, time, shared_sites, step, {}, length if FOR_MODEL in rows.habits else None)
        length = span
    pairs = [(frame, other)]
    if shared_sites:
        by_site = dict(list(other.groupby(shared_sites)))
        pairs = [(ours, by_site.get(site, other.iloc[:0])) for site, ours in frame.groupby(shared_sites)]
    for name in [name for name in other if name not in frame]:
        how = source.interpolate, span if name in observed else None
        frame[name] = pd.concat(
            values_at(theirs.set_index(time)[name], length, pd.DatetimeIndex(ours[time]), *how).set_axis(ours.index)
            for ours, theirs in pairs
        )
        if frame[name].isna().all() and other[name].notna().any():
            raise InputError(
                f"{rows.files[0].origin} ({other[time].min()} to {other[time].max()}) shares no time"
                f"{' and site' if shared_sites else ''} with the main data. Give a file that covers the same period."
            )
    return frame
