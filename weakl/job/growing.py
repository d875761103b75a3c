"""Give a job that `weakl init` wrote the terms that a longer history supports, and keep what its user has changed."""

import copy
from collections.abc import Mapping
from typing import Any

import pandas as pd

from weakl.data import clock
from weakl.data.availability import Availability
from weakl.data.columns import as_names
from weakl.data.feasts import feasts_kept
from weakl.job.default_model import DefaultModel
from weakl.job.schema import Job
from weakl.job.weather import Weather
from weakl.settings import parse

Content = dict[str, Any]
LEAST_SHARE = 0.5
"""A job counts as the default one if it has this share of the default's terms, unchanged."""
_ABSENT = object()


def grown(content: Content, days: float, step: str) -> tuple[Content, list[str]]:
    """The job for a train period of so many days, and the default's features that its user has removed."""
    job = parse(Job, content)
    was, now = (default_tables(job, own, step) for own in (train_days(job), max(days, train_days(job))))
    if was == now or not is_default(job, was["terms"]):
        return content, []
    content = copy.deepcopy(content)
    for name, table in now.items():
        if content.get(name) is not None:
            _follow(content[name], was[name], table)
    return content, [name for name in was["features"] if name not in job.features]


def train_days(job: Job) -> int:
    start, end = (pd.Timestamp(edge).tz_localize(None) for edge in job.periods.train)
    return (end - start).days


def is_default(job: Job, default_terms: Content) -> bool:
    """Whether the job has enough of these terms, unchanged, to count as the default one."""
    unchanged = sum(job.terms.get(name) == table for name, table in default_terms.items())
    return unchanged >= LEAST_SHARE * len(default_terms)


def _follow(own: Content, was: Mapping[str, Any], now: Mapping[str, Any]) -> None:
    """Take over each change of the default, where the job still has the old one."""
    for key, value in now.items():
        if own.get(key, _ABSENT) == was.get(key, _ABSENT):
            own[key] = value


def default_tables(job: Job, days: float, step: str) -> dict[str, Content]:
    """What `init` writes for this job's columns, as far as that depends on the history."""
    data = job.data
    weather = {kind: _stations(job, kind) for kind in Weather().by_kind}
    model = DefaultModel(
        time=data.time_name,
        target=str(data.target),
        weather=Weather(**weather),
        holiday_flag=job.features.get("public_holiday", {}).get("column"),
        feasts=feasts_kept(data.country, data.region) if data.country else [],
        days=days,
        is_daily=clock.duration(step) >= clock.DAY,
        availability=Availability(
            data.horizon, as_names(data.issue_time), ahead=data.ahead, delay=data.delay, step=step
        ),
        taken={kind for kind in weather if f"mean_{kind}" in job.features},
    )
    return {
        "features": {name: table for _, block in model.features for name, table in block.items()},
        "terms": {name: table for _, block in model.terms for name, table in block.items()},
        "search": {"gamma": model.gamma},
        "lead_free": model.lead_free,
        "intervals": model.intervals,
    }


def _stations(job: Job, kind: str) -> tuple[str, ...]:
    """The data's columns of one kind of weather, found through the feature that smooths it."""
    names = ("temp_2h", "temp_2d") if kind == "temperature" else (f"{kind}_smoothed",)
    column = next((job.features[name].get("column") for name in names if name in job.features), None)
    if not isinstance(column, str):
        return ()
    return tuple(job.features.get(column, {}).get("columns") or [column])
