"""Find the sites that have the same weather, and put their rows together.

Two sites agree if their columns are equal wherever both have a value. A cohort has every value that most of its
sites with that row have. Where the others have empty cells, a value is suspect, and the few who give it go apart.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.cohort_rows import CohortRows
from weakl.data.columns import is_missing, is_text, to_columns

PROBES = 64
BLOCK_CELLS, MOST_BLOCK_SITES = 2_400_000, 128
"""A block has so many sites times rows, which keeps its worker at about 2 GB at most."""


def probe_ticks(first: int, last: int) -> np.ndarray:
    """Instants between two ticks, spread without a rhythm, at which the sites' weather is compared."""
    return first + ((np.arange(PROBES) * 0.5 * (1 + 5**0.5) % 1) * (last - first)).astype(np.int64)


def probed(rows: CohortRows, ticks: np.ndarray, step: int) -> np.ndarray:
    """(columns, probes): a hash of each shared column in the step that holds each probe, or 0 where it has none."""
    frames = [rows.frame, *([] if rows.vintages is None else [rows.vintages.drop(columns=rows.vintages.columns[1])])]
    found = [np.empty(0, np.uint64).reshape(0, len(ticks))]
    for frame in (frame for frame in frames if len(frame)):
        own = clock.ticks(pd.DatetimeIndex(frame.iloc[:, 0]))
        places = np.searchsorted(own, ticks, side="right") - 1
        for values in to_columns(frame.iloc[places], frame.columns[1:]).values():
            is_there = (places >= 0) & (ticks - own[places] < step) & ~is_missing(values)
            found.append(
                np.where(is_there, pd.util.hash_array(values.astype(object) if is_text(values) else values + 0) | 1, 0)[
                    None
                ]
            )
    return np.vstack(found).astype(np.uint64)


def likely_cohorts(probes: Sequence[np.ndarray]) -> list[list[int]]:
    """The numbers of the sites whose probes agree. `together` then compares all their rows."""
    cohorts: list[list[int]] = []
    known = np.zeros((len(probes), probes[0].size), np.uint64)
    by_probes: dict[bytes, int] = {}
    for number, own in enumerate(probe.ravel() for probe in probes):
        if own.tobytes() not in by_probes:
            seen = known[: len(cohorts)]
            agrees = np.flatnonzero(((seen == own) | (seen == 0) | (own == 0)).all(axis=1))
            place = by_probes[own.tobytes()] = int(agrees[0]) if len(agrees) else len(cohorts)
            known[place] = np.where(own == 0, known[place], own)
            cohorts += [] if len(agrees) else [[]]
        cohorts[by_probes[own.tobytes()]].append(number)
    return cohorts


