"""What earlier runs have left in a fleet's folder, and how much of it still holds."""

from __future__ import annotations

import contextlib
from collections import Counter
from collections.abc import Mapping

from weakl.errors import InputError
from weakl.migrate.models import model_of
from weakl.model.index import FLEET, Block
from weakl.model.model import Model
from weakl.runs.fleet.records import BlockRecord, stored_records
from weakl.runs.fleet.tasks import SharedTuning
from weakl.storage import fleet_folder, run_folder
from weakl.storage.commits import latest_commit
from weakl.storage.fleet_folder import BlockFiles
from weakl.storage.location import Location
from weakl.storage.run_folder import fingerprint


def fleet_in_service(folder: Location) -> Model | None:
    """That of a run folder, if it has one that opens."""
    with contextlib.suppress(InputError):
        if (found := latest_commit(folder / run_folder.MODEL)).kind == FLEET:
            return model_of(found)
    return None


class EarlierRuns:
    """`keys` are those of the models that the fleet serves, and `serving` their blocks.

    `names` has the blocks that hold each site, whether they serve or not.
    """

    def __init__(self, folder: Location) -> None:
        self._folder, self._models = folder, folder / run_folder.MODEL
        model = fleet_in_service(folder)
        self.keys = model.index.keys if model else {}
        self.serving = model.index.serving if model else {}
        self.names: dict[str, list[str]] = {}
        for block in model.index.all_blocks if model else ():
            for site in block.sites:
                self.names.setdefault(site, []).append(block.name)
        self._names_in_use = {name for names in self.names.values() for name in names}
        self._intact: dict[tuple[str, str | None], bool] = {}
        self._by_site: dict[str, list[BlockRecord]] = {}
        for record in stored_records(folder):
            for site in record.results:
                self._by_site.setdefault(site, []).append(record)
        self._files = {name: set((folder / name).names()) for name in (*fleet_folder.TABLES, fleet_folder.BLOCKS)}

    def of_site(self, site: str, key: str) -> list[BlockRecord]:
        """The blocks that have had the site with just these rows and this job."""
        return [record for record in self._by_site.get(site, ()) if record.results[site].key == key]

    def donors_of(self, site: str) -> list[str]:
        """The sites from which it has borrowed."""
        return next(filter(None, (record.donors for record in self._by_site.get(site, ()))), [])

    def is_whole(self, record: BlockRecord) -> bool:
        """Whether its tables are there, and a model for each of its sites."""
        files = BlockFiles(self._folder, record.name)
        if not all(files.table(name).name in self._files[name] for name in record.tables):
            return False
        is_served = all(self.keys.get(site) == own.key and site in self.serving for site, own in record.results.items())
        if is_served:
            has_models = all(self.is_intact(self.serving[site]) for site in record.results)
        else:  # Its folder may have gone on to serve only some of its sites.
            has_models = record.name not in self._names_in_use and self.is_intact(record.model)
        return has_models and files.sums.name in self._files[fleet_folder.BLOCKS]

    def is_intact(self, block: Block) -> bool:
        if (key := (block.name, block.manifest)) not in self._intact:
            self._intact[key] = not block.problem(self._models)
        return self._intact[key]

    def tunings(self, keys: Mapping[str, str]) -> list[tuple[SharedTuning | None, list[str]]]:
        """A cohort's sites by their tuning. An unchanged site keeps its own, and the others take the commonest."""
        tunings: dict[str, SharedTuning] = {}
        names: dict[str, str] = {}
        by_site: dict[str, str] = {}
        for site, key in keys.items():
            for record in self.of_site(site, key)[:1]:
                if record.tuning:
                    if record.name not in names:
                        names[record.name] = fingerprint(record.tuning)
                        tunings[names[record.name]] = SharedTuning(record.tuning, record.sections)
                    by_site[site] = names[record.name]
        if not by_site:
            return [(None, list(keys))]
        ((usual, _),) = Counter(by_site.values()).most_common(1)
        return [
            (tuning, [site for site in keys if by_site.get(site, usual) == name]) for name, tuning in tunings.items()
        ]
