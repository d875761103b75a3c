"""Which sites need a look: those that have gone bad, gone silent, or lost their intervals' coverage."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.text import TEXT
from weakl.model.monitor import scores as summed
from weakl.model.monitor.scores import Scores

BAD, SILENT, LOST_COVERAGE = KINDS = "bad", "silent", "lost_coverage"
RECENT_DAYS, FEWEST_DAYS, EARLIER_DAYS = 7, 3, 56
JUDGED_DAYS = RECENT_DAYS + EARLIER_DAYS
USUAL_QUANTILE, USUAL_BACKTESTS = 0.8, 1.2
"""A site's usual MAE is this quantile of its earlier days', and at least so many times its backtest's."""
BAD_WEEK, BAD_DAY = 1.75, 3.5
"""Times the usual MAE."""
MOST_ALLOWANCE, FEWEST_PEERS = 2.0, 5
"""A time that is hard for all raises those bars by the median site's ratio, up to this."""
LASTING_DAYS, LASTING_BACKTESTS, LASTING_NAIVES = 28, 2.0, 1.2
COVERAGE_DAYS, FEWEST_COVERAGE_DAYS, MISSES = 14, 10, 0.2
"""Coverage is lost if it is so far below the promised share."""
SILENT_DAYS = 2

Alert = tuple[int | np.integer, str, str]
"""A site's number, the kind and the reason."""


def alerts(scores: Scores, newest_due: int, zone: object, problems: Mapping[str, str]) -> pd.DataFrame:
    """A row for each `site` and `kind` of alert, with its `reason`. Actuals are due up to the tick `newest_due`.

    `problems` are those of the sites whose models do not open.
    """
    found = [*_bad(scores), *_silent(scores, newest_due, zone), *_lost_coverage(scores)]
    rows = [(site, BAD, f"its model cannot be read: {problem}") for site, problem in problems.items()]
    rows += [(scores.actuals.sites[site], kind, reason) for site, kind, reason in found]
    return pd.DataFrame(rows, columns=["site", "kind", "reason"], dtype=TEXT)


def recent_errors(scores: Scores) -> dict[str, np.ndarray]:
    """By site, those of the last week."""
    return _errors(_last(scores, RECENT_DAYS))


def _last(scores: Scores, days: int) -> np.ndarray:
    """The last days up to the newest that most sites have an error of: one site's wrong dates must not move them."""
    counts = (scores.by_day[summed.ROWS] > 0).sum(axis=0)
    end = np.flatnonzero(counts >= max(1, 0.1 * counts.max(initial=0))).max(initial=-1) + 1
    return scores.by_day[..., max(0, end - days) : end]


def _bad(scores: Scores) -> list[Alert]:
    """The worst first."""
    days = _last(scores, JUDGED_DAYS)
    recent, usual = days[..., -RECENT_DAYS:], _usual_mae(days)
    rows = days[summed.ROWS]
    is_whole = 2 * rows[:, -1:].sum(axis=1) > rows.max(axis=1, initial=0)
    turns = (
        ("day", np.where(is_whole, _errors(days[..., -1:])["mae"], np.nan), BAD_DAY),
        ("week", np.where(_has_days(recent, FEWEST_DAYS), _errors(recent)["mae"], np.nan), BAD_WEEK),
    )
    found = _lastingly_bad(days[..., -LASTING_DAYS:], _errors(recent))
    for period, mae, bar in turns:
        ratios = np.divide(mae, usual, out=np.full(len(mae), np.nan), where=usual > 0)
        known = ratios[~np.isnan(ratios)]
        allowance = np.clip(np.median(known), 1, MOST_ALLOWANCE) if len(known) >= FEWEST_PEERS else 1
        for site in np.flatnonzero(ratios > bar * allowance).tolist():
            found[site] = ratios[site], f"its last {period}'s MAE is {ratios[site]:.1f} times the usual"
    return [(site, BAD, reason) for site, (_, reason) in sorted(found.items(), key=lambda pair: -pair[1][0])]


def _usual_mae(days: np.ndarray) -> np.ndarray:
    """By site. The weeks before the last know the season, which a backtest's mean does not."""
    earlier = days[..., :-RECENT_DAYS]
    usual = pd.DataFrame(summed.errors_of(earlier)["mae"]).quantile(USUAL_QUANTILE, axis=1).to_numpy()
    usual = np.where(_has_days(earlier, RECENT_DAYS), usual, np.nan) if earlier.size else np.nan
    return np.fmax(usual, USUAL_BACKTESTS * _errors(days)["backtest_mae"])


def _lastingly_bad(days: np.ndarray, recent: dict[str, np.ndarray]) -> dict[int, tuple[float, str]]:
    """Errors that last become the usual ones. So a site is bad, too, while it is worse than last week's load."""
    errors = _errors(days)
    is_bad = _has_days(days, 2 * RECENT_DAYS) & (errors["naive_mae"] > 0)
    for own in (errors, recent):
        is_bad &= own["mae"] > np.maximum(LASTING_BACKTESTS * own["backtest_mae"], LASTING_NAIVES * own["naive_mae"])
    ratios = {site: errors["mae"][site] / errors["naive_mae"][site] for site in np.flatnonzero(is_bad).tolist()}
    return {site: (own, f"its MAE of four weeks is {own:.1f} times the naive one") for site, own in ratios.items()}


def _silent(scores: Scores, newest_due: int, zone: object) -> list[Alert]:
    actuals, bar, found = scores.actuals, newest_due - SILENT_DAYS * clock.TICKS_PER_DAY, list[Alert]()
    for site in np.flatnonzero(actuals.newest_sound <= bar):
        newest = actuals.newest[[site]]
        if newest[0] > bar:
            found.append((site, SILENT, f"screening has set aside all its readings for {SILENT_DAYS} days or more"))
        else:
            found.append((site, SILENT, f"it has no reading after {clock.from_ticks(newest, zone)[0]}"))
    return found


def _lost_coverage(scores: Scores) -> list[Alert]:
    days = _last(scores, COVERAGE_DAYS)
    sums = days.sum(axis=2)
    covered, promised = sums[[summed.COVERED, summed.PROMISED]] / sums[summed.BAND_ROWS].clip(1)
    return [
        (site, LOST_COVERAGE, f"its {promised[site]:.0%} interval held {covered[site]:.0%} of two weeks' actuals")
        for site in np.flatnonzero(_has_days(days, FEWEST_COVERAGE_DAYS) & (covered < promised - MISSES))
    ]


def _errors(days: np.ndarray) -> dict[str, np.ndarray]:
    """By site, from (quantities, sites, days)."""
    return summed.errors_of(days.sum(axis=2))


def _has_days(days: np.ndarray, count: int) -> np.ndarray:
    return (days[summed.ROWS] > 0).sum(axis=1) >= count
