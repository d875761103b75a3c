"""The job keys that say how to read a file."""

import codecs
import re
from typing import Annotated, Literal, Self

import pandas as pd
from pydantic import AfterValidator, Field, FiniteFloat, StrictBool, model_validator

from weakl.data import clock
from weakl.data.availability import Duration
from weakl.data.counters import Restarts
from weakl.errors import InputError
from weakl.settings import Section

LEAD_MARK, SITE_MARK = "{lead}", "{site}"


def delay(text: str | None) -> pd.Timedelta:
    """A duration that may be zero or absent."""
    is_zero = text is None or re.fullmatch(r"\s*0+(\.0+)?\s*(s|min|h|d|w)\s*", text)
    return pd.Timedelta(0) if is_zero else clock.duration(str(text))


def _checked_delay(text: str) -> str:
    delay(text)
    return text


def _checked_encoding(name: str) -> str:
    try:
        "".encode(codecs.lookup(name).name)
    except LookupError:
        raise InputError(f'unknown encoding {name!r}. Examples: "utf-8", "cp1252", "utf-16".') from None
    return name


def _checked_lead_pattern(pattern: str) -> str:
    if pattern.count(LEAD_MARK) != 1:
        raise InputError(f'{pattern!r} must have {LEAD_MARK} once, in place of the number: "temperature_{LEAD_MARK}h".')
    return pattern


def _checked_restarts(text: str) -> str:
    return str(Restarts.parse(text))


def _checked_site_pattern(pattern: str) -> str:
    if SITE_MARK not in pattern:
        raise InputError(f'{pattern!r} lacks {SITE_MARK}. Give true, or the end of a path, such as "{SITE_MARK}/*".')
    return pattern


SiteFiles = bool | Annotated[str, AfterValidator(_checked_site_pattern)]
"""Whether each file is one site's, and named as it. A pattern says where in the path the name is."""
Delay = Annotated[str, AfterValidator(_checked_delay)]
Zone = Annotated[str, AfterValidator(clock.checked_zone)]


class Format(Section):
    """Where a table is, and how its cells are written. What is left out is detected."""

    path: str | tuple[str, ...] | None = None
    encoding: Annotated[str, AfterValidator(_checked_encoding)] | None = None
    delimiter: Annotated[str, Field(min_length=1, max_length=1)] | None = None
    decimal: Literal[".", ","] | None = None
    header_line: Annotated[int, Field(ge=1)] | None = None
    sheet: str | None = None
    missing: tuple[str | float, ...] = ()
    rename: dict[str, str] = Field(default_factory=dict)
    wide: str | Literal[False] | None = None

    @property
    def paths(self) -> tuple[str, ...]:
        return (self.path,) if isinstance(self.path, str) else self.path or ()


class Source(Format):
    """A table of instants. `time` names one column, a date and a clock time or period, or year, month, day…"""

    time: str | Annotated[tuple[str, ...], Field(min_length=2, max_length=5)] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    file_timezone: Zone | Literal[False] | None = None
    stamps: Literal["start", "end"] | None = None
    skipped_times: Literal["error", "drop"] | None = None
    duplicates: Literal["error", "first", "last", "mean"] = "error"

    @property
    def time_columns(self) -> tuple[str, ...]:
        return (self.time,) if isinstance(self.time, str) else self.time or ()

    @property
    def issue_columns(self) -> tuple[str, ...]:
        return ()

    @property
    def has_leads(self) -> bool:
        return False


class JoinedSource(Source):
    """With `issued`, it holds forecasts: several values for one time, each known `available_after` its issue.

    In place of a `time`, those may have a column with their `lead`, or `lead_columns`: a column for each lead.
    """

    interpolate: bool = True
    issued: str | None = None
    available_after: Delay | None = None
    lead: str | None = None
    lead_columns: dict[str, Annotated[str, AfterValidator(_checked_lead_pattern)]] = Field(default_factory=dict)
    lead_unit: Duration | None = None
    files: SiteFiles = False

    @property
    def issue_columns(self) -> tuple[str, ...]:
        return (self.issued,) if self.issued else ()

    @property
    def has_leads(self) -> bool:
        return bool(self.lead or self.lead_columns)

    @property
    def time_columns(self) -> tuple[str, ...]:
        return self.issue_columns if self.has_leads else super().time_columns

    @model_validator(mode="after")
    def _issues_are_named(self) -> Self:
        if self.available_after and not self.issued:
            raise InputError("`available_after` counts from an issue time. Name its column with `issued`.")
        if self.has_leads and not self.issued:
            raise InputError("a lead counts from an issue time. Name its column with `issued`.")
        if sum(map(bool, (self.time or self.stamps, self.lead, self.lead_columns))) > 1:
            raise InputError("give only one of `time` (and `stamps`), `lead` and `lead_columns`.")
        if not self.has_leads and self.issued in self.time_columns:
            raise InputError(f"`issued` and `time` both name `{self.issued}`. `time` is the time that is forecast.")
        return self


class MainSource(Source):
    """With `net`, the target adds up some columns, or the rows of each `channel`, each times a factor.

    A `cumulative` one is a register. A number says where that rolls over, and a text when it starts again from zero.
    """

    timezone: Zone | None = None
    step: Duration | None = None
    resample: Literal["mean", "sum"] | None = None
    join: JoinedSource | tuple[JoinedSource, ...] = ()
    net: dict[str, FiniteFloat] = Field(default_factory=dict)
    channel: str | None = None
    cumulative: StrictBool | Annotated[FiniteFloat, Field(gt=1)] | Annotated[str, AfterValidator(_checked_restarts)] = (
        False
    )

    @model_validator(mode="after")
    def _channels_have_factors(self) -> Self:
        if (self.channel or self.net) and not any(factor > 0 for factor in self.net.values()):
            raise InputError("`net` needs a channel with a positive factor, as in { Import = 1, Export = -1 }.")
        return self

    @property
    def joined(self) -> tuple[JoinedSource, ...]:
        return (self.join,) if isinstance(self.join, JoinedSource) else self.join

    @property
    def time_name(self) -> str:
        """The name of the time column in the table that is read."""
        return self.time if isinstance(self.time, str) else "time"


class AmbiguityError(InputError):
    """A file can be read in two ways. Another file of the same source may settle it."""


class NoRowsError(InputError):
    """A source gives no rows at all."""


DetectedFormat = dict[str, str]
"""What files of a source have shown beyond doubt, by key. It settles a later file that is too short to tell."""
READ_STEP, READ_KEYS = "weakl_step", "weakl_applied"
"""The attribute that marks a frame as already read, so that its stamps are not shifted a second time."""
FOR_MODEL = "for_model"
"""Marks a detected format that a model has kept."""