def block_size(rows: int) -> int:
    """The most sites of a block. `rows` says how much memory a site takes."""
    return int(np.clip(BLOCK_CELLS // max(rows, 1), 1, MOST_BLOCK_SITES))


def in_blocks(sites: Sequence[str], rows: int) -> list[list[str]]:
    """A cohort's sites in blocks of equal size. Workers mostly come in even numbers, so those do too."""
    count = -(-len(sites) // block_size(rows))
    count = count if count == 1 else min(count + count % 2, len(sites))
    return [part.tolist() for part in np.array_split(np.array(sites, object), count)]


@dataclass(frozen=True)
class NamedRows:
    """The `rows` of the sites with these `names`."""

    names: list[str]
    rows: CohortRows

    def of_names(self, names: Sequence[str]) -> NamedRows:
        """The same rows for other sites. One that is not here has no load."""
        if list(names) == self.names:
            return self
        places = pd.Index(self.names).get_indexer(names)
        return NamedRows(list(names), self.rows.of_sites(places).without_actuals(places[:, None] < 0))


def together(parts: Sequence[NamedRows]) -> list[NamedRows]:
    """The sets of sites that agree, the largest first. Each part's stamps are distinct."""
    unions: list[_Union] = []
    for part in sorted(parts, key=lambda part: (-len(part.names), -len(part.rows))) if len(parts) > 1 else ():
        new = _Union(part)
        if not any(union.takes(new) for union in unions):
            unions.append(new)
    found = []
    for union in unions:
        apart = union.lone_suppliers()
        if apart.any():
            sides = [[part for part, flag in zip(union.parts, apart, strict=True) if flag == side] for side in (0, 1)]
            # If each gives what the others lack, no side is left.
            found += [own for side in sides for own in together(side)] if sides[0] else union.parts
        else:
            found.append(union.rows())
    return sorted(found, key=lambda own: -len(own.names)) or list(parts)


def agree(one: CohortRows, other: CohortRows) -> bool:
    """Whether two sets of rows have the same shared values wherever both have one."""
    return _Union(NamedRows([], one)).agrees(_Union(NamedRows([], other)))


class _Union:
    """All that some sites have of their shared columns."""

    def __init__(self, part: NamedRows) -> None:
        self.parts, self.ticks, self.vintages = [part], part.rows.ticks, part.rows.vintages
        self.columns = to_columns(part.rows.frame, part.rows.frame.columns[1:])

    def agrees(self, other: _Union) -> bool:
        places = np.searchsorted(self.ticks, other.ticks).clip(max=len(self.ticks) - 1)
        common = self.ticks[places] == other.ticks if len(self.ticks) else np.zeros(len(places), bool)
        for name in self.columns.keys() & other.columns.keys():
            ours, theirs = self.columns[name][places[common]], other.columns[name][common]
            both = ~is_missing(ours) & ~is_missing(theirs)
            if both.any() and (is_text(ours) != is_text(theirs) or (ours[both] != theirs[both]).any()):
                return False
        return True

    def takes(self, other: _Union) -> bool:
        """Add another's sites, if they agree."""
        ours, theirs = self.vintages, other.vintages
        if not (ours is None or theirs is None or ours is theirs or ours.equals(theirs)) or not self.agrees(other):
            return False
        self.vintages = theirs if ours is None else ours
        is_within = np.isin(other.ticks, self.ticks, assume_unique=True).all()
        ticks = self.ticks if is_within else np.unique(np.concatenate([self.ticks, other.ticks]))
        for name in dict.fromkeys([*self.columns, *other.columns]):
            given = [(own.ticks, own.columns[name]) for own in (self, other) if name in own.columns]
            texts = [values for _, values in given if is_text(values)]
            merged = np.full(len(ticks), "", np.result_type(*texts)) if texts else np.full(len(ticks), np.nan)
            for own_ticks, values in given:
                present = ~is_missing(values)
                merged[np.searchsorted(ticks, own_ticks[present])] = values[present]
            self.columns[name] = merged
        self.ticks = ticks
        self.parts += other.parts
        return True

    def lone_suppliers(self) -> np.ndarray:
        """Which parts give a value where at least as many sites have an empty cell."""
        apart = np.zeros(len(self.parts), bool)
        places = [np.searchsorted(self.ticks, part.rows.ticks) for part in self.parts] if len(apart) > 1 else []
        for name in self.columns if places else ():
            given = {
                number: ~is_missing(to_columns(part.rows.frame, [name])[name])
                for number, part in enumerate(self.parts)
                if name in part.rows.frame
            }
            votes = np.zeros(len(self.ticks))
            for number, present in given.items():
                votes[places[number]] += np.where(present, 1, -1) * len(self.parts[number].names)
            for number, present in given.items():
                apart[number] |= (present & (votes[places[number]] <= 0)).any()
        return apart

    def rows(self) -> NamedRows:
        if len(self.parts) == 1:
            return self.parts[0]
        first, names = self.parts[0].rows, [name for part in self.parts for name in part.names]
        columns = {
            name: pd.Series(values).replace("", None) if is_text(values) else values
            for name, values in self.columns.items()
        }
        zone = next((part.rows.times.tz for part in self.parts if len(part.rows)), first.times.tz)
        frame = pd.DataFrame({first.time: clock.from_ticks(self.ticks, zone), **columns})
        empty = np.full((len(names), len(frame)), np.nan)
        rows, start = (
            CohortRows.of(frame, empty, self.vintages, first.register and first.register.with_readings(empty)),
            0,
        )
        for part in self.parts:
            place = np.s_[start : start + len(part.names), np.searchsorted(self.ticks, part.rows.ticks)]
            rows.loads[place], rows.trusted[place] = part.rows.loads, part.rows.trusted
            if rows.register:
                rows.register.readings[place] = part.rows.readings
            start += len(part.names)
        return NamedRows(names, rows).of_names(sorted(names))
