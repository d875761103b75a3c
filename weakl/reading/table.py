"""From a job's sources to one tidy table on one time step."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from weakl.data.register import Register
from weakl.data.vintages import AVAILABLE
from weakl.errors import InputError, held_warnings, listing, suggest, warn
from weakl.reading.cells import Opened
from weakl.reading.channels import netted, with_channels
from weakl.reading.doubts import Doubt, Weight
from weakl.reading.joins import extended, frame_of_joined_times, joined_vintages, main_grid, with_joined
from weakl.reading.registers import register_of, register_rows
from weakl.reading.request import Request
from weakl.reading.rows import Rows, read_rows
from weakl.reading.source import (
    FOR_MODEL,
    READ_KEYS,
    READ_STEP,
    DetectedFormat,
    JoinedSource,
    MainSource,
    NoRowsError,
    Source,
)
from weakl.reading.steps import on_one_step


@dataclass
class Table:
    """`detected_format` has one entry for the main source and one for each joined source.

    `vintages` has a frame for each source with `issued`: the time, `AVAILABLE`, its sites and its values.
    `conclusions` are those of the notes that rest on what a file says of itself.
    """

    frame: pd.DataFrame
    step: str
    time_columns: tuple[str, ...]
    notes: list[str]
    detected_format: list[DetectedFormat]
    vintages: list[pd.DataFrame] = field(default_factory=list)
    conclusions: list[str] = field(default_factory=list)
    chosen_keys: dict[str, str | bool] = field(default_factory=dict)
    """The keys of the main source that its rows have settled."""
    strays: pd.DataFrame | None = None
    origins: pd.Series | None = None
    """The time that each (file number, line) of the main source became, if each row comes from just one."""
    register: Register | None = None
    """The readings from which a `cumulative` target was taken."""
    doubts: list[list[Doubt]] = field(default_factory=list)
    """Of each source's clock."""
    left_out: int = 0
    """How many values of the target were of no use."""


class MissingColumnError(InputError):
    def __init__(self, column: str, origins: str, header: list[str]) -> None:
        super().__init__(f"there is no column `{column}` in {origins}. {suggest(column, header)}")
        self.column, self.origins, self.header = column, origins, header


def read_table(
    source: MainSource,
    request: Request,
    given: pd.DataFrame | None = None,
    detected_format: list[DetectedFormat] | None = None,
    step: str | None = None,
    *,
    for_init: bool = False,
    opened: Opened | None = None,
) -> Table:
    """`step` and `detected_format` come from a model. With them, rows are added as far as joined data runs.

    A model's main data may then be absent or have no rows, if a joined source is given. `opened` stands in for the
    sources' files. A table `for_init` lists its doubts, and neither stops nor warns for them.
    """
    time = source.time_name
    detected_format = [{**known, FOR_MODEL: "yes"} for known in detected_format or []] or [
        {} for _ in range(1 + len(source.joined))
    ]
    frame = opened[0][0].frame if opened and opened[0] else given
    if frame is not None and READ_STEP in frame.attrs:
        source = _for_read_frame(source, frame)
        detected_format[0]["interval"] = frame.attrs[READ_STEP]
    if (source.net or source.cumulative) and not request.target:
        raise InputError("`net` and `cumulative` say how the target is read. Name it with `target`.")
    target, is_a_site = str(request.target), opened is not None and not for_init

    def read(own: Source, number: int, wanted: Request, is_padded: bool = False) -> Rows:
        cells, known = opened[number] if opened else None if number else given, detected_format[number]
        return _settled_rows(
            lambda keyed: read_rows(keyed, cells, time, source.timezone, wanted, known, is_padded),
            own,
            known,
            is_a_site,
        )

    def read_main(own: MainSource) -> Rows:
        found = read(own, 0, with_channels(request, own))
        return netted(found, own, request) if own.net else found

    rows: Rows | None
    try:
        rows = register_rows(read_main, source, target, detected_format[0]) if source.cumulative else read_main(source)
    except NoRowsError:
        if not (step and source.joined):
            raise
        rows = None
    joined = [
        (other, read(other, number, _request_of(other, request), bool(rows and rows.is_padded)))
        for number, other in enumerate(source.joined[: len(detected_format) - 1], 1)
    ]
    doubts = [rows.doubts if rows else [], *(other.doubts for _, other in joined)]
    if not for_init:
        _raise_doubts([doubt for own in doubts for doubt in own], is_a_site)
    if step:
        _warn_of_unused([other for _, other in joined], time, request)
    plain = [(other, other_rows) for other, other_rows in joined if not other.issued]
    origins = None
    if rows is None:
        found_step = str(step)
        frame = frame_of_joined_times(joined, time, found_step, request)
        rows = Rows(frame, [], source.time_columns, detected_format[0], [], [])
        sites = [name for name in request.sites if name in frame]
    else:
        _require_columns(rows, [other for _, other in joined], request)
        sites = [name for name in request.sites if name in rows.frame]
        frame, found_step = on_one_step(rows, source, request, sites, step)
        if not (source.cumulative or sites or rows.has_changed_values or any(cells.is_wide for cells in rows.files)):
            origins = frame[time]
    if not step and sites and frame[time].is_unique and len(frame[sites].drop_duplicates()) > 1:
        detected_format[0]["sites"] = "follow the time"
    if step and plain and len(frame) and "sites" not in detected_format[0]:
        frame = extended(frame, time, sites, step, [other for _, other in plain])
    for other, other_rows in plain if len(frame) else ():
        if not step:
            main_grid(frame, time, found_step, other_rows)
        frame = with_joined(frame, time, sites, found_step, other, other_rows, request.observed)
    if sites or not frame[time].is_monotonic_increasing:
        frame = frame.sort_values([time, *sites], kind="stable")
    frame = frame.reset_index(drop=True)
    register = register_of(frame, source, target, found_step, rows) if source.cumulative else None
    if register and request.target in frame:
        frame[request.target] = register.loads(pd.DatetimeIndex(frame[time]))[0]
    vintages = [
        joined_vintages(frame, time, sites, found_step, other, other_rows)
        for other, other_rows in joined
        if other.issued
    ]
    for vintage in vintages:
        frame = frame.assign(**{name: np.nan for name in vintage if name not in frame and name != AVAILABLE})
    notes = [*rows.notes, *(note for _, other in joined for note in other.notes)]
    conclusions = [*rows.conclusions, *(text for _, other in joined for text in other.conclusions)]
    return Table(
        frame,
        found_step,
        rows.time_columns,
        notes,
        detected_format,
        vintages,
        conclusions,
        rows.chosen_keys,
        rows.strays,
        origins,
        register,
        doubts,
        rows.left_out,
    )


