"""Each day's peak, trough and energy. Their quantiles, and the odds of passing a rating, come from past errors."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from weakl.chain.outputs import long_table, published
from weakl.chain.replay import Replay
from weakl.chain.spec import FORECAST, WEATHER_ERROR
from weakl.chain.steps.breaks import gains, of_one_scale
from weakl.chain.steps.floors import bounds
from weakl.chain.steps.weather_errors import as_sent
from weakl.chain.tables import FEWEST_ERRORS
from weakl.data import clock
from weakl.data.availability import length
from weakl.data.columns import at
from weakl.errors import warn

MOST_PATHS = 365
SPARE_DAYS = 70
"""More issues are kept than are used: those of the longest lead are not yet known."""
RECENT_DAYS = 14
"""The half-life of the weights by which a path counts as recent."""
MEASURES = ("peak", "peak_time", "energy", "trough", "trough_time")
PEAK, PEAK_TIME, ENERGY, TROUGH, TROUGH_TIME = range(len(MEASURES))
RATINGS = ("import_rating", "export_rating")
PROBABILITIES = ("import_probability", "export_probability")
FEWEST_SENT, FEWEST_PATHS = 5, 20
"""Once so many paths were sent with forecast weather, the others only make up the number."""
_PARTS = ("issued", "ticks", "sent", "errors", "widths")


@dataclass(frozen=True)
class Ratings:
    """The sites' `own` ratings and the `usual` ones, each by its name in `RATINGS`."""

    own: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    usual: Mapping[str, float] = field(default_factory=dict)
    has_others: bool = False

    def __bool__(self) -> bool:
        return bool(self.own or self.usual or self.has_others)

    def only(self, sites: Iterable[str]) -> "Ratings":
        """For a block's task. If any site has a rating, all tables have the same columns."""
        return Ratings({site: self.own[site] for site in sites if site in self.own}, self.usual, bool(self))

    def of_site(self, site: str) -> dict[str, float]:
        return {**self.usual, **self.own.get(site, {})}

    def of(self, sites: Sequence[str]) -> np.ndarray | None:
        """As `day_table` takes them."""
        given = [self.of_site(site) for site in sites]
        return np.array([[own.get(name, np.nan) for own in given] for name in RATINGS]) if self else None


def has_days(replay: Replay) -> bool:
    timeline = replay.timeline
    return len(timeline.series) == 1 and (bool(timeline.layout.availability.clocks) or timeline.step <= length("1d"))


def remember_paths(replay: Replay) -> None:
    """The chain's last step: carry the error paths of the settled rows over."""
    if replay.carry.next_start is not None and replay.spec.tables.intervals and has_days(replay):
        _ErrorPaths(replay).remember(replay.carry.next_start)


def day_table(
    replay: Replay,
    chosen: np.ndarray,
    names: Sequence[str] | None = None,
    actual: np.ndarray | None = None,
    ratings: np.ndarray | None = None,
) -> pd.DataFrame:
    """A row for each site, issue and local day of the chosen rows. Energy is in the target's units times hours.

    With the sites' `names` it has a column `site`, and with the `actual` of each forecast row, their measures too.
    With `ratings`, which are (import and export, sites), it has troughs and the probability of passing either.
    """
    timeline, intervals = replay.timeline, replay.spec.tables.intervals
    hours, quantiles = timeline.step / length("1h"), intervals.names if intervals else []
    measures = MEASURES[:TROUGH] if ratings is None else MEASURES
    if ratings is not None and not intervals:
        warn("The job has no [intervals], so its ratings get no probability. Add that table, and run it again.")
    days, paths = _days(replay, chosen), _ErrorPaths(replay) if intervals else None
    found = np.full((len(measures), 2 + len(quantiles), timeline.sites, len(days)), np.nan)
    passing = np.full((len(RATINGS), timeline.sites, len(days)), np.nan)
    for number, day in enumerate(days):
        own = found[..., number]
        own[:, 0] = _measures(published(replay, day))[: len(measures)]
        if actual is not None:
            own[:, 1] = _measures(at(actual, day))[: len(measures)]
        if paths and (outcomes := paths.outcomes(day)) is not None:
            own[:, 2:] = _quantiles(outcomes[:, : len(measures)], paths.levels)
            passing[..., number] = np.nan if ratings is None else _shares_passing(outcomes, ratings)
        for places in (own[place] for place in (PEAK_TIME, TROUGH_TIME) if place < len(measures)):
            places[:] = np.where(np.isnan(places), np.nan, replay.ticks[day][np.nan_to_num(places).astype(int)])
    found[ENERGY] *= hours
    columns = _keys(replay, days) | {"hours": hours * np.array([len(day) for day in days])}
    for measure, by_kind in zip(measures, found, strict=True):
        labels = [
            measure,
            None if actual is None else f"actual_{measure}",
            *(f"{measure}_{name}" for name in quantiles),
        ]
        columns |= {label: values for label, values in zip(labels, by_kind, strict=True) if label}
    if ratings is not None:
        columns |= dict(zip(RATINGS, np.broadcast_to(ratings[..., None], passing.shape), strict=True))
        columns |= dict(zip(PROBABILITIES, passing, strict=True))
    table = long_table(columns, ~np.isnan(found[PEAK, 0]), names)
    for name in (name for name in table if "_time" in name):
        ticks = table[name].to_numpy()
        table[name] = clock.from_ticks(np.nan_to_num(ticks).astype(np.int64), timeline.zone).where(~np.isnan(ticks))
    return table


