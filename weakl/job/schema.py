"""The job file's tables."""

import datetime
import itertools
import re
from typing import Annotated, Any, Literal, Self

import pandas as pd
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from weakl.data.layout import TIME_OF_DAY, Layout, Span
from weakl.data.reading.source import Duration, MainSource
from weakl.errors import InputError
from weakl.evaluation.intervals import Intervals
from weakl.evaluation.scorecard import Bootstrap
from weakl.limits import MOST_LAGS
from weakl.search.strategies import SearchSettings, Strategy
from weakl.settings import Section, parse

Tables = dict[str, dict[str, Any]]


def _stamp(value: Any) -> str:
    text = value.isoformat() if isinstance(value, datetime.date) else value
    try:
        if re.fullmatch(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d)?)?", text) and 1800 < pd.Timestamp(text).year < 2200:
            return text
    except (TypeError, ValueError):
        pass
    raise InputError(f'{text!r} is not a date. Write "2022-09-01" or "2022-09-01 06:00", on the local clock.')


def _not_empty(span: Span) -> Span:
    if pd.Timestamp(span[0]) >= pd.Timestamp(span[1]):
        raise InputError(f"the period from {span[0]} to {span[1]} is empty. Write [start, end), with the end later.")
    return span


Stamp = Annotated[str, BeforeValidator(_stamp)]
Period = Annotated[tuple[Stamp, Stamp], AfterValidator(_not_empty)]


class Data(MainSource):
    dataset: Literal["france"] | None = None
    target: str | None = None
    split_by: str | tuple[str, ...] = TIME_OF_DAY
    horizon: Duration | None = None
    issue_time: str | None = None
    observed: tuple[str, ...] = ()
    weight: str | None = None
    country: str | None = None
    region: str | None = None


class Periods(Section):
    train: Period
    validation: Period
    test: Period
    exclude: tuple[Period, ...] = ()

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        for first, second in itertools.pairwise(("train", "validation", "test")):
            end, start = getattr(self, first)[1], getattr(self, second)[0]
            if pd.Timestamp(start) < pd.Timestamp(end):
                raise InputError(
                    f"`{second}` starts on {start}, before `{first}` ends on {end}. "
                    "The periods must follow each other and must not overlap."
                )
        return self


class Refits(Section):
    """What the online stage and a combination share. Each of the first three may be a list."""

    window: Any = None
    period: Any = None
    forgetting: Any = None
    validation: Period | None = None
    strategy: Strategy | None = None
    intraday: bool | dict[str, Any] = False


class Online(Refits):
    terms: Tables = Field({"level": {}})


class Combination(Refits):
    experts: tuple[str, ...] | Tables
    penalty: Any = 1e-6
    modes: Any = 5
    smoothness: Any = 2.0


class Evaluation(Bootstrap):
    without: tuple[str, ...] = ()


class Method(Section):
    weights: list[Any] | dict[str, Any] | None = None
    transfer: Any = None
    transfer_weights: dict[str, float] | None = None


class HierarchySection(Section):
    prefixes: dict[str, Annotated[int, Field(ge=1)]] | None = None
    labels: tuple[str, ...] | None = None
    matrix: str | None = None
    series: str | None = None
    columns: tuple[str, ...] | None = None
    lags: int = Field(0, ge=0, le=MOST_LAGS)
    intercept: bool = False
    ridge: Any = 0.0
    methods: tuple[str, ...] | None = None
    weakl_bu: Method = Field(default_factory=dict, validate_default=True)
    weakl_g: Method = Field(default_factory=dict, validate_default=True)
    weakl_t: Method = Field(default_factory=dict, validate_default=True)


class General(Section):
    outputs: dict[str, Tables]
    constraints: Tables = Field(default_factory=dict)
    loss_matrix: list[list[float]] | None = None
    penalty_matrix: list[list[float]] | None = None
    intercept: bool = True


class Group(Section):
    penalty: Any


_UNUSED_WITH = {
    "hierarchy": ("general", "combination", "online", "intervals", "features"),
    "general": ("combination", "online", "intervals", "terms"),
    "combination": ("online", "terms", "groups"),
}


class Job(Section):
    title: str | None = None
    data: Data
    periods: Periods
    features: Tables = Field(default_factory=dict)
    terms: Tables = Field(default_factory=dict)
    groups: dict[str, Group] = Field(default_factory=dict)
    search: SearchSettings = Field(default_factory=dict, validate_default=True)
    online: Online | None = None
    combination: Combination | None = None
    intervals: Intervals | None = None
    evaluation: Evaluation = Field(default_factory=dict, validate_default=True)
    hierarchy: HierarchySection | None = None
    general: General | None = None

    @model_validator(mode="after")
    def _one_model(self) -> Self:
        for kind, others in _UNUSED_WITH.items():
            for other in (other for other in others if getattr(self, kind) and getattr(self, other)):
                raise InputError(f"[{other}] cannot go with [{kind}]. Remove one, or make two jobs.")
        if not (self.terms or self.hierarchy or self.general or self.combination):
            raise InputError('the job has no model. Add [terms], such as temperature = { kind = "fourier" }.')
        if self.data.target is None and not (self.hierarchy or self.general):
            raise InputError("data: the key `target` is missing.")
        if self.data.path and self.data.dataset:
            raise InputError("data: give `path` or `dataset`, not both.")
        if self.search.one_standard_error and (self.search.folds < 2 or self.search.winner == "per_slot"):
            raise InputError('search.one_standard_error needs `folds` of 2 or more, and winner = "shared".')
        if (self.hierarchy or self.general) and (self.search.folds > 1 or self.data.weight or self.evaluation.without):
            raise InputError("`folds`, `weight` and `without` apply to load forecasters only. Remove them.")
        if (self.hierarchy or self.general) and self.data.split_by not in (TIME_OF_DAY, "none"):
            raise InputError("data.split_by: this kind of model is fitted on all rows at once. Remove it.")
        if self.hierarchy and (self.data.horizon or self.data.issue_time or self.data.observed):
            raise InputError("data: a hierarchy looks one step ahead. Remove `horizon`, `issue_time` and `observed`.")
        return self

    def layout(self) -> Layout:
        data = self.data
        keys = ("split_by", "timezone", "horizon", "issue_time", "observed", "weight", "country", "region")
        settings = {key: getattr(data, key) for key in keys}
        return parse(
            Layout,
            {"target": data.target or "", "time": data.time_name, "exclude": self.periods.exclude, **settings},
            "data",
        )
