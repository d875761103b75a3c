"""How the data tells its sites apart: by columns, by partitions or by files. Some rows are channels instead."""

import contextlib
import dataclasses
import functools
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from weakl.data.columns import as_names, label
from weakl.errors import InputError, listing
from weakl.job.guessing.channels import channel_factors, is_channel_column, may_be_channels
from weakl.job.guessing.hints import Hints
from weakl.job.guessing.load import as_numbers, common_start, holds_numbers, load_keys
from weakl.job.schema import Data
from weakl.job.weather import is_weather_name
from weakl.reading.cells import Cells, frame_cells
from weakl.reading.files import find_files
from weakl.reading.fleet.cutting import matching_columns
from weakl.reading.fleet.files import DATE, DATE_MARK, partitions, site_in_path, without_suffix
from weakl.reading.fleet.settings import SITE
from weakl.reading.fleet.streaming import cell_blocks
from weakl.reading.header import folded, site_likeness
from weakl.reading.opening import open_first_file
from weakl.reading.source import SITE_MARK
from weakl.settings import parse
from weakl.storage.location import Location

FEWEST_DAYS = 42
MOST_ROWS, BLOCK_ROWS, FILES_AT_EACH_END = 3_000_000, 400_000, 24
REVISION = 0.03
"""Files whose numbers lie within this share of each other may be two exports of one site."""
_FILE = "weakl_file"
_NAME_PATTERNS: tuple[bool | str, ...] = (
    True,
    f"{SITE_MARK}{DATE_MARK}",
    f"{DATE_MARK}{SITE_MARK}",
    *(SITE_MARK + "/*" * depth for depth in (1, 2, 3)),
    f"{SITE_MARK}/{SITE_MARK}",
    f"{SITE_MARK}/{SITE_MARK}{DATE_MARK}",
    f"{SITE_MARK}/{SITE_MARK}/*",
)


@dataclass(frozen=True)
class _Sample:
    """The first rows of the data, as cells. `keys` are the columns that are already known to tell rows apart."""

    cells: Cells
    keys: tuple[str, ...]

    @property
    def free(self) -> list[str]:
        return [name for name in self.cells.frame if name not in (*self.keys, _FILE)]

    def repeats(self, *more: str) -> int:
        return int(self.cells.frame.duplicated([*self.keys, *more]).sum())

    def with_keys(self, *more: str) -> "_Sample":
        return dataclasses.replace(self, keys=(*self.keys, *more))

    @functools.cached_property
    def has_repeats(self) -> bool:
        """More than a clock change makes."""
        return self.repeats() >= max(13, min(500, 0.01 * len(self.cells.frame)))

    @functools.cached_property
    def channel(self) -> str | None:
        """The column whose values name an import and an export, tariffs or units."""
        return next((name for name in self.free if is_channel_column(self.cells.frame[name], self.has_repeats)), None)


def guess_sites(content: dict[str, Any], given: pd.DataFrame | None, hints: Hints) -> None:
    """A job's `content` gets its [fleet] if the data has several sites, and the keys of any channels."""
    keys, fleet = content["data"], dict(content.get("fleet", {}))
    if "split_by" in keys and "fleet" not in content:
        return
    data = parse(Data, keys, "data")
    files = [] if given is not None else find_files(data.paths)
    if not _has_form(fleet) and (names := _partition_keys(files)):
        fleet["site"] = _one_or_list(names)
    if fleet.get("files") is True and _may_span_files(files):
        fleet["files"] = _file_pattern(files, data) or True
    in_paths = fleet.get("files") or (files and {*map(folded, partitions(files[0]))} & _site_keys(fleet))
    sample = _sample(data, given, files[:1] if in_paths else files, fleet)
    if sample and fleet.get("columns"):
        fleet["columns"] = _only_loads(fleet["columns"], sample, hints)
    elif sample:
        if sample.channel and "net" not in keys and (found := _channel_keys(sample, data, hints)):
            keys |= found
            sample = sample.with_keys(sample.channel)
        if not _has_form(fleet) and sample.has_repeats:
            fleet |= _form(sample, files, data, hints)
        elif not _has_form(fleet):  # One site may end before the next starts.
            named = [own for own in sample.free if site_likeness(own) == 2 and sample.cells.frame[own].nunique() > 1]
            fleet |= {"site": named[0]} if named else {}
    if fleet or "fleet" in content:
        content["fleet"] = fleet if _has_form(fleet) else fleet | {"site": SITE}


def _has_form(fleet: dict[str, Any]) -> bool:
    return any(fleet.get(key) for key in ("site", "columns", "files"))


def _site_keys(fleet: dict[str, Any]) -> set[str]:
    return {folded(name) for name in as_names(fleet.get("site"))}


def _one_or_list(names: Sequence[str]) -> str | list[str]:
    return names[0] if len(names) == 1 else list(names)


