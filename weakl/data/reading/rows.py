"""All the files of one source as one frame, with one row per instant and site."""

from collections.abc import Collection
from dataclasses import dataclass, field

import pandas as pd

from weakl.data.reading.cells import Cells, folded, frame_cells, read_cells
from weakl.data.reading.files import find_files
from weakl.data.reading.source import AmbiguityError, Habits, JoinedSource, Source
from weakl.data.reading.stamps import drop_undated_edges, guess_time_columns, parse_stamps
from weakl.data.reading.values import as_labels, holds_codes, parse_values
from weakl.data.reading.zones import issue_instants, to_instants
from weakl.errors import InputError, suggest, warn

ISSUED = "weakl_issued"
"""The column of issue times, in the rows of a source that has them."""


class NoRowsError(InputError):
    """A source gives no rows at all."""


@dataclass(frozen=True)
class Request:
    """What the caller needs. `columns=None` asks for all; `optional` ones may be absent.

    `observed` columns are known only after the fact, so a join gives them nothing from a later time.
    """

    columns: Collection[str] | None = None
    target: str | None = None
    sites: Collection[str] = ()
    numeric: Collection[str] = ()
    labels: Collection[str] = ()
    optional: Collection[str] = ()
    observed: Collection[str] = ()


@dataclass
class Rows:
    """`frame` is indexed by (file number, line)."""

    frame: pd.DataFrame
    files: list[Cells]
    time_columns: tuple[str, ...]
    habits: Habits
    notes: list[str] = field(default_factory=list)

    def place(self, row: tuple[int, int]) -> str:
        return self.files[row[0]].place(row[1])


def read_rows(
    source: Source, given: pd.DataFrame | None, time: str, zone: str | None, request: Request, habits: Habits
) -> Rows:
    """The requested columns that the source has, sorted by `time`. `given` stands in for the source's files."""
    stamped = [*source.time_columns, *source.issue_columns]
    wanted = None if request.columns is None or not source.time else [*stamped, *request.columns]
    if given is not None:
        files = [frame_cells(given, "the DataFrame", source, wanted)]
    else:
        expected = [*stamped, *(request.columns or ())]
        files = [read_cells(file, source, wanted, expected) for file in find_files(source.paths)]
    if not files:
        raise NoRowsError("no data was given. Name a file, or pass a DataFrame.")
    if all(len(cells.frame) == 0 for cells in files):
        raise NoRowsError(f"{files[0].origin} has a header but no rows. Export the data again.")
    names = source.time_columns or guess_time_columns(files[0], source.issue_columns)
    source = source.model_copy(update={"time": names})
    rows = Rows(pd.DataFrame(), files, names, habits, [f"{cells.origin}: {cells.description}" for cells in files])
    parsed: dict[int, pd.DataFrame] = {}
    for last_try in (False, True):
        for number in sorted(set(range(len(files))) - parsed.keys()):
            try:
                parsed[number] = _parse(files[number], source, time, zone, request, habits, rows.notes)
            except AmbiguityError:
                if last_try:
                    raise
    rows.frame = _concatenated(files, dict(sorted(parsed.items())), time).sort_values(time, kind="stable")
    for cells in files:
        cells.frame = cells.frame.iloc[:0]
    rows.frame = _without_duplicates(
        rows, time, [name for name in (*request.sites, ISSUED) if name in rows.frame], source
    )
    return rows


