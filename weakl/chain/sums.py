"""What a block of sites hands on for the totals: the sums of its forecasts and errors. Such sums add up."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from weakl.chain.counting import counted
from weakl.chain.outputs import published
from weakl.chain.replay import Replay
from weakl.chain.spec import HARD_DAY_FLAGS, WEATHER_ERROR, WIDENING
from weakl.chain.steps.quality import QUALITY
from weakl.data import clock
from weakl.data.columns import at
from weakl.storage.stored_files import compressed, decompressed

UNLABELLED = "(none)"
QUANTITIES = 11
FORECAST, ERROR, SIZE, UNREAD_SIZE, SITES, UNREAD_SITES, WIDENED, HARD_SITES = range(8)
DOUBTFUL_SIZE, WEATHER, SENT_SITES = range(8, QUANTITIES)
"""What is summed. A forecast's size is its absolute value. A site is unread where it has no screened actual, and
doubtful where its quality is not `ok`. Those that were sent have an error that is due to the weather."""


class Total(NamedTuple):
    """The sites whose `label` has this `name`."""

    label: str
    name: str

    @property
    def rank(self) -> tuple[bool, Total]:
        return self != WHOLE_FLEET, self


WHOLE_FLEET = Total("fleet", "all")


def totals_of(labels: Mapping[str, str], names: Sequence[str]) -> list[Total]:
    """The totals that hold a site with these labels."""
    return [WHOLE_FLEET, *(Total(label, labels.get(label, UNLABELLED)) for label in names)]


def sum_keys(replay: Replay) -> np.ndarray:
    """(2, forecast rows): each one's tick and, with leads, its issue on the local clock, which all zones share."""
    issued = np.zeros(len(replay.rows), np.int64)
    if replay.timeline.layout.availability.has_leads:
        issued = clock.ticks(clock.from_ticks(replay.rows.issued, replay.timeline.zone).tz_localize(None))
    return np.array([replay.ticks, issued])


