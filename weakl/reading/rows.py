"""All the files of one source as one frame, with one row per instant and site."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.columns import label
from weakl.data.quality import stamps as stamp_rules
from weakl.errors import InputError, listing, warn
from weakl.reading import evidence
from weakl.reading.cells import Cells
from weakl.reading.doubts import Doubt, has_even_days, side_doubt, zone_doubt
from weakl.reading.file_clock import FileClock, Findings
from weakl.reading.header import site_likeness
from weakl.reading.leads import LEAD, times_ahead
from weakl.reading.marks import DECLARED, declared_marks
from weakl.reading.opening import open_files
from weakl.reading.request import Request
from weakl.reading.rounding import round_stamps, with_near_rows_averaged
from weakl.reading.source import FOR_MODEL, AmbiguityError, DetectedFormat, JoinedSource, MainSource, Source
from weakl.reading.stamps import Stamps, parse_stamps
from weakl.reading.values import as_labels, holds_codes, parse_values
from weakl.reading.zones import Content, issue_instants, to_instants

ISSUED = "weakl_issued"
"""The column of issue times, in the rows of a source that has them."""


class ConflictError(InputError):
    """Rows of one instant differ. A caller that is no job has another way to name sites."""

    FILES_OF_A_JOB = "If each file or folder is a site's, set `files` under [fleet], or under `join` for its files. "
    SITES_OF_A_JOB = "If rows are sites, name their column in `split_by` or `fleet.site`."


@dataclass
class Rows:
    """`frame` is indexed by (file number, line). `conclusions` are what was taken from the files' own words."""

    frame: pd.DataFrame
    files: list[Cells]
    time_columns: tuple[str, ...]
    detected_format: DetectedFormat
    notes: list[str]
    conclusions: list[str]
    strays: pd.DataFrame | None = None
    """The rows left out for lying years from the rest."""
    has_changed_values: bool = False
    """Whether a row's value may be other than the number in its cell."""
    left_out: int = 0
    """How many values of the target were of no use."""
    is_padded: bool = False
    doubts: list[Doubt] = field(default_factory=list)
    chosen_keys: dict[str, str | bool] = field(default_factory=dict)
    """The keys that the rows have settled, where the source does not state them."""

    def place(self, row: tuple[int, int]) -> str:
        return self.files[row[0]].place(row[1])


def read_rows(
    source: Source,
    given: pd.DataFrame | Sequence[Cells] | None,
    time: str,
    zone: str | None,
    request: Request,
    detected_format: DetectedFormat,
    is_padded: bool = False,
) -> Rows:
    """The requested columns that the source has, sorted by `time`. `given` stands in for the source's files.

    Where the main data `is_padded` to 24 hours on every day, that is no sign of another clock in a joined source.
    """
    findings = Findings()
    try:
        files = open_files(source, given, request, detected_format, findings)
        parsed: dict[int, pd.DataFrame] = {}
        for can_wait in (True, False) if len(files) > 1 else (False,):
            for number in sorted(set(range(len(files))) - parsed.keys()):
                try:
                    file = FileClock(files[number], source, zone, detected_format, findings, can_wait)
                    parsed[number] = _parse(file, time, request)
                except AmbiguityError:
                    if not can_wait:
                        raise
        frame = _concatenated(files, dict(sorted(parsed.items())), time)
    except MemoryError:
        origin = source.paths[0] if source.paths else "the DataFrame"
        raise InputError(f"{origin} does not fit in memory. Split it, or drop unused columns.") from None
    if not frame[time].is_monotonic_increasing:
        frame = frame.sort_values(time, kind="stable")
    notes = [note for cells in files for note in (f"{cells.origin}: {cells.description}", *cells.notes)]
    rows = Rows(
        frame, files, files[0].time_columns, detected_format, [*notes, *findings.conclusions], findings.conclusions
    )
    for cells in files:
        cells.frame = cells.frame.iloc[:0]
    rows.has_changed_values = DECLARED in detected_format
    if FOR_MODEL not in detected_format:  # A model's new rows are too few to judge.
        is_padded = is_padded or source.skipped_times == "drop" or files[0].is_wide
        # Forecasts run from a step after their issue, whichever end they stamp.
        side = None if source.issue_columns else side_doubt(findings.without_side)
        rows.doubts = [*filter(None, [zone_doubt(findings.without_zone, zone, is_padded), side])]
        if isinstance(source, MainSource) and source.joined:
            rows.is_padded = has_even_days(findings.without_zone, zone)
    rows.frame = _without_strays(rows, time)
    rows.frame = _without_duplicates(rows, time, [name for name in (*request.sites, ISSUED) if name in frame], source)
    return rows


