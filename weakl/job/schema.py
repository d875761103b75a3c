"""The job file's tables."""

import itertools
from typing import Annotated, Any, Literal, Self

import pandas as pd
from pydantic import Field, model_validator

from weakl.chain.tables import ChainTables
from weakl.compute.search.strategies import SearchSettings, Strategy
from weakl.data.availability import Duration
from weakl.data.layout import TIME_OF_DAY, Layout, Period
from weakl.errors import InputError
from weakl.job.service_tables import SERVICE_TABLES, ServiceTables
from weakl.limits import MOST_LAGS
from weakl.numerics.evaluation.scorecard import Bootstrap
from weakl.reading.fleet.settings import FleetSection
from weakl.reading.source import Delay, MainSource
from weakl.settings import Section, parse

Tables = dict[str, dict[str, Any]]


class Data(MainSource):
    dataset: Literal["france"] | None = None
    target: str | None = None
    split_by: str | tuple[str, ...] = TIME_OF_DAY
    horizon: Duration | None = None
    issue_time: str | tuple[str, ...] | None = None
    ahead: Duration | None = None
    delay: Delay | None = None
    forecasts: dict[str, str] = Field(default_factory=dict)
    transform: Literal["log"] | None = None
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


_OF_LOAD_MODELS = ("fleet", "combination", "online", *ChainTables.model_fields, *SERVICE_TABLES)
_UNUSED_WITH = {
    "hierarchy": ("general", "features", *_OF_LOAD_MODELS),
    "general": ("terms", *_OF_LOAD_MODELS),
    "combination": ("online", "terms", "groups", "lead_free"),
}


class Job(ChainTables, ServiceTables):
    title: str | None = None
    data: Data
    periods: Periods
    features: Tables = Field(default_factory=dict)
    terms: Tables = Field(default_factory=dict)
    groups: dict[str, Group] = Field(default_factory=dict)
    search: SearchSettings = Field(default_factory=dict, validate_default=True)
    online: Online | None = None
    combination: Combination | None = None
    evaluation: Evaluation = Field(default_factory=dict, validate_default=True)
    hierarchy: HierarchySection | None = None
    general: General | None = None
    fleet: FleetSection | None = None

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

    @model_validator(mode="after")
    def _keys_that_go_together(self) -> Self:
        data, search = self.data, self.search
        if self.hierarchy or self.general:
            given = [key for key in ("ahead", "delay", "forecasts", "transform") if getattr(data, key)]
            if given or isinstance(data.issue_time, tuple) or any(source.issued for source in data.joined):
                raise InputError("data: days ahead, weather forecasts and `transform` apply to load forecasters only.")
        if search.strategy == "evidence" and (search.winner == "per_slot" or search.one_standard_error):
            raise InputError(
                'search: "evidence" pools the slots and holds nothing out. Remove `winner` and `one_standard_error`.'
            )
        if data.transform and (self.combination or search.metric == "mape"):
            raise InputError(
                'data.transform: a logarithm cannot go with [combination] or the metric "mape". Use "mae".'
            )
        if data.target in (*data.forecasts, *data.forecasts.values()):
            raise InputError("data.forecasts: it is for the weather, not for the target.")
        return self

    def layout(self) -> Layout:
        data = self.data
        keys = ("split_by", "timezone", "horizon", "issue_time", "observed", "weight", "country", "region")
        settings = {key: getattr(data, key) for key in (*keys, "ahead", "delay")}
        # A column with forecasts is read ahead from those.
        settings["observed"] = [name for name in data.observed if name not in data.forecasts]
        return parse(
            Layout,
            {"target": data.target or "", "time": data.time_name, "exclude": self.periods.exclude, **settings},
            "data",
        )