def key_places(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each of the wanted keys is among some distinct ones, or -1."""
    if np.array_equal(keys, wanted):
        return np.arange(keys.shape[1])
    return pd.MultiIndex.from_arrays(keys).get_indexer(pd.MultiIndex.from_arrays(wanted))


@dataclass(frozen=True)
class Sums:
    """For each total, (quantities, rows) on the rows of `keys`. `issued` is the latest issue of each row."""

    keys: np.ndarray = dataclasses.field(default_factory=lambda: np.empty((2, 0), np.int64))
    issued: np.ndarray = dataclasses.field(default_factory=lambda: np.empty(0, np.int64))
    by_total: Mapping[Total, np.ndarray] = dataclasses.field(default_factory=dict)

    @staticmethod
    def of(
        replay: Replay, rows: np.ndarray, totals: Sequence[Sequence[Total]], wanted: np.ndarray | None = None
    ) -> Sums:
        """Of the published forecasts of some rows where they count, or else where they are `wanted`.

        `totals` lists each site's.
        """
        wanted = counted(replay) if wanted is None else wanted
        forecast, timeline, flags = published(replay, rows), replay.timeline, replay.record.get(HARD_DAY_FLAGS)
        actual = at(timeline.raw[timeline.layout.target], replay.rows.positions[rows])
        weather = at(replay.record[WEATHER_ERROR], rows) if WEATHER_ERROR in replay.record else None
        found = Sums.of_columns(
            at(sum_keys(replay), rows),
            replay.rows.issued[rows],
            totals,
            np.where(at(wanted, rows), forecast, np.nan),
            np.where(np.isnan(at(replay.actual, rows)), np.nan, actual),
            np.nan_to_num(at(replay.record[WIDENING], rows)),
            np.array(False) if flags is None else at(flags, rows) > 0,
            at(replay.details[QUALITY].codes, rows) > 0,
            forecast * np.expm1(weather) if weather is not None and replay.spec.preparation.log else weather,
        )
        return found if len(timeline.series) == 1 else found._without_repeats()

    @staticmethod
    def of_columns(
        keys: np.ndarray,
        issued: np.ndarray,
        totals: Sequence[Sequence[Total]],
        forecast: np.ndarray,
        actual: np.ndarray,
        widening: np.ndarray,
        is_hard: np.ndarray,
        is_doubtful: np.ndarray | bool = False,
        weather: np.ndarray | None = None,
    ) -> Sums:
        """From (sites, rows). The actuals are the screened ones."""
        made = ~np.isnan(forecast)
        unread = made & np.isnan(actual)
        forecast = np.where(made, forecast, 0)
        size, error = np.abs(forecast), np.where(made & ~unread, actual - forecast, 0)
        parts = [
            forecast,
            error,
            size,
            size * unread,
            made,
            unread,
            size * widening,
            made & is_hard,
            size * is_doubtful,
        ]
        if weather is not None:
            parts += [np.where(made, np.nan_to_num(weather), 0), made & ~np.isnan(weather)]
        members: dict[Total, list[int]] = {}
        for site, own in enumerate(totals):
            for total in own:
                members.setdefault(total, []).append(site)
        by_sites = {tuple(sites): np.empty(0) for sites in members.values()}
        for sites in by_sites:
            by_sites[sites] = np.zeros((QUANTITIES, len(issued)))
            by_sites[sites][: len(parts)] = [part[list(sites)].sum(axis=0) for part in parts]
        return Sums(keys, issued, {total: by_sites[tuple(sites)] for total, sites in members.items()})

    def _without_repeats(self) -> Sums:
        """A site of several series has several rows at one time."""
        keys, first, places = np.unique(self.keys, axis=1, return_index=True, return_inverse=True)
        by_total = {
            total: np.array([np.bincount(places, row) for row in values], float)
            for total, values in self.by_total.items()
        }
        for values in by_total.values():
            values[[SITES, UNREAD_SITES, HARD_SITES]] /= np.bincount(places)
        return Sums(keys, self.issued[first], by_total)

    def __getitem__(self, rows: np.ndarray) -> Sums:
        return Sums(
            at(self.keys, rows), self.issued[rows], {total: at(values, rows) for total, values in self.by_total.items()}
        )

    def __neg__(self) -> Sums:
        return dataclasses.replace(self, by_total={total: -values for total, values in self.by_total.items()})

    @property
    def ticks(self) -> np.ndarray:
        return self.keys[0]

    def by_time(self) -> Sums:
        """The rows of one issue, known by their time alone: in other zones, its local time is another."""
        return dataclasses.replace(self, keys=np.array([self.ticks, np.zeros_like(self.ticks)]))

    @staticmethod
    def added(parts: Iterable[Sums]) -> Sums:
        """In the order given, so that the bits do not depend on who worked them out."""
        keys, issued = Sums().keys, Sums().issued
        by_total: dict[Total, np.ndarray] = {}
        for part in parts:
            places = key_places(keys, part.keys)
            if (is_new := places < 0).any():
                places[is_new] = keys.shape[1] + np.arange(is_new.sum())
                keys, issued = np.hstack([keys, part.keys[:, is_new]]), np.append(issued, part.issued[is_new])
                by_total = {total: np.pad(values, ((0, 0), (0, is_new.sum()))) for total, values in by_total.items()}
            issued[places] = np.maximum(issued[places], part.issued)
            for total, values in part.by_total.items():
                by_total.setdefault(total, np.zeros((len(values), len(issued))))[:, places] += values
        return Sums(keys, issued, by_total)

    def to_bytes(self) -> bytes:
        distinct = {id(values): values for values in self.by_total.values()}
        numbers = {key: number for number, key in enumerate(distinct)}
        totals = [[*total, numbers[id(values)]] for total, values in self.by_total.items()]
        values = np.array(list(distinct.values()))
        if len(values):  # Mostly nothing is left, which then takes no room.
            values[:, SIZE] -= values[:, FORECAST]
        steps = np.diff(np.vstack([self.keys, self.issued]), prepend=0)
        return compressed({"totals": np.array(json.dumps(totals)), "steps": steps, "values": values})

    @staticmethod
    def from_bytes(content: bytes) -> Sums:
        arrays = decompressed(content)
        keys, values = arrays["steps"].cumsum(axis=1), arrays["values"]
        if len(values):
            values[:, SIZE] += values[:, FORECAST]
            values = np.pad(values, ((0, 0), (0, QUANTITIES - values.shape[1]), (0, 0)))  # Later ones count from 0.
        return Sums(
            keys[:2],
            keys[2],
            {Total(label, name): values[number] for label, name, number in json.loads(arrays["totals"].item())},
        )
