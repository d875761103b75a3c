"""The step that adds quantiles, by adaptive conformal prediction on each stream's out-of-sample errors.

Each quantile q reads the recent errors at a level q + rate·Σ(q - [actual ≤ its forecast]), summed over the forecasts
whose actual is known. Errors are measured against the size of those just before them, so that the intervals follow
calm and stormy spells.
"""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from weakl.chain.replay import Replay
from weakl.chain.spec import FORECAST, HARD_DAY_FLAGS, SUBSTITUTED, WIDENING
from weakl.chain.steps.breaks import of_one_scale, scales
from weakl.chain.steps.error_size import HARD_DAY_PRIOR_DAYS, error_sizes
from weakl.chain.steps.weather_errors import as_sent, weather_spreads
from weakl.chain.tables import FEWEST_ERRORS, Intervals
from weakl.data import clock
from weakl.data.carry import Carry
from weakl.data.columns import at, first_of, pick

PROMPT_ROWS = 8
"""With more forecasts than this awaiting their actuals, each one's miss counts for a share only."""
HARD_DAY_PRIOR, HARDEST = 2.0, 8.0
"""Without a learnt size, an error on a hard day is expected to be so many usual ones, and counts as at most so many."""
RECENT_SHARES = {"recent": 0.5, "learnt": 0.0}
"""How far a stream's size follows its last errors. A learnt size has done that already."""
FIRST_SPREAD = 0.25
"""A forecast with no errors to go by is taken to have this share of itself as their deviation."""

FACTORS, EXTRAS, SIZES, WAITING = AT_ISSUE = ("error_factor", "error_extra", "error_size", "awaited")
"""Columns of the record: what each forecast knew of its error at its issue."""
_STATES, _ERRORS = "conformal", "conformal errors"


@dataclass(frozen=True, kw_only=True)
class Streams:
    """Forecasts that fall into streams, each in time order. The arrays from `actual` on are (sites, rows).

    The size of an error is multiplied by `factors`, and `extras` add to it in square. `sizes` and `waiting` are
    filled in for the rows that know all before the carry's start, and `quantiles` for the open ones.
    No stream has ever had more than `most_settled` rows before the carry's next start.
    """

    most_settled: int
    numbers: np.ndarray
    ticks: np.ndarray
    known_until: np.ndarray
    is_open: np.ndarray
    actual: np.ndarray
    forecast: np.ndarray
    factors: np.ndarray
    extras: np.ndarray
    sizes: np.ndarray
    waiting: np.ndarray
    quantiles: np.ndarray


def add_quantiles(replay: Replay) -> None:
    intervals, record, rows = replay.spec.tables.intervals, replay.record, replay.rows
    if intervals is None:
        return
    actual = (
        replay.actual if replay.spec.preparation.screening else np.where(record[SUBSTITUTED] > 0, np.nan, replay.actual)
    )
    actual = of_one_scale(replay, actual)
    current, widening = rows.known_until >= replay.carry.start, first_of(record[WIDENING], 0)
    if intervals.size == "learnt":
        factors, was_off = error_sizes(replay, intervals, (actual - record[FORECAST]) / (1 + widening))
        # A season without errors would leave the quantiles too narrow for the next.
        sized, actual = replay.open, np.where(was_off, np.nan, actual)
    else:
        sized, factors = current, _hard_day_factors(replay, intervals, actual)
    for site, gain, _ in scales(replay, replay.newest_known):
        factors[site] *= gain
    replay.write(FACTORS, sized, at((1 + widening) * factors, sized))
    actual = np.where(record[FACTORS] > 0, as_sent(replay, actual), np.nan)
    extras = widening * first_of(_naive_errors(replay), 0) if widening.any() else widening
    spreads = weather_spreads(replay)
    replay.write(EXTRAS, current, at(extras if spreads is None else np.hypot(extras, spreads), current))
    for name in (SIZES, WAITING):
        replay.write(name, current, np.nan)
    for name in intervals.names:
        replay.write(name, replay.open, np.nan)
    streams = Streams(
        most_settled=max((replay.carry.next_start or 0) - replay.spec.periods.validation[0], 0) // replay.timeline.step
        + 2,
        numbers=rows.streams,
        ticks=replay.ticks,
        known_until=rows.known_until,
        is_open=replay.open,
        actual=actual,
        forecast=record[FORECAST],
        factors=record[FACTORS],
        extras=record[EXTRAS],
        sizes=record[SIZES],
        waiting=record[WAITING],
        quantiles=np.stack([record[name] for name in intervals.names]),
    )
    extend(streams, intervals, replay.carry, 1 if replay.timeline.layout.availability.has_leads else PROMPT_ROWS)
    record.update(zip(intervals.names, streams.quantiles, strict=True))


