"""The step that adds quantiles, by adaptive conformal prediction on each stream's out-of-sample errors.

Each quantile q reads the recent errors at a level q + rate·Σ(q - [actual ≤ its forecast]), summed over the forecasts
whose actual is known. Errors are measured against the size of those just before them, so that the intervals follow
calm and stormy spells.
"""

import functools
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import pandas as pd

from weakl.chain.refits import Tools
from weakl.chain.replay import Replay
from weakl.chain.spec import DOUBT, FORECAST, HARDNESS, SUBSTITUTED
from weakl.chain.tables import FEWEST_ERRORS, Intervals
from weakl.chain.timeline import Timeline, pick
from weakl.data import clock
from weakl.data.quality.filling import faded_means

PROMPT_ROWS = 8
"""With more forecasts than this awaiting their actuals, each one's miss counts for a share only."""
USUAL_HALF_LIFE_DAYS = 14
HARD_DAY_PRIOR, HARD_DAY_PRIOR_DAYS, HARDEST = 2.0, 4, 8.0
"""How many times the usual error is expected on a hard day, and how many such days that guess is worth."""


@dataclass(frozen=True)
class Stream:
    """Forecasts in time order. The size of an error is multiplied by `factors`; `extras` add to it in square."""

    ticks: np.ndarray
    known_until: np.ndarray
    actual: np.ndarray
    forecast: np.ndarray
    factors: np.ndarray
    extras: np.ndarray
    quantiles: np.ndarray


def add_quantiles(replay: Replay) -> None:
    intervals = replay.spec.tables.intervals
    if intervals is None or not replay.open.any():
        return
    timeline, asked, forecast = replay.timeline, replay.asked, replay.column(FORECAST)
    actual = np.where(timeline.included, timeline.target, np.nan)[asked.rows]
    if not replay.spec.preparation.screening:
        actual[replay.column(SUBSTITUTED) > 0] = np.nan
    doubt = np.nan_to_num(replay.column(DOUBT))
    factors = (1 + doubt) * _hard_day_factors(replay, intervals, np.abs(actual - forecast))
    extras = doubt * _naive_errors(replay) if doubt.any() else doubt
    quantiles = np.column_stack([replay.column(name) for name in intervals.names])

    groups = pd.Series(asked.streams).groupby(asked.streams).indices
    bundles: dict[str, list[np.ndarray]] = {}
    labels = list(timeline.slots)
    for stream in np.unique(asked.streams[replay.open]):
        rows = groups[stream][~np.isnan(forecast[groups[stream]])]
        bundles.setdefault(labels[timeline.slot_numbers[asked.rows[groups[stream][0]]]], []).append(rows)
    columns = (replay.ticks, asked.known_until, actual, forecast, factors, extras, quantiles)
    work = {
        label: [Stream(*(values[rows] for values in columns)) for rows in bundle] for label, bundle in bundles.items()
    }
    prompt_rows = 1 if timeline.layout.availability.has_leads else PROMPT_ROWS
    task = functools.partial(_extend_all, intervals=intervals, since=replay.since, prompt_rows=prompt_rows)
    quantiles[replay.open] = np.nan
    for bundle, results in zip(bundles.values(), replay.workers(task, work), strict=True):
        quantiles[np.concatenate(bundle)] = np.concatenate(results)
    replay.memory.record.update(zip(intervals.names, quantiles.T, strict=True))


