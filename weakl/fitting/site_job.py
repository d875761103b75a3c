"""From a fleet's job to that of one site."""

from __future__ import annotations

import copy
import dataclasses
import functools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from weakl.data.columns import as_names
from weakl.data.features import upstream
from weakl.data.layout import TIME_OF_DAY, site_columns
from weakl.errors import InputError, suggest
from weakl.fitting.inputs import build_term, job_features
from weakl.fitting.job_model import JobModel
from weakl.fitting.spaces import term_space
from weakl.job import growing
from weakl.job.default_model import YEARLY_FEATURES
from weakl.job.schema import Job
from weakl.job.service_tables import SERVICE_TABLES
from weakl.reading.fleet.settings import FleetSection
from weakl.reading.fleet.site_table import SiteSettings
from weakl.settings import parse

Content = dict[str, Any]


def fleet_section(job: Job) -> FleetSection:
    """A job that splits by a site column needs nothing more than an empty [fleet]."""
    assert job.fleet
    named = [name for name in site_columns(job.data.split_by) if name not in job.features]
    if job.fleet.site or job.fleet.columns or job.fleet.files or not named:
        return job.fleet
    return job.fleet.model_copy(update={"site": named[0]})


def shared_content(job: Job) -> Content:
    """What a model keeps of its job, and what all sites' jobs start from. It names no file."""
    left_out: dict[str, Any] = dict.fromkeys(("fleet", "title", *SERVICE_TABLES), True) | {"data": {"join"}}
    content = job.model_dump(mode="json", exclude_unset=True, exclude=left_out)
    data = content["data"]
    data.pop("path", None)
    data["join"] = [source.model_dump(mode="json", exclude_unset=True, exclude={"path"}) for source in job.data.joined]
    if job.fleet and (sites := set(fleet_section(job).site_columns)).intersection(as_names(job.data.split_by)):
        data["split_by"] = [name for name in as_names(job.data.split_by) if name not in sites] or "none"
    if data.get("split_by") == [TIME_OF_DAY]:
        del data["split_by"]
    return content


