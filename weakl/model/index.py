"""A model's index: its job, its sites, and which block serves each. A commit stores it."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from weakl.chain.days import Ratings
from weakl.chain.sums import Total
from weakl.data import clock
from weakl.data.fleet.donors import CELLS, Donors
from weakl.data.fleet.grid import StampGrid
from weakl.data.quality.stamps import freshest
from weakl.fitting.site_job import Content
from weakl.job.service_tables import ServiceTables
from weakl.model.block_files import Get, Put, count_parts, in_memory, read_block, read_manifest, write_block
from weakl.model.block_model import BlockModel
from weakl.model.held import Held
from weakl.model.totals import StoredTotals
from weakl.model.tuning import FALLBACK
from weakl.numerics.evaluation.metrics import finite_or_none
from weakl.reading.fleet.settings import FleetSection
from weakl.reading.fleet.site_table import SiteSettings, TablePlace, ratings_by_site
from weakl.reading.fleet.sites import FleetFormat
from weakl.settings import parse
from weakl.storage.fleet_folder import BLOCKS
from weakl.storage.location import Location
from weakl.storage.stored_files import (
    FileWriter,
    StoredFile,
    UnreadableFileError,
    as_parquet,
    first_problem,
    from_parquet_row,
)

SERIES, FLEET = KINDS = "forecaster", "fleet"
ONLY_SITE = ""
"""The name of one series, as the site of its model."""


@dataclass(frozen=True, kw_only=True)
class Block:
    """A handle on a block's model, and those of its `sites` that it serves. `newest` has each one's newest tick,
    and `levels` its mean load, if that is known.

    Its `manifest` lies in the block's folder. Until a commit has stored it there, its `source` gives the model.
    `files` are the names of all that the manifest needs, if this command has written it. It has so many `parts` that
    cannot be rebuilt, and does without the rows of the updates that are `lost`.
    """

    name: str
    sites: tuple[str, ...]
    newest: tuple[int, ...]
    levels: tuple[float | None, ...] = ()
    rank: int
    manifest: str | None = None
    parts: int = 0
    lost: tuple[int, ...] = ()
    source: Callable[[], BlockModel] | None = None
    files: tuple[str, ...] = field(default=(), compare=False)

    @staticmethod
    def in_memory(name: str, model: BlockModel) -> Block:
        newest, source = tuple(model.newest.tolist()), functools.partial(_itself, model)
        lost = tuple(model.ledger.lost_numbers)
        levels, rank = () if model.levels is None else tuple(map(finite_or_none, model.levels)), model.tuning.rank
        return Block(name=name, sites=model.names, newest=newest, levels=levels, rank=rank, lost=lost, source=source)

    @staticmethod
    def stored(name: str, model: BlockModel, folder: Location, tag: str, present: Iterable[StoredFile] = ()) -> Block:
        """Write a new version of a block into a model's folder, beside any earlier ones."""
        writer = FileWriter(folder / BLOCKS / name, tag, present)
        model = dataclasses.replace(model, ledger=model.ledger.tidied())
        manifest, parts = write_block(model, writer), count_parts(model.ledger, model.tunings)
        block = Block.in_memory(name, model)
        return dataclasses.replace(block, manifest=manifest, parts=parts, source=None, files=(*writer.names,))

    def folder(self, model_folder: Location) -> Location:
        return model_folder / BLOCKS / self.name

    def opened(self, model_folder: Location | None) -> BlockModel:
        if self.source:
            return self.source().of_sites(self.sites)
        assert model_folder
        return read_block(self.folder(model_folder), self.manifest).of_sites(self.sites)

    def loaded(self, model_folder: Location) -> Block:
        """A copy in memory, which no longer depends on the folder."""
        model = self.source() if self.source else read_block(self.folder(model_folder), self.manifest, at_once=True)
        is_ready = self.source is None and model.names == self.sites
        return Block.in_memory(self.name, model if is_ready else in_memory(model.of_sites(self.sites)))

    def stored_files(self, model_folder: Location) -> list[StoredFile]:
        """All that its manifest names."""
        folder = self.folder(model_folder)
        return [StoredFile.at(folder, name) for name in read_manifest(folder, self.manifest)["files"]]

    def problem(self, model_folder: Location) -> str | None:
        """What is wrong with any of its files. Every one is read."""
        try:
            if self.source:
                files = [file for batch in self.source().ledger.batches for file in batch.files]
            else:
                files = self.stored_files(model_folder)
        except UnreadableFileError as error:
            return error.problem
        return first_problem(files)

    def only(self, sites: Collection[str]) -> Block:
        kept = [number for number, site in enumerate(self.sites) if site in sites]
        fields = {name: getattr(self, name) for name in ("sites", "newest", "levels")}
        parts: dict[str, Any] = {name: tuple(own[number] for number in kept) for name, own in fields.items() if own}
        return dataclasses.replace(self, **parts)

    def described(self) -> dict[str, Any]:
        return {
            name: getattr(self, name)
            for name in ("name", "sites", "newest", "levels", "rank", "manifest", "parts", "lost")
        }

    @staticmethod
    def from_described(described: Mapping[str, Any]) -> Block:
        lists = {name: tuple(own) for name, own in described.items() if isinstance(own, list)}
        return Block(**{**described, **lists})