def extend(stream: Stream, intervals: Intervals, since: int, prompt_rows: int = PROMPT_ROWS) -> np.ndarray:
    """The stream's quantiles, (rows, levels), with those from the tick `since` on worked out anew."""
    from weakl import compiled

    wanted = stream.ticks >= since
    quantiles = np.where(wanted[:, None], np.nan, stream.quantiles)
    scored = np.flatnonzero(~np.isnan(stream.actual))
    # Misses that arrive in a batch all answer the same level. At the full rate they would swing it wildly.
    waiting = np.arange(1, len(wanted) + 1) - np.searchsorted(stream.ticks, stream.known_until, side="right")
    vectors = (stream.actual, stream.forecast, stream.factors, stream.extras)
    actual, forecast, factors, extras = (np.require(values, float, ["C", "W"]) for values in vectors)
    compiled.load("chain.steps.conformal_kernel").extend(
        actual,
        forecast,
        scored,
        np.searchsorted(stream.ticks[scored], stream.known_until, side="right"),
        factors,
        extras,
        intervals.rate / np.where(waiting > prompt_rows, waiting, 1),
        wanted,
        np.array(intervals.quantiles),
        min(intervals.errors, max(len(scored), FEWEST_ERRORS)),
        FEWEST_ERRORS,
        quantiles := np.ascontiguousarray(quantiles),
    )
    return quantiles


def _extend_all(
    streams: list[Stream], tools: Tools, *, intervals: Intervals, since: int, prompt_rows: int
) -> list[np.ndarray]:
    return [extend(stream, intervals, since, prompt_rows) for stream in streams]


def _recent_means(timeline: Timeline, values: np.ndarray) -> np.ndarray:
    """The exponential mean of each site's values, over all its slots, up to each row."""
    means = np.empty(len(timeline))
    half_life = max(2, USUAL_HALF_LIFE_DAYS * clock.TICKS_PER_DAY / timeline.step)
    for rows in timeline.series:
        means[rows] = faded_means(values[rows, None], half_life)[:, 0]
    return means


def rough_quantiles(replay: Replay, levels: tuple[float, ...]) -> np.ndarray:
    """Until a stream has errors of its own: normal quantiles, as wide as last week's load has been off."""
    deviations = np.sqrt(np.pi / 2) * _naive_errors(replay)
    return replay.column(FORECAST)[:, None] + np.outer(deviations, [NormalDist().inv_cdf(level) for level in levels])


def _naive_errors(replay: Replay) -> np.ndarray:
    """How far off last week's load has lately been, as each forecast knows it."""
    timeline, asked = replay.timeline, replay.asked
    errors = np.abs(timeline.target - pick(timeline.target, timeline.earlier(7)))
    return np.nan_to_num(pick(_recent_means(timeline, errors), timeline.newest_known(asked.rows, asked.known_until)))


def _hard_day_factors(replay: Replay, intervals: Intervals, errors: np.ndarray) -> np.ndarray:
    """On a marked row: how many times the usual error the earlier rows with that mark have had, over all slots."""
    timeline, asked = replay.timeline, replay.asked
    factors = np.ones(len(asked))
    if not intervals.hard_days:
        return factors
    # The marks are remembered as bits, so that a morning need not derive them for all history.
    flags = replay.inputs.at(replay.inputs.sound, intervals.hard_days, asked.rows[replay.open])
    replay.column(HARDNESS)[replay.open] = sum((values > 0) * 2.0**bit for bit, values in enumerate(flags.values()))
    marks = np.nan_to_num(replay.column(HARDNESS)).astype(int)
    marked = np.nan_to_num(asked.on_timeline(marks, len(timeline))).astype(int)
    errors = asked.on_timeline(errors, len(timeline))
    usual = _recent_means(timeline, np.where(marked == 0, errors, np.nan))
    ratios = np.minimum(errors / np.where(usual > 0, usual, np.nan), HARDEST)
    newest = timeline.newest_known(asked.rows, asked.known_until)
    prior_rows = HARD_DAY_PRIOR_DAYS * max(1, clock.TICKS_PER_DAY / timeline.step)
    # A row with several marks goes by the first.
    for bit in range(len(flags)):
        counted = ((marked & -marked) == 2**bit) & ~np.isnan(ratios)
        means = np.empty(len(timeline))
        for rows in timeline.series:
            total = HARD_DAY_PRIOR * prior_rows + np.cumsum(np.where(counted[rows], ratios[rows], 0))
            means[rows] = total / (prior_rows + np.cumsum(counted[rows]))
        chosen = (marks & -marks) == 2**bit
        factors[chosen] = np.fmax(pick(means, newest[chosen]), 1)
    return factors
