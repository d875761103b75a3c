"""Read a forecaster's new rows as its run read the old ones."""

import contextlib
import dataclasses
import os
import re
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd

from weakl.chain.preparation import Preparation
from weakl.data import clock, kept_rows, vintages
from weakl.data.cohort_rows import CohortRows
from weakl.data.columns import label
from weakl.data.frames import Frame, as_frame, as_sources, is_frame
from weakl.data.text import TEXT
from weakl.errors import InputError, listing, warn
from weakl.reading.cells import Opened
from weakl.reading.request import Request
from weakl.reading.source import DetectedFormat, MainSource
from weakl.reading.table import Table, read_table
from weakl.settings import parse
from weakl.storage.location import PathLike, as_paths

Paths: TypeAlias = PathLike | Sequence[PathLike]
NewData: TypeAlias = Frame | Paths
Joined: TypeAlias = Frame | PathLike | Sequence[Frame | PathLike]
"""A file or a table for each joined source."""


@contextlib.contextmanager
def as_files(join: Joined, name: str = "joined table") -> Iterator[list[str]]:
    """Their paths. A table has a file while this lasts."""
    with contextlib.ExitStack() as stack:
        paths = []
        for own in as_sources(join):
            if is_frame(own):
                frame, folder = as_frame(own), stack.enter_context(tempfile.TemporaryDirectory())
                own = os.path.join(folder, name)
                as_arrow = frame.astype({key: TEXT for key, dtype in frame.dtypes.items() if dtype == np.dtype(object)})
                as_arrow.rename(columns=str).to_parquet(own)
            paths.append(os.fspath(own))
        yield paths


@dataclass(frozen=True)
class Reading:
    """How the run read its data."""

    source: MainSource
    detected_format: list[DetectedFormat]
    request: Request

    @staticmethod
    def of(data: MainSource, detected_format: list[DetectedFormat], request: Request, columns: list[str]) -> "Reading":
        """A model may be copied anywhere, so it names no file and holds no credentials."""
        source = data.model_dump(include=set(MainSource.model_fields) - {"path"})
        source["join"] = [other.model_dump(exclude={"path"}) for other in data.joined]
        return Reading(parse(MainSource, source), detected_format, dataclasses.replace(request, columns=columns))

    def to_stored(self) -> dict[str, Any]:
        source = self.source.model_dump(mode="json", exclude_defaults=True)
        return {"source": source, "habits": self.detected_format, "request": dataclasses.asdict(self.request)}

    @staticmethod
    def from_stored(settings: Mapping[str, Any]) -> "Reading":
        return Reading(parse(MainSource, settings["source"]), settings["habits"], Request(**settings["request"]))

    def of_cells(self, opened: Opened, step: str | None) -> Table:
        """One site's cells of a fleet's sources. A model takes all its joined sources, or none."""
        main, *joined = opened
        joined = [cells for cells in joined if cells]
        source = self.source
        if len(joined) != len(source.joined):
            if joined and source.joined:
                warn("Only some of the joined sources have rows for it, so none was read.")
            source, joined = source.model_copy(update={"join": ()}), []
        with self._with_fixed_keys():
            return read_table(source, self._new_request, None, self.detected_format, step, opened=[main, *joined])

    def of_files(self, data: NewData, join: Joined, step: str | None) -> Table:
        with as_files(join) as paths, self._with_fixed_keys():
            return self._of_files(data, paths, step)

    def _of_files(self, data: NewData, join: Sequence[str], step: str | None) -> Table:
        joined = self.source.joined
        if join and len(join) != len(joined):
            raise InputError(
                f"the model has {len(joined)} joined source(s), but {len(join)} were given. Give each, in order."
            )
        given = as_frame(data) if is_frame(data) else None
        others = tuple(source.model_copy(update={"path": path}) for source, path in zip(joined, join, strict=False))
        source = self.source.model_copy(
            update={"path": as_paths(cast(Paths, data)) if given is None else (), "join": others}
        )
        if given is not None and not set(source.time_columns) <= set(given.columns):
            # One column of instants in place of, say, a date and a period.
            source = source.model_copy(update={"time": source.time_name, "stamps": "start"})
        return read_table(source, self._new_request, given, self.detected_format, step)

    @contextlib.contextmanager
    def _with_fixed_keys(self) -> Iterator[None]:
        """The reader's advice is for a job. A morning's command has no keys to set."""
        try:
            yield
        except InputError as error:
            keys = "|".join(MainSource.model_fields.keys() - {"path"})
            if re.search(rf"(?i)(set|under|or|check) (`({keys})`|({keys}) =)", str(error)):
                error.args = (f"{error} A model keeps its job's keys: to change one, run the job again.",)
            raise

    @property
    def _new_request(self) -> Request:
        optional = [name for name in self.request.columns or () if name not in self.request.sites]
        return dataclasses.replace(self.request, optional=optional)


def new_rows(table: Table, loads: np.ndarray, known: CohortRows, preparation: Preparation) -> CohortRows:
    """A table's rows with each site's `loads`, in the form of the `known` rows. Rows off their steps are refused."""
    layout, series = preparation.layout, preparation.sites
    issued = None
    if (read := vintages.published(known.vintages)) is not None:
        issued = vintages.combined(own[read.columns.intersection(own.columns)] for own in table.vintages)
    frame = kept_rows.plain(table.frame, known.time, list(known.frame))
    if frame.empty:
        return CohortRows.of(known.frame[:0], loads, issued)
    if layout.timezone and frame[known.time].dt.tz is None:
        frame = layout.with_time_column(frame)
    _refuse_rows_off_step(layout.times(frame), known.times[-1:], clock.duration(layout.step or "1s"))
    rows = CohortRows.of(frame, loads, issued, table.register)
    for name in series:
        rows = rows[_of_known_series(rows.frame[name], known.frame[name])]
    return dataclasses.replace(rows, frame=kept_rows.like(known.frame, rows.frame, [known.time, *series]))


def _of_known_series(new: pd.Series, old: pd.Series) -> np.ndarray:
    known, labels = set(map(label, old.unique())), new.map(label)
    if old.dtype == float:
        labels = labels.str.replace(r"^0+(?=\d)", "", regex=True)
    is_known = labels.isin(known).to_numpy()
    if not is_known.all():
        message = (
            f"the model has no `{new.name}` {listing(labels[~is_known].unique())}; it has {listing(sorted(known), 4)}."
        )
        if not is_known.any():
            raise InputError(f"{message} Give rows of those, or run the job again.")
        warn(f"{(~is_known).sum():,} rows were left out: {message}")
    return is_known


def _refuse_rows_off_step(times: pd.DatetimeIndex, last: pd.DatetimeIndex, step: pd.Timedelta) -> None:
    if step > 7 * clock.DAY or (times.tz is None) != (last.tz is None):
        return
    times = times.tz_convert(last.tz) if last.tz else times
    # Across a clock change, rows may keep their local time or their UTC time.
    local = clock.daily_clock if step >= clock.DAY else clock.wall_clock
    pairs = [(times, last), (local(times), local(last))]
    off = np.logical_and.reduce([(own - origin[0]) % step != pd.Timedelta(0) for own, origin in pairs])
    if off.any():
        raise InputError(
            f"{times[off][0]} lies between the model's steps of {clock.duration_text(step)}, one of which starts at "
            f"{last[0]}. Stamp the rows as in the job's data."
        )
