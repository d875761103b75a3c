"""How a model of format 3 or earlier reads its new files, in today's keys."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

_UTC = re.compile(r"(?i)(?<![a-z])(utc|gmt)(?![a-z]|\s*[-+]\s*\d)")
"""The only words of a header that the first reader understood."""


def current_reading(settings: Mapping[str, Any]) -> dict[str, Any]:
    """A model's stored settings, with a `source` and `habits` that put new rows on the clock of its old ones.

    The first reader took stamps as they stood, where today's obeys a header such as "Hour ending" or "Time (EET)".
    Each source that it read gets the keys which overrule such headers. Other keys of `settings` pass through.
    """
    main, stored = settings["source"], settings["habits"]
    join = main.get("join", [])
    sources = [main, *([join] if isinstance(join, Mapping) else join)]
    habits = current_habits(stored)
    for number, known in enumerate(habits[: len(sources)]):
        # Every later reader has noted the columns that it found.
        if "columns" not in known:
            sources[number] = _with_stated_clock(sources[number], main.get("timezone"))
            known["numbering"] = "elapsed"
    source = {**sources[0], **({"join": sources[1:]} if join else {})}
    return {**settings, "source": source, "habits": habits}


def current_habits(habits: Sequence[Mapping[str, str]]) -> list[dict[str, str]]:
    """The detected formats of a main source and its joined ones, without the mark that told the readers apart.

    A fleet's index needs no more than this: fleets came after the first reader.
    """
    return [{key: value for key, value in known.items() if key != "obeys_files"} for known in habits]


def _with_stated_clock(source: Mapping[str, Any], zone: str | None) -> dict[str, Any]:
    """One source, with the first reader's assumptions as its keys. `zone` is the job's."""
    assumed: dict[str, Any] = {"wide": False}
    if not (source.get("lead") or source.get("lead_columns")):  # Leads take no `stamps`.
        assumed["stamps"] = "start"
    # The name of a guessed time column was not stored. It may have said UTC, so the file has to decide.
    if time := source.get("time"):
        says_utc = _UTC.search(time if isinstance(time, str) else " ".join(time))
        assumed["file_timezone"] = "UTC" if says_utc else zone or False
    return assumed | dict(source)
