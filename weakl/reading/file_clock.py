"""Which clock a file's stamps follow. A stated key goes first, then what the file says, then the job's zone."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.errors import warn
from weakl.reading import evidence
from weakl.reading.cells import Cells
from weakl.reading.source import FOR_MODEL, AmbiguityError, DetectedFormat, Source
from weakl.reading.stamps import Stamps
from weakl.reading.statements import preamble_says_end, side_in_header, zone_in_header, zone_in_preamble
from weakl.reading.zone_names import NamedZone, standard_zone

_COMMON_CHANGES = ("Europe/Paris", "America/New_York", "Australia/Sydney")


@dataclass
class Findings:
    """What a source's files have shown. Each kind of doubt is raised once, however many files share it."""

    conclusions: list[str] = field(default_factory=list)
    doubts: set[str] = field(default_factory=set)

    def conclude(self, text: str) -> None:
        if text not in self.conclusions:
            self.conclusions.append(text)

    def doubt(self, kind: str, text: str) -> None:
        if kind not in self.doubts:
            self.doubts.add(kind)
            warn(text)


@dataclass(frozen=True)
class FileClock:
    """`zone` is the job's. With `can_wait`, another file may yet settle what this one leaves open."""

    cells: Cells
    source: Source
    zone: str | None
    detected_format: DetectedFormat
    findings: Findings
    can_wait: bool = False

    @property
    def may_doubt(self) -> bool:
        """A model's new rows are too few to judge, and a DataFrame is its maker's business."""
        return FOR_MODEL not in self.detected_format and self.cells.is_file

    def side(self) -> str | None:
        """Whether a stamp is said to be its interval's "start" or "end"."""
        if self.source.stamps:
            return self.source.stamps
        if self.cells.is_wide or self.cells.side:
            return self.cells.side
        said = side_in_header(self._headers(self.cells.stamp_columns))
        said = said or ("end" if preamble_says_end(self.cells.preamble) else None)
        if said and FOR_MODEL not in self.detected_format:
            self.detected_format["stamps"] = said
        return said or (self.detected_format.get("stamps") if FOR_MODEL in self.detected_format else None)

    def stated_zone(self, wall: pd.DatetimeIndex, load: np.ndarray | None) -> str | None:
        """The zone that a key or the file gives to stamps without an offset."""
        if self.source.file_timezone is not None:
            return self.source.file_timezone or self.zone
        named = zone_in_header(self._headers(self.cells.stamp_columns), self.zone)
        # Bare dates are the days of the place, whatever clock a preamble gives for times.
        if named is None and self.cells.preamble:
            named = zone_in_preamble(self.cells.preamble, self.zone) if not _are_dates(wall) else None
        elif named and named.likely != "UTC" and _are_dates(wall):
            named = None
        if named is None:
            return self.detected_format.get("zone") if FOR_MODEL in self.detected_format else None
        zone = self._meaning(named, wall, load)
        self.detected_format["zone"] = zone
        self.findings.conclude(f"{self.cells.origin} says {named.label}, so its stamps are read in {zone}")
        return zone

    def issue_zone(self) -> str | None:
        """The zone that a key or its own header gives to the issue time."""
        named = zone_in_header(self._headers(self.source.issue_columns), self.zone)
        is_like_times = named == zone_in_header(self._headers(self.cells.stamp_columns), self.zone)
        return named.likely if named and not is_like_times and self.source.file_timezone is None else None

    def doubt_side(self, stamps: Stamps, instants: pd.DatetimeIndex) -> None:
        """For stamps that are taken to start their interval, because nothing says otherwise."""
        if stamps.ends_at_24:
            sign = "its days end at 24:00"
        elif self.may_doubt and (first := evidence.first_of_interval_ends(stamps.times, instants)):
            sign = f"its days run from {first:%H:%M} to midnight"
        else:
            return
        self.findings.doubt(
            "stamps",
            f'{self.cells.origin}: {sign}. If stamps mark the end of their interval, set stamps = "end"; '
            'if not, "start".',
        )

    def doubt_zone(self, wall: pd.DatetimeIndex, load: np.ndarray | None) -> None:
        """For stamps that are taken to follow the job's zone, because nothing says otherwise."""
        if not self.may_doubt or "zone" in self.findings.doubts:
            return
        origin = self.cells.origin
        if self.zone is None:
            if load is not None and any(evidence.shape_moves(wall, load, zone) for zone in _COMMON_CHANGES):
                self.findings.doubt(
                    "zone",
                    f"{origin}: the load's daily shape moves by an hour when clocks change, so the stamps seem to "
                    'ignore daylight saving. Set `timezone` to the local zone, and `file_timezone`, such as "UTC".',
                )
            return
        shown = evidence.shows_clock_changes(wall, self.zone)
        moves = None if load is None or shown else evidence.shape_moves(wall, load, self.zone)
        if moves or (shown is False and moves is None):
            signs = ["no hour is skipped or repeated"] * (shown is False)
            signs += ["the load's daily shape moves by an hour"] * bool(moves)
            winter = standard_zone(self.zone)
            choices = '"UTC"' if winter == "UTC" else f'"{winter}" for winter time all year, or "UTC"'
            self.findings.doubt(
                "zone",
                f"{origin}: {' and '.join(signs)} when the clocks of {self.zone} change. If the stamps ignore daylight "
                f"saving, set `file_timezone`: {choices}. "
                f'If they are local, set it to "{self.zone}".',
            )

    def _headers(self, names: tuple[str, ...]) -> str:
        """The columns under the file's names, which `rename` may have replaced."""
        return " ".join(self.cells.spelt.get(name, name) for name in names)

    def _meaning(self, named: NamedZone, wall: pd.DatetimeIndex, load: np.ndarray | None) -> str:
        """CET and EST are each written both for a clock that changes and for one that does not."""
        key = f"zone of {named.label}"
        if not (named.civil and named.fixed):
            return named.likely
        if key in self.detected_format and FOR_MODEL in self.detected_format:
            return self.detected_format[key]
        shown = evidence.shows_clock_changes(wall, named.civil)
        if shown is not None:
            is_padded = not shown and load is not None and evidence.shape_moves(wall, load, named.civil) is False
            self.detected_format[key] = named.civil if shown or is_padded else named.fixed
        elif key not in self.detected_format and self.can_wait:
            raise AmbiguityError(f"{self.cells.origin}: {named.label} may or may not follow daylight saving.")
        return self.detected_format.setdefault(key, named.likely)


def _are_dates(wall: pd.DatetimeIndex) -> bool:
    return len(wall) > 1 and not (clock.ticks(wall) % clock.TICKS_PER_DAY).any()
