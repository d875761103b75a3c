"""What earlier runs have left in a fleet's folder, and how much of it still holds."""

from __future__ import annotations

import contextlib
from collections import Counter
from collections.abc import Mapping, Sequence

from weakl.compat import fleet1
from weakl.errors import InputError
from weakl.fitting.site_job import SiteJob
from weakl.fitting.survey import Survey
from weakl.fleet.status import Choice
from weakl.runs.fleet.plan import FleetPlan
from weakl.runs.fleet.records import BlockRecord, SiteResult, stored_records
from weakl.runs.fleet.tasks import SharedTuning
from weakl.service.fleets.index import Block, Index
from weakl.storage import fleet_folder, run_folder
from weakl.storage.fleet_folder import BlockFiles
from weakl.storage.location import Location
from weakl.storage.model_file import MANIFEST
from weakl.storage.run_folder import fingerprint

RELEASED = "first fleet folders"
"""The `context` of a site's results in those. Its sums are in its track."""


def stored_index(models: Location) -> Index | None:
    with contextlib.suppress(InputError):
        if (models / MANIFEST).is_file():
            return Index.read(models)
    return None


class EarlierRuns:
    """`keys` are those of the models that the fleet serves, and `serving` their blocks."""

    def __init__(self, folder: Location) -> None:
        self._folder, self._models = folder, folder / run_folder.MODEL
        index = stored_index(self._models)
        self.keys = index.keys if index else {}
        self.serving = index.serving(self._models) if index else {}
        self._serving_names = {block.name for block in self.serving.values() if block.manifest}
        self._intact: dict[tuple[str, str | None], bool] = {}
        self.has_released_sites = fleet1.has_records(folder)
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
        released = fleet1.stored_record(self._folder, site) if self.has_released_sites else None
        earlier = [record.donors for record in self._by_site.get(site, ())]
        return next(filter(None, earlier), list(released["record"]["donors"]) if released else [])

    def is_whole(self, record: BlockRecord) -> bool:
        """Whether its tables are there, and a model for each of its sites."""
        files = BlockFiles(self._folder, record.name)
        if not all(files.table(name).name in self._files[name] for name in record.tables):
            return False
        is_served = all(self.keys.get(site) == own.key and site in self.serving for site, own in record.results.items())
        if is_served:
            has_models = all(self.is_intact(self.serving[site]) for site in record.results)
        else:  # Its folder may have gone on to serve only some of its sites.
            has_models = record.name not in self._serving_names and self.is_intact(record.model)
        return has_models and (record.context == RELEASED or files.sums.name in self._files[fleet_folder.BLOCKS])

    def is_intact(self, block: Block) -> bool:
        if (key := (block.name, block.manifest)) not in self._intact:
            self._intact[key] = block.is_intact(self._models)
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

    def released(
        self, plan: FleetPlan, survey: Survey, choice: Choice, key: str, donors: Sequence[str]
    ) -> BlockRecord | None:
        """The site's results from the first fleet folders, if they came from the same rows, job, choice and donors."""
        stored = (
            fleet1.stored_record(self._folder, survey.site)
            if self.has_released_sites and not plan.fleet.cohorts
            else None
        )
        if stored is None:
            return None
        found, job = stored["record"], SiteJob.of(plan.content, plan.table.of(survey.site))
        expected = (
            fleet1.key(job.content, survey.released_checksum, plan.in_utc),
            choice.status,
            choice.is_fitted,
            sorted(donors),
        )
        if (found["key"], found["status"], found["model"] == "fitted", sorted(found["donors"])) != expected:
            return None
        result = SiteResult(key=key, **{name: found[name] for name in ("errors", "stages", "counts", "warnings")})
        record = BlockRecord(
            model=Block.apart(survey.site),
            results={survey.site: result},
            context=RELEASED,
            since=0,
            job=stored.get("job", job.content),
            donors=list(donors),
            lacking=list(survey.kind.empty),
            weather_ahead=found.get("weather_ahead", []),
            **{name: found[name] for name in ("tables", "zone", "seconds")},
        )
        return record if self.is_whole(record) and fleet1.files_of(self._folder, survey.site)[1].is_file() else None
