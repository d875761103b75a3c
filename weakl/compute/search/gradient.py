"""L-BFGS on log λ with the exact gradient of the pooled validation error."""

import math
import queue
import threading
from collections.abc import Callable, Sequence

import numpy as np
from scipy import optimize

from weakl.compute.search.box import Box, Config
from weakl.compute.search.search import Search
from weakl.compute.search.stage import TreeStage

MOST_EVALUATIONS = 50
_OPTIONS = {"maxfun": MOST_EVALUATIONS, "maxls": 8, "ftol": 2e-6, "gtol": 1e-4}

Evaluate = Callable[[list[np.ndarray]], list[tuple[float, np.ndarray]]]


def tunable_axes(stage: TreeStage, grid: Box, config: Config) -> list[str]:
    """The penalties that span a range and are not switched off in `config`."""
    penalties = [axes[0] for axes in stage.space.level_axes]
    return [axis for axis in penalties if config[axis] < math.inf and sum(value < math.inf for value in grid[axis]) > 1]


def follow_gradient(search: Search, first: Config, starts: int, seed: int) -> None:
    """From `first`, and from more starts spread over the ranges. All other axes stay as in `first`."""
    assert isinstance(search.stage, TreeStage)
    axes = tunable_axes(search.stage, search.grid, first)
    if not axes:
        search.score_step(search.grid.around(first))
        return
    columns = [[level[0] for level in search.stage.space.level_axes].index(axis) for axis in axes]
    limits = np.array(
        [[extreme(v for v in search.grid[axis] if v < math.inf) for extreme in (min, max)] for axis in axes]
    )
    bounds = np.log10(limits)
    # A Latin hypercube: on every axis, each start falls in its own share of the range.
    random, others = np.random.default_rng(seed), starts - 1
    shares = random.permuted(np.tile(np.arange(others), (len(axes), 1)), axis=1).T + random.random((others, len(axes)))
    points = [
        np.log10([first[axis] for axis in axes]),
        *(bounds[:, 0] + shares / max(others, 1) * np.ptp(bounds, axis=1)),
    ]

    first_scores: list[float] = []

    def evaluate(exponents: list[np.ndarray]) -> list[tuple[float, np.ndarray]]:
        penalties = [np.clip([float(f"{10**x:.12g}") for x in point], *limits.T) for point in exponents]
        scores, gradients = search.probe([first | dict(zip(axes, point.tolist(), strict=True)) for point in penalties])
        first_scores.extend(scores[scores > 0][:1])
        # In percent of the first score, so that the tolerances do not depend on the data's units.
        return [
            (100 * math.log(score / first_scores[0]) + 100, 100 * math.log(10) * gradient[columns] / score)
            if score > 0
            else (1e6, np.zeros(len(axes)))
            for score, gradient in zip(scores, gradients, strict=True)
        ]

    minimise_together(evaluate, points, bounds)


class _AbandonedError(Exception):
    pass


def minimise_together(evaluate: Evaluate, starts: Sequence[np.ndarray], bounds: np.ndarray) -> None:
    """Run L-BFGS from each start in step, so that one round of tasks serves them all.

    SciPy calls its objective and cannot be asked for the next point, hence a thread per start.
    """
    questions: list[queue.SimpleQueue[np.ndarray | Exception | None]] = [queue.SimpleQueue() for _ in starts]
    answers: list[queue.SimpleQueue[tuple[float, np.ndarray] | None]] = [queue.SimpleQueue() for _ in starts]

    def run(number: int) -> None:
        def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
            questions[number].put(point.copy())
            if (answer := answers[number].get()) is None:
                raise _AbandonedError
            return answer

        try:
            optimize.minimize(objective, starts[number], jac=True, method="L-BFGS-B", bounds=bounds, options=_OPTIONS)
            questions[number].put(None)
        except Exception as error:
            questions[number].put(error)

    for number in range(len(starts)):
        threading.Thread(target=run, args=(number,), daemon=True).start()
    running = list(range(len(starts)))
    try:
        while running:
            asked = {number: questions[number].get() for number in running}
            for error in (point for point in asked.values() if isinstance(point, Exception)):
                raise error
            points = {number: point for number, point in asked.items() if isinstance(point, np.ndarray)}
            running = list(points)
            for number, answer in zip(running, evaluate(list(points.values())) if running else [], strict=True):
                answers[number].put(answer)
    finally:
        for waiting in answers:
            waiting.put(None)
