"""The test errors that every run reports: with their uncertainty, and beside naive forecasts."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from weakl.limits import MOST_RESAMPLES
from weakl.numerics.evaluation.bootstrap import Estimate, estimate, resampled_sums, skill_of
from weakl.numerics.evaluation.metrics import REPORTED, errors_of, finite_or_none, from_mean, row_losses
from weakl.settings import Section

PERSISTENCE, LAST_READING = "persistence", "last_reading"
REFERENCES = {"skill": PERSISTENCE, "last_reading_skill": LAST_READING}
"""Each skill, and the naive forecast that it is the gain over."""
LEVEL = 0.95


class Bootstrap(Section):
    """Whole days are resampled; coarser data, row by row. `block` defaults to the cube root of their number."""

    bootstrap: Literal["stationary", "moving"] = "stationary"
    block: int | None = Field(None, ge=1)
    resamples: int = Field(1000, ge=100, le=MOST_RESAMPLES)

    def sums(self, values: np.ndarray, days: np.ndarray) -> np.ndarray:
        has_gap = pd.DataFrame(np.isnan(values)).groupby(days).any()
        daily = pd.DataFrame(values).groupby(days).sum().mask(has_gap).to_numpy()
        block = min(self.block or round(len(daily) ** (1 / 3)), len(daily))
        return resampled_sums(daily, block, self.bootstrap, self.resamples, seed=0)


def as_json(result: Estimate) -> dict[str, float | None]:
    return {name: finite_or_none(value) for name, value in dataclasses.asdict(result).items()}


def scorecard(
    actual: np.ndarray, forecasts: Mapping[str, np.ndarray], days: np.ndarray, settings: Bootstrap
) -> dict[str, dict[str, Any]]:
    """Each forecast's errors on the rows that it has. A skill uses the rows that its naive forecast has too."""
    references = {skill: naive for skill, naive in REFERENCES.items() if naive in forecasts}
    columns: dict[tuple[str, ...], np.ndarray] = {}
    has = {name: ~np.isnan(actual - values) for name, values in forecasts.items()}
    for name, values in forecasts.items():
        columns[name, "rows"] = has[name].astype(float)
        for metric in REPORTED:
            columns[name, metric] = np.where(has[name], row_losses(metric, actual, values), 0)
            for naive in references.values():
                for side, compared in (("model", values), ("reference", forecasts[naive])):
                    losses = row_losses(metric, actual, compared)
                    columns[name, metric, naive, side] = np.where(has[name] & has[naive], losses, 0)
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
        if card[name]["test"]["mape"] is None:
            card[name]["uncertainty"]["mape"] = dict.fromkeys(card[name]["uncertainty"]["mape"])
        for (skill, naive), metric in itertools.product(references.items(), ("rmse", "mae")):
            if name != naive:
                errors = from_mean(metric, sums[name, metric, naive, "model"])
                reference = from_mean(metric, sums[name, metric, naive, "reference"])
                card[name].setdefault(skill, {})[metric] = as_json(skill_of(errors, reference, LEVEL))
    return card


def scorecard_by_level(
    actual: np.ndarray, forecasts: Mapping[str, np.ndarray], levels: Mapping[str, np.ndarray], settings: Bootstrap
) -> dict[str, dict[str, Any]]:
    """For arrays of shape (rows, series): errors summed over each level's series, as a mean over the rows.

    `levels` marks the series of each level. Skill is that of the last level.
    """
    members = np.array(list(levels.values())).T
    keys = [(name, metric) for name in forecasts for metric in ("mse", "mae")]
    by_row = np.hstack([row_losses(metric, actual, forecasts[name]) @ members for name, metric in keys])
    means = settings.sums(by_row, np.arange(len(by_row))).reshape(-1, len(keys), len(levels)) / len(by_row)
    draws = dict(zip(keys, means.transpose(1, 2, 0), strict=True))
    cards: dict[str, dict[str, Any]] = {name: {"test": {}, "uncertainty": {}} for name in forecasts}
    for (name, metric), by_level in draws.items():
        estimates = {level: estimate(values, LEVEL) for level, values in zip(levels, by_level, strict=True)}
        cards[name]["test"][metric] = {level: result.value for level, result in estimates.items()}
        cards[name]["uncertainty"][metric] = {level: as_json(result) for level, result in estimates.items()}
        if name != PERSISTENCE:
            skill = skill_of(by_level[-1], draws[PERSISTENCE, metric][-1], LEVEL)
            cards[name].setdefault("skill", {})[metric] = as_json(skill)
    return cards