@dataclass(frozen=True)
class SiteJob:
    """The job of one site, or of a cohort. `lacking` are the columns that its terms do without."""

    content: Content
    lacking: tuple[str, ...] = ()

    @staticmethod
    def of(shared: Content, settings: SiteSettings) -> SiteJob:
        content = copy.deepcopy(shared)
        if "country" in settings.data and settings.data["country"] != content["data"].get("country"):
            content["data"].pop("region", None)
        content["data"] |= settings.data
        if not settings.stations:
            return SiteJob(content)
        features = content.get("features", {})
        _keep_stations(features, settings.stations)
        strangers = [
            name
            for name, table in features.items()
            if table["kind"] == "departure"
            and table["column"] not in features.get(table["mean"], table).get("columns", [table["column"]])
        ]
        return SiteJob(SiteJob(content)._without(strangers) if strangers else content)

    @functools.cached_property
    def job(self) -> Job:
        return parse(Job, self.content)

    @functools.cached_property
    def model(self) -> JobModel:
        return JobModel(self.job)

    def with_sources(self, present: Sequence[bool]) -> SiteJob:
        """Without the joined sources that have no rows for the site."""
        joined = [table for table, has_rows in zip(self.content["data"]["join"], present, strict=True) if has_rows]
        return self if all(present) else self.changed(data={"join": joined})

    def changed(self, **tables: Mapping[str, Any]) -> SiteJob:
        changes = {name: {**(self.content.get(name) or {}), **table} for name, table in tables.items()}
        return dataclasses.replace(self, content=self.content | changes)

    def with_periods(self, periods: Mapping[str, tuple[str, str]]) -> SiteJob:
        content = self.changed(periods=periods).content
        for name in ("online", "combination"):
            if content.get(name):
                content[name] = {key: value for key, value in content[name].items() if key != "validation"}
        return dataclasses.replace(self, content=content)

    def grown(self, train_days: float, step: str) -> SiteJob:
        """With the terms that so long a train period supports, if it is the default job."""
        content, removed = growing.grown(self.content, train_days, step)
        job = dataclasses.replace(self, content=content)
        return dataclasses.replace(self, content=job._without(removed)) if removed else job

    def without_yearly_terms(self) -> SiteJob:
        """Less than a year shows no seasons and no trend, nor what a region's holiday says of a national one.

        A job whose terms say what they need keeps them: they wait.
        """
        features = self.content.get("features", {})
        yearly = [name for name, table in features.items() if table["kind"] in YEARLY_FEATURES]
        waits = any("needs" in table for table in self.job.terms.values())
        content = self._without([] if waits else [*yearly, self.job.data.time_name])
        for table in content["features"].values():
            table.pop("share", None)
        return SiteJob(content, self.lacking)

    def without_columns(self, columns: Collection[str]) -> SiteJob:
        """A mean of stations goes on with those that are left."""
        content = copy.deepcopy(self.content)
        for table in content.get("features", {}).values():
            if table["kind"] == "stations" and set(table["columns"]) - set(columns):
                _keep_stations({"": table}, [name for name in table["columns"] if name not in columns])
            elif table["kind"] == "holiday" and table.get("column") in columns:
                del table["column"]
        return SiteJob(SiteJob(content)._without(columns), tuple(sorted(columns)))

    def columns(self) -> set[str]:
        """The data's columns that its terms read."""
        job = self.job
        features = job_features(job)
        tables = {**job.terms, **(job.lead_free.terms if job.lead_free else {})}
        read = [name for term in term_space(job, tables, "terms")[0].members for name in term.inputs]
        return upstream(features, read) - {*features, job.data.time_name, job.data.target}

    def _without(self, names: Collection[str]) -> Content:
        """Without all that reads any of these columns or features."""
        content = copy.deepcopy(self.content)
        features = job_features(self.job)

        def reads(*inputs: str) -> bool:
            return bool(upstream(features, inputs).intersection(names))

        def kept_terms(tables: Mapping[str, Content]) -> dict[str, Content]:
            return {name: table for name, table in tables.items() if not reads(*_inputs(name, table))}

        content["features"] = {name: table for name, table in content.get("features", {}).items() if not reads(name)}
        terms = content["terms"] = kept_terms(content.get("terms", {}))
        lead_free = content.get("lead_free") or {}
        lead_free |= {"terms": kept_terms(lead_free.get("terms", {}))}
        groups = {table.get("group") for table in [*terms.values(), *lead_free["terms"].values()]}
        content["groups"] = {name: table for name, table in content.get("groups", {}).items() if name in groups}
        gone = {*self.content.get("terms", {}), *self.content.get("groups", {})} - {*terms, *groups}
        if (content.get("online") or {}).get("terms"):
            content["online"]["terms"] = _kept_drifts(content["online"]["terms"], gone)
        for table, key in (("lead_free", "without"), ("kalman", "terms")):
            _keep(content.get(table), key, lambda name: name not in gone)
        listed = (("kalman", "columns"), ("kalman", "categories"), ("intervals", "hard_days"), ("screening", "columns"))
        for table, key in (*listed, ("intervals", "inputs"), ("evaluation", "without"), ("data", "observed")):
            _keep(content.get(table), key, lambda name: not reads(name))
        forecasts = content["data"].get("forecasts", {})
        content["data"]["forecasts"] = {name: other for name, other in forecasts.items() if not reads(name, other)}
        return content


def _inputs(name: str, table: Content) -> tuple[str, ...]:
    shape = {key: value for key, value in table.items() if key in ("kind", "column", "by")}
    return tuple(build_term(name, shape, f"terms.{name}").inputs)


def _keep(table: Content | None, key: str, is_kept: Any) -> None:
    if table and table.get(key):
        table[key] = [name for name in table[key] if is_kept(name)]


def _kept_drifts(drifts: Mapping[str, Content], gone: set[str]) -> dict[str, Content]:
    kept: dict[str, Content] = {}
    for name, table in drifts.items():
        terms = [term for term in as_names(table.get("terms")) if term not in gone]
        if terms or not (table.get("terms") or name in gone):
            kept[name] = table | ({"terms": terms} if terms else {})
    return kept or {"level": {}}


def _keep_stations(features: Mapping[str, Content], stations: Collection[str]) -> None:
    means = [table for table in features.values() if table.get("kind") == "stations"]
    known = [name for table in means for name in table["columns"]]
    for name in stations:
        if name not in known:
            raise InputError(f"its station `{name}` is in no feature of the kind `stations`. {suggest(name, known)}")
    for table in means:
        places = [place for place, name in enumerate(table["columns"]) if name in stations]
        for key in ("weights", "offsets", "columns") if places else ():
            if table.get(key):
                table[key] = [table[key][place] for place in places]
