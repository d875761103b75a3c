"""Read many sites. Those that differ in nothing but their loads have their stamps and weather read once."""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.text import TEXT
from weakl.errors import InputError, held_warnings
from weakl.reading.cells import Opened
from weakl.reading.fleet.shares import SiteCells
from weakl.reading.source import DetectedFormat, MainSource
from weakl.reading.table import Table
from weakl.reading.values import MISSING_MARKS, parse_values

Read = Callable[[Opened], Table]
"""Reads one site's cells, as its files would be read if they held these rows alone."""


@dataclass(frozen=True)
class FleetFormat:
    """How the fleet's files are read. It settles the rows of a site that are too few to tell."""

    step: str
    detected_format: list[DetectedFormat]


@dataclass(frozen=True)
class ReadSites:
    """Some `sites` whose `table` is the same but for the target: `loads` has that, as (sites, rows of the table)."""

    sites: list[SiteCells]
    table: Table
    loads: np.ndarray
    warnings: list[str]

    @property
    def names(self) -> list[str]:
        return [site.name for site in self.sites]


@dataclass(frozen=True)
class Unread:
    """A site whose cells were refused."""

    site: SiteCells
    error: InputError


def read_sites(
    sites: Sequence[SiteCells], read: Read, source: MainSource, target: str, knows_step: bool
) -> Iterator[ReadSites | Unread]:
    """Each site is in one result. Unless the reader `knows_step`, a site's own readings must show the others' step."""
    alike: dict[Hashable, list[SiteCells]] = {}
    for site in sites:
        if site.error:
            yield Unread(site, site.error)
        else:
            alike.setdefault(site.shared_key, []).append(site)
    for group in alike.values():
        numbers = _parsed_loads(group, source, target) if len(group) > 1 else {}
        alone = [site for site in group if site.name not in numbers]
        group = [site for site in group if site.name in numbers]
        if group:
            together = _read_together(group, np.array([numbers[site.name] for site in group]), read, target, knows_step)
            shared = set(together.names if together else ())
            alone += [site for site in group if site.name not in shared]
            yield from filter(None, [together])
        for site in alone:
            yield _read_alone(site, read, target)


def is_blank(site: SiteCells) -> bool:
    """Whether the site has a column of loads, and nothing in it."""
    loads = [excerpt.loads for excerpt in site.sources[0] if len(excerpt.lines)]
    if any(cells is None for cells in loads):
        return False
    texts = (pd.Series(pd.Series(cells).dropna().unique(), dtype=TEXT) for cells in loads)
    return all(text.str.strip().str.lower().isin(MISSING_MARKS).all() for text in texts)


def _read_alone(site: SiteCells, read: Read, target: str) -> ReadSites | Unread:
    try:
        with held_warnings() as warnings:
            table = read(site.opened())
    except InputError as error:
        return Unread(site, error)
    load = table.frame[target].to_numpy(float) if target in table.frame else np.full(len(table.frame), np.nan)
    return ReadSites([site], table, np.array(load[None]), warnings)


def _read_together(
    sites: list[SiteCells], numbers: np.ndarray, read: Read, target: str, knows_step: bool
) -> ReadSites | None:
    """The fullest site is read, and tells which row each line became. Sites that this does not suit are left out."""
    present = ~np.isnan(numbers)
    fullest = int(present.sum(axis=1).argmax())
    first = _read_alone(sites[fullest], read, target)
    if isinstance(first, Unread):
        return None
    table = first.table
    if not present.any():
        return dataclasses.replace(first, sites=sites, loads=first.loads.repeat(len(sites), axis=0))
    if table.origins is None or table.strays is not None:
        return first
    files = [excerpt.lines for excerpt in sites[fullest].sources[0] if len(excerpt.lines)]
    numbered, lines = (table.origins.index.get_level_values(level).to_numpy() for level in (0, 1))
    starts, kept = np.cumsum([0, *map(len, files)]), np.empty(len(lines), int)
    for number, index in enumerate(files):
        kept[numbered == number] = starts[number] + index.get_indexer(lines[numbered == number])
    # A line that was dropped for being empty there must be empty here too.
    dropped = np.setdiff1d(np.flatnonzero(~present[fullest]), kept, assume_unique=True)
    suits = ~present[:, dropped].any(axis=1)
    on_rows = present.take(kept, axis=1)
    # Many readings without a neighbour may be of a longer step, which only a site's own reading can tell.
    beside = np.pad(on_rows, ((0, 0), (1, 1)))
    lone = (on_rows & ~beside[:, :-2] & ~beside[:, 2:]).sum(axis=1)
    suits &= (lone < 3) | (200 * lone < on_rows.sum(axis=1))
    if not knows_step:
        suits &= 2 * (on_rows[:, 1:] & on_rows[:, :-1]).sum(axis=1) > on_rows.sum(axis=1)
    suits[fullest] = True
    ticks = (clock.ticks(pd.DatetimeIndex(times)) for times in (table.frame[table.origins.name], table.origins))
    loads = np.full((suits.sum(), len(table.frame)), np.nan)
    loads[:, np.searchsorted(next(ticks), next(ticks))] = numbers[suits].take(kept, axis=1)
    return dataclasses.replace(
        first, sites=[site for site, fits in zip(sites, suits, strict=True) if fits], loads=loads
    )


def _parsed_loads(sites: Sequence[SiteCells], source: MainSource, target: str) -> dict[str, np.ndarray]:
    """By site, the load on each line. A site whose cells do not all read as the others' do is left out."""
    with contextlib.suppress(InputError):
        files = zip(*(site.sources[0] for site in sites), strict=True)
        by_file = [np.empty((len(sites), 0)), *(_parsed_file(excerpts, source, target) for excerpts in files)]
        return dict(zip((site.name for site in sites), np.hstack(by_file), strict=True))
    half = len(sites) // 2
    return _parsed_loads(sites[:half], source, target) | _parsed_loads(sites[half:], source, target) if half > 1 else {}


def _parsed_file(excerpts: Sequence, source: MainSource, target: str) -> np.ndarray:
    columns = [excerpt.loads for excerpt in excerpts]
    if columns[0] is None:
        return np.full((len(excerpts), len(excerpts[0].lines)), np.nan)
    if len({column.dtype for column in columns}) > 1:
        columns = [
            column.astype(float if all(other.dtype.kind in "iuf" for other in columns) else TEXT) for column in columns
        ]
    joined = np.concatenate(columns) if columns[0].dtype.kind in "iuf" else pd.concat(map(pd.Series, columns)).array
    cells = dataclasses.replace(excerpts[0].sheet.template, frame=pd.DataFrame({target: joined}))
    return parse_values(cells, [target], source, {}, [target], [])[target].to_numpy().reshape(len(excerpts), -1)
