"""A source's files as cells that agree: one spelling of each column, the time found, one row a step."""

import re
from collections.abc import Callable, Collection, Sequence

import pandas as pd

from weakl.data import clock
from weakl.errors import InputError, suggest, warn
from weakl.reading.cells import Cells, frame_cells, read_cells, step_name
from weakl.reading.file_clock import Findings
from weakl.reading.files import find_files
from weakl.reading.header import folded, refuse_repeated, squeezed
from weakl.reading.leads import with_leads
from weakl.reading.request import Request
from weakl.reading.source import FOR_MODEL, AmbiguityError, DetectedFormat, JoinedSource, NoRowsError, Source
from weakl.reading.stamps import drop_undated_edges, parse_stamps
from weakl.reading.time_columns import guess_time_columns
from weakl.reading.wide import runs_on_from_day_to_day, unpivot


def open_files(
    source: Source,
    given: pd.DataFrame | Sequence[Cells] | None,
    request: Request,
    detected_format: DetectedFormat,
    findings: Findings,
) -> list[Cells]:
    """`given` stands in for the source's files."""
    named = _named(source, request)
    wanted = None if request.columns is None or not source.time else named
    if isinstance(given, pd.DataFrame):
        files = [frame_cells(given, "the DataFrame", source, wanted)]
    elif given is not None:
        files = [cells.copy() for cells in given]
    else:
        locations = find_files(source.paths)
        files = [read_cells(location, source, wanted, named) for location in locations]
        if len(files) > 1 or FOR_MODEL in detected_format:
            usual = _usual_names(files, detected_format)
            # A column that a file lacks may be there under another spelling.
            files = [
                read_cells(location, source, None, named) if wanted and usual - set(cells.frame) else cells
                for location, cells in zip(locations, files, strict=True)
            ]
    return _agreeing(files, source, request, detected_format, findings)


def _named(source: Source, request: Request) -> list[str]:
    lead = source.lead if isinstance(source, JoinedSource) else None
    return [*source.time_columns, *source.issue_columns, *filter(None, [lead]), *(request.columns or ())]


def _agreeing(
    files: list[Cells], source: Source, request: Request, detected_format: DetectedFormat, findings: Findings
) -> list[Cells]:
    named = _named(source, request)
    files = _with_rows(files)
    for cells in files:
        refuse_repeated(cells.origin, cells.header, source, [*named, *filter(None, [request.target])])
        _respell(cells, named, folded)
        _refuse_misread_header(
            cells, [source.rename.get(name, name) for name in filter(None, [*named, request.target])]
        )
    usual = _usual_names(files, detected_format)
    for cells in files if len(files) > 1 or FOR_MODEL in detected_format else ():
        _respell(cells, [name for name in named if name in usual] or list(files[0].frame), squeezed)
        if request.columns is None:
            _respell(cells, list(files[0].frame), squeezed)
    time_columns = source.time_columns or _guessed_time(files[0], source)
    for cells in files:
        _find_time(cells, source, time_columns, cells.is_file and set(time_columns) <= usual, findings)
        if FOR_MODEL in detected_format and cells.time_columns != time_columns:
            warn(f"{findings.conclusions[-1]}. Check that it is stamped as the job's data was.")
        if isinstance(source, JoinedSource) and source.has_leads:
            with_leads(cells, source)
        elif name := _name_of_steps(cells, source, request):
            findings.conclude(f"{cells.origin} has a row a day: its columns of steps are read as `{name}`")
            unpivot(cells, name)
    if FOR_MODEL not in detected_format:
        detected_format["columns"] = "\n".join(name for name in named if name in usual)
    return files


def open_first_file(source: Source, target: str | None, opened: Sequence[Cells] | None = None) -> Cells:
    """All the columns of the first file that has rows."""
    if opened is not None:
        return _agreeing([cells.copy() for cells in opened], source, Request(target=target), {}, Findings())[0]
    return _agreeing([first_cells(source)], source, Request(target=target), {}, Findings())[0]


def first_cells(source: Source) -> Cells:
    """Those of the first file that has rows, as they stand in it."""
    for location in find_files(source.paths):
        cells = read_cells(location, source, None, source.time_columns)
        if len(cells.frame):
            break
    return cells


def _usual_names(files: list[Cells], detected_format: DetectedFormat) -> set[str]:
    """The columns that some file of this source has, or had when a model was trained."""
    trained = detected_format.get("columns", "").split("\n") if FOR_MODEL in detected_format else []
    return {name for cells in files for name in cells.frame}.union(filter(None, trained))


def _with_rows(files: list[Cells]) -> list[Cells]:
    if not files:
        raise NoRowsError("no data was given. Name a file, or pass a DataFrame.")
    empty = [cells for cells in files if len(cells.frame) == 0]
    if len(empty) == len(files):
        raise NoRowsError(f"{files[0].origin} has a header but no rows. Export the data again.")
    for cells in empty:
        warn(f"{cells.origin} has a header but no rows, and was left out.")
    return [cells for cells in files if len(cells.frame)]


