"""Some rows of a slot with what the base model says of them: what the adaptations read."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from weakl.data.columns import Columns, at, of_site, take
from weakl.data.slot_rows import SlotRows

Driver = tuple[str, ...]
"""The terms whose summed effect an adaptation rescales. Without any, it shifts the level."""


@dataclass(frozen=True, kw_only=True)
class Explained:
    """The `chosen` ones of some `rows`. `forecast`, `weights` and each standardised driver are (sites, chosen).

    A weight is zero where a site lacks the target or an input. `effects` has a last axis: the intercept, then terms.
    """

    rows: SlotRows
    chosen: np.ndarray
    forecast: np.ndarray
    drivers: Mapping[Driver, np.ndarray]
    weights: np.ndarray
    effects: np.ndarray | None = None

    @property
    def label(self) -> str:
        return self.rows.label

    @property
    def ticks(self) -> np.ndarray:
        return self.rows.ticks[self.chosen]

    @property
    def known_until(self) -> np.ndarray:
        return self.rows.known_until[self.chosen]

    @property
    def target(self) -> np.ndarray:
        return at(self.rows.target, self.chosen).reshape(self.forecast.shape)

    @cached_property
    def columns(self) -> Columns:
        return take(self.rows.columns, self.chosen)

    def of_site(self, site: int, kept: np.ndarray | slice = slice(None)) -> Explained:
        """Some of one site's rows, without a site axis."""
        rows = self.rows
        return Explained(
            rows=dataclasses.replace(
                rows, columns=of_site(rows.columns, site), target=np.atleast_2d(rows.target)[site]
            ),
            chosen=self.chosen[kept],
            forecast=self.forecast[site, kept],
            drivers={driver: values[site, kept] for driver, values in self.drivers.items()},
            weights=self.weights[site, kept],
        )