def extend(streams: Streams, intervals: Intervals, carry: Carry, prompt_rows: int = PROMPT_ROWS) -> None:
    """Work out the open rows' quantiles, (levels, sites, rows), each from the errors of its stream that it knows."""
    from weakl import compiled

    kernel, levels, sites = (
        compiled.load("chain.steps.conformal_kernel"),
        np.array(intervals.quantiles),
        len(streams.actual),
    )
    states = carry.states.get(_STATES, np.zeros((sites, 0, kernel.NUMBERS + 3 * FEWEST_ERRORS + len(levels))))
    past = carry.states.get(_ERRORS, np.zeros((sites, 0, 0)))
    count = max(states.shape[1], streams.numbers.max(initial=-1) + 1)
    if count > states.shape[1]:
        padding = ((0, 0), (0, count - states.shape[1]), (0, 0))
        states, past = np.pad(states, padding), np.pad(past, padding, constant_values=np.nan)
    order = np.argsort(streams.numbers, kind="stable")
    edges = np.searchsorted(streams.numbers[order], np.arange(count + 1))
    cut = clock.BEGINNING if carry.next_start is None else carry.next_start
    next_states = np.empty(states.shape)
    next_past = np.full((sites, count, min(intervals.errors, streams.most_settled) * carry.is_moving), np.nan)
    # Misses that arrive in a batch all answer the same level. At the full rate they would swing it wildly.
    waiting = np.arange(np.diff(edges).max(initial=0) + np.nanmax(streams.waiting, initial=0) + 1)
    rates = intervals.rate / np.where(waiting > prompt_rows, waiting, 1)
    shared = (order, edges, streams.ticks, streams.known_until, streams.is_open, streams.known_until >= carry.start)
    settings = (
        levels,
        int(np.abs(levels - 0.5).argmin()),
        intervals.errors,
        FEWEST_ERRORS,
        cut,
        RECENT_SHARES[intervals.size],
    )
    by_site = (streams.actual, streams.forecast, streams.factors, streams.extras, streams.sizes, streams.waiting)
    for site in range(sites):
        kernel.extend(
            *(np.require(values, requirements=["C", "W"]) for values in shared),
            *(values[site] for values in by_site),
            streams.quantiles[:, site],
            *settings,
            *(states[site], past[site], np.sort(past[site]), next_states[site], next_past[site]),
            rates,
        )
    if carry.is_moving:
        carry.next_states |= {_STATES: next_states, _ERRORS: next_past}


def first_quantiles(replay: Replay, levels: tuple[float, ...], rows: np.ndarray) -> np.ndarray:
    """(levels, sites, rows), until a stream has errors of its own: normal, as wide as last week's load has been off."""
    forecast = at(replay.record[FORECAST], rows)
    deviations = np.sqrt(np.pi / 2) * at(_naive_errors(replay), rows) if replay.spec.forms else np.nan * forecast
    deviations = first_of(deviations, FIRST_SPREAD * (1 if replay.spec.preparation.log else np.abs(forecast)))
    return forecast + np.multiply.outer([NormalDist().inv_cdf(level) for level in levels], deviations)


def _naive_errors(replay: Replay) -> np.ndarray:
    """How far off last week's load has lately been, as each forecast knows it."""
    errors = pick(replay.timeline.naive_errors, replay.newest_known)
    for site, gain, _ in scales(replay, replay.newest_known):
        errors[site] *= gain
    return errors


def _hard_day_factors(replay: Replay, intervals: Intervals, actual: np.ndarray) -> np.ndarray:
    """On a marked row: how many times the usual error the earlier rows with that mark have had, over all slots."""
    timeline, rows, carry = replay.timeline, replay.rows, replay.carry
    factors = np.ones(actual.shape)
    if not intervals.hard_days:
        return factors
    flags = first_of(replay.record[HARD_DAY_FLAGS], 0).astype(np.int32)
    first_flags = flags & -flags  # A row with several marks goes by the first.
    marked = rows.on_timeline(first_flags, len(timeline))
    errors = rows.on_timeline(np.abs(actual - replay.record[FORECAST]), len(timeline))
    usual = timeline.recent_means(carry, "easy days", np.where(marked > 0, np.nan, errors))
    prior_rows = HARD_DAY_PRIOR_DAYS * max(1, clock.TICKS_PER_DAY / timeline.step)
    for number, series in enumerate(timeline.series):
        hard = series[(at(marked, series) > 0).any(axis=0)]
        ratios = np.minimum(at(errors, hard) / np.where(at(usual, hard) > 0, at(usual, hard), np.nan), HARDEST)
        chosen = np.flatnonzero((timeline.series_numbers[rows.positions] == number) & first_flags.any(axis=0))
        # The sums hold before a series' first hard row too, so a blank entry goes ahead of them.
        known, ticks = (
            np.searchsorted(hard, replay.newest_known[chosen], side="right"),
            np.append(carry.start, timeline.ticks[hard]),
        )
        for bit in range(len(intervals.hard_days)):
            counted = (at(marked, hard) == 2**bit) & ~np.isnan(ratios)
            total, count = (
                carry.sums(f"hard days {bit} {name}", np.pad(values, ((0, 0), (1, 0))), ticks)
                for name, values in (("ratios", np.where(counted, ratios, 0)), ("rows", counted))
            )
            means = np.fmax(at((HARD_DAY_PRIOR * prior_rows + total) / (prior_rows + count), known), 1)
            factors[:, chosen] = np.where(at(first_flags, chosen) == 2**bit, means, at(factors, chosen))
    return factors
