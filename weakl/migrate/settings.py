"""A model's settings as formats 2 and 3 stored them."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from weakl.chain.spec import ModelSpec
from weakl.data import clock, features
from weakl.data.cohort_rows import CohortRows
from weakl.data.layout import Layout
from weakl.fitting.preparation import guarded_columns
from weakl.settings import parse, parse_kind

_ADDED = {"ceiling": None, "shares_fits": False}
_ADDED_TO_SCREENING = {"breaks": False, "temperatures": None}
"""A model whose fits were made without following breaks goes on without."""
_OLD_PATIENCE = 14 * clock.TICKS_PER_DAY
"""A unit that had lasted so long had become the model's, and stays so."""
_REMOVED = ("follows_day_errors", "hard_share")


def guards_of(target: str, measured: Sequence[str], last_tick: int) -> dict[str, Any]:
    """What an older model lacks against gross readings and slips of unit, if its rows end at a tick."""
    return {"guarded": guarded_columns(target, measured), "unit_from": last_tick - _OLD_PATIENCE}


def with_open_times(spec: ModelSpec, rows: CohortRows) -> ModelSpec:
    """With those that a run on its rows would learn."""
    preparation = spec.preparation.with_open_times(rows, spec.periods.train, spec.periods.test_start)
    return dataclasses.replace(spec, preparation=preparation)


def current_settings(settings: Mapping[str, Any], first_tick: int, last_tick: int) -> dict[str, Any]:
    """The settings that `spec_from_stored` reads, for a model with rows between two ticks. Other keys are passed on.

    The calendar that it was fitted with is not known, so it gets the installed package's.
    """
    current: dict[str, Any] = _ADDED | {key: value for key, value in settings.items() if key not in _REMOVED}
    if "series" not in current:
        current["series"] = settings["request"]["sites"]
    if current["screening"] is not None:
        current["screening"] = _ADDED_TO_SCREENING | current["screening"]
    if "guarded" not in current:
        current |= guards_of(current["layout"]["target"], current["measured"], last_tick)
    if "calendar" not in current:
        own = {name: parse_kind(features.KINDS, feature) for name, feature in settings["features"]}
        calendar = features.installed_calendar(own, parse(Layout, settings["layout"]), first_tick, last_tick)
        current["calendar"] = calendar.to_stored()
    return current
