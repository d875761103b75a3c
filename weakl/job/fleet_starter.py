"""`weakl init` for a fleet: one of its sites stands for all."""

import contextlib
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from weakl.data.reading.excerpts import Excerpt
from weakl.data.reading.opening import open_first_file
from weakl.data.reading.rows import Request
from weakl.data.reading.table import read_table
from weakl.errors import InputError, listing
from weakl.fleet.blocks import cell_blocks
from weakl.fleet.settings import SITE, FleetSection
from weakl.fleet.site_table import DATA_KEYS, STATIONS, SiteTable, read_site_table
from weakl.fleet.splitting import Split, Splitter, data_files, site_of_file
from weakl.fleet.spool import Spool
from weakl.job.guessing import site_column
from weakl.job.schema import Data
from weakl.settings import parse
from weakl.storage.location import Location

MOST_SITES_READ = 40
"""A larger fleet gets no lower limit: some site that was not looked at may generate."""


@dataclass(frozen=True)
class FleetSample:
    """`keys` are the job's [data] for the site with the most rows, and `shown` is what init says of the sites."""

    keys: dict[str, Any]
    shown: str
    split: Split
    table: SiteTable

    def loads(self, keys: dict[str, Any]) -> Iterator[Any]:
        """Each site's readings, or None where they are not known."""
        if len(self.split.names) > MOST_SITES_READ:
            yield None
            return
        target = keys["target"]
        for name in self.split.names:
            with contextlib.suppress(InputError):  # The run will list that site.
                data = parse(Data, _site_keys(keys | {"join": []}, self.split, name, self.table))
                yield read_table(data, Request([target], target, numeric=[target])).frame[target]

    def restored(self, original: dict[str, Any]) -> dict[str, Any]:
        """What was guessed, with the fleet's files in place of the site's rows, and without that site's own keys."""
        ours = [key for key in DATA_KEYS if key in self.table.columns]
        keys = {key: value for key, value in self.keys.items() if key not in ours}
        keys |= {key: original[key] for key in ("path", *ours) if key in original}
        keys.pop("join", None)
        joined = [
            table | {"path": before["path"]}
            for table, before in zip(_joined(self.keys), _joined(original), strict=True)
        ]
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
    fleet = parse(FleetSection, table, "fleet")
    sites = read_site_table(fleet)
    if "totals" not in table and (labels := _labels(sites)):
        table["totals"] = labels
    with tempfile.TemporaryDirectory() as folder:
        splitter = Splitter(fleet=fleet, target=keys.get("target", "load"), spool=Spool(Location.of(folder)))
        split = splitter.split(parse(Data, keys, "data"))
        if not split.names:
            raise InputError(f"{keys['path']} holds no site. Export the data again.")
        longest = _longest(split, keys)
        shown = f"{len(split.names):,} ({listing(split.names, 4)}), each with its own model; the rest is from {longest}"
        yield FleetSample(_site_keys(keys, split, longest, sites), shown, split, sites)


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
    cells = open_first_file(data.model_copy(update={"path": Excerpt.of([first])}), data.target)
    names = [name for name in cells.frame if name not in (*cells.stamp_columns, data.target)]
    return site_column(cells.frame, list(cells.stamp_columns), names)


def _longest(split: Split, keys: dict[str, Any]) -> str:
    """Of the sites with the most rows, that with the most different cells: it is neither empty nor dead."""
    data = parse(Data, keys, "data")
    joined = [name for name in split.names if all(split.share(name).sources)] or split.names
    most = max(split.sizes[name] for name in joined)
    candidates = [name for name in joined if split.sizes[name] >= 0.9 * most]
    sampled = candidates[:: -(-len(candidates) // MOST_SITES_READ)]

    def variety(name: str) -> int:
        main = split.share(name).opened([data], data.target or "load").main
        frames = [cells.frame for cells in main.files] if main else []
        return sum(int((frame != frame.shift()).where(frame.notna(), False).to_numpy().sum()) for frame in frames)

    return max(sampled, key=variety)


def _site_keys(keys: dict[str, Any], split: Split, site: str, table: SiteTable) -> dict[str, Any]:
    data = parse(Data, keys, "data")
    rows = split.share(site).opened([data, *data.joined], data.target or "load")
    joined = [source | {"path": path} for source, path in zip(_joined(keys), rows.joined, strict=True)]
    return keys | table.of(site).data | {"path": rows.main, "join": joined}


def _joined(keys: dict[str, Any]) -> list[dict[str, Any]]:
    joined = keys.get("join", [])
    return joined if isinstance(joined, list) else [joined]


def _labels(table: SiteTable) -> list[str]:
    """The columns that group the sites: not their settings, nor names or places that each has to itself."""

    def groups(name: str) -> bool:
        return 1 < len({facts.labels.get(name) for facts in table.rows.values()}) < len(table.rows)

    return [name for name in table.columns if name not in ("timezone", STATIONS) and groups(name)]