def _dates(replay: Replay) -> np.ndarray:
    """The tick of each forecast row's midnight, on the local clock."""
    return replay.timeline.wall[replay.rows.positions] // clock.TICKS_PER_DAY * clock.TICKS_PER_DAY


def _issues(replay: Replay) -> np.ndarray:
    """Of each forecast row. Without an issue time, a day's rows count as one issue."""
    return replay.rows.issued if replay.timeline.layout.availability.clocks else _dates(replay)


def _days(replay: Replay, chosen: np.ndarray) -> list[np.ndarray]:
    """The chosen rows of each issue and day."""
    rows = np.flatnonzero(chosen)
    breaks = np.flatnonzero((np.diff(_issues(replay)[rows]) != 0) | (np.diff(_dates(replay)[rows]) != 0)) + 1
    return np.split(rows, breaks) if len(rows) else []


def _keys(replay: Replay, days: Sequence[np.ndarray]) -> dict[str, pd.DatetimeIndex]:
    timeline, first = replay.timeline, np.array([day[0] for day in days], int)
    issued = {"issued": clock.from_ticks(replay.rows.issued[first], timeline.zone)}
    return (issued if timeline.layout.availability.clocks else {}) | {
        "date": clock.from_ticks(_dates(replay)[first], None)
    }


def _measures(values: np.ndarray) -> np.ndarray:
    """(measures, sites) of (sites, rows), with a row's number for a time; NaN if any is missing."""
    peaks = values.max(axis=1)
    found = [peaks, values.argmax(axis=1), values.sum(axis=1), values.min(axis=1), values.argmin(axis=1)]
    return np.where(np.isnan(peaks), np.nan, found)


