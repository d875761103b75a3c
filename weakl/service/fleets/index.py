"""The model file of a fleet: its job, and which stored model serves each site. Writing it commits a change."""

from __future__ import annotations

import contextlib
import dataclasses
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from weakl.chain.days import Ratings
from weakl.chain.refits import ShrunkForm
from weakl.errors import InputError
from weakl.fitting.site_job import Content
from weakl.fleet.donors import Donors
from weakl.fleet.grid import StampGrid
from weakl.fleet.reading import FleetFormat
from weakl.fleet.settings import FleetSection
from weakl.fleet.site_table import SiteSettings, TablePlace, ratings_by_site
from weakl.fleet.sums import Total
from weakl.job.service_tables import ServiceTables
from weakl.service import stored
from weakl.service.cohort_model import CohortModel
from weakl.service.fleets.totals import StoredTotals
from weakl.settings import parse
from weakl.storage import fleet_folder, model_file
from weakl.storage.location import Location
from weakl.storage.model_file import MANIFEST, MissingFileError, StoredFile, StoredModel

NO_MODEL, FALLBACK, YOUNG, FULL = range(4)
"""The ranks of a site's models. A failure never puts one in the place of a higher."""


@dataclass(frozen=True, kw_only=True)
class Block:
    """A stored model, and those of its `sites` that it serves. `newest` has the tick of each one's newest actual.

    Without a `manifest` it is one site's, in a folder of its own, which the site's user may write too. A fleet's
    command stores a `staged` version there, which serves while the folder's model has the checksum that it `replaces`.
    """

    name: str
    sites: tuple[str, ...]
    manifest: str | None = None
    newest: tuple[int, ...] = ()
    rank: int = FULL
    staged: str | None = None
    replaces: str | None = None

    @staticmethod
    def apart(site: str, staged: str | None = None, replaces: str | None = None) -> Block:
        return Block(name=fleet_folder.file_name(site), sites=(site,), staged=staged, replaces=replaces)

    @staticmethod
    def stored(models: Location, name: str, model: CohortModel, rank: int) -> Block:
        """A new version of a block, beside any earlier ones."""
        folder = models / fleet_folder.BLOCKS / name
        manifest = model_file.write_version(folder, stored.to_stored(model, stored.BLOCK))
        return Block(name=name, sites=model.names, manifest=manifest, newest=tuple(model.newest.tolist()), rank=rank)

    def folder(self, models: Location) -> Location:
        return models / (fleet_folder.BLOCKS if self.manifest else fleet_folder.SITES) / self.name

    def opened(self, models: Location) -> CohortModel:
        if self.manifest:
            return stored.from_stored(model_file.open_model(self.folder(models), self.manifest)).of_sites(self.sites)
        found = self.stored_apart(models)
        if found.kind not in (stored.FORECASTER, stored.FALLBACK):
            raise InputError(
                f"{self.folder(models)} holds a model of kind `{found.kind}`, not a site's. Run the job again."
            )
        return stored.from_stored(found).named(self.sites[0])

    def stored_apart(self, models: Location) -> StoredModel:
        folder = self.folder(models)
        if self.staged and model_file.checksum(folder) == self.replaces:
            with contextlib.suppress(MissingFileError):  # It has just become the folder's own.
                return model_file.in_memory(model_file.open_model(folder, self.staged))
        return model_file.read_model(folder)

    def rank_of(self, model: CohortModel) -> int:
        """That of its model. The index does not know it for a site that is stored apart."""
        if self.manifest:
            return self.rank
        if any(isinstance(form, ShrunkForm) for form in model.spec.forms.values()):
            return YOUNG
        return FULL if model.spec.forms else FALLBACK

    def is_intact(self, models: Location) -> bool:
        """Whether all its files are there, and pass their checksums."""
        try:
            stored_model = model_file.open_model(self.folder(models), self.manifest or MANIFEST)
        except InputError:
            return False
        return model_file.are_intact(stored_model.files.values())

    def only(self, sites: Collection[str]) -> Block:
        kept = [number for number, site in enumerate(self.sites) if site in sites]
        newest = tuple(self.newest[number] for number in kept) if self.newest else ()
        return dataclasses.replace(self, sites=tuple(self.sites[number] for number in kept), newest=newest)

    def remove_other_versions(self, models: Location) -> None:
        if self.manifest:
            model_file.keep_version(self.folder(models), self.manifest)


