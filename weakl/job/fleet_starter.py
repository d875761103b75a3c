"""`weakl init` for a fleet: one of its sites stands for all."""

import contextlib
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from weakl.data.reading.cells import Opened
from weakl.data.reading.opening import open_first_file
from weakl.errors import InputError, listing
from weakl.fleet.settings import SITE, FleetSection
from weakl.fleet.shares import SiteCells
from weakl.fleet.site_table import DATA_KEYS, SETTINGS, SiteTable, read_site_table
from weakl.fleet.splitting import Split, Splitter, data_files, site_of_file
from weakl.fleet.spool import Spool
from weakl.fleet.streaming import cell_blocks
from weakl.job.guessing import site_column
from weakl.job.schema import Data
from weakl.settings import parse
from weakl.storage.location import Location

MOST_SITES_READ = 40


@dataclass(frozen=True)
class FleetSample:
    """`keys` are the job's [data] for the site with the most rows, and `opened` its cells.

    `shown` is what init says of the sites."""

    keys: dict[str, Any]
    opened: Opened
    shown: str
    table: SiteTable

    def restored(self, original: dict[str, Any]) -> dict[str, Any]:
        """What was guessed, without the sample site's own keys."""
        ours = [key for key in DATA_KEYS if key in self.table.columns]
        keys = {key: value for key, value in self.keys.items() if key not in ours}
        keys |= {key: original[key] for key in ours if key in original}
        joined = _joined(keys)
        keys.pop("join", None)
        return keys | ({"join": joined[0] if len(joined) == 1 else joined} if joined else {})


@contextlib.contextmanager
def fleet_sample(content: dict[str, Any]) -> Iterator[FleetSample | None]:
    """None for one series. For several, the job's `content` gets its [fleet]."""
    keys = content["data"]
    if "fleet" not in content and ("split_by" in keys or not (site := _guessed_site(keys))):
        yield None
        return
    table = content.setdefault("fleet", {})
    if not {"site", "columns", "files"}.intersection(table):
        table["site"] = _guessed_site(keys) or SITE if table else site
    if "columns" in table:
        keys.setdefault("target", "load")
    table.setdefault("cohorts", True)
    fleet = parse(FleetSection, table, "fleet")
    sites = read_site_table(fleet)
    if "totals" not in table and (labels := _labels(sites)):
        table["totals"] = labels
    with tempfile.TemporaryDirectory() as folder:
        splitter = Splitter(fleet=fleet, target=keys.get("target", "load"), spool=Spool(Location.of(folder)))
        split = splitter.split(parse(Data, keys, "data"))
        split.refuse_row_numbers(fleet.site_column)
        if not split.names:
            raise InputError(f"{keys['path']} holds no site. Export the data again.")
        longest = _longest(split, keys)
        named = f"{len(split.names):,} ({listing(split.names, 4)})"
        shown = f"{named}, each with its own model; the rest is from {longest.name}"
        yield FleetSample(keys | sites.of(longest.name).data, longest.opened(), shown, sites)


def _guessed_site(keys: dict[str, Any]) -> str | None:
    data = parse(Data, keys, "data")
    files = data_files(data.paths)
    partitions = [folder.partition("=")[0] for folder in files[0].path.split("/")[:-1] if "=" in folder]
    for key in partitions:
        is_time = key.lower() in ("year", "month", "day", "date", "dt")
        if not is_time and len({site_of_file(file, FleetSection(site=key)) for file in files}) > 1:
            return key
    first = next(cell_blocks(files[0], data, data.time_columns), None)
    if first is None or first.frame.empty:
        return None
    cells = open_first_file(data, data.target, [first])
    names = [name for name in cells.frame if name not in (*cells.stamp_columns, data.target)]
    return site_column(cells.frame, list(cells.stamp_columns), names)


def _longest(split: Split, keys: dict[str, Any]) -> SiteCells:
    """Of the sites with the most rows, that with the most different cells: it is neither empty nor dead."""
    data = parse(Data, keys, "data")
    by_site = [source for source in split.sources if None not in source.by_bucket]
    joined = [name for name in split.names if all(name in source.rows for source in by_site)] or split.names
    most = max(split.sizes[name] for name in joined)
    candidates = [name for name in joined if split.sizes[name] >= 0.9 * most]

    def variety(site: SiteCells) -> int:
        frames = [cells.frame for cells in site.opened()[0]]
        return sum(int((frame != frame.shift()).where(frame.notna(), False).to_numpy().sum()) for frame in frames)

    sampled = candidates[:: -(-len(candidates) // MOST_SITES_READ)]
    return max(
        (split.share([name]).cells([data, *data.joined], data.target or "load")[0] for name in sampled), key=variety
    )


def _joined(keys: dict[str, Any]) -> list[dict[str, Any]]:
    joined = keys.get("join", [])
    return joined if isinstance(joined, list) else [joined]


def _labels(table: SiteTable) -> list[str]:
    """The columns that group the sites: not their settings, nor names or places that each has to itself."""

    def groups(name: str) -> bool:
        return 1 < len({settings.labels.get(name) for settings in table.rows.values()}) < len(table.rows)

    settings = set(SETTINGS) - {"country", "region"}
    return [name for name in table.columns if name not in settings and groups(name)]
