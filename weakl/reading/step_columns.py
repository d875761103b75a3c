"""Recognise a header with a column for each step of the day: 00:30…24:00, h1…h24 or HE01…HE24."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

REPEAT_MARK = r"\s*(?:\(?(?:dst|[abx])\)?|\*+|bis)"
"""What publishers add to the hour that a clock change repeats."""

_TIME = r"(\d\d?)(?:[:h.]|(?=\d\d\b)(?<=\d\d)|(?=\s*[ap]m))(\d\d)?(?::00)?\s*([ap]m)?"
_CLOCK = re.compile(
    rf"(?:[^\W\d]+[ _]?)*?(?:1900-01-0[01] |1899-12-3[01] )?{_TIME}(\s*(?:-|–|to)\s*{_TIME})?(?:\s*\D+)?"
)
_HOUR_SPAN = re.compile(r"(\d\d?)h?\s*[-–]\s*\d\d?h?")
_NUMBERED = re.compile(rf"(\D*?)[ _.-]*(\d{{1,3}})(?:{REPEAT_MARK}|\.1)?\s*(h|時|时|시|uhr|[km]wh?|\(.*\)|\[.*\])?")
_STEP_WORDS = re.compile(
    r"|((load|demand|[km]wh?)[ _]?)?hr?|hh|hr|he|hb|hour[ _]?(ending|beginning)?|heure|hora|ora|stunde|std|uur"
    r"|timme|godz\w*|saat|час|p|sp|tp|per|period[eo]?|période"
    r"|(settlement|trading)[ _]?period|int|interval\w*|q|qh|half[ _]?hour"
)
_STEPS_IN_A_DAY = (24, 48, 96, 144, 288)


@dataclass(frozen=True)
class StepColumns:
    """`labels` gives, by position, a clock time or a period number. `spare` columns serve only on a 25-hour day."""

    labels: dict[int, str]
    spare: frozenset[int]
    side: str | None = None


def step_columns(header: Sequence[str], any_word: bool = False) -> StepColumns | None:
    """With `any_word`, numbered columns need not be called hours or periods."""
    if len(header) < 24 and sum(":" in name for name in header) < 4:
        return None
    names = [" ".join(name.casefold().split()) for name in header]
    return _clock_columns(names) or _numbered_columns(names, any_word)


def _clock_columns(names: Sequence[str]) -> StepColumns | None:
    minutes = {}
    are_spans = False
    for position, name in enumerate(names):
        if len(name) < 40 and (match := _CLOCK.fullmatch(name)):
            hour = int(match[1]) % 12 + 12 * (match[3] == "pm") if match[3] else int(match[1])
            minutes[position] = 60 * hour + int(match[2] or 0)
            are_spans = bool(match[4])
        elif match := _HOUR_SPAN.fullmatch(name):
            minutes[position] = 60 * int(match[1])
            are_spans = True
    if len(minutes) < 4:
        return None
    first, *_, last = minutes
    if minutes[first] and not minutes[last]:
        minutes[last] = 1440
    distinct = sorted(set(minutes.values()))
    step = distinct[1] - distinct[0] if len(distinct) > 1 else 0
    if not step or distinct[0] > step or distinct != list(range(distinct[0], distinct[0] + 1440, step)):
        return None
    labels = {position: f"{count // 60:02}:{count % 60:02}" for position, count in minutes.items()}
    side = "start" if are_spans or not distinct[0] else "end" if distinct[0] == step else None
    return StepColumns(labels, _repeats(labels), side)


def _numbered_columns(names: Sequence[str], any_word: bool) -> StepColumns | None:
    by_word: dict[str, dict[int, int]] = defaultdict(dict)
    for position, name in enumerate(names):
        match = _NUMBERED.fullmatch(name) if len(name) < 40 else None
        if match and (any_word or _STEP_WORDS.fullmatch(match[1])):
            by_word[match[1]][position] = int(match[2])
    for numbers in by_word.values():
        distinct = sorted(set(numbers.values()))
        count = next((count for count in _STEPS_IN_A_DAY if len(distinct) in (count, count * 25 // 24)), None)
        if count and distinct[0] <= 1 and distinct[-1] - distinct[0] + 1 == len(distinct):
            labels = {position: str(number + 1 - distinct[0]) for position, number in numbers.items()}
            beyond = {position for position, label in labels.items() if int(label) > count}
            return StepColumns(labels, _repeats(labels) | beyond)
    return None


def _repeats(labels: dict[int, str]) -> frozenset[int]:
    firsts = {label: position for position, label in reversed(labels.items())}
    return frozenset(labels.keys() - firsts.values())
