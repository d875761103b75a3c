"""Take a fleet's sources apart by site. The workers do that, and the driver keeps only where their bundles are."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from weakl.compute.runtime.tasks import Each, unless_crashed
from weakl.data.fleet.status import FEWEST_DAYS
from weakl.errors import InputError, warn
from weakl.reading.cells import frame_cells
from weakl.reading.files import find_files, unreadable_refused
from weakl.reading.fleet import shuffle, spool, streaming
from weakl.reading.fleet.cutting import Cutter, refuse_too_many_sites, with_later_block
from weakl.reading.fleet.files import file_fingerprint, site_of_file
from weakl.reading.fleet.names import FEWEST_ROW_NUMBERS
from weakl.reading.fleet.settings import FleetSection
from weakl.reading.fleet.shares import CutFile, SiteFile, SiteInput
from weakl.reading.fleet.shuffle import CutRequest, Cuts, FileKey, FileToCut
from weakl.reading.fleet.spool import COMMON, Bundle, Spool, bucket_of, site_hash
from weakl.reading.source import READ_KEYS, READ_STEP, JoinedSource, MainSource, Source
from weakl.storage.location import Location

MOST_FOOTER_ROWS = 3
"""A name with no more rows than this, none of which has a time, is a word of a footer and no site."""
BATCH_ROWS, BATCH_SITES = 2**21, 256
BYTES_A_ROW = 10
FILES_A_TASK, FEW_FILES = 64, 4
BYTES_A_SECOND = 2**24


@dataclass
class Split:
    """A fleet's sources by site.

    By source, `rows` has each site's rows or, of whole files, a guess at them. `common` are the sources whose rows
    serve all sites. `spellings` gives the names under which a site's rows were cut. `undated` is as in `Cuts`.
    """

    buckets: int
    rows: list[Counter[str]] = field(default_factory=list)
    bundles: list[Bundle] = field(default_factory=list)
    files: dict[FileKey, CutFile] = field(default_factory=dict)
    files_of_bucket: dict[int, set[FileKey]] = field(default_factory=dict)
    site_files: dict[str, list[SiteFile]] = field(default_factory=dict)
    spellings: dict[str, set[str]] = field(default_factory=dict)
    common: set[int] = field(default_factory=set)
    undated: Counter[tuple[int, str]] = field(default_factory=Counter)

    @property
    def names(self) -> list[str]:
        """The sites of the main source, sorted."""
        return sorted(self.sizes)

    @property
    def sizes(self) -> Counter[str]:
        return self.rows[0]

    def refuse_row_numbers(self, fleet: FleetSection) -> None:
        """For a run's data. A morning's may well have one row of each site."""
        if len(self.sizes) > FEWEST_ROW_NUMBERS and (most := max(self.sizes.values())) < FEWEST_DAYS:
            raise InputError(
                f"fleet.site: `{'` and `'.join(fleet.site_columns)}` names {len(self.sizes):,} sites, and none has "
                f"more than {most} row(s). Name the column of sites, or give more history."
            )

    def share(self, sites: Sequence[str]) -> SiteInput:
        """What a worker needs to read these sites."""
        spelt = {name: site for site in sites for name in self.spellings.get(site, ())}
        buckets = sorted(
            {*(bucket_of(name, self.buckets) for name in spelt), *([COMMON] if spelt or self.common else [])}
        )
        keys = set[FileKey]().union(*(self.files_of_bucket.get(bucket, ()) for bucket in buckets))
        return SiteInput(
            sites=tuple(sites),
            spelt=spelt,
            buckets=frozenset(buckets),
            packets=[packet for bundle in self.bundles for packet in bundle.packets(buckets)],
            files={key: self.files[key] for key in keys},
            site_files=[file for site in sites for file in self.site_files.get(site, ())],
        )

    def batches(self, sites: Sequence[str]) -> list[list[str]]:
        """The sites in runs of buckets, so many together as are worth a task."""
        batches: list[list[str]] = []
        rows = 0
        for site in in_bucket_order(sites):
            if not batches or rows >= BATCH_ROWS or len(batches[-1]) >= BATCH_SITES:
                batches.append([])
                rows = 0
            batches[-1].append(site)
            rows += self.sizes[site]
        return batches


def in_bucket_order(sites: Collection[str]) -> list[str]:
    """Neighbours in this order lie together in the spool."""
    return sorted(sites, key=lambda site: (site_hash(site), site))


@dataclass(frozen=True, kw_only=True)
class Splitter:
    """With `only`, all other sites are passed over. For `site_of` and `is_known`, see `Cutter`."""

    fleet: FleetSection
    target: str
    spool: Spool
    each: Each
    only: Collection[str] | None = None
    site_of: Callable[[str], str] = str
    is_known: Callable[[str], bool] = frozenset[str]().__contains__

    def split(self, data: MainSource, given: pd.DataFrame | None = None) -> Split:
        """`given` stands in for the main source's files."""
        return self.with_sources(Split(self.spool.buckets), [data, *data.joined], given)

    def with_sources(self, split: Split, sources: Sequence[Source], given: pd.DataFrame | None = None) -> Split:
        """The same split, with further sources."""
        readings: list[FileToCut] = []
        for source in sources:
            split.rows.append(Counter())
            if given is None or len(split.rows) > 1:
                readings += self._readings(split, source)
        bundles = [] if given is None else self._take(split, self._frame_cuts(given, sources[0]))
        bundles += self._cut_files(split, readings)
        sizes: dict[int, Counter[str]] = {}
        for bundle in shuffle.merged(bundles, self.spool, self.each):
            split.bundles.append(dataclasses.replace(bundle, sizes=None))
            for number, own in (bundle.sizes or {}).items():
                sizes.setdefault(number, Counter()).update(own)
        for number, own in sizes.items():
            self._count(split, number, own)
        refuse_too_many_sites("the data", len(split.sizes))
        return split

    @functools.cached_property
    def _cutter(self) -> Cutter:
        """Only a file whose header has all sites anyway needs all their names."""
        cutter = Cutter(fleet=self.fleet, target=self.target, buckets=self.spool.buckets)
        names = {"site_of": self.site_of, "is_known": self.is_known}
        return dataclasses.replace(cutter, **names) if self.fleet.columns else cutter  # type: ignore[arg-type]

    def _count(self, split: Split, source: int, sizes: Counter[str]) -> None:
        footers = {name for name, count in sizes.items() if split.undated[source, name] == count <= MOST_FOOTER_ROWS}
        # If no name has a time, the sites' own reading says what is wrong with it.
        named = {name: count for name, count in sizes.items() if name not in footers} or sizes
        for name, count in named.items():
            site = self.site_of(name)
            if self.only is None or site in self.only:
                split.rows[source][site] += count
                split.spellings.setdefault(site, set()).add(name)

    def _readings(self, split: Split, source: Source) -> Iterator[FileToCut]:
        """The files that must be cut. Those that are one site's go into the split as they are."""
        place, by_file = len(split.rows) - 1, source.files if isinstance(source, JoinedSource) else self.fleet.files
        form = source.model_copy(update={"path": (), **({"join": ()} if isinstance(source, MainSource) else {})})
        for number, file in enumerate(find_files(source.paths)):
            site = site_of_file(file, self.fleet.site_columns, by_file)
            if site is None:
                yield FileToCut((place, number), file, form, file_fingerprint(file))
            elif (site := self.site_of(site)) in (self.only or [site]):
                split.site_files.setdefault(site, []).append(SiteFile.of(place, number, site, file))
                rows = file.size() // BYTES_A_ROW + 1 if file.is_local else BATCH_ROWS // BATCH_SITES
                split.rows[place][site] += rows

    def _frame_cuts(self, given: pd.DataFrame, source: Source) -> Cuts:
        """A frame is cut where it is: sending it would cost as much."""
        cells, found = frame_cells(given, "the DataFrame", source, None), Cuts()
        cells.frame.attrs = {key: value for key, value in given.attrs.items() if key in (READ_STEP, READ_KEYS)}
        shuffle.bundle_blocks(self._requests([[]])[0], iter([((0, 0), 0, cells)]), found)
        return found

    def _cut_files(self, split: Split, readings: Sequence[FileToCut]) -> list[Bundle]:
        """A first round cuts the small files and opens the large. A second cuts the spans of those."""
        is_small = len(readings) <= FEW_FILES and sum(_size(own.file) for own in readings) < streaming.BLOCK_BYTES
        count = FEW_FILES if is_small else min(FILES_A_TASK, -(-len(readings) // FILES_A_TASK) or 1)
        groups = [readings[first : first + count] for first in range(0, len(readings), count)]
        bundles, later = [], []
        for cuts in self._in_order(self._requests(groups), is_small):
            bundles += self._take(split, cuts)
            later += cuts.later
        return bundles + self._cut_spans(split, later)

    def _cut_spans(self, split: Split, later: Sequence[FileToCut]) -> list[Bundle]:
        """A file whose spans were not read as one reader would is cut again, whole."""
        spans = zip(later, self._in_order(self._requests([[own] for own in later])), strict=True)
        bundles, again = [], []
        files = {reading.key: reading for reading in later if not reading.number}
        for key, of_file in itertools.groupby(spans, lambda pair: pair[0].key):
            reading = files[key]
            if found := _agreeing_spans(cuts for _, cuts in of_file):
                bundles += self._take_spans(split, reading.key, found)
            else:
                warn(f"{reading.file} has quotes or accents that its parts read differently, so one worker splits it.")
                again.append([dataclasses.replace(reading, span=None, may_span=False)])
        for cuts in self._in_order(self._requests(again)):
            bundles += self._take(split, cuts)
        return bundles

    def _take_spans(self, split: Split, key: FileKey, spans: Sequence[Cuts]) -> list[Bundle]:
        skipped = [0, *itertools.accumulate(cuts.lines for cuts in spans)]
        for cuts, lines in zip(spans, skipped, strict=False):
            _pass_on_remarks(cuts, lines)
        whole = Cuts(
            bundles=[bundle for cuts in spans for bundle in cuts.bundles],
            templates={key: functools.reduce(with_later_block, (cuts.templates[key] for cuts in spans))},
            undated=sum((cuts.undated for cuts in spans), Counter()),
            buckets={key: set[int]().union(*(cuts.buckets.get(key, ()) for cuts in spans))},
        )
        bundles = self._take(split, whole)
        if key in split.files:
            split.files[key] = dataclasses.replace(split.files[key], skipped=skipped)
        return bundles

    def _requests(self, groups: Sequence[Sequence[FileToCut]]) -> list[CutRequest]:
        most_held, is_last_round = spool.MOST_HELD_BYTES // max(len(groups), 1), len(groups) <= shuffle.FEW_BUNDLES
        return [CutRequest(self._cutter, group, self.spool, most_held, is_last_round) for group in groups]

    def _in_order(self, requests: Sequence[CutRequest], is_small: bool = False) -> Iterator[Cuts]:
        """What is less than one block is not worth a message, and what the workers cannot see is cut here too."""
        answers: Iterable[tuple[int, Any]] = [(number, None) for number in range(len(requests))]
        if not is_small:
            costs = [sum(_cost(own, len(one.readings) == 1) for own in one.readings) for one in requests]
            answers = self.each(shuffle.cut_task, requests, costs)
        early: dict[int, Cuts] = {}
        given = 0
        for number, answer in answers:
            early[number] = unless_crashed(answer, shuffle.NOT_SPLIT) or _cut_here(requests[number], is_small)
            while given in early:
                yield early.pop(given)
                given += 1

    def _take(self, split: Split, cuts: Cuts) -> list[Bundle]:
        _pass_on_remarks(cuts)
        split.undated.update(cuts.undated)
        split.files |= {key: CutFile(own, self._cutter.is_wide(key[0])) for key, own in cuts.templates.items()}
        for key, buckets in cuts.buckets.items():
            is_wide = self._cutter.is_wide(key[0])
            split.common |= {key[0]} if COMMON in buckets and not is_wide else set()
            for bucket in buckets - {COMMON} if is_wide else buckets:
                split.files_of_bucket.setdefault(bucket, set()).add(key)
        return cuts.bundles


def _pass_on_remarks(cuts: Cuts, skipped: int = 0) -> None:
    """A task's warnings and error, with the lines that were `skipped` before its span."""
    for message in cuts.warnings:
        warn(streaming.with_lines_moved(message, skipped))
    if cuts.error:
        raise InputError(streaming.with_lines_moved(cuts.error, skipped))


def _agreeing_spans(spans: Iterator[Cuts]) -> list[Cuts] | None:
    """A file's spans up to the first error, unless one ended within a row, or two guessed different encodings."""
    found, guesses = [], set()
    for cuts in spans:
        guesses |= {cuts.guess} - {None}
        if not cuts.ends_with_row or len(guesses) > 1:
            return None
        found.append(cuts)
        if cuts.error:
            break
    return found


def _size(file: Location) -> int:
    with unreadable_refused(file):
        return file.size()


def _cost(reading: FileToCut, is_one_of_few: bool) -> float:
    """Asking a store for the sizes of many files would take long."""
    if reading.span:
        return streaming.BLOCK_BYTES / BYTES_A_SECOND
    return 0.1 + (_size(reading.file) / BYTES_A_SECOND if reading.file.is_local or is_one_of_few else 0)


def _cut_here(request: CutRequest, is_small: bool) -> Cuts:
    if (cuts := shuffle.cut(request)) is None:
        changed = next(
            (own for own in request.readings if file_fingerprint(own.file) != own.file_fingerprint), request.readings[0]
        )
        raise InputError(f"{changed.file} changed while it was read. Run the command again once it is complete.")
    for reading in (own for own in cuts.later if not own.number and not is_small):
        warn(f"The workers cannot see {reading.file}, so it is split on one core. Give a URI or a shared path.")
    return cuts