def any_filled(frame: pd.DataFrame, names: Iterable[str | None]) -> np.ndarray:
    """Which rows have a value in any of the columns."""
    filled = np.zeros(len(frame), bool)
    for name in names:
        filled |= pd.notna(frame[name].array)
    return filled


def _parse(file: FileClock, time: str, request: Request) -> pd.DataFrame:
    cells, source = file.cells, file.source
    stamps = parse_stamps(cells, cells.stamp_columns, source, file.detected_format, file.zone)
    values = _values(file, time, request)
    sites = [name for name in request.sites if name in values]
    for site in sites:
        if values[site].isna().any():
            raise InputError(f"{cells.place(values[site].isna().idxmax())}: the site `{site}` is empty. Fill it in.")
    if source.has_leads:
        return _ahead_of_issues(file, stamps, values, time)
    filled = any_filled(values, [name for name in values if name not in sites])
    keys = [values[name].to_numpy() for name in sites]
    if source.issue_columns:
        issues = parse_stamps(cells, source.issue_columns, source, file.detected_format, file.zone)
        keys.append(clock.ticks(issues.times))
    has_step = isinstance(source, MainSource) and bool(source.step)
    moves = round_stamps(stamps, file.detected_format, source.stamps == "end", has_step)
    target = request.target or "load"
    load = values[target].to_numpy() if target in values and values[target].dtype == float else None
    times, written_in = to_instants(file, stamps, Content(filled, keys, load))
    if moves is not None:
        values = with_near_rows_averaged(values, [clock.ticks(times), *keys], moves)
    values.insert(0, time, times)
    if source.issue_columns:
        zone = file.issue_zone() or written_in or source.file_timezone or file.zone
        values[ISSUED] = issue_instants(issues, zone)
        values[ISSUED] = _on_clock_of_times(cells, values[ISSUED], times.tz)
    return values[times.notna()] if times.hasnans else values


def _ahead_of_issues(file: FileClock, issues: Stamps, values: pd.DataFrame, time: str) -> pd.DataFrame:
    written_in = None if issues.times.tz else file.stated_zone(issues.times, None) or file.zone
    issued = issue_instants(issues, written_in).as_unit("us")
    times = times_ahead(issued, file.cells.frame[LEAD])
    if file.zone:
        issued, times = issued.tz_convert(file.zone), times.tz_convert(file.zone)
    values.insert(0, time, times)
    return values.assign(**{ISSUED: issued})


def _values(file: FileClock, time: str, request: Request) -> pd.DataFrame:
    cells = file.cells
    if request.columns is None:
        names = [name for name in cells.frame if name not in cells.stamp_columns]
        labels = [name for name in names if name not in request.numeric]
    else:
        names = [name for name in request.columns if name in cells.frame]
        labels = [*request.labels, *request.sites]
    names = [name for name in names if name not in (time, LEAD, *file.source.issue_columns)]
    named = {*request.labels, *request.sites}.intersection(names).difference(request.numeric)
    codes = [name for name in named if holds_codes(cells.frame[name])]
    form, marks = file.source, declared_marks(cells, file.detected_format)
    if marks:
        file.findings.conclude(f"{cells.origin}: {listing(map(label, marks))} is declared to mark a missing value")
        # Zero is a true value of most other columns, whatever the file says.
        form = form.model_copy(update={"missing": (*form.missing, *(mark for mark in marks if mark != 0))})
    values = parse_values(cells, names, form, file.detected_format, request.numeric, labels, request.sites, codes)
    if 0 in marks and request.target in values:
        values[request.target] = values[request.target].mask(values[request.target] == 0)
    return values