def applied_keys(source: MainSource, table: Table) -> list[str]:
    """Those that have changed a table's rows, and must not do so again."""
    is_shifted = source.stamps == "end" or table.detected_format[0].get("stamps") == "end"
    return [
        key
        for key, value in {"net": source.net, "cumulative": source.cumulative, "stamps": is_shifted}.items()
        if value
    ]


def _for_read_frame(source: MainSource, frame: pd.DataFrame) -> MainSource:
    time, applied = source.time_name, frame.attrs.get(READ_KEYS, ())
    keys: dict[str, object] = {"time": time, "rename": source.rename | {time: time if time in frame else "time"}}
    keys |= {"net": {}, "channel": None} if "net" in applied else {}
    keys |= {"cumulative": False} if "cumulative" in applied else {}
    # A register's readings are still stamped at the end of their steps, unless those stamps were moved.
    has_readings = source.cumulative and not {"cumulative", "stamps"}.intersection(applied)
    return source.model_copy(update=keys if has_readings else keys | {"stamps": "start"})


def _settled_rows(
    read: Callable[[Source], Rows], source: Source, detected_format: DetectedFormat, is_a_site: bool
) -> Rows:
    """The rows that `read` gives of a source. They are read again if they settle a key of its clock."""
    with held_warnings() as warned:
        rows = read(source)
    settling = next((doubt for doubt in rows.doubts if doubt.answer and not (is_a_site and doubt.rests_on_load)), None)
    if settling is None:
        for message in warned:
            warn(message)
        return rows
    rows = _settled_rows(read, source.model_copy(update=settling.answer), detected_format, is_a_site)
    for key, value in settling.answer.items():
        detected_format["zone" if key == "file_timezone" else key] = str(value)
        conclusion = f'{settling.sign}, so it is read with {key} = "{value}"'
        rows.notes.append(conclusion)
        rows.conclusions.append(conclusion)
    rows.chosen_keys |= settling.answer
    return rows


def _raise_doubts(doubts: list[Doubt], is_a_site: bool) -> None:
    """One site's rows do not speak for its fleet, so they only warn."""
    for doubt in doubts:
        if doubt.weight == Weight.READER and not is_a_site:
            raise InputError(doubt.text())
        warn(doubt.text())


def _request_of(source: JoinedSource, request: Request) -> Request:
    """Someone else's forecast of the target must not pass for the target."""
    if not source.issued or request.columns is None:
        return request
    return dataclasses.replace(request, columns=[name for name in request.columns if name != request.target])


def _warn_of_unused(joined: list[Rows], time: str, request: Request) -> None:
    """A model's columns are optional in new files, so one that was renamed would go unnoticed."""
    wanted = [name for name in request.columns or () if name not in (time, request.target, *request.sites)]
    for rows in joined if wanted else ():
        if rows.files and not any(rows.frame[name].count() for name in wanted if name in rows.frame):
            warn(f"{rows.files[0].origin} has no value of {listing(wanted)}, so none of it is used. Check its header.")


def _require_columns(main: Rows, joined: list[Rows], request: Request) -> None:
    for name in request.columns or ():
        sources = [main] if name == request.target or name in request.sites else [main, *joined]
        if name not in request.optional and not any(name in rows.frame for rows in sources):
            header = [column for rows in sources for column in rows.files[0].header]
            origins = " or ".join(rows.files[0].origin for rows in sources)
            raise MissingColumnError(name, origins, header)