def _parse(
    cells: Cells, source: Source, time: str, zone: str | None, request: Request, habits: Habits, notes: list[str]
) -> pd.DataFrame:
    spelling = {folded(name): name for name in [*source.time_columns, *source.issue_columns, *(request.columns or ())]}
    cells.frame = cells.frame.rename(
        columns=lambda name: name if name in spelling.values() else spelling.get(folded(name), name)
    )
    for name in source.time_columns:
        if name not in cells.frame:
            raise InputError(f"{cells.origin} has no `time` column `{name}`. {suggest(name, cells.header)}")
    for name in source.issue_columns:
        if name not in cells.frame:
            raise InputError(f"{cells.origin} has no `issued` column `{name}`. {suggest(name, cells.header)}")
    if cells.frame.empty:
        raise InputError(f"{cells.origin} has a header but no rows. Export the data again.")
    notes += filter(None, [drop_undated_edges(cells, source.time_columns)])
    stamps = parse_stamps(cells, source.time_columns, source, habits)
    if request.columns is None:
        names = [name for name in cells.frame if name not in source.time_columns and name != time]
        labels = [name for name in names if name not in request.numeric]
    else:
        names = [name for name in request.columns if name in cells.frame and name != time]
        labels = [*request.labels, *request.sites]
    names = [name for name in names if name not in source.issue_columns]
    named = {*request.labels, *request.sites}.intersection(names).difference(request.numeric)
    codes = [name for name in named if holds_codes(cells.frame[name])]
    values = parse_values(cells, names, source, habits, request.numeric, labels, request.sites, codes)
    sites = [name for name in request.sites if name in values]
    for site in sites:
        if values[site].isna().any():
            raise InputError(f"{cells.place(values[site].isna().idxmax())}: the site `{site}` is empty. Fill it in.")
    if source.issue_columns:
        quiet = source.model_copy(update={"stamps": "end"})  # An issue at 24:00 needs no advice.
        issues = parse_stamps(cells, source.issue_columns, quiet, habits)
        values[ISSUED] = issue_instants(cells, issues, source, zone)
        sites.append(ISSUED)
    values.insert(0, time, to_instants(cells, stamps, values, sites, source, zone, habits))
    if source.issue_columns:
        values[ISSUED] = _on_clock_of_times(cells, values[ISSUED], values[time].dt.tz)
    return values[values[time].notna()]


def _on_clock_of_times(cells: Cells, issues: pd.Series, zone: object) -> pd.Series:
    if (issues.dt.tz is None) != (zone is None):
        raise InputError(f"{cells.origin}: only one of `time` and `issued` has UTC offsets. Set `file_timezone`.")
    return issues if zone is None else issues.dt.tz_convert(zone)


def _concatenated(files: list[Cells], frames: dict[int, pd.DataFrame], time: str) -> pd.DataFrame:
    names = list(dict.fromkeys(name for frame in frames.values() for name in frame))
    zone = frames[0][time].dt.tz
    for number, frame in frames.items():
        if (frame[time].dt.tz is None) != (zone is None):
            raise InputError(
                f"only one of {files[0].origin} and {files[number].origin} has UTC offsets. Set `timezone`."
            )
        if zone is not None:
            for name in {time, ISSUED}.intersection(frame):
                frame[name] = frame[name].dt.tz_convert(zone)
        for name in set(names) - set(frame):
            warn(f"{files[number].origin} has no column `{name}`, unlike the other files. Its rows count as missing.")
    for name in names[1:]:
        if len({frame[name].dtype == float for frame in frames.values() if name in frame}) > 1:
            for frame in frames.values():
                frame[name] = as_labels(frame[name]) if name in frame else None
    return pd.concat(frames)


def _without_duplicates(rows: Rows, time: str, sites: list[str], source: Source) -> pd.DataFrame:
    frame, keys = rows.frame, [time, *sites]
    repeated = frame.duplicated(keys, keep=False)
    if not repeated.any():
        return frame
    groups = frame[repeated].groupby(keys, sort=False)
    values = [name for name in frame if name not in keys]
    if source.duplicates == "error":
        for name in values:
            column = frame[name][repeated]
            conflicts = column.notna() & (column != groups[name].transform("first"))
            if conflicts.any():
                raise _conflict(rows, conflicts.idxmax(), time, name, source)
    how = "first" if source.duplicates == "error" else source.duplicates
    frame = frame.copy()
    for name in values:
        merged = groups[name].transform("first" if how == "mean" and frame[name].dtype != float else how)
        frame.loc[repeated, name] = merged
    single = frame.drop_duplicates(keys)
    rows.notes.append(f"{len(frame) - len(single):,} repeated rows were merged")
    return single


def _conflict(rows: Rows, row: tuple[int, int], time: str, name: str, source: Source) -> InputError:
    stamp = rows.frame[time][row]
    if source.issue_columns:
        return InputError(
            f"{rows.place(row)}: the forecast of {stamp} issued at {rows.frame[ISSUED][row]} appears twice, with "
            f'different `{name}`. Remove one or, to merge duplicate vintages, set `duplicates`, such as "last".'
        )
    is_joined = isinstance(source, JoinedSource)
    issued = "If rows are forecasts made at several times, name the column of those in `issued`. " if is_joined else ""
    local = 'If these are local times, set `timezone`, for example "Europe/Paris". ' if stamp.tz is None else ""
    return InputError(
        f"{rows.place(row)}: {stamp} appears twice, with different `{name}`. {issued}{local}"
        'If rows are sites, name their column in `split_by`. To merge them, set `duplicates`, such as "last".'
    )
