"""All that is settled about a forecaster, and all that it remembers."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from weakl.chain.refits import Form, Periods, Weighting
from weakl.chain.tables import ChainTables
from weakl.chain.timeline import Preparation
from weakl.models.online.drift import Adaptation
from weakl.models.slot_fits import Base

MAIN, LEAD_FREE = "main", "lead_free"
"""The forms of the base model."""

BASE, REFITTED, ADAPTED, KALMAN = "base", "refitted", "adapted", "kalman"
LEAD_FREE_BASE, FORECAST = "lead_free_base", "forecast"
FIRST_GUESS, SUBSTITUTED, DOUBT, HARDNESS = "first_guess", "substituted", "doubt", "hardness"
"""The record's columns, beside `LEAD_FREE` and the quantiles. docs/architecture.md says what each holds."""


@dataclass(frozen=True, kw_only=True)
class ModelSpec:
    """`adaptations` goes by slot, with the shared one under None. An infinite `intraday_penalty` corrects nothing."""

    preparation: Preparation
    periods: Periods
    forms: Mapping[str, Form]
    adaptations: Mapping[str | None, Adaptation] = field(default_factory=dict)
    intraday_penalty: float = math.inf
    tables: ChainTables = field(default_factory=ChainTables)

    @property
    def weighting(self) -> Weighting:
        return Weighting.of(self.tables.refit)

    @property
    def is_refitted(self) -> bool:
        return self.tables.refit is not None and self.tables.refit.every != "off"

    @property
    def reopens_from(self) -> int:
        """Without scheduled refits the fits are final, and so are the forecasts of the one on the train period."""
        return self.periods.validation[0] if self.is_refitted else self.periods.test_start

    @property
    def members(self) -> tuple[str, ...]:
        """The record's columns that are blended."""
        if self.tables.blend and self.tables.blend.of:
            return self.tables.blend.of
        return (ADAPTED, *([KALMAN] if self.tables.kalman else []), *([LEAD_FREE] if LEAD_FREE in self.forms else []))

    @property
    def stage_names(self) -> tuple[str, ...]:
        """What results call the base forecast and, with an online stage, the final one."""
        base, final = ("mean", "combination") if self.forms[MAIN].experts else ("additive", "online")
        return (base, final) if self.adaptations else (base,)

    def inputs(self, form: str) -> list[str]:
        filtered = self.tables.kalman.inputs if form == MAIN and self.tables.kalman else ()
        return list(dict.fromkeys([*self.forms[form].inputs, *filtered]))

    def adaptation(self, label: str) -> Adaptation | None:
        return self.adaptations.get(label) or self.adaptations.get(None)


Fits = dict[str, dict[str, dict[int, Base]]]
"""By form, slot, and the tick from which each serves."""


@dataclass(frozen=True)
class ChainState:
    """What a replay leaves to the next: the fits, a `record` by forecast row, and `traces` by row of the timeline."""

    fits: Fits = field(default_factory=dict)
    record: dict[str, np.ndarray] = field(default_factory=dict)
    traces: dict[str, np.ndarray] = field(default_factory=dict)
