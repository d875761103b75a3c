"""Whether a joined source holds forecasts, and how it gives their issue times and leads."""

import contextlib
import re
from collections.abc import Sequence
from typing import Any

from weakl.errors import InputError, listing
from weakl.job.guessing.hints import Hints
from weakl.job.weather import recognise
from weakl.reading.cells import Cells
from weakl.reading.header import words
from weakl.reading.leads import unit_in
from weakl.reading.opening import first_cells
from weakl.reading.source import LEAD_MARK, JoinedSource
from weakl.reading.time_columns import guess_time_columns

_ISSUED = (
    r"\b(issued?|run|init\w*|ref|reference|base|cycle|origin|made|published|vintage|as of|emission|ausgabe\w*)\b"
    r"|\b(modell)?lauf\b|^forecast (date|time|datetime)$"
)
_ANY_TIME = r"\b(ref|reference|base)\b"
_LEAD = r"\b(lead\w*|horizon|step|ahead|fhr|fhour|fxx|forecast (hour|period)|echeance|vorhersagestunde)\b"
_NUMBERED = re.compile(r"(.*?)(\d+)(\D*)")
_LEAD_WORDS = r"\b(h|hrs?|hours?|d|days?|min|f|fc|lead|plus|ahead|t(?= *$))\b"


def forecast_keys(source: JoinedSource, hints: Hints) -> dict[str, Any]:
    """The keys that the source lacks, if its header shows it to hold forecasts."""
    if source.has_leads or (source.issued and source.time):
        return {}
    cells = first_cells(source)
    named = [name for name in cells.frame if re.search(_ISSUED, words(name)) and name not in source.time_columns]
    issued = source.issued or next((name for name in named if _dates_among(cells, [name])), None)
    if issued not in cells.frame:
        _ask_about_leads(cells, source, hints)
        return {}
    rest = [name for name in cells.frame if name != issued]
    if dated := source.time_columns or _dates_among(cells, rest):
        # A column that says when a file of observations was made has one row for each time.
        is_archive = cells.frame[issued].nunique() > 1 and not cells.frame[issued].is_unique
        return {"issued": issued} if is_archive and cells.frame.duplicated(list(dated)).any() else {}
    if leads := [name for name in rest if re.search(_LEAD, words(name)) and not _NUMBERED.fullmatch(name)]:
        return {"issued": issued, "lead": leads[0]}
    if (patterns := _lead_patterns(rest)) and (source.issued or _are_leads(patterns, str(issued), rest)):
        return {"issued": issued, "lead_columns": patterns}
    if source.issued:
        raise InputError(
            f"{cells.origin}: which of {listing(rest)} says what time is forecast? Give "
            f"{hints.setting('data.join.lead', 'COLUMN')}, or `time` or `lead_columns` likewise."
        )
    return {}


def _are_leads(patterns: dict[str, str], issued: str, names: Sequence[str]) -> bool:
    """Observations may have a `reference_time`, and stations T1 and T2, or the rain of 1 and 3 hours."""
    if recognise([name for name in names if not _NUMBERED.fullmatch(name)]).columns:
        return False
    return not re.search(_ANY_TIME, words(issued)) or any(unit_in(own) or "+" in own for own in patterns.values())


def _ask_about_leads(cells: Cells, source: JoinedSource, hints: Hints) -> None:
    """Columns such as T+1 and T+2 are no stations."""
    patterns = {name: own for name, own in _lead_patterns(list(cells.frame)).items() if f"+{LEAD_MARK}" in own}
    if patterns and not source.time and (dated := _dates_among(cells, list(cells.frame))):
        raise InputError(
            f"{cells.origin}: the columns `{next(iter(patterns.values()))}` look like forecasts by lead. If so, give "
            f"{hints.setting('data.join.issued', dated[0])}. If not, give {hints.setting('data.join.time', dated[0])}."
        )


def _dates_among(cells: Cells, names: Sequence[str]) -> tuple[str, ...]:
    with contextlib.suppress(InputError):
        found = guess_time_columns(cells, tuple(name for name in cells.frame if name not in names))
        return found if len(found) > 1 or not re.search(_LEAD, words(found[0])) else ()
    return ()


def _lead_patterns(names: Sequence[str]) -> dict[str, str]:
    """By the name of what they forecast: the columns that differ in nothing but a number."""
    counts: dict[str, int] = {}
    for match in filter(None, map(_NUMBERED.fullmatch, names)):
        pattern = f"{match[1]}{LEAD_MARK}{match[3]}"
        counts[pattern] = counts.get(pattern, 0) + 1
    found: dict[str, str] = {}
    for pattern in (pattern for pattern, count in counts.items() if count > 1):
        name = words(pattern.replace(LEAD_MARK, " "))
        less = "_".join(re.sub(_LEAD_WORDS, "", name).split()) if unit_in(pattern) or "+" in pattern else ""
        if not less:
            less = "temperature" if recognise([name.replace(" h", "")]).temperature else "_".join(name.split())
        found[less if less and less not in found else f"value_{len(found) + 1}"] = pattern
    return found
