"""Quantile forecasts from a slot's recent out-of-sample errors, by adaptive conformal prediction.

Each quantile q reads the recent errors at a level q + rate·Σ(q - [actual ≤ its forecast]), summed over the forecasts
whose actual is known. Errors are measured against the size of those just before them, so that the intervals follow
calm and stormy spells.
"""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field, field_validator

from weakl.data.slot_rows import SlotRows
from weakl.settings import Section

FEWEST_ERRORS = 10
SIZE_HALF_LIFE = 7
"""In rows of the slot."""


class Intervals(Section):
    quantiles: tuple[Annotated[float, Field(gt=0, lt=1)], ...] = Field((0.05, 0.5, 0.95), min_length=1, max_length=199)
    errors: int = Field(120, ge=FEWEST_ERRORS)
    rate: float = Field(0.03, ge=0, le=1)

    @field_validator("quantiles")
    @classmethod
    def _in_order(cls, quantiles: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(sorted(set(quantiles)))

    @property
    def names(self) -> list[str]:
        return [quantile_name(quantile) for quantile in self.quantiles]

    def extend(self, rows: SlotRows, forecast: np.ndarray, quantiles: np.ndarray, start: int) -> np.ndarray:
        """`quantiles`, (rows, levels), with those from the tick `start` on worked out anew."""
        quantiles, levels = quantiles.copy(), np.array(self.quantiles)
        scored = np.flatnonzero(rows.scorable & ~np.isnan(forecast))
        errors = (rows.target - forecast)[scored]
        known = np.searchsorted(rows.ticks[scored], rows.known_until, side="right")
        recent = pd.Series(np.abs(errors)).ewm(halflife=SIZE_HALF_LIFE).mean().to_numpy()
        # The size when so many errors are known: half recent and half long-run, since the recent one is noisy.
        long_run = np.cumsum(np.abs(errors)) / np.arange(1, len(errors) + 1)
        sizes = np.concatenate([[np.nan], np.maximum((recent + long_run) / 2, np.finfo(float).tiny)])
        relative = errors / sizes[np.minimum(np.maximum(known[scored], FEWEST_ERRORS), len(errors))]
        shifts = np.zeros((len(scored) + 1, len(levels)))
        counted, centre = 0, int(np.abs(levels - 0.5).argmin())
        for row in np.flatnonzero((rows.ticks >= start) & ~np.isnan(forecast)):
            count = known[row]
            if count > counted:
                new = scored[counted:count]
                misses = np.where(np.isnan(quantiles[new]), 0, levels - (rows.target[new, None] <= quantiles[new]))
                shifts[counted + 1 : count + 1] = shifts[counted] + self.rate * misses.cumsum(axis=0)
                counted = count
            if count >= FEWEST_ERRORS:
                offsets = _quantiles(np.sort(relative[max(0, count - self.errors) : count]), levels + shifts[count])
                quantiles[row] = forecast[row] + sizes[count] * _uncrossed(offsets, centre)
            else:
                quantiles[row] = np.nan
        return quantiles


def _quantiles(ordered: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Conformal quantiles. A level beyond 0 or 1 goes on widening, by a tenth of the range per hundredth."""
    inside = np.interp(levels * (len(ordered) + 1), np.arange(1, len(ordered) + 1), ordered)
    return inside + 10 * (levels - levels.clip(0, 1)) * (ordered[-1] - ordered[0])


def _uncrossed(values: np.ndarray, centre: int) -> np.ndarray:
    """Outer quantiles give way to inner ones. Sorting would swap their misses, and drive their levels apart."""
    return np.concatenate([np.minimum.accumulate(values[centre::-1])[:0:-1], np.maximum.accumulate(values[centre:])])


def quantile_name(quantile: float) -> str:
    return f"q{100 * quantile:02.10g}"


def interval_scores(actual: np.ndarray, quantiles: np.ndarray, levels: Sequence[float]) -> dict[str, Any]:
    """Coverage in percent, width and pinball loss, on the rows that have quantiles."""
    rows = ~np.isnan(actual + quantiles[:, 0])
    actual, quantiles = actual[rows, None], quantiles[rows]
    if not rows.any():
        return {"rows": 0}
    gaps = actual - quantiles
    pinball = np.maximum(np.array(levels) * gaps, (np.array(levels) - 1) * gaps).mean(axis=0)
    pairs = {
        f"{100 * (upper - lower):.10g}": (gaps[:, low], gaps[:, high])
        for low, lower in enumerate(levels)
        for high, upper in enumerate(levels)
        if low < high and (abs(lower + upper - 1) < 1e-9 or len(levels) == 2)
    }
    return {
        "rows": int(rows.sum()),
        "quantiles": list(levels),
        "coverage": {name: 100 * float(((low >= 0) & (high <= 0)).mean()) for name, (low, high) in pairs.items()},
        "width": {name: float((low - high).mean()) for name, (low, high) in pairs.items()},
        "pinball": float(pinball.mean()),
        "pinball_by_quantile": dict(zip(map(quantile_name, levels), pinball.tolist(), strict=True)),
    }
