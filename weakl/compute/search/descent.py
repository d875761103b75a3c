"""Descent: exhaustive grids over a few terms at a time, the others held, until nothing improves."""

import math
from collections.abc import Iterator

import numpy as np

from weakl.compute.search.box import Box, Config, setting_of
from weakl.compute.search.search import Search

MOST_STEP_CONFIGS = 2_000
MOST_STEP_SECONDS = 2.0
LEAST_GAIN = 1e-5
"""A sweep over all terms that lowers the score by less than this share ends the descent."""


def centre(grid: Box) -> Config:
    """The middle value of each axis, with no term switched off."""
    finite = {
        axis: sorted(v for v in values if v < math.inf or setting_of(axis) != "penalty")
        for axis, values in grid.by_axis.items()
    }
    return {axis: values[len(values) // 2] if values else math.inf for axis, values in finite.items()}


def descend(search: Search, seed: int) -> None:
    random, config, score = np.random.default_rng(seed), centre(search.grid), math.inf
    levels = [axes for axes in search.stage.levels(search.grid) if set(axes) & set(search.grid.varying)]
    while True:
        before = score
        # Terms meet other neighbours in each sweep, which frees pairs that only improve together.
        for free in _steps(search, config, [levels[position] for position in random.permutation(len(levels))]):
            best = search.score_step(search.grid.around(config, free))
            if best and best.score < score * (1 - 1e-10):
                config, score = best.config, best.score
        if not score < before * (1 - LEAST_GAIN):
            return


def _steps(search: Search, config: Config, levels: list[list[str]]) -> Iterator[list[str]]:
    """As many levels to a step as stay cheap. A level that is too large alone moves one axis at a time."""
    outer = set(search.stage.outer_axes())

    def is_cheap(free: list[str]) -> bool:
        box = search.grid.around(config, free)
        if box.size > MOST_STEP_CONFIGS or len(outer & set(free)) > 1:
            return False
        return search.stage.seconds(box) * len(search.pool.labels) <= MOST_STEP_SECONDS

    free: list[str] = []
    for level in levels:
        for axes in (
            [level] if search.grid.around(config, level).size <= MOST_STEP_CONFIGS else [[axis] for axis in level]
        ):
            if free and not is_cheap(free + axes):
                yield free
                free = []
            free = free + axes
    yield free
