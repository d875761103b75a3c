"""Some rows of a slot with each term's effect on them: what the adaptations read."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from weakl.data.columns import Columns, take
from weakl.data.slot_rows import SlotRows
from weakl.models.slot_fits import Base


@dataclass(frozen=True)
class Explained:
    """`effects` is (rows, terms). `columns` holds only those inputs that an adaptation reads itself."""

    label: str
    effects: np.ndarray
    columns: Columns
    ticks: np.ndarray
    known_until: np.ndarray
    target: np.ndarray
    weights: np.ndarray

    @staticmethod
    def of(rows: SlotRows, chosen: np.ndarray, effects: np.ndarray, names: tuple[str, ...] = ()) -> Explained:
        return Explained(
            label=rows.label,
            effects=effects,
            columns=take({name: rows.columns[name] for name in names}, chosen),
            ticks=rows.ticks[chosen],
            known_until=rows.known_until[chosen],
            target=rows.target[chosen],
            weights=rows.weights[chosen],
        )

    def forecast(self, base: Base) -> np.ndarray:
        return base.intercept + self.effects.sum(axis=1)
