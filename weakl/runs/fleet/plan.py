"""Check a fleet's job as far as that needs no site's rows."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from weakl.data.features import refuse_late_inputs
from weakl.errors import InputError, listing, warn
from weakl.fleet.site_table import read_site_table
from weakl.fleet.splitting import Split, Splitter, data_files
from weakl.fleet.spool import Spool
from weakl.job.schema import Job
from weakl.runs.fleet.site_job import SiteJob, fleet_section, shared_content
from weakl.runs.fleet.summary import refuse_too_many_failures
from weakl.runs.fleet.tables import TableForm
from weakl.runs.inputs import job_features, term_uses
from weakl.runs.plan import Plan
from weakl.runs.series.spaces import online_space, term_space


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
        data_files(path for source in (*[job.data] * (given is None), *job.data.joined) for path in source.paths)
        self._check_model(SiteJob(self.content).parse())
        self.table = read_site_table(self.fleet)
        self.form = TableForm.of(job, in_utc="timezone" in self.table.columns)
        self.facts = {"fleet": _by_key(self.content)}
        self.data_checksum = ""
        self.data = {}
        self.data_bytes = 0

    def split(self, spool: Spool) -> Split:
        split = Splitter(fleet=self.fleet, target=str(self.job.data.target), spool=spool).split(
            self.job.data, self._given
        )
        names = split.names
        if not names:
            raise InputError(
                f"{listing(self.job.data.paths, 3) or 'the DataFrame'} holds no site. Export the data again."
            )
        if self.fleet.sites and (unlisted := [name for name in names if name not in self.table.rows]):
            if self.form.in_utc and not self.job.data.timezone:
                warn(f"{self.fleet.sites} does not list {listing(unlisted)}, so their days follow UTC. Add their rows.")
            else:
                warn(f"{self.fleet.sites} does not list {listing(unlisted)}, so they have no labels. Add their rows.")
        if self.form.in_utc and not self.job.data.timezone:
            self.content["data"]["timezone"] = "UTC"
        return split

    def judge(self, summary: Mapping[str, Any], folder: object) -> None:
        refuse_too_many_failures(summary["fleet"], folder)

    def _check_model(self, job: Job) -> None:
        """A slip in the model would fail every site alike."""
        features, space = job_features(job), term_space(job, job.terms, "terms")[0]
        if refits := job.combination or job.online:
            online_space(refits, space, "combination" if job.combination else "online")
        for name, key in term_uses(space, "terms")[0].items():
            refuse_late_inputs([name], features, job.layout(), key)


def _by_key(content: dict[str, Any]) -> dict[str, Any]:
    """By the names under which a change is reported."""
    facts = {f"the list of [{name}]": list(table or ()) for name, table in content.items()}
    return facts | {f"{name}.{key}": value for name, table in content.items() for key, value in (table or {}).items()}
