"""A model's settings as formats 2 and 3 stored them."""

from collections.abc import Mapping
from typing import Any

from weakl.data import features
from weakl.data.layout import Layout
from weakl.settings import parse, parse_kind

_ADDED = {"ceiling": None, "shares_fits": False}
_ADDED_TO_SCREENING = {"breaks": False, "temperatures": None}
"""A model whose fits were made without following breaks goes on without."""
_REMOVED = ("follows_day_errors", "hard_share")


def current_settings(settings: Mapping[str, Any], first_tick: int, last_tick: int) -> dict[str, Any]:
    """The settings that `spec_from_stored` reads, for a model with rows between two ticks. Other keys are passed on.

    The calendar that it was fitted with is not known, so it gets the installed package's.
    """
    current: dict[str, Any] = _ADDED | {key: value for key, value in settings.items() if key not in _REMOVED}
    if "series" not in current:
        current["series"] = settings["request"]["sites"]
    if current["screening"] is not None:
        current["screening"] = _ADDED_TO_SCREENING | current["screening"]
    if "calendar" not in current:
        own = {name: parse_kind(features.KINDS, feature) for name, feature in settings["features"]}
        calendar = features.installed_calendar(own, parse(Layout, settings["layout"]), first_tick, last_tick)
        current["calendar"] = calendar.to_stored()
    return current
