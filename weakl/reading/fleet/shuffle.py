"""The workers' tasks in splitting: cut files or spans of them into bundles, and merge those until they are few."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from weakl.compute.runtime.tasks import Each, in_order
from weakl.compute.search.worker import Workspace
from weakl.errors import InputError, held_warnings
from weakl.reading.cells import Cells
from weakl.reading.fleet import spool, streaming
from weakl.reading.fleet.cutting import Cutter, with_later_block
from weakl.reading.fleet.files import file_fingerprint
from weakl.reading.fleet.spool import Bundle, Packet, Slice, Spool, slices_in
from weakl.reading.fleet.streaming import Span, TextSpan
from weakl.reading.source import Source
from weakl.storage.location import Location

FEW_BUNDLES, MOST_MERGED, MERGED_BYTES = 3, 32, 2**27
"""A bucket may end in so few bundles. A merge reads so many, and holds about so many bytes."""
MERGED_A_SECOND = 2**27

NOT_SPLIT = "the data could not be split by site"

FileKey = tuple[int, int]
"""The numbers of a source, and of a file in it."""


@dataclass(frozen=True)
class FileToCut:
    """A file to cut, or its `number`th `span`. A local one has the `file_fingerprint` that the driver had of it."""

    key: FileKey
    file: Location
    form: Source
    file_fingerprint: str | None
    span: Span | None = None
    number: int = 0
    may_span: bool = True


@dataclass(frozen=True)
class CutRequest:
    """A bundle of up to `most_held` bytes comes back in the answer."""

    cutter: Cutter
    readings: Sequence[FileToCut]
    spool: Spool
    most_held: int
    with_sizes: bool


@dataclass
class Cuts:
    """What a task has cut, and the spans that it has left for `later`. `buckets` are those that each file has.

    `undated` counts the rows without a time, by source and name.

    A span of text does not know the lines before it. So it counts its own `lines`, and gives its `warnings` and
    `error` for the driver to put right. For `guess` and `ends_with_row`, see `SpanCells`.
    """

    bundles: list[Bundle] = field(default_factory=list)
    templates: dict[FileKey, Cells] = field(default_factory=dict)
    buckets: dict[FileKey, set[int]] = field(default_factory=dict)
    later: list[FileToCut] = field(default_factory=list)
    undated: Counter[tuple[int, str]] = field(default_factory=Counter)
    lines: int = 0
    guess: str | None = None
    ends_with_row: bool = True
    warnings: list[str] = field(default_factory=list)
    error: str | None = None


def cut_task(workspace: Workspace) -> Cuts | None:
    return cut(workspace.data)


def cut(request: CutRequest) -> Cuts | None:
    """None if a file is not the one that the driver saw."""
    if any(file_fingerprint(reading.file) != reading.file_fingerprint for reading in request.readings):
        return None
    found = Cuts()
    with held_warnings() as found.warnings:
        try:
            bundle_blocks(request, _blocks_without_notes(request, found), found)
        except InputError as error:
            found.error = str(error)
    return found


def bundle_blocks(request: CutRequest, blocks: Iterator[tuple[FileKey, int, Cells]], found: Cuts) -> None:
    """Each block comes with its file and its span's number."""
    held: list[Slice] = []
    size = 0
    for key, span, cells in blocks:
        slices = request.cutter.slices(cells, *key, span)
        # The first span gives the file's sample of cells.
        template = request.cutter.template(replace(cells, sample=[]) if span else cells, key[0])
        found.templates[key] = with_later_block(found.templates.get(key, template), template)
        found.buckets.setdefault(key, set()).update(own.bucket for own in slices)
        held += slices
        size += sum(len(own.content) for own in slices)
        if size > spool.MOST_HELD_BYTES:
            found.bundles.append(request.spool.bundled(held, 0, with_sizes=False))
            held, size = [], 0
    if held:
        found.bundles.append(request.spool.bundled(held, request.most_held, request.with_sizes))


def _blocks_without_notes(request: CutRequest, found: Cuts) -> Iterator[tuple[FileKey, int, Cells]]:
    for reading in request.readings:
        for block in _blocks(request, reading, found):
            cells, undated = request.cutter.without_notes(block, reading.key[0], reading.form.time_columns)
            found.undated.update({(reading.key[0], name): count for name, count in undated.items()})
            yield reading.key, reading.number, cells


def _blocks(request: CutRequest, reading: FileToCut, found: Cuts) -> Iterator[Cells]:
    span, cutter = reading.span, request.cutter
    if isinstance(span, TextSpan):
        cells, found.lines, found.guess, found.ends_with_row = span.read(reading.file, reading.form)
        yield cells
        return
    if span:
        yield from span.blocks(reading.file, reading.form)
        return
    expected = [*reading.form.time_columns, *cutter.fleet.site_columns, cutter.target]
    for number, own in enumerate(streaming.blocks_or_spans(reading.file, reading.form, expected, reading.may_span)):
        if isinstance(own, Cells):
            yield own
        else:
            found.later.append(replace(reading, span=own, number=number))


@dataclass(frozen=True)
class MergeRequest:
    packets: Sequence[Packet]
    buckets: range
    spool: Spool
    most_held: int

    @property
    def cost(self) -> float:
        return sum(len(packet.content) or packet.size for packet in self.packets) / MERGED_A_SECOND + 0.01


def merge_task(workspace: Workspace) -> Bundle:
    request: MergeRequest = workspace.data
    return request.spool.bundled(list(slices_in(request.packets, request.buckets)), request.most_held, with_sizes=True)


def merged(bundles: list[Bundle], store: Spool, each: Each) -> list[Bundle]:
    """The same slices in the same order, with every bucket in a few bundles, and with the sites counted.

    Each round reads every slice once, in a bounded number of requests for each bundle.
    """
    done: list[Bundle] = []
    waiting = {range(store.buckets + 1): bundles}
    while waiting:
        requests = []
        for buckets, own in waiting.items():
            if all(bundle.sizes is not None for bundle in own) and (len(own) <= FEW_BUNDLES or len(buckets) == 1):
                done += own
                continue
            groups = [own[first : first + MOST_MERGED] for first in range(0, len(own), MOST_MERGED)]
            requests += [
                ([packet for bundle in group for packet in bundle.run_of(part)], part)
                for part in _parts(buckets, groups)
                for group in groups
            ]
        most_held = spool.MOST_HELD_BYTES // max(len(requests), 1)
        asked = [MergeRequest(packets, part, store, most_held) for packets, part in requests]
        found = in_order(each(merge_task, asked, [own.cost for own in asked]), NOT_SPLIT)
        waiting = {}
        for request, bundle in zip(asked, found, strict=True):
            waiting.setdefault(request.buckets, []).append(bundle)
    return done


def _parts(buckets: range, groups: Sequence[Sequence[Bundle]]) -> list[range]:
    """Runs of the buckets, so short that a task can hold any group's slices of one."""
    sizes = np.max([np.diff([own.offsets for own in group]).sum(axis=0) for group in groups], axis=0)[list(buckets)]
    edges = [0, *(np.flatnonzero(np.diff(sizes.cumsum() // MERGED_BYTES)) + 1).tolist(), len(buckets)]
    return [buckets[start:end] for start, end in itertools.pairwise(edges)]
