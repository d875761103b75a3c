"""Which clock a file's stamps follow. A stated key goes first, then what the file says, then the job's zone."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.reading import evidence
from weakl.reading.cells import Cells
from weakl.reading.doubts import Written
from weakl.reading.rounding import ROUNDED
from weakl.reading.source import FOR_MODEL, AmbiguityError, DetectedFormat, Source
from weakl.reading.stamps import Stamps
from weakl.reading.statements import preamble_says_end, side_in_header, zone_in_header, zone_in_preamble
from weakl.reading.zone_names import NamedZone


@dataclass
class Findings:
    """What a source's files have shown. It keeps the stamps of those whose zone or side nothing has stated."""

    conclusions: list[str] = field(default_factory=list)
    without_zone: list[Written] = field(default_factory=list)
    without_side: list[Written] = field(default_factory=list)
    has_signs_of_ends: bool = False

    def conclude(self, text: str) -> None:
        if text not in self.conclusions:
            self.conclusions.append(text)


@dataclass(frozen=True)
class FileClock:
    """`zone` is the job's. With `can_wait`, another file may yet settle what this one leaves open."""

    cells: Cells
    source: Source
    zone: str | None
    detected_format: DetectedFormat
    findings: Findings
    can_wait: bool = False

    def side(self, stamps: Stamps | None = None) -> str | None:
        """Whether a stamp is said to be its interval's "start" or "end", or can be nothing else."""
        if self.source.stamps:
            return self.source.stamps
        if self.cells.is_wide or self.cells.side:
            return self.cells.side
        known = self.detected_format
        said = side_in_header(self._headers(self.cells.stamp_columns))
        said = said or ("end" if preamble_says_end(self.cells.preamble) else None)
        if FOR_MODEL in known:
            # A model whose format lacks `ROUNDED` was trained on such stamps as they were written.
            return said or known.get("stamps") or ("end" if stamps and stamps.are_ends and ROUNDED in known else None)
        if not said and stamps and (stamps.are_ends or self._follows_ends(stamps)):
            said, self.findings.has_signs_of_ends = "end", True
        if said:
            known["stamps"] = said
        elif stamps and stamps.are_ends is False:  # A morning's rows may run from 01:00 to 24:00 all the same.
            known.setdefault("stamps", "start")
        return said

    def _follows_ends(self, stamps: Stamps) -> bool:
        """The last file of a source may stop short of its 24:00."""
        return self.findings.has_signs_of_ends and bool((clock.ticks(stamps.times) % clock.TICKS_PER_DAY).all())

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
