"""The test errors that every run reports: with their uncertainty, and beside persistence."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from weakl.evaluation.bootstrap import Estimate, estimate, resampled_sums, skill_of
from weakl.evaluation.metrics import REPORTED, errors_of, finite_or_none, from_mean, row_losses
from weakl.settings import Section

PERSISTENCE = "persistence"
LEVEL = 0.95


class Bootstrap(Section):
    """Whole days are resampled; coarser data, row by row. `block` defaults to the cube root of their number."""

    bootstrap: Literal["stationary", "moving"] = "stationary"
    block: int | None = Field(None, ge=1)
    resamples: int = Field(1000, ge=100, le=100_000)

    def sums(self, values: np.ndarray, days: np.ndarray) -> np.ndarray:
        daily = pd.DataFrame(values).groupby(days).sum(skipna=False).to_numpy()
        block = min(self.block or round(len(daily) ** (1 / 3)), len(daily))
        return resampled_sums(daily, block, self.bootstrap, self.resamples, seed=0)


def as_json(result: Estimate) -> dict[str, float | None]:
    return {name: finite_or_none(value) for name, value in dataclasses.asdict(result).items()}


def scorecard(
    actual: np.ndarray, forecasts: Mapping[str, np.ndarray], days: np.ndarray, settings: Bootstrap
) -> dict[str, dict[str, Any]]:
    """Each forecast's errors on the rows that it has. Skill uses the rows that persistence has too."""
    columns: dict[tuple[str, ...], np.ndarray] = {}
    has = {name: ~np.isnan(actual - values) for name, values in forecasts.items()}
    for name, values in forecasts.items():
        columns[name, "rows"] = has[name].astype(float)
        for metric in REPORTED:
            columns[name, metric] = np.where(has[name], row_losses(metric, actual, values), 0)
            for side, own in (("own", values), ("reference", forecasts[PERSISTENCE])):
                columns[name, metric, side] = np.where(has[name] & has[PERSISTENCE], row_losses(metric, actual, own), 0)
    sums = dict(zip(columns, settings.sums(np.column_stack(list(columns.values())), days).T, strict=True))
    card: dict[str, dict[str, Any]] = {}
    for name, values in forecasts.items():
        with np.errstate(divide="ignore", invalid="ignore"):
            spread = {key: estimate(from_mean(key, sums[name, key] / sums[name, "rows"]), LEVEL) for key in REPORTED}
        card[name] = {
            "test": errors_of(actual[has[name]], values[has[name]]),
            "test_rows": int(has[name].sum()),
            "uncertainty": {metric: as_json(result) for metric, result in spread.items()},
        }
        if name != PERSISTENCE:
            pairs = {
                key: [from_mean(key, sums[name, key, side]) for side in ("own", "reference")] for key in ("rmse", "mae")
            }
            card[name]["skill"] = {
                key: as_json(skill_of(own, reference, LEVEL)) for key, (own, reference) in pairs.items()
            }
    return card