def remove_model(folder: Location) -> None:
    """Its manifest goes first, so that no reader meets half a model."""
    for name in sorted(folder.names(), key=lambda name: name != MANIFEST):
        (folder / name).delete()
    if folder.is_local:
        with contextlib.suppress(OSError):
            os.rmdir(folder.path)


@dataclass(frozen=True, kw_only=True)
class Index:
    """`sites` have a model; an update `started` some of them. `table` may also know sites that are yet to come.

    `keys` stand for the rows and the job from which a run made each site's model. No total includes the `odd_steps`,
    which are off the fleet's `grid`. `donors` are the names and kinds that go with the file of `shapes`.
    The `dormant` blocks serve nobody: they are of sites whose updates are all undone. `started_at` has the tick of each
    started site's newest actual at the time, and `renamed` today's name for each former one.
    `staged` has, for sites in folders of their own, the last version that was committed and what it replaces.
    """

    content: Content
    fleet: FleetSection
    in_utc: bool
    table: Mapping[str, SiteSettings]
    sites: Sequence[str]
    blocks: Sequence[Block] = ()
    keys: Mapping[str, str] = field(default_factory=dict)
    started: Sequence[str] = ()
    odd_steps: Sequence[str] = ()
    usual: FleetFormat | None = None
    grid: StampGrid | None = None
    ceiling: float | None = None
    donor_names: Sequence[str] = ()
    donor_kinds: Sequence[str] = ()
    shapes: StoredFile | None = None
    totals: StoredTotals = field(default_factory=StoredTotals)
    journal: StoredFile | None = None
    dormant: Sequence[Block] = ()
    started_at: Mapping[str, int] = field(default_factory=dict)
    renamed: Mapping[str, str] = field(default_factory=dict)
    table_place: TablePlace | None = None
    service: ServiceTables = field(default_factory=ServiceTables)
    staged: Mapping[str, Sequence[str]] = field(default_factory=dict)

    @property
    def stored_blocks(self) -> list[Block]:
        return [*self.blocks, *self.dormant]

    def serving(self, models: Location, others: Collection[str] = ()) -> dict[str, Block]:
        """By site, the block that serves it. `others` are found too, if they have a folder of their own."""
        folders = set((models / fleet_folder.SITES).names())
        in_blocks = {site for block in self.blocks for site in block.sites}
        apart = {site for site in self.sites if site not in in_blocks}
        for site in (*in_blocks, *others) if folders else ():
            if fleet_folder.file_name(site) in folders and (fleet_folder.site_model(models, site) / MANIFEST).is_file():
                apart.add(site)
        blocks = [block.only(set(block.sites) - apart) if apart else block for block in self.blocks]
        blocks += [Block.apart(site, *self.staged.get(site, ())) for site in sorted(apart)]
        return {site: block for block in blocks for site in block.sites}

    def settings_of(self, site: str) -> SiteSettings:
        return self.table.get(site, SiteSettings())

    def totals_of(self, site: str) -> list[Total]:
        return [] if site in self._odd else self.settings_of(site).totals(site, self.fleet)

    @cached_property
    def _odd(self) -> set[str]:
        return set(self.odd_steps)

    @cached_property
    def retired(self) -> frozenset[str]:
        """The sites that keep their models, but are neither forecast nor watched."""
        return frozenset(site for site, settings in self.table.items() if settings.is_retired)

    @cached_property
    def ratings(self) -> Ratings:
        return ratings_by_site(self.table, self.service.usual_ratings)

    def donors(self) -> Donors:
        shapes = model_file.unpacked(self.shapes.read())["shapes"] if self.shapes else np.empty((0, 0))
        return Donors(self.donor_names, self.donor_kinds, shapes)

    def with_donors(self, donors: Donors) -> Index:
        shapes = StoredFile.of("shapes", ".npz", model_file.packed({"shapes": donors.shapes}))
        return dataclasses.replace(self, donor_names=list(donors.names), donor_kinds=list(donors.kinds), shapes=shapes)

    def write(self, folder: Location) -> None:
        assert len({block.name for block in self.blocks}) == len(self.blocks), "a block would hide another"
        settings = {
            "job": self.content,
            "fleet": self.fleet.model_dump(mode="json", exclude={"sites", "totals"}),
            "totals": self.fleet.totals,
            "in_utc": self.in_utc,
            "table": {name: vars(settings) for name, settings in self.table.items()},
            "sites": self.sites,
            "blocks": list(map(block_to_stored, self.blocks)),
            "keys": self.keys,
            "started": self.started,
            "odd_steps": self.odd_steps,
            "usual": self.usual and {"step": self.usual.step, "habits": self.usual.detected_format},
            "grid": self.grid and vars(self.grid),
            "ceiling": self.ceiling,
            "donors": [self.donor_names, self.donor_kinds],
            "shapes": self.shapes and self.shapes.name,
            "sums": self.totals.described(),
            "journal": self.journal and self.journal.name,
            "dormant": list(map(block_to_stored, self.dormant)),
            "staged": self.staged,
            "started_at": self.started_at,
            "renamed": self.renamed,
            "table_place": self.table_place and vars(self.table_place),
            "service": self.service.to_stored(),
        }
        files = {file.name: file for file in [*self.totals.files, *filter(None, [self.shapes, self.journal])]}
        model_file.write_model(folder, StoredModel(fleet_folder.KIND, settings, files=files))

    @staticmethod
    def read(folder: Location) -> Index:
        found = model_file.open_model(folder)
        if found.kind != fleet_folder.KIND:
            raise InputError(f"{folder} holds the model of one series, not of a fleet. Give another folder.")
        settings, usual = found.settings, found.settings["usual"]
        index = Index(
            content=settings["job"],
            fleet=parse(FleetSection, settings["fleet"]).model_copy(update={"totals": tuple(settings["totals"])}),
            in_utc=settings["in_utc"],
            table={name: SiteSettings.from_stored(own) for name, own in settings["table"].items()},
            sites=settings["sites"],
            started=settings["started"],
            odd_steps=settings["odd_steps"],
            usual=usual and FleetFormat(usual["step"], usual["habits"]),
            donor_names=settings["donors"][0],
            donor_kinds=settings["donors"][1],
        )
        if found.format < 3:  # Every site has a folder of its own.
            return index.with_donors(Donors(index.donor_names, index.donor_kinds, found.arrays["shapes"]))
        return dataclasses.replace(
            index,
            blocks=[block_from_stored(own) for own in settings["blocks"]],
            keys=settings["keys"],
            ceiling=settings["ceiling"],
            grid=settings["grid"] and StampGrid(**settings["grid"]),
            shapes=found.files.get(settings["shapes"]),
            totals=StoredTotals.from_described(settings["sums"], found.files),
            journal=found.files.get(settings.get("journal", "")),
            dormant=[block_from_stored(own) for own in settings.get("dormant", ())],
            started_at=settings.get("started_at", {}),
            renamed=settings.get("renamed", {}),
            staged=settings.get("staged", {}),
            table_place=settings.get("table_place") and TablePlace(**settings["table_place"]),
            service=parse(ServiceTables, settings.get("service", {})),
        )


def block_to_stored(block: Block) -> dict[str, Any]:
    return {name: value for name, value in vars(block).items() if name not in ("staged", "replaces")}


def block_from_stored(described: Mapping[str, Any]) -> Block:
    return Block(**{**described, "sites": tuple(described["sites"]), "newest": tuple(described["newest"])})


def distinct(blocks: Mapping[str, Block]) -> list[Block]:
    """The blocks that serve some sites, each once."""
    return list({block.name: block for block in blocks.values()}.values())
