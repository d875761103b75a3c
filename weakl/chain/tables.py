"""The tables of a job that set the chain's steps. A model stores them as they are."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from weakl.data import clock
from weakl.data.availability import Duration
from weakl.data.quality.screening import Screening
from weakl.errors import InputError
from weakl.numerics.evaluation.intervals import quantile_name
from weakl.numerics.models.online.kalman import Kalman
from weakl.settings import Section

FEWEST_ERRORS = 10
Member = Literal["adapted", "kalman", "lead_free"]
Finite = Annotated[float, Field(allow_inf_nan=False)]


class Refit(Section):
    """How often the additive model is fitted again, how quickly old rows fade, and whether outliers count less."""

    every: Literal["off"] | Duration = "60d"
    half_life: Literal["off"] | Duration = "730d"
    robust: bool = False

    @model_validator(mode="after")
    def _not_too_often(self) -> Self:
        if self.every != "off" and clock.duration_days(self.every) < 1:
            raise InputError('`every` must be "1d" or longer.')
        return self


class LeadFree(Section):
    """The model's terms that read no past load, less those named `without`, plus `terms` of its own."""

    without: tuple[str, ...] = ()
    terms: dict[str, dict[str, Any]] = Field(default_factory=dict)


class Blend(Section):
    of: tuple[Member, ...] | None = Field(None, min_length=1)
    weights: Literal["equal", "online", "auto"] = "equal"


class Intervals(Section):
    quantiles: tuple[Annotated[float, Field(gt=0, lt=1)], ...] = Field((0.05, 0.5, 0.95), min_length=1, max_length=199)
    errors: int = Field(120, ge=FEWEST_ERRORS)
    rate: float = Field(0.03, ge=0, le=1)
    hard_days: tuple[str, ...] = Field((), max_length=20)
    size: Literal["recent", "learnt"] = "recent"
    inputs: tuple[str, ...] = Field((), max_length=10)

    @field_validator("quantiles")
    @classmethod
    def _in_order(cls, quantiles: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(sorted(set(quantiles)))

    @model_validator(mode="after")
    def _inputs_are_read(self) -> Self:
        if self.inputs and self.size != "learnt":
            raise InputError('only a learnt size reads `inputs`. Add size = "learnt", or remove them.')
        return self

    @property
    def names(self) -> list[str]:
        return [quantile_name(quantile) for quantile in self.quantiles]


class SafetyNet(Section):
    """With it, a recent profile takes over where it keeps beating the model."""


class Limits(Section):
    """Bounds on the forecasts. With "auto", a site's floor is zero until it has had sound readings below that."""

    lower: Literal["auto"] | Finite | None = None
    upper: Finite | None = None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        lower = 0 if self.lower == "auto" else self.lower
        if lower is not None and self.upper is not None and lower >= self.upper:
            raise InputError(f"`lower` ({lower:g}) must lie below `upper` ({self.upper:g}).")
        return self


class ChainTables(Section):
    """A step whose table is absent is left out."""

    screening: Screening | None = None
    refit: Refit | None = None
    kalman: Kalman | None = None
    lead_free: LeadFree | None = None
    blend: Blend | None = None
    safety_net: SafetyNet | None = None
    intervals: Intervals | None = None
    limits: Limits | None = None