def _without_strays(rows: Rows, time: str) -> pd.DataFrame:
    """A mistyped year would stretch the periods, and pass for the newest data."""
    far = stamp_rules.stray_stamps(clock.ticks(pd.DatetimeIndex(rows.frame[time])), stamp_rules.IN_A_FILE)
    if not far.any():
        return rows.frame
    warn(
        f"{rows.place(rows.frame.index[far.argmax()])}: {rows.frame[time].iloc[far.argmax()]} lies more than a year "
        f"from all other rows, and was left out ({far.sum():,} such rows). Correct its date."
    )
    rows.strays = rows.frame[far]
    return rows.frame[~far]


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
    if (np.diff(clock.ticks(pd.DatetimeIndex(frame[time]))) > 0).all():
        return frame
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
                raise _conflict(rows, conflicts, time, name, source)
    how = "first" if source.duplicates == "error" else source.duplicates
    frame = frame.copy()
    for name in values:
        merged = groups[name].transform("first" if how == "mean" and frame[name].dtype != float else how)
        frame.loc[repeated, name] = merged
    single = frame.drop_duplicates(keys)
    rows.has_changed_values = True
    rows.notes.append(f"{len(frame) - len(single):,} repeated rows were merged")
    return single


def _conflict(rows: Rows, conflicts: pd.Series, time: str, name: str, source: Source) -> InputError:
    row = conflicts.idxmax()
    stamp = rows.frame[time][row]
    merging = _merging_advice(rows, conflicts, time)
    if source.issue_columns:
        return InputError(
            f"{rows.place(row)}: the forecast of {stamp} issued at {rows.frame[ISSUED][row]} appears twice, with "
            f"different `{name}`. Keep one row for each issue, time and site. {merging}".strip()
        )
    problem = f"{rows.place(row)}: {stamp} appears twice, with different `{name}`."
    wall = clock.wall_clock(pd.DatetimeIndex(rows.frame[time][conflicts.index[conflicts]]))
    if evidence.are_repeated_hours(wall):
        if stamp.tz is None:
            return InputError(f'{problem} The clocks seem to go back then. Set `timezone`, for example "Europe/Paris".')
        return InputError(
            f"{problem} That looks like a clock change, but the stamps do not follow {stamp.tz} there. If they mark "
            'the end of their interval, set stamps = "end". If they are in another zone, set `file_timezone`.'
        )
    if len(wall) > len(rows.frame) / 2 and (wall == wall.normalize()).all():
        problem += " If a second column holds the hour, name both in `time`."
    if FOR_MODEL in rows.detected_format:
        return InputError(f"{problem} Keep one row for each time and site, and only this model's sites.")
    is_joined = isinstance(source, JoinedSource)
    issued = "If rows are forecasts made at several times, name the column of those in `issued`. " if is_joined else ""
    by_file = ConflictError.FILES_OF_A_JOB if len(rows.files) > 1 else ""
    return ConflictError(f"{problem} {issued}{by_file}{ConflictError.SITES_OF_A_JOB} {merging}".strip())


def _merging_advice(rows: Rows, conflicts: pd.Series, time: str) -> str:
    """None where most times repeat, or a column may name sites: merging would mix up several series."""
    is_rare = 2 * conflicts.sum() < rows.frame[time].nunique()
    has_sites = any(site_likeness(name) for name in rows.files[0].header if name not in rows.frame)
    if not is_rare or has_sites or FOR_MODEL in rows.detected_format:
        return ""
    return 'If they are revisions of one series, set `duplicates`, such as "last".'
