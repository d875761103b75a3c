"""The uncertainty of errors, by block bootstrap."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Literal, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from weakl.data.frames import in_order_of
from weakl.errors import InputError, suggest
from weakl.limits import MOST_RESAMPLES
from weakl.numerics.evaluation.metrics import REPORTED, from_mean, row_losses

Method = Literal["stationary", "moving"]


@dataclass(frozen=True)
class Estimate:
    """A value, its bootstrap standard error, and its central interval."""

    value: float
    standard_error: float
    low: float
    high: float


@dataclass(frozen=True)
class Skill(Estimate):
    """1 - error / reference error. `p_value` is one-sided, against the hypothesis that the skill is zero or less."""

    p_value: float


def resampled_sums(values: np.ndarray, block: int, method: Method, resamples: int, seed: int) -> np.ndarray:
    """The column sums of `values`, (rows, columns), and below them those of each resample of its rows."""
    if method not in get_args(Method):
        raise InputError(f"unknown bootstrap `method` {method!r}. {suggest(method, get_args(Method))}")
    if not isinstance(block, Real) or not 1 <= block <= len(values):
        raise InputError(f"`block` must lie from 1 to the {len(values):,} rows, not {block!r}.")
    if not isinstance(resamples, Integral) or not 2 <= resamples <= MOST_RESAMPLES:
        raise InputError(f"`resamples` must be a whole number from 2 to {MOST_RESAMPLES:,}, not {resamples!r}.")
    if isinstance(seed, Real) and not (isinstance(seed, Integral) and int(seed) >= 0):
        raise InputError(f"`seed` must be a whole number of zero or more, not {seed!r}.")
    random = np.random.default_rng(seed)
    resampled = (values[_resample(random, len(values), block, method)].sum(axis=0) for _ in range(resamples))
    return np.vstack([values.sum(axis=0), *resampled])


def _resample(random: np.random.Generator, rows: int, block: int, method: Method) -> np.ndarray:
    """Blocks of one length, or of geometric lengths that wrap around.

    `arch` does the same, and the tests compare with it, but importing it would add over a second to every run.
    """
    position = np.arange(rows)
    opens = position % block == 0 if method == "moving" else random.random(rows) < 1 / block
    opened = np.maximum.accumulate(position * opens)
    starts = random.integers(rows - block + 1 if method == "moving" else rows, size=rows)
    return (starts[opened] + position - opened) % rows


def estimate(draws: np.ndarray, level: float) -> Estimate:
    """From the value followed by its resamples."""
    low, high = np.quantile(draws[1:], [(1 - level) / 2, (1 + level) / 2])
    return Estimate(float(draws[0]), float(draws[1:].std(ddof=1)), float(low), float(high))


def skill_of(errors: np.ndarray, reference: np.ndarray, level: float) -> Skill:
    with np.errstate(divide="ignore", invalid="ignore"):
        draws = 1 - errors / reference
        spread = estimate(draws, level)
        as_extreme = (draws[1:] - draws[1:].mean() >= draws[0]).sum() if np.isfinite(draws).all() else np.nan
    return Skill(spread.value, spread.standard_error, spread.low, spread.high, float((1 + as_extreme) / len(draws)))


def bootstrap_errors(
    actual: ArrayLike,
    forecast: ArrayLike,
    *,
    block: int,
    method: Method = "stationary",
    resamples: int = 2000,
    level: float = 0.95,
    seed: int = 0,
) -> dict[str, Estimate]:
    """RMSE, MAE and MAPE (in percent) of a forecast, each with its uncertainty by block bootstrap.

    Parameters
    ----------
    actual, forecast
        Values in time order, with none missing. Series are paired by label, and anything else by position.
    block
        The length of a block of rows, or its mean. Make it long enough to hold the errors' memory, such as a week.
    method
        "stationary" for blocks of random length, or "moving" for blocks of one length.
    resamples
        How many, up to 100,000.
    level
        The share of the resamples that lies from `low` to `high`.
    seed
        The same seed gives the same result.

    Returns
    -------
    By "rmse", "mae" and "mape", an estimate with `value`, `standard_error`, `low` and `high`.

    Examples
    --------
    >>> import weakl
    >>> load = weakl.simulated_load(days=100, step="1d")["load"]
    >>> mae = weakl.bootstrap_errors(load[1:], load.shift()[1:], block=7)["mae"]
    >>> mae.low < mae.value < mae.high
    True
    """
    _check_level(level)
    actual, forecast = _paired(actual=actual, forecast=forecast)
    losses = np.column_stack([row_losses(name, actual, forecast) for name in REPORTED])
    means = resampled_sums(losses, block, method, resamples, seed) / len(actual)
    return {name: estimate(from_mean(name, means[:, column]), level) for column, name in enumerate(REPORTED)}


def skill_score(
    actual: ArrayLike,
    forecast: ArrayLike,
    reference: ArrayLike,
    *,
    block: int,
    metric: str = "mae",
    method: Method = "stationary",
    resamples: int = 2000,
    level: float = 0.95,
    seed: int = 0,
) -> Skill:
    """How much a forecast improves on another: 1 - error / the reference's error, with both resampled alike.

    Parameters
    ----------
    actual, forecast, reference
        Values in time order, with none missing. Series are paired by label, and anything else by position.
    block
        The length of a block of rows, or its mean. Make it long enough to hold the errors' memory, such as a week.
    metric
        "mae", "rmse" or "mape".
    method
        "stationary" for blocks of random length, or "moving" for blocks of one length.
    resamples
        How many, up to 100,000.
    level
        The share of the resamples that lies from `low` to `high`.
    seed
        The same seed gives the same result.

    Returns
    -------
    An estimate with `value`, `standard_error`, `low`, `high`, and the one-sided `p_value` of no improvement.

    Examples
    --------
    >>> import weakl
    >>> load = weakl.simulated_load(days=100, step="1d")["load"]
    >>> round(weakl.skill_score(load, load + 10, load + 40, block=7).value, 2)
    0.75
    """
    _check_level(level)
    if metric not in REPORTED:
        raise InputError(f"unknown `metric` {metric!r}. {suggest(metric, REPORTED)}")
    actual, *forecasts = _paired(actual=actual, forecast=forecast, reference=reference)
    losses = np.column_stack([row_losses(metric, actual, values) for values in forecasts])
    errors = from_mean(metric, resampled_sums(losses, block, method, resamples, seed))
    return skill_of(errors[:, 0], errors[:, 1], level)


def _check_level(level: float) -> None:
    if not isinstance(level, Real) or not 0 < level <= 1:
        raise InputError(f"`level` must be a share such as 0.95, not {level!r}.")


def _paired(**series: ArrayLike) -> list[np.ndarray]:
    """In the order of the first that has labels."""
    labels = next((values.index for values in series.values() if isinstance(values, pd.Series)), None)
    arrays = []
    for name, values in series.items():
        ordered = values if labels is None else in_order_of(labels, values, name)
        try:
            arrays.append(np.asarray(ordered, dtype=float))
        except (TypeError, ValueError):
            raise InputError(f"`{name}` must hold numbers, and have no missing value. Drop the other rows.") from None
    if len({values.shape for values in arrays}) > 1 or arrays[0].ndim != 1 or not np.isfinite(arrays).all():
        raise InputError("the actuals and forecasts must be equally long and have no missing value. Drop those rows.")
    return arrays
