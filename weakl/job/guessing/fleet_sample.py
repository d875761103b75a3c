"""The site whose rows stand for a fleet's, and what only all its sites together show."""

import contextlib
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from weakl.compute.runtime.engine import ON_THIS_MACHINE
from weakl.compute.runtime.tasks import Workers
from weakl.data import clock
from weakl.data.availability import length
from weakl.data.fleet.sum_sites import is_named_as_sum, load_probes, probed_loads, sum_site
from weakl.errors import InputError, listing
from weakl.job.guessing.columns import joined_tables
from weakl.job.guessing.joins import arrange_joins
from weakl.job.guessing.sites import joined_file_pattern
from weakl.job.schema import Data
from weakl.reading.cells import Opened
from weakl.reading.files import find_files
from weakl.reading.fleet.settings import FleetSection
from weakl.reading.fleet.shares import SiteCells
from weakl.reading.fleet.site_table import DATA_KEYS, SETTINGS, SiteTable, read_site_table
from weakl.reading.fleet.sites import ReadSites, read_sites
from weakl.reading.fleet.splitting import Split, Splitter
from weakl.reading.fleet.spool import Spool
from weakl.reading.request import Request
from weakl.reading.table import Table, read_table
from weakl.settings import parse
from weakl.storage.location import Location

MOST_SITES_READ = 40
MOST_ROWS_READ = 5_000_000
"""In a larger fleet, a sum is looked for only if a site's name suggests one. `check` and `run` always look."""


@dataclass(frozen=True)
class FleetSample:
    """`keys` are the job's [data] for the `site` with the most rows. `own_keys` are those of them that are its own."""

    keys: dict[str, Any]
    own_keys: list[str]
    site: SiteCells
    split: Split

    @property
    def shown(self) -> str:
        names = self.split.names
        return f"{len(names):,} ({listing(names, 4)}), each with its own model; the rest is from {self.site.name}"

    def restored(self, original: dict[str, Any]) -> dict[str, Any]:
        """What was guessed, without the sample site's own keys."""
        keys = {key: value for key, value in self.keys.items() if key not in self.own_keys}
        keys |= {key: original[key] for key in self.own_keys if key in original}
        joined = joined_tables(keys)
        keys.pop("join", None)
        return keys | ({"join": joined[0] if len(joined) == 1 else joined} if joined else {})

    def sum_site(self, period: Sequence[str]) -> str | None:
        """The site whose load in a period is that of all the others."""
        names, sizes = self.split.names, self.split.sizes
        if len(names) < 3 or (sizes.total() > MOST_ROWS_READ and not any(map(is_named_as_sum, names))):
            return None
        data = parse(Data, self.keys | {"join": []}, "data")
        target, probes = str(data.target), load_probes(period)
        loads: dict[str, np.ndarray] = {}

        def read(opened: Opened) -> Table:
            return read_table(data, Request([target], target, numeric=[target]), opened=opened)

        for sites in _in_batches(self.split, data):
            for found in read_sites(sites, read, data, target, knows_step=False):
                if isinstance(found, ReadSites):
                    ticks = clock.ticks(pd.DatetimeIndex(found.table.frame[data.time_name]))
                    values = probed_loads(ticks, found.loads, probes, length(found.table.step))
                    loads |= dict(zip(found.names, values, strict=True))
        return sum_site(loads)


@contextlib.contextmanager
def fleet_sample(content: dict[str, Any], given: pd.DataFrame | None) -> Iterator[FleetSample | None]:
    """None for one series. For several, the job's `content` gets the rest of its [fleet]."""
    if "fleet" not in content:
        yield None
        return
    keys, table = content["data"], content["fleet"]
    if "columns" in table:
        keys.setdefault("target", "load")
    table.setdefault("cohorts", True)
    fleet = parse(FleetSection, table, "fleet")
    sites = read_site_table(fleet)
    if "totals" not in table and (labels := _labels(sites)):
        table["totals"] = labels
    with tempfile.TemporaryDirectory() as folder:
        with Workers(ON_THIS_MACHINE) as each:
            spool, target = Spool(Location.of(folder)), keys.get("target", "load")
            split = _split(Splitter(fleet=fleet, target=target, spool=spool, each=each), keys, given)
        data = parse(Data, keys, "data")
        longest = _longest(split, data)
        own = sites.of(longest.name).data
        own_keys = [key for key in DATA_KEYS if key in sites.columns]
        if "timezone" not in sites.columns and not fleet.timezone_column and longest.zone(data):
            zones = {site.zone(data) for batch in _in_batches(split, data) for site in batch}
            table |= {"timezone_column": longest.sources[0][0].sheet.zone_column} if len(zones - {None}) > 1 else {}
        if table.get("timezone_column") and (zone := longest.zone(data, table["timezone_column"])):
            own, own_keys = {"timezone": zone} | own, [*own_keys, "timezone"]
        yield FleetSample(keys | own, own_keys, longest, split)


def _split(splitter: Splitter, keys: dict[str, Any], given: pd.DataFrame | None) -> Split:
    """A joined source whose files are named as the sites gets its key `files`."""
    split = splitter.split(parse(Data, keys | {"join": []}, "data"), given)
    split.refuse_row_numbers(splitter.fleet)
    if not split.names:
        raise InputError(f"{keys.get('path', 'the DataFrame')} holds no site. Export the data again.")
    arrange_joins(keys, split.names)
    for source, table in zip(parse(Data, keys, "data").joined, joined_tables(keys), strict=True):
        if "files" not in table and (pattern := joined_file_pattern(find_files(source.paths), split.names)):
            table["files"] = pattern
    return splitter.with_sources(split, parse(Data, keys, "data").joined)


def _in_batches(split: Split, data: Data) -> Iterator[list[SiteCells]]:
    """All sites' cells of the main source."""
    for batch in split.batches(split.names):
        yield split.share(batch).cells([data], data.target or "load")


def _longest(split: Split, data: Data) -> SiteCells:
    """Of the sites with the most rows, that with the most different cells: it is neither empty nor dead."""
    by_site = [rows for source, rows in enumerate(split.rows) if source not in split.common]
    joined = [name for name in split.names if all(name in rows for rows in by_site)] or split.names
    most = max(split.sizes[name] for name in joined)
    candidates = [name for name in joined if split.sizes[name] >= 0.9 * most]

    def variety(site: SiteCells) -> int:
        frames = [cells.frame for cells in site.opened()[0]]
        return sum(int((frame != frame.shift()).where(frame.notna(), False).to_numpy().sum()) for frame in frames)

    sampled = candidates[:: -(-len(candidates) // MOST_SITES_READ)]
    return max(
        (split.share([name]).cells([data, *data.joined], data.target or "load")[0] for name in sampled), key=variety
    )


def _labels(table: SiteTable) -> list[str]:
    """The columns that group the sites: not their settings, nor names or places that each has to itself."""

    def groups(name: str) -> bool:
        return 1 < len({settings.labels.get(name) for settings in table.rows.values()}) < len(table.rows)

    settings = set(SETTINGS) - {"country", "region"}
    return [name for name in table.columns if name not in settings and groups(name)]
