"""A job with each of its lists and ranges replaced by the value of one configuration."""

import copy
import math
from collections.abc import Mapping, MutableMapping
from dataclasses import dataclass
from typing import Any

from weakl.chain.spec import LEAD_FREE, MAIN
from weakl.compute.search.box import Box, Config, axis_name, setting_of
from weakl.compute.search.joint_stages import RIDGE, TRANSFER, WEIGHTS
from weakl.compute.search.load_stages import INTRADAY, MEMORY_AXES
from weakl.compute.search.space import SHAPE_SETTINGS
from weakl.errors import InputError
from weakl.fitting.job_model import JobModel
from weakl.fitting.search_plan import SEARCH_OF_FORM
from weakl.job.schema import Job
from weakl.numerics.models.hierarchy.node_models import METHODS
from weakl.settings import parse

Table = MutableMapping[str, Any]


@dataclass(frozen=True)
class ChosenConfig:
    """One configuration of a search's grid."""

    grid: Box
    config: Config

    def write(self, table: Table, owner: str, infinite: str = "off") -> None:
        """Into the table of a term, a drift, a group or a constraint. A default that was not searched stays unsaid."""
        for setting in ("penalty", *SHAPE_SETTINGS):
            axis = axis_name(owner, setting)
            if axis in self.config and (setting in table or len(self.grid[axis]) > 1):
                table[setting] = self.value(axis, infinite)

    def write_each(self, *tables: Mapping[str, Table], prefix: str = "") -> None:
        for name, table in (entry for own in tables for entry in own.items()):
            self.write(table, prefix + name)

    def value(self, axis: str, infinite: str = "off") -> Any:
        """As a job file gives it."""
        value = self.config[axis]
        if value == math.inf:
            return infinite
        if axis in MEMORY_AXES:  # Durations are whole seconds.
            return f"{value:.0f}d" if value.is_integer() else f"{value * 86_400:.0f}s"
        return int(value) if setting_of(axis) == "modes" else value


def fixed(job: Mapping[str, Any], choices: Mapping[str, ChosenConfig], stage: str) -> dict[str, Any]:
    """`choices` go by search. A hierarchy keeps only the method `stage`, since its methods share their terms."""
    job = copy.deepcopy(dict(job))
    if "hierarchy" in job:
        _fix_hierarchy(job, choices[stage], stage)
    elif "general" in job:
        _fix_general(job, choices[stage])
    else:
        _fix_load_model(job, choices)
    search = {key: own for key, own in job.pop("search", {}).items() if key in ("metric", "folds")}
    return job | ({"search": search} if search else {})


def _fix_hierarchy(job: Table, choice: ChosenConfig, method: str) -> None:
    choice.write_each(job.get("terms", {}), job.get("groups", {}))
    section = {key: own for key, own in job["hierarchy"].items() if key == method or key not in METHODS}
    job["hierarchy"] = section = section | {"methods": [method], "ridge": choice.value(RIDGE)}
    if TRANSFER in choice.config:
        prefix, table = axis_name(WEIGHTS, ""), section.setdefault(method, {})
        levels = [axis for axis in choice.config if axis.startswith(prefix)]
        table["weights"] = {axis.removeprefix(prefix): choice.value(axis) for axis in levels}
        if "transfer" in table:
            table["transfer"] = choice.value(TRANSFER)


def _fix_general(job: Table, choice: ChosenConfig) -> None:
    choice.write_each(job.get("groups", {}))
    for output, terms in job["general"]["outputs"].items():
        choice.write_each(terms, prefix=f"{output}.")
    for name, table in job["general"].get("constraints", {}).items():
        choice.write(table, name, infinite="exact")


def _fix_load_model(job: Table, choices: Mapping[str, ChosenConfig]) -> None:
    def choice_of(search: str) -> ChosenConfig:
        if search not in choices:
            raise InputError(f"its {search} search has no score yet. Wait for it, or run its command again.")
        return choices[search]

    model = JobModel(parse(Job, job))
    if LEAD_FREE in model.spaces:
        _fix_lead_free(job, [term.name for term in model.spaces[LEAD_FREE][0].members], choice_of(LEAD_FREE))
    if job.get("terms"):
        choice_of(SEARCH_OF_FORM[MAIN]).write_each(job["terms"], job.get("groups", {}))
    if not model.online_table:
        return
    section, choice = job[model.online_name], choice_of(model.online_name)
    section.pop("strategy", None)
    # The default window follows from the options of `forgetting`, and the default period from those of the window.
    section |= {setting_of(axis): choice.value(axis) for axis in MEMORY_AXES}
    if model.experts:
        section["experts"] = {name: {} for name in model.experts}
        for name, table in section["experts"].items():
            table |= {key: choice.value(axis_name(name, key)) for key in ("penalty", *SHAPE_SETTINGS)}
        for key in ("penalty", *SHAPE_SETTINGS):
            section.pop(key, None)
    else:
        choice.write_each(section.get("terms", {}))
    if model.online_table.intraday is not False:
        section[INTRADAY] = {"penalty": choice_of(INTRADAY).value(axis_name(INTRADAY, "penalty"))}


def _fix_lead_free(job: Table, names: list[str], choice: ChosenConfig) -> None:
    """That form chooses values of its own for the terms and groups that it shares, so it gets its own copy of each."""
    section = job.setdefault("lead_free", {})
    section["terms"] = {name: dict({**job["terms"], **section.get("terms", {})}[name]) for name in names}
    choice.write_each(section["terms"])
    for table in section["terms"].values():
        if "group" in table:
            table["penalty"] = choice.value(axis_name(table.pop("group"), "penalty"))
    in_use = {table.get("group") for table in job["terms"].values()}
    if "groups" in job:
        job["groups"] = {name: group for name, group in job["groups"].items() if name in in_use}
