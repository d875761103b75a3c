"""Read a forecaster's new rows as its run read the old ones."""

import dataclasses
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from weakl.data import clock, kept_rows
from weakl.data.columns import label
from weakl.data.frames import as_frame, is_frame
from weakl.data.layout import Layout
from weakl.data.reading.rows import Request
from weakl.data.reading.source import DetectedFormat, MainSource
from weakl.data.reading.table import Table, read_table
from weakl.errors import InputError, listing, warn
from weakl.settings import parse
from weakl.storage.location import PathLike, as_paths

Paths: TypeAlias = PathLike | Sequence[PathLike]
NewData: TypeAlias = pd.DataFrame | Paths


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

    def new_rows(
        self, data: NewData | None, join: Paths, known: pd.DataFrame, layout: Layout
    ) -> tuple[pd.DataFrame, list[pd.DataFrame]]:
        """The new rows in the form of the `known` ones, and the new vintages of each source that has any."""
        if data is None and not join:
            return known[:0], []
        table = self._read(() if data is None else data, join, layout.step)
        new = kept_rows.plain(table.frame, str(layout.time), list(known.columns))
        if new.empty:
            return known[:0], table.vintages
        if layout.timezone and new[layout.time].dt.tz is None:
            new = layout.with_time_column(new)
        return belonging(new, known, layout, self.request.sites), table.vintages

    def _read(self, data: NewData, join: Paths, step: str | None) -> Table:
        joined, join = self.source.joined, as_paths(join)
        if join and len(join) != len(joined):
            raise InputError(
                f"the model has {len(joined)} joined source(s), but {len(join)} were given. Give each, in order."
            )
        given = as_frame(data) if is_frame(data) else None
        others = tuple(source.model_copy(update={"path": path}) for source, path in zip(joined, join, strict=False))
        source = self.source.model_copy(update={"path": as_paths(data) if given is None else (), "join": others})
        if given is not None and not set(source.time_columns) <= set(given.columns):
            # One column of instants in place of, say, a date and a period.
            source = source.model_copy(update={"time": source.time_name, "stamps": "start"})
        optional = [name for name in self.request.columns or () if name not in self.request.sites]
        return read_table(
            source, dataclasses.replace(self.request, optional=optional), given, self.detected_format, step
        )


def belonging(new: pd.DataFrame, history: pd.DataFrame, layout: Layout, sites: Collection[str]) -> pd.DataFrame:
    """The new rows of the model's own sites. Rows off its steps are refused."""
    _refuse_rows_off_step(layout.times(new), layout.times(history[-1:]), clock.duration(layout.step or "1s"))
    for site in sites:
        known, labels = set(map(label, history[site].unique())), new[site].map(label)
        if history[site].dtype == float:
            labels = labels.str.replace(r"^0+(?=\d)", "", regex=True)
        if (foreign := ~labels.isin(known)).any():
            message = (
                f"the model has no `{site}` {listing(labels[foreign].unique())}; it has {listing(sorted(known), 4)}."
            )
            if foreign.all():
                raise InputError(f"{message} Give rows of those, or run the job again.")
            warn(f"{foreign.sum():,} rows were left out: {message}")
            new = new[~foreign].reset_index(drop=True)
    return new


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