def _partition_keys(files: Sequence[Location]) -> list[str]:
    """The last key that varies, and those above it too if it does not tell the sites apart by itself."""
    table = pd.DataFrame([partitions(file) for file in files])
    names = [key for key in table if key.lower() not in ("year", "month", "day", "date", "dt")]
    names = [key for key in names if table[key].nunique() > 1]
    return names[-1:] if names and table[names[-1]].nunique() == len(table[names].drop_duplicates()) else names


def _sample(data: Data, given: pd.DataFrame | None, files: Sequence[Location], fleet: dict[str, Any]) -> _Sample | None:
    """It reads on until times repeat: a site may start late, or far down the file."""
    known = {*_site_keys(fleet), *([folded(data.channel)] if data.channel else [])}
    parts: list[Cells] = []

    def so_far() -> _Sample:
        frame = pd.concat([part.frame for part in parts], ignore_index=True)
        keys = [*parts[0].stamp_columns, *(name for name in frame if folded(name) in known)]
        return _Sample(dataclasses.replace(parts[0], frame=frame), tuple(keys))

    rows = looked = 0
    for cells in _blocks(data, given, files):
        parts.append(cells)
        rows += len(cells.frame)
        if rows >= 2 * looked:
            sample, looked = so_far(), rows
            if _has_form(fleet) or sample.with_keys(*filter(None, [sample.channel])).has_repeats:
                return sample
        if rows > MOST_ROWS:
            break
    return so_far() if parts else None