def _itself(model: BlockModel) -> BlockModel:
    return model


@dataclass(frozen=True, kw_only=True)
class Index:
    """The job's `content`, and the `blocks` that serve. One series is a fleet of one site, with no totals.

    The `dormant` blocks are of sites whose updates are all undone. The `absent` ones are of sites that a run's data
    lacked, or had in another unit. Neither serve, and both wait to come back.
    `keys` stand for the rows and the job from which a run made each site's model. `started_at` has the sites that an
    update started, with the tick of their newest actual then. `renamed` has today's name for each former one.
    `runs` has a fingerprint for each run that has changed the model: an older copy's are the first of these.
    `ever_lost` are the updates that have had a lost file, of which a backup may have the last copy.
    No total includes the `odd_steps`, which are off the fleet's `grid`. `table` may know sites that are yet to come.
    The rows that are `held` belong to no block.
    """

    kind: str
    content: Content
    service: ServiceTables = field(default_factory=ServiceTables)
    usual: FleetFormat | None = None
    blocks: Sequence[Block] = ()
    dormant: Sequence[Block] = ()
    absent: Sequence[Block] = ()
    keys: Mapping[str, str] = field(default_factory=dict)
    runs: Sequence[str] = ()
    ever_lost: Sequence[int] = ()
    journal: StoredFile | None = None
    final_until: int = 0
    totals: StoredTotals = field(default_factory=StoredTotals)
    fleet: FleetSection = field(default_factory=FleetSection)
    in_utc: bool = False
    table: Mapping[str, SiteSettings] = field(default_factory=dict)
    table_place: TablePlace | None = None
    renamed: Mapping[str, str] = field(default_factory=dict)
    started_at: Mapping[str, int] = field(default_factory=dict)
    odd_steps: Sequence[str] = ()
    grid: StampGrid | None = None
    ceiling: float | None = None
    donors: StoredFile | None = None
    held: Sequence[Held] = ()

    @staticmethod
    def of_series(model: BlockModel, **fields: Any) -> Index:
        """That of one series, with what follows from its model, and the other `fields`."""
        usual = FleetFormat(str(model.layout.step), model.reading.detected_format)
        return Index(kind=SERIES, usual=usual, totals=StoredTotals(model.checkpoint.since), **fields)

    @property
    def is_series(self) -> bool:
        return self.kind == SERIES

    @functools.cached_property
    def serving(self) -> dict[str, Block]:
        """By site, the block that serves it."""
        return {site: block for block in self.blocks for site in block.sites}

    @functools.cached_property
    def sites(self) -> list[str]:
        return sorted(self.serving)

    @property
    def newest(self) -> dict[str, int]:
        """By site, the tick of its newest actual."""
        return {site: tick for block in self.blocks for site, tick in zip(block.sites, block.newest, strict=True)}

    @property
    def levels(self) -> dict[str, float]:
        """By site, its mean load, where that is known."""
        pairs = (pair for block in self.blocks for pair in zip(block.sites, block.levels, strict=False))
        return {site: level for site, level in pairs if level is not None}

    @property
    def telling_ticks(self) -> np.ndarray:
        """The newest ticks of the fitted sites, if there are any. A few rows cannot show that their dates are right."""
        fitted = [tick for block in self.blocks if block.rank > FALLBACK for tick in block.newest]
        return np.array(fitted or list(self.newest.values()) or [clock.BEGINNING])

    @functools.cached_property
    def reached(self) -> int:
        """The tick that the freshest sites' actuals have reached."""
        return freshest(self.telling_ticks)

    @property
    def all_blocks(self) -> list[Block]:
        return [*self.blocks, *self.dormant, *self.absent]

    @property
    def lost(self) -> set[int]:
        """The updates that any block does without, for a lost file."""
        return {number for block in self.all_blocks for number in block.lost}

    def with_each_block(self, change: Callable[[Block], Block | None]) -> Index:
        """A block that becomes None is left out."""
        changed = {name: list(filter(None, map(change, getattr(self, name)))) for name in _BLOCK_LISTS}
        return dataclasses.replace(self, **changed)  # type: ignore[arg-type]

    def settings_of(self, site: str) -> SiteSettings:
        return self.table.get(site, SiteSettings())

    def totals_of(self, site: str) -> list[Total]:
        return [] if self.is_series or site in self._odd else self.settings_of(site).totals(site, self.fleet)

    @functools.cached_property
    def _odd(self) -> set[str]:
        return set(self.odd_steps)

    @functools.cached_property
    def retired(self) -> frozenset[str]:
        """The sites that keep their models, but are neither forecast nor watched."""
        return frozenset(site for site, settings in self.table.items() if settings.is_retired)

    @functools.cached_property
    def ratings(self) -> Ratings:
        return ratings_by_site(self.table, self.service.usual_ratings)

    def described(self, put: Put) -> dict[str, Any]:
        assert len({block.name for block in self.all_blocks}) == len(self.all_blocks), "a block would hide another"
        return {name: getattr(self, name) for name in _PLAIN} | {
            **{name: [block.described() for block in getattr(self, name)] for name in _BLOCK_LISTS},
            **{name: getattr(self, name) and vars(getattr(self, name)) for name in _RECORDS},
            "service": self.service.to_stored(),
            "journal": self.journal and put(self.journal),
            "totals": self.totals.described(put),
            "fleet": self.fleet.model_dump(mode="json", exclude={"sites"}),
            "table": {name: vars(settings) for name, settings in self.table.items()},
            "donors": self.donors and put(self.donors),
            "held": [own.described(put) for own in self.held],
        }

    @staticmethod
    def from_described(described: Mapping[str, Any], get: Get) -> Index:
        fleet = parse(FleetSection, {**described["fleet"], "totals": ()})  # It holds no path of the table of sites.
        fields: dict[str, Any] = {
            **{name: described[name] for name in _PLAIN},
            **{name: [Block.from_described(own) for own in described[name]] for name in _BLOCK_LISTS},
            **{name: described[name] and kind(**described[name]) for name, kind in _RECORDS.items()},
        }
        return Index(
            **fields,
            service=parse(ServiceTables, described["service"]),
            journal=described["journal"] and get(described["journal"]),
            totals=StoredTotals.from_described(described["totals"], get),
            fleet=fleet.model_copy(update={"totals": tuple(described["fleet"]["totals"])}),
            table={name: SiteSettings.from_stored(own) for name, own in described["table"].items()},
            donors=described["donors"] and get(described["donors"]),
            held=[Held.from_described(own, get) for own in described["held"]],
        )


_PLAIN = (
    *("kind", "content", "keys", "runs", "ever_lost", "final_until"),
    *("in_utc", "renamed", "started_at", "odd_steps", "ceiling"),
)
_BLOCK_LISTS = ("blocks", "dormant", "absent")
_RECORDS: dict[str, Any] = {"usual": FleetFormat, "table_place": TablePlace, "grid": StampGrid}


def donors_file(donors: Donors) -> StoredFile:
    described = {"names": list(donors.names), "kinds": list(donors.kinds)}
    return StoredFile.of("donors", ".parquet", as_parquet(described, {"shapes": donors.shapes}))


def read_donors(file: StoredFile | None) -> Donors:
    if file is None:
        return Donors([], [], np.empty((0, CELLS)))
    described, arrays = from_parquet_row(file.read())
    return Donors(described["names"], described["kinds"], arrays["shapes"])


def blocks_of(by_site: Mapping[str, Block]) -> list[Block]:
    """The blocks of some sites, each once and with just those sites."""
    blocks = {block.name: block for block in by_site.values()}.values()
    return [
        own.only([site for site in own.sites if site in by_site and by_site[site].name == own.name]) for own in blocks
    ]
