"""The starting point of a forecast combination: the plain average of the experts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from weakl.data.columns import Columns
from weakl.data.slot_rows import SlotRows
from weakl.errors import InputError
from weakl.numerics.terms import scales


@dataclass(frozen=True)
class ExpertMean:
    """`unit` is the root mean square of the experts on the fitted rows; it frees the penalty from the data's units."""

    names: list[str]
    unit: float
    intercept = 0.0

    @staticmethod
    def of(experts: Sequence[str], rows: SlotRows) -> ExpertMean:
        rows = rows[rows.fittable]
        if not len(rows):
            raise InputError(f"slot {rows.label} has no row with the target and every expert. Give more data.")
        unit = np.sqrt(np.mean([scales.numbers(rows.columns, name) ** 2 for name in experts]))
        return ExpertMean(list(experts), float(unit) or 1.0)

    def effects(self, columns: Columns) -> np.ndarray:
        return np.column_stack([scales.numbers(columns, name) for name in self.names]) / len(self.names)

    def drivers(self, effects: np.ndarray, names: Sequence[Sequence[str]]) -> np.ndarray:
        """For each list of experts, their sum in units of `unit`. An empty list gives ones."""
        drivers = np.ones((len(effects), len(names)))
        for position, experts in enumerate(names):
            if experts:
                drivers[:, position] = effects @ np.isin(self.names, experts) * len(self.names) / self.unit
        return drivers

    def to_stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        return {"names": self.names, "unit": self.unit}, {}

    @staticmethod
    def from_stored(settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> ExpertMean:
        return ExpertMean(**settings)
