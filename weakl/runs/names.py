"""Refuse a job in which one name would stand for two things, on an axis or in the results."""

from collections.abc import Iterable

from weakl.data.layout import site_columns
from weakl.errors import InputError
from weakl.job.schema import General, Job
from weakl.models.online.drift import LEVEL

HIERARCHY_SETTINGS = ("ridge", "weights", "transfer")
"""They stand beside the terms under `best`."""
RESULT_COLUMNS = ("actual", "forecast", "additive", "mean", "online", "combination", "quality", "intercept", "suspect")
"""They stand beside the columns of `split_by` in a table of forecasts."""


def refuse_colliding_names(job: Job) -> None:
    for name in site_columns(job.data.split_by):
        if name in RESULT_COLUMNS or (name == "time" and job.data.time_name != "time"):
            raise InputError(f"data.split_by: the forecasts have a column `{name}` too. Rename it in the data.")
    if job.general:
        _refuse_repeats(_general_owners(job.general, job.groups))
    if job.hierarchy:
        settings = [(name, f"the hierarchy's `{name}`") for name in HIERARCHY_SETTINGS]
        _refuse_repeats([*settings, *((name, f"terms.{name}") for name in job.terms)])
        if "weights" in job.groups:
            raise InputError("groups.weights: the hierarchy's `weights` have this name. Rename the group.")
    if job.online and LEVEL in job.groups and LEVEL in job.online.terms and "terms" not in job.online.terms[LEVEL]:
        raise InputError(
            f"groups.{LEVEL}: the drift `{LEVEL}` follows the level of the load, and would follow this group instead. "
            "Rename the group."
        )


def _general_owners(section: General, groups: Iterable[str]) -> list[tuple[str, str]]:
    """All that have a penalty, each with its key in the job."""
    terms = [
        (f"{output}.{name}", f"the term `{name}` of the output `{output}`")
        for output, tables in section.outputs.items()
        for name in tables
    ]
    constraints = [(name, f"general.constraints.{name}") for name in section.constraints]
    return [*terms, *((name, f"groups.{name}") for name in groups), *constraints]


def _refuse_repeats(named: Iterable[tuple[str, str]]) -> None:
    places: dict[str, str] = {}
    for name, place in named:
        if name in places:
            raise InputError(f"{place}: `{name}` already stands for {places[name]}. Rename it.")
        places[name] = place
