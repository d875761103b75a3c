"""Choosing a strategy, and running it."""

import math
from collections.abc import Callable
from typing import Literal

from pydantic import Field

from weakl.compute.search.box import Box, setting_of
from weakl.compute.search.descent import centre, descend
from weakl.compute.search.search import Search
from weakl.compute.search.stage import Stage, TreeStage
from weakl.errors import InputError
from weakl.numerics.evaluation.metrics import Metric
from weakl.settings import Section

Strategy = Literal["auto", "grid", "descent", "gradient", "evidence"]
CHEAP_GRID_SECONDS = 30.0


class SearchSettings(Section):
    strategy: Strategy = "auto"
    metric: Metric = "mse"
    winner: Literal["shared", "per_slot"] = "shared"
    folds: int = Field(1, ge=1, le=100)
    one_standard_error: bool = False
    starts: int = Field(3, ge=1, le=64)
    gamma: float = Field(1.0, gt=0, le=100)
    seed: int = Field(0, ge=0)


def grid_seconds(stage: Stage, grid: Box, slots: int) -> float:
    """About how long one core takes for the whole grid."""
    return stage.seconds(grid) * slots if grid.size < 10**100 else math.inf


def choose_strategy(asked: Strategy, stage: Stage, grid: Box, slots: int, most_configs: int) -> str:
    """The choice depends on the job alone, and never on the workers, so that the winner does not either."""
    has_gradient = isinstance(stage, TreeStage) and any(setting_of(axis) == "penalty" for axis in grid.varying)
    if asked == "auto":
        if grid.size == 1 or grid_seconds(stage, grid, slots) <= CHEAP_GRID_SECONDS:
            return "grid"
        return "descent+gradient" if has_gradient and getattr(stage, "metric", None) == "mse" else "descent"
    if asked == "grid" and grid.size > most_configs:
        raise InputError(
            f"search.strategy: the grid has {grid.size:,} configurations, and the limit is {most_configs:,}. "
            f'Narrow it, use strategy = "auto", or pass --max-configs {grid.size}.'
        )
    if asked == "evidence" and not hasattr(stage, "gamma"):
        raise InputError('"evidence" tunes the terms of a load model only. Use the strategy "auto" here.')
    if asked == "gradient":
        if not isinstance(stage, TreeStage):
            raise InputError('search.strategy: this kind of model has no gradient search. Use "grid" or "descent".')
        for axis in (axis for axis in grid.varying if setting_of(axis) != "penalty" or math.inf in grid[axis]):
            raise InputError(
                f'search.strategy: "gradient" moves penalties within their range, so it cannot choose among the '
                f'options of `{axis}`. Give that one value, or use "auto" or "descent".'
            )
    return asked


def _gradient(search: Search, settings: SearchSettings) -> None:
    from weakl.compute.search.gradient import follow_gradient

    if search.tally.top:  # Descent has found the valley.
        follow_gradient(search, search.tally.top[0].config, 1, settings.seed)
    else:
        follow_gradient(search, centre(search.grid), settings.starts, settings.seed)


def _evidence(search: Search, settings: SearchSettings) -> None:
    from weakl.compute.search.evidence import follow_evidence

    follow_evidence(search)


STRATEGIES: dict[str, Callable[[Search, SearchSettings], None]] = {
    "grid": lambda search, settings: search.score_grid(),
    "descent": lambda search, settings: descend(search, settings.seed),
    "gradient": _gradient,
    "evidence": _evidence,
}


def run_strategy(strategy: str, search: Search, settings: SearchSettings) -> None:
    for step in strategy.split("+"):
        STRATEGIES[step](search, settings)
