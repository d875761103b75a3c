"""Check a fleet's job as far as that needs no site's rows."""

import functools
from collections.abc import Mapping
from typing import Any

import pandas as pd

from weakl.compute.runtime.tasks import Each
from weakl.errors import InputError, RunError, listing, suggest, warn
from weakl.fitting.site_job import SiteJob, fleet_section, shared_content
from weakl.job.schema import Job
from weakl.reading.files import find_files
from weakl.reading.fleet.site_table import ratings_by_site, read_site_table
from weakl.reading.fleet.splitting import Split, Splitter
from weakl.reading.fleet.spool import Spool
from weakl.runs.plan import Plan


class FleetPlan(Plan):
    """Each site's results have a key of their own, so the fleet's does not depend on the data."""

    def __init__(self, job: Job, given: pd.DataFrame | None, most_configs: int) -> None:
        super().__init__(job, most_configs)
        self.most_configs = most_configs
        self.fleet = fleet_section(job)
        self.content = shared_content(job)
        self._given = given
        if given is None and not job.data.path:
            raise InputError("data: the key `path` is missing. Name the data there, or pass --data.")
        find_files(path for source in (*[job.data] * (given is None), *job.data.joined) for path in source.paths)
        self.model = SiteJob(self.content).model  # A slip in it would fail every site alike.
        self.table = read_site_table(self.fleet)
        self.ratings = ratings_by_site(self.table.rows, job.usual_ratings)
        self.in_utc = "timezone" in self.table.columns or bool(self.fleet.timezone_column)
        self.dependencies = {"fleet": _by_key(self.content)}
        self.data_checksum = ""
        self.data = {}
        self.data_bytes = 0

    def split(self, spool: Spool, each: Each, earlier_names: Mapping[str, str] | None = None) -> Split:
        """`earlier_names` are the renames that the fleet in service knows of."""
        self.renamed = self.table.with_earlier_names(earlier_names or {})
        renamed, target = self.renamed, str(self.job.data.target)
        splitter = Splitter(
            fleet=self.fleet,
            target=target,
            spool=spool,
            each=each,
            site_of=functools.partial(_todays_name, renamed),
            is_known={*renamed, *renamed.values()}.__contains__,
        )
        split = splitter.split(self.job.data, self._given)
        split.refuse_row_numbers(self.fleet)
        names = split.names
        if not names:
            raise InputError(
                f"{listing(self.job.data.paths, 3) or 'the DataFrame'} holds no site. Export the data again."
            )
        if self.fleet.sites and (unlisted := [name for name in names if name not in self.table.rows]):
            if self.in_utc and not (self.job.data.timezone or self.fleet.timezone_column):
                warn(f"{self.fleet.sites} does not list {listing(unlisted)}, so their days follow UTC. Add their rows.")
            else:
                warn(f"{self.fleet.sites} does not list {listing(unlisted)}, so they have no labels. Add their rows.")
        if unknown := sorted({renamed.get(name, name) for name in self.fleet.sums}.difference(names)):
            warn(f"fleet.sums: the data has no site `{unknown[0]}`. {suggest(unknown[0], names)}")
        if self.in_utc and not self.job.data.timezone:
            self.content["data"]["timezone"] = "UTC"
        return split

    def judge(self, summary: Mapping[str, Any], folder: object) -> None:
        section = summary["fleet"]
        if section["failures"] > section["max_failed"] * section["sites"]:
            raise RunError(
                f"{section['failures']:,} of {section['sites']:,} sites are empty or failed, and fleet.max_failed "
                f"allows a share of {section['max_failed']:g}. The others' results are stored. "
                f"{folder}/sites.parquet gives each one's reason."
            )


def _todays_name(renamed: Mapping[str, str], name: str) -> str:
    return renamed.get(name, name)


def _by_key(content: dict[str, Any]) -> dict[str, Any]:
    """By the names under which a change is reported."""
    listed = {f"the list of [{name}]": list(table or ()) for name, table in content.items()}
    return listed | {f"{name}.{key}": value for name, table in content.items() for key, value in (table or {}).items()}