def _respell(cells: Cells, names: Collection[str], plain: Callable[[object], str]) -> None:
    """Give those of `names` that the file lacks to its columns that are the same when `plain`."""
    lacking = {plain(name): name for name in names if name not in cells.frame}
    if not lacking:
        return
    renamed = {name: lacking.pop(plain(name)) for name in cells.frame if name not in names and plain(name) in lacking}
    cells.frame = cells.frame.rename(columns=renamed)
    cells.spelt |= {ours: cells.spelt.get(theirs, theirs) for theirs, ours in renamed.items()}


def _refuse_misread_header(cells: Cells, names: Sequence[str]) -> None:
    """A column that may be absent would otherwise count as absent, where only its accents were misread."""
    if not cells.guessed_encoding:
        return
    ours, theirs = ({folded(name): name for name in own if not name.isascii()} for own in (names, cells.header))
    outlines = {_outline(name): name for key, name in theirs.items() if key not in ours}
    for name in (name for key, name in ours.items() if key not in theirs):
        # A name in another script has no letters to go by. Then one that is found shows the encoding to be right.
        if _outline(name) in outlines and (re.search("[a-z]", _outline(name)) or not ours.keys() & theirs.keys()):
            raise InputError(
                f"{cells.origin} has no column `{name}`, but has `{outlines[_outline(name)]}` if it is read as "
                f'{cells.guessed_encoding}. Set `encoding`, such as "cp1250" or "cp1251", or save the file as UTF-8.'
            )


def _outline(name: str) -> str:
    """What is left of a name whatever the code page."""
    return folded(re.sub(r"[^ -~]+", "?", name))


def _guessed_time(cells: Cells, source: Source) -> tuple[str, ...]:
    steps = [step_name(cells.header, position) for position in cells.steps.labels] if cells.steps else []
    return guess_time_columns(cells, (*source.issue_columns, *steps))


def _find_time(cells: Cells, source: Source, names: tuple[str, ...], may_differ: bool, findings: Findings) -> None:
    lacking = [name for name in names if name not in cells.frame]
    if lacking and not may_differ:
        raise InputError(f"{cells.origin} has no `time` column `{lacking[0]}`. {suggest(lacking[0], cells.header)}")
    if lacking:
        names = _guessed_time(cells, source)
        findings.conclude(f"{cells.origin} has no `{lacking[0]}`, so its time is read from `{'` and `'.join(names)}`")
    cells.time_columns = cells.stamp_columns = names
    for name in source.issue_columns:
        if name not in cells.frame:
            raise InputError(f"{cells.origin} has no `issued` column `{name}`. {suggest(name, cells.header)}")
    if note := drop_undated_edges(cells, names):
        cells.notes.append(note)


def _name_of_steps(cells: Cells, source: Source, request: Request) -> str | None:
    """The column that a file's columns of steps become, unless they are to stay as they are."""
    if isinstance(source.wide, str) and cells.steps is None and cells.is_file and source.wide not in cells.frame:
        raise InputError(
            f"{cells.origin}: `wide` is set, but the header has no column for each step, such as 00:30…24:00 or h1…h24."
        )
    if cells.steps is None:
        return None
    if isinstance(source.wide, str):
        return source.wide
    name = "value" if isinstance(source, JoinedSource) else request.target or "load"
    name = next((ours for ours, theirs in source.rename.items() if theirs == name), name)
    asked = {folded(column) for column in (*(request.columns or ()), *request.numeric)}
    is_wanted = request.columns is None or name in request.columns
    asks_for_a_step = any(folded(cells.header[position]) in asked for position in cells.steps.labels)
    if not is_wanted or name in cells.frame or asks_for_a_step or not _has_days(cells, source):
        return None
    are_bare = all(cells.header[position].strip().isdigit() for position in cells.steps.labels)
    if are_bare and request.columns is None and request.target is None and not runs_on_from_day_to_day(cells):
        warn(
            f'{cells.origin}: its numbered columns are read as series. If they are steps of the day, set wide = "load".'
        )
        return None
    return name


def _has_days(cells: Cells, source: Source) -> bool:
    """Columns 1 to 24 beside hours or months are 24 series."""
    try:
        stamps = parse_stamps(cells, cells.time_columns, source, {})
    except AmbiguityError:  # A few dates, in either order: one row a day unless a clock time follows.
        return (
            len(cells.time_columns) == 1 and not cells.frame[cells.time_columns[0]].str.contains(":[1-9]|[1-9]:").any()
        )
    days = clock.wall_clock(stamps.times)
    are_dates = stamps.elapsed is None and (days == days.normalize()).all()
    return are_dates and (days.nunique() < 2 or clock.usual_step(days) < 7 * clock.DAY)