def _blocks(data: Data, given: pd.DataFrame | None, files: Sequence[Location]) -> Iterator[Cells]:
    if given is not None:
        starts = range(0, len(given), BLOCK_ROWS)
        sources = [(frame_cells(given.iloc[at : at + BLOCK_ROWS], "the DataFrame", data, None) for at in starts)]
    else:
        spread = files[:: -(-len(files) // FILES_AT_EACH_END) or 1]
        chosen = {file.path: file for file in [*files[:FILES_AT_EACH_END], *files[-FILES_AT_EACH_END:], *spread]}
        sources = [(cells for cells in cell_blocks(file, data, data.time_columns)) for file in chosen.values()]
    is_first = True
    for number, blocks in enumerate(sources):
        # A fault further on is for the full read to report, which may blame it on one site.
        with contextlib.nullcontext() if is_first else contextlib.suppress(InputError):
            for cells in (cells for cells in blocks if len(cells.frame)):
                cells, is_first = open_first_file(data, data.target, [cells]), False
                data = data.model_copy(update={"time": cells.time_columns})
                yield dataclasses.replace(cells, frame=cells.frame.assign(**{_FILE: number}))


def _only_loads(patterns: str | list[str], sample: _Sample, hints: Hints) -> str | list[str]:
    """A pattern such as "*" may also match the time, the weather and notes. The job then lists its sites."""
    frame = sample.cells.frame.drop(columns=_FILE)
    matching, named = matching_columns(as_names(patterns), list(frame)), {*hints.weather.columns, *hints.inputs}
    loads = [
        name
        for name in matching
        if name in as_names(patterns)
        or (name in sample.free and name not in named and not is_weather_name(name) and holds_numbers(frame[name]))
    ]
    return loads if loads and loads != matching else patterns


def _channel_keys(sample: _Sample, data: Data, hints: Hints) -> dict[str, Any]:
    frame, channel = sample.cells.frame, str(sample.channel)
    names = [name for name in sample.free if name != channel and not is_weather_name(name)]
    target = data.target or load_keys(sample.cells, names, hints)["target"]
    others = [name for name in names if name != target]
    sites = [name for name in sample.keys if name not in sample.cells.stamp_columns]
    if sample.with_keys(channel).has_repeats:
        sites += site_columns_in(frame, [*sample.keys, channel], others)
    elif sample.has_repeats:  # Each site may have a value of its own there.
        sites += site_columns_in(frame, sample.keys, list(filter(site_likeness, others)))
    factors = channel_factors(sample.cells, sites, channel, str(target), hints)
    return {"target": target, "channel": channel, "net": factors} if factors else {}


def _form(sample: _Sample, files: Sequence[Location], data: Data, hints: Hints) -> dict[str, Any]:
    """The keys of [fleet] for rows whose times repeat, or none if nothing tells them apart."""
    frame = sample.cells.frame
    is_by_file = not sample.with_keys(_FILE).has_repeats
    if is_by_file and not _rows_differ(frame, sample.keys, 0):  # They are copies, or complete each other.
        return {}
    columns = site_columns_in(frame, sample.keys, [name for name in sample.free if name != data.target])
    is_named = bool(columns) and all(map(site_likeness, columns))
    if is_by_file and not is_named:
        pattern = _rows_differ(frame, sample.keys, REVISION) and _file_pattern(files, data)
        return {"files": pattern} if pattern else {}
    for name in (name for name in columns if may_be_channels(frame[name])):
        values = [label(value) for value in frame[name].dropna().unique()]
        raise InputError(
            f"{sample.cells.origin}: rows of one time differ in `{name}`: {listing(values)}. If those are sites, give "
            f"{hints.setting('fleet.site', _one_or_list(columns))}. If they are channels, give "
            f"{hints.setting('data.channel', name)} and a factor for each that counts, such as "
            f"{hints.setting('data.net', {values[0]: 1})}."
        )
    # A few repeats that a column such as `status` tells apart are revisions.
    return {"site": _one_or_list(columns)} if columns and (is_named or sample.repeats() > 0.3 * len(frame)) else {}


def site_columns_in(frame: pd.DataFrame, keys: Sequence[str], names: Sequence[str]) -> list[str]:
    """The column, or else the two, that tell the rows of one time apart."""

    def has_few_values(name: str) -> bool:
        return 1 < frame[name].nunique() <= len(frame) / (2 if site_likeness(name) else FEWEST_DAYS)

    def merit(name: str) -> tuple[int, bool]:
        return site_likeness(name), not holds_numbers(frame[name])

    ranked = sorted(filter(has_few_values, names), key=merit, reverse=True)
    named, repeats = list(filter(site_likeness, ranked)), frame.duplicated(list(keys)).sum()
    for among, size in ((named, 1), (named[:6], 2), (ranked, 1), (ranked[:6], 2)):
        choices = list(itertools.combinations(among, size))
        left = {own: frame.duplicated([*keys, *own]).sum() for own in choices}
        if left and min(left.values()) < min(0.01 * len(frame), 0.2 * repeats):
            best = next(own for own in choices if left[own] <= min(left.values()) + 0.0005 * len(frame))
            return [name for name in names if name in best]
    return []


def _rows_differ(frame: pd.DataFrame, keys: Sequence[str], by: float) -> bool:
    """Whether the rows of one time often have numbers that lie over a share apart."""
    repeated = frame[frame.duplicated(list(keys), keep=False)].drop(columns=_FILE)
    varying = [name for name in repeated if name not in keys and repeated[name].nunique() > 3]
    numbers = {name: as_numbers(repeated[name]) for name in varying}
    groups = pd.DataFrame(numbers, repeated.index).astype(float).groupby([repeated[name] for name in keys])
    low, high = groups.min(), groups.max()
    return bool((high - low > by * high.abs()).any(axis=1).mean() > 0.25)


def _may_span_files(files: Sequence[Location]) -> bool:
    """Whether the files' own names cannot be those of the sites, or may not be."""
    names = [without_suffix(file.name) for file in files]
    return len(set(names)) < len(names) or any(re.search(rf"(^|\D){DATE}($|\D)", name) for name in names)


def _file_pattern(files: Sequence[Location], data: Data) -> bool | str | None:
    """The value of `files` that gives the fewest sites, without putting two series into one."""
    found = []
    for pattern in _NAME_PATTERNS:
        by_site: dict[str | None, list[Location]] = {}
        for file in files:
            by_site.setdefault(site_in_path(file, pattern), []).append(file)
        if None not in by_site and len(by_site) > 1 and not all(_is_date(str(site)) for site in by_site):
            found.append((len(by_site), pattern, max(by_site.values(), key=len)))
    for _, pattern, fullest in sorted(found, key=lambda own: own[0]):
        sample = _sample(data, None, fullest, {}) if len(fullest) > 1 else None
        if sample is None or not _overlap(sample):
            return pattern
    return None


def _overlap(sample: _Sample) -> bool:
    sample = sample.with_keys(*filter(None, [sample.channel]))
    return sample.has_repeats and _rows_differ(sample.cells.frame, sample.keys, 0)


def _is_date(name: str) -> bool:
    """Whether it is, or has a folder that is, such as 2023 or 2023-01."""
    return any(re.fullmatch(DATE, part) for part in name.split("/"))


def joined_file_pattern(files: Sequence[Location], sites: Sequence[str]) -> bool | str | None:
    """The value of a joined source's `files`, if their paths name some of the sites."""
    stems = [without_suffix(file.name) for file in files]
    start = re.sub(r"[^\W_]+$", "", common_start(stems))
    end = re.sub(r"^[^\W_]+", "", common_start([stem[::-1] for stem in stems])[::-1])
    matches = {}
    for pattern in (*_NAME_PATTERNS, f"{start}{SITE_MARK}{end}"):
        names = {site_in_path(file, pattern) for file in files}
        if None not in names and 2 * (count := len(names.intersection(sites))) > len(names):
            matches[pattern] = count
    return max(matches, key=matches.__getitem__, default=None)
