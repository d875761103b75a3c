"""All that is settled about a model before it meets a row."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from weakl.chain.preparation import Preparation
from weakl.chain.refits import FitPeriods, Fitting, Form, Weighting
from weakl.chain.shared_refits import SplitTerms
from weakl.chain.tables import ChainTables
from weakl.data.availability import length
from weakl.numerics.models.online.drift import Adaptation
from weakl.numerics.models.online.explained import Driver

MAIN, LEAD_FREE = "main", "lead_free"
"""The forms of the base model."""

BASE, REFITTED, ADAPTED, KALMAN = "base", "refitted", "adapted", "kalman"
LEAD_FREE_BASE, MODEL_FORECAST, FORECAST = "lead_free_base", "model_forecast", "forecast"
FIRST_GUESS, SUBSTITUTED, WIDENING, HARD_DAY_FLAGS = "first_guess", "substituted", "doubt", "hardness"
MAY_EXPORT, WEATHER_ERROR = "may_export", "weather_error"
"""The record's columns, beside `LEAD_FREE` and the quantiles. docs/architecture.md says what each holds."""


@dataclass(frozen=True, kw_only=True)
class ModelSpec:
    """A model's settings. Without `forms` it is the fallback, which forecasts last week's load.

    `adaptations` goes by slot, with the shared one under None. An infinite `intraday_penalty` corrects nothing.
    With `shares_fits`, its sites are right-hand sides of one system. Otherwise it has one site.
    """

    preparation: Preparation
    periods: FitPeriods
    forms: Mapping[str, Form] = field(default_factory=dict)
    adaptations: Mapping[str | None, Adaptation] = field(default_factory=dict)
    intraday_penalty: float = math.inf
    tables: ChainTables = field(default_factory=ChainTables)
    shares_fits: bool = False

    @property
    def weighting(self) -> Weighting:
        return Weighting.of(self.tables.refit)

    @property
    def has_final_fits(self) -> bool:
        """Whether it is never fitted again. Then the forecasts before the test period are final too."""
        return bool(self.forms) and (self.tables.refit is None or self.tables.refit.every == "off")

    @property
    def reopens_from(self) -> int:
        """The first tick whose forecasts a revised row can change."""
        return self.periods.test_start if self.has_final_fits else self.periods.validation[0]

    @property
    def members(self) -> tuple[str, ...]:
        """The record's columns that are blended."""
        if not self.forms:
            return ()
        if self.tables.blend and self.tables.blend.of:
            return self.tables.blend.of
        return (ADAPTED, *([KALMAN] if self.tables.kalman else []), *([LEAD_FREE] if LEAD_FREE in self.forms else []))

    @property
    def stage_names(self) -> tuple[str, ...]:
        """What results call the base forecast and, with an online stage, the final one."""
        return stage_names(bool(self.forms[MAIN].experts), bool(self.adaptations)) if self.forms else ()

    def schedule(self, until: int) -> tuple[Fitting, ...]:
        """All fits up to a tick."""
        terms = (term for form in self.forms.values() for term in form.terms.get(None, ()))
        needs = sorted({length(term.needs) for term in terms if term.needs})
        return self.periods.schedule(self.tables.refit, until, self.shares_fits, needs)

    def inputs(self, form: str) -> list[str]:
        filtered = self.tables.kalman.inputs if form == MAIN and self.tables.kalman else ()
        fitted = self.split_terms(form).shared.inputs if self.shares_fits else ()
        return list(dict.fromkeys([*self.forms[form].inputs, *filtered, *fitted]))

    def adaptation(self, label: str) -> Adaptation | None:
        return self.adaptations.get(label) or self.adaptations.get(None)

    def drivers(self, form: str, label: str) -> list[Driver]:
        """The sums of effects that a slot's adaptations read."""
        readers = [self.adaptation(label), self.tables.kalman] if form == MAIN else []
        return list(dict.fromkeys(driver for reader in readers if reader for driver in reader.drivers))

    def split_terms(self, form: str, label: str | None = None) -> SplitTerms:
        """A slot's terms as a cohort fits them. Forms that read the same shared columns have one Gram matrix."""
        key = form, label if any(label in other.terms for other in self.forms.values()) else None
        if key not in self._split_terms:
            by_site, time = self.preparation.by_site, self.preparation.layout.time
            terms = {name: other.terms.get(label) or other.terms[None] for name, other in sorted(self.forms.items())}
            read = {name: set(own.inputs) - {*by_site, time} for name, own in terms.items()}
            together = [own for name, own in terms.items() if read[name] == read[form]]
            self._split_terms[key] = SplitTerms.of(terms[form], together, by_site)
        return self._split_terms[key]

    @cached_property
    def _split_terms(self) -> dict[tuple[str, str | None], SplitTerms]:
        return {}


def stage_names(has_experts: bool, adapts: bool) -> tuple[str, ...]:
    base, final = ("mean", "combination") if has_experts else ("additive", "online")
    return (base, final) if adapts else (base,)