def _quantiles(outcomes: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """(measures, levels, sites), from (sites, measures, paths)."""
    counts = (~np.isnan(outcomes[:, :1])).sum(axis=2, keepdims=True)
    ranks = np.round(levels * (counts + 1) - 1).astype(int).clip(0, np.maximum(counts - 1, 0))
    picked = np.take_along_axis(np.sort(outcomes), ranks, axis=2)
    return np.where(counts >= FEWEST_ERRORS, picked, np.nan).transpose(1, 2, 0)


def _shares_passing(outcomes: np.ndarray, ratings: np.ndarray) -> np.ndarray:
    """(import and export, sites): the share of the paths that pass each rating. An export is a negative load."""
    flows = np.array([outcomes[:, PEAK], -outcomes[:, TROUGH]])
    counts = (~np.isnan(flows)).sum(axis=2)
    shares = (flows > ratings[..., None]).sum(axis=2) / counts.clip(1)
    return np.where((counts >= FEWEST_ERRORS) & ~np.isnan(ratings), shares, np.nan)


class _ErrorPaths:
    """Every forecast's time, error and interval width, in tables of issues by leads. Single precision is ample."""

    def __init__(self, replay: Replay) -> None:
        timeline, rows, record, intervals = replay.timeline, replay.rows, replay.record, replay.spec.tables.intervals
        assert intervals
        self.replay, self.levels = replay, np.array(intervals.quantiles)
        has_leads = timeline.layout.availability.has_leads
        self.leads = rows.streams if has_leads else timeline.calendars[0].phases[rows.positions]
        self.own_widths = record[intervals.names[-1]] - record[intervals.names[0]]
        issued, ticks, sent, errors, widths = (
            replay.carry.states.get(f"paths {part}", np.empty((1, 0, 0), int)) for part in _PARTS
        )
        self.issued = np.union1d(issued, _issues(replay))
        self.issues = np.searchsorted(self.issued, _issues(replay))
        self._shape = len(self.issued), max(self.leads.max(initial=0) + 1, ticks.shape[2])
        self.ticks = self._table(ticks, replay.ticks[None], np.float64)[0]
        was_off = np.nan_to_num(record.get(WEATHER_ERROR, np.zeros((1, len(rows))))).any(axis=0)
        self.sent = np.zeros(len(self.issued), bool)
        self.sent[self.issues[was_off]], self.sent[np.flatnonzero(sent.ravel())] = True, True
        own_errors = as_sent(replay, of_one_scale(replay, replay.actual)) - record[FORECAST]
        own_widths = self.own_widths
        if timeline.breaks:  # Paths are kept on the scale on which each load began.
            own_errors, own_widths = np.array([own_errors, own_widths]) / gains(replay, rows.positions)
        self.errors = self._table(_unpacked(errors), own_errors, np.float32)
        self.widths = self._table(_unpacked(widths), own_widths, np.float32)
        # Every model carries its paths, and most without an issue time never use them.
        self._is_packed = not timeline.layout.availability.clocks
        if self._is_packed:
            self.errors, self.widths = _unpacked(_packed(self.errors)), _unpacked(_packed(self.widths))

    def outcomes(self, day: np.ndarray) -> np.ndarray | None:
        """(sites, measures, paths) of one day's rows under each known path at their leads, unless those are few."""
        from weakl import compiled

        replay, (lower, upper) = self.replay, bounds(self.replay, day)
        leads, known_until = self.leads[day], replay.rows.known_until[day[0]]
        earlier = np.flatnonzero(self.ticks[: self.issues[day[0]], leads[-1]] <= known_until)[-MOST_PATHS:]
        earlier = earlier[(self.ticks[earlier[:, None], leads] <= known_until).all(axis=1)]
        if (count := self.sent[earlier].sum()) >= FEWEST_SENT:  # The weather is off for a whole day, unlike the rest.
            earlier = np.sort(earlier[np.argsort(self.sent[earlier], kind="stable")][-max(count, FEWEST_PATHS) :])
        found = np.empty((replay.timeline.sites, len(MEASURES), len(earlier)))
        if len(earlier) < FEWEST_ERRORS:
            return None
        ages = (known_until - self.issued[earlier]) / clock.TICKS_PER_DAY
        recency = 0.5 ** (ages / RECENT_DAYS)
        compiled.load("chain.days_kernel").outcomes(
            *(at(replay.record[FORECAST], day), at(self.own_widths, day).sum(axis=1), self.errors, self.widths),
            *(earlier, leads, recency, replay.spec.preparation.log),
            *(np.full((len(found), len(day)), lower, float).min(axis=1), upper),
            gains(replay, replay.newest_known[day[:1]]).ravel(),
            found,
        )
        return found

    def remember(self, until: int) -> None:
        """Hand the paths of the rows before a tick to the carry."""
        settled = self.ticks < until
        most = (MOST_PATHS + SPARE_DAYS) * max(1, len(self.replay.timeline.layout.availability.clocks))
        kept = np.flatnonzero(settled.any(axis=1))[-most:]
        ticks, *tables = (
            np.where(settled[kept], table[:, kept], np.nan) for table in (self.ticks[None], self.errors, self.widths)
        )
        parts = (
            self.issued[None, kept, None],
            ticks,
            self.sent[None, kept, None],
            *(map(_packed, tables) if self._is_packed else tables),
        )
        self.replay.carry.next_states |= {f"paths {name}": part for name, part in zip(_PARTS, parts, strict=True)}

    def _table(self, carried: np.ndarray, values: np.ndarray, dtype: type) -> np.ndarray:
        """A lead that a clock change repeats keeps its first value."""
        table = np.full((len(values), *self._shape), np.nan, dtype)
        table[:, self.issues[::-1], self.leads[::-1]] = values[:, ::-1]
        if carried.size:
            place = np.s_[:, : carried.shape[1], : carried.shape[2]]
            np.copyto(table[place], carried, where=~np.isnan(self.replay.carry.states["paths ticks"]))
        return table


def _packed(values: np.ndarray) -> np.ndarray:
    """Single precision cut to its upper 16 bits, which keep a value to 0.4 %."""
    bits = np.where(np.isnan(values), np.float32(np.nan), values).view(np.uint32)
    return ((bits + 0x8000) >> 16).astype(np.uint16)


def _unpacked(values: np.ndarray) -> np.ndarray:
    return (values.astype(np.uint32) << 16).view(np.float32) if values.dtype == np.uint16 else values
