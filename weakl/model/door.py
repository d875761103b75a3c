"""The one door for a morning's rows. They are taken, or held: nothing that is in doubt reaches a model.

What cannot be read at all is refused before, and single readings are screened after, by the chain.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from weakl.chain.forecast_weather import wild_forecasts
from weakl.data import clock, vintages
from weakl.data.availability import length
from weakl.data.cohort_rows import CohortRows, merged
from weakl.data.columns import any_site
from weakl.data.fleet.cohorts import NamedRows
from weakl.data.fleet.sum_sites import is_named_as_sum
from weakl.data.quality import stamps
from weakl.errors import warn
from weakl.model import held, overwrites
from weakl.model.block_model import BlockModel
from weakl.model.held import Held, Waiting, held_counts
from weakl.model.journal import Entry
from weakl.model.merging import Marks
from weakl.model.reports import SiteReport
from weakl.reading.source import delay
from weakl.storage.stored_files import UnreadableFileError

WEEK = stamps.NEIGHBOUR_DAYS * clock.TICKS_PER_DAY
MOST_TIMES_THE_LARGEST = 20
_WHY = {
    held.STRAY: "lie far from all others",
    held.FUTURE: "lie in the future",
    held.LEAP: "leap over a gap of more than a week",
    held.OVERWRITE: "would replace readings by values unlike the weeks before, as another meter's would",
    held.NAME: "are probably those of `{0}`, which lacks as many",
    held.TOO_LARGE: "are many times those of any other site, as in another unit",
    held.A_SUM: "look like the sum of the other sites', which the totals would count twice",
    held.EARLY_WEATHER: "are weather forecasts that lie ahead of their time",
    held.WILD_WEATHER: "are weather forecasts far outside all that was observed, perhaps in another unit",
}
_IF_RIGHT = {
    held.A_SUM: "If so, list it in `fleet.sums` and run the job again. If not, `weakl update --trust` starts it.",
    held.LEAP: "Rows that go on from them let them in, and so does `weakl update --trust`.",
    held.NAME: "If it has a new name, say so under `formerly` in the table of sites. If this site is new, "
    "`weakl update --trust --site NAME` starts it.",
}


@dataclass(frozen=True, kw_only=True)
class DoorRules:
    """What the door knows of the whole model. Its actuals have `reached` a tick, and some rows are `waiting`.

    `near_names` has, for each new site that is probably none, the site whose name it is near. New sites
    are also measured against the others' `levels`, unless they are known to be `sums`.
    """

    reached: int = clock.BEGINNING
    waiting: Sequence[Waiting] = ()
    near_names: Mapping[str, str] = field(default_factory=dict)
    levels: Sequence[float] = ()
    sums: Sequence[str] = ()


@dataclass
class Door:
    """One task's door, for rows at a `step`. The `model` is that of their sites, unless those are new.

    An update has an `entry`, and stores what is `held` and `closed`. A forecast only does without it.
    """

    rules: DoorRules
    entry: Entry | None
    step: str
    model: BlockModel | None
    reports: dict[str, SiteReport]
    held: list[Held]
    closed: list[tuple[str, str]]

    def admitted(self, parts: Sequence[NamedRows], sites: Sequence[str]) -> list[NamedRows]:
        """What is taken of the new rows of some sites, with any held ones that are now let in."""
        is_trusted = bool(self.entry and self.entry.trust)
        parts = [self._without_strays(part) for part in parts]
        if not is_trusted:
            parts = [self._without_doubtful_sites(self._without_the_future(part)) for part in parts]
        waiting = [found for own in self.rules.waiting if (found := own.of_sites(sites)).names]
        let_in = [part for own in waiting for part in self._let_in(own, parts)]
        if self.model and not is_trusted:
            reached = max(self.rules.reached, *self.model.newest, *(own.rows.ticks.max(initial=0) for own in let_in))
            parts = self._without_leaps(parts, reached)
            parts = [self._without_bad_weather(self._without_overwrites(part)) for part in parts]
        for earlier in reversed(let_in):
            parts = _joined(earlier, parts, self._series)
        return [part for part in parts if part.names]

    @property
    def _series(self) -> tuple[str, ...]:
        return self.model.spec.preparation.sites if self.model else ()

    def _without_strays(self, part: NamedRows) -> NamedRows:
        """A model that is taken up again after months has none: its new rows are a leap."""
        rows, model = part.rows, self.model
        if model is None or not len(rows) or not (self.entry or model.layout.availability.has_leads):
            return part
        old = model.rows_from(rows.first_time).ticks
        is_stray = stamps.stray_stamps(np.concatenate([old, rows.ticks]))[len(old) :]
        if is_stray.all():
            is_stray = (rows.ticks < old[0]) | stamps.is_in_the_future(rows.ticks)
        if len(early := rows.ticks[rows.ticks < old[0]]):  # More history would lie close to what there is.
            is_stray |= (rows.ticks < old[0]) & (old[0] - early[-1] > max(WEEK, 2 * length(self.step), np.ptp(early)))
        if is_stray.any():
            self._hold(NamedRows(part.names, dataclasses.replace(rows[is_stray], vintages=None)), held.STRAY)
        return NamedRows(part.names, rows[~is_stray]) if is_stray.any() else part

    def _without_the_future(self, part: NamedRows) -> NamedRows:
        """An export may fill the coming loads with zeros. Those are no readings."""
        rows, newest = part.rows, int(self.model.newest.max()) if self.model else self.rules.reached
        is_early = rows.is_read & (rows.ticks > stamps.latest_possible(newest, rows.times.tz))
        if not is_early.any():
            return part
        is_blank = is_early & ~(is_early & (rows.loads != 0)).any(axis=1, keepdims=True)
        return self._without(NamedRows(part.names, rows.without_actuals(is_blank)), is_early & ~is_blank, held.FUTURE)

    def _without_doubtful_sites(self, part: NamedRows) -> NamedRows:
        if self.model:
            return part
        doubts = {site: self._doubt_of(site, load) for site, load in zip(part.names, part.rows.loads, strict=True)}
        for site, reason in doubts.items():
            if reason:
                self._hold(part.of_names([site]), reason, self.rules.near_names.get(site, ""))
        return part.of_names([site for site in part.names if not doubts[site]])

    def _doubt_of(self, site: str, load: np.ndarray) -> str | None:
        """Why a new site is probably none, if it is."""
        if site in self.rules.near_names:
            return held.NAME
        sizes, read = np.abs(self.rules.levels), np.abs(load[~np.isnan(load)])
        if not (len(read) and sizes.any()) or site in self.rules.sums:
            return None
        size = np.quantile(read, 0.5, method="lower")
        is_as_all = len(sizes) > 2 and size > 2 * sizes.max() and abs(read.mean() / sizes.sum() - 1) < 0.25
        if is_as_all or (is_named_as_sum(site) and sizes.max() < size < 2 * sizes.sum()):
            return held.A_SUM
        return held.TOO_LARGE if size > MOST_TIMES_THE_LARGEST * sizes.max() else None

    def _without_leaps(self, parts: Sequence[NamedRows], reached: int) -> list[NamedRows]:
        read = [part.rows.ticks[any_site(part.rows.is_read)] for part in parts]
        first = stamps.first_leap(np.concatenate([[reached], *read]), reached, length(self.step))
        return [self._without(part, part.rows.is_read & (part.rows.ticks >= first), held.LEAP) for part in parts]

    def _without_overwrites(self, part: NamedRows) -> NamedRows:
        """All the rows of such a site are held, since its new ones are no better than the others."""
        rows, model, a_day = part.rows, self.model, max(1, clock.TICKS_PER_DAY // length(self.step))
        assert model
        if (rows.is_read & (rows.ticks <= model.last.max())).sum(axis=1).max(initial=0) < a_day:
            return part
        places = [model.names.index(site) for site in part.names]
        replaced = merged(model.rows_from(rows.first_time).of_sites(places), rows, self._series).loads_replaced
        doubted = np.zeros(len(places), bool)
        if len(sites := np.flatnonzero(replaced.sum(axis=1) >= a_day)):
            timeline = model.timeline_from(int(rows.ticks[any_site(replaced[sites])].min()) - overwrites.LOOKS_BACK)
            given = Marks(rows.frame[[rows.time, *self._series]], replaced).places(timeline)
            for site in sites:
                new = np.append(np.where(replaced[site], rows.loads[site], np.nan), np.nan)[given]
                doubted[site] = overwrites.is_another_history(timeline, places[site], new)
        return self._without(part, rows.is_read & doubted[:, None], held.OVERWRITE)

    def _without_bad_weather(self, part: NamedRows) -> NamedRows:
        """Without the vintages that cannot exist yet or cannot be right, so that they move no issue."""
        assert self.model
        for reason, find in ((held.EARLY_WEATHER, _early_vintages), (held.WILD_WEATHER, _wild_releases)):
            issued = part.rows.vintages
            if issued is not None and (is_bad := find(part.rows, issued, self.model)).any():
                bad, rest = (issued[chosen].reset_index(drop=True) for chosen in (is_bad, ~is_bad))
                self._hold(NamedRows(part.names, dataclasses.replace(part.rows[:0], vintages=bad)), reason)
                part = NamedRows(part.names, dataclasses.replace(part.rows, vintages=rest))
        return part

    def _without(self, part: NamedRows, unwanted: np.ndarray, reason: str) -> NamedRows:
        """Hold some (sites, rows). A row that is left without a reading goes too, but a forecast keeps its weather."""
        if not unwanted.any():
            return part
        rows, is_touched = part.rows, any_site(unwanted)
        aside = NamedRows(part.names, dataclasses.replace(rows.without_actuals(~unwanted)[is_touched], vintages=None))
        self._hold(aside.of_names([site for site, own in zip(part.names, unwanted, strict=True) if own.any()]), reason)
        rest = rows.without_actuals(unwanted)
        is_kept = ~is_touched | any_site(rest.is_read) | (not self.entry and reason == held.FUTURE)
        return NamedRows(part.names, rest[is_kept])

    def _hold(self, part: NamedRows, reason: str, near: str = "") -> None:
        rows, remedy = part.rows, _IF_RIGHT.get(reason, "If they are right, `weakl update --trust` alone lets them in.")
        times = rows.times if rows.vintages is None or len(rows) else rows.vintages.iloc[:, 0]
        outcome = f"they are held. {remedy}" if self.entry else "this forecast does without them."
        for site, count in zip(part.names, held_counts(rows).tolist(), strict=True):
            report = self.reports.setdefault(site, SiteReport())
            report.held += count
            report.warnings.append(
                f"{count:,} row(s), from {times.min()} to {times.max()}, {_WHY[reason].format(near)}, so {outcome}"
            )
        if self.entry:
            self.held.append(Held.of(part, reason, self._series, self.step, self.entry))

    def _let_in(self, waiting: Waiting, parts: Sequence[NamedRows]) -> Iterator[NamedRows]:
        """Those of some held rows that are trusted or borne out. Those that the new rows replace no longer wait."""
        reason, end = waiting.held.reason, waiting.held.end
        new = {site: (part.rows, row) for part in parts for row, site in enumerate(part.names) if site in waiting.names}
        is_near = any(rows.first_time <= end + WEEK for rows, _ in new.values())
        if not (waiting.trusted or is_near or (reason == held.NAME and new)) or waiting.held.step != self.step:
            return
        try:
            part = waiting.part()
        except UnreadableFileError as error:
            warn(f"{error.problem}, so the rows that update {waiting.held.number} held are lost.")
            self.closed += waiting.keys(waiting.names)
            return
        taken, replaced = list[str](), list[str]()
        for site, is_read in zip(part.names, part.rows.is_read, strict=True):
            rows, row = new.get(site, (part.rows[:0], 0))
            ticks = rows.ticks[rows.is_read[row]]
            goes_on = reason in (held.LEAP, held.FUTURE) and ((ticks > end) & (ticks <= end + WEEK)).any()
            if waiting.trusted or (reason == held.NAME and site in new):
                taken.append(site)
            elif goes_on and waiting.may_be_borne_out:
                (replaced if self._has_any(site, part.rows.ticks[is_read]) else taken).append(site)
            elif _covers(rows, ticks, part.rows, part.rows.ticks[is_read]):
                replaced.append(site)
        self.closed += waiting.keys([*taken, *replaced])
        if taken:
            rows = part.of_names(taken).rows
            yield NamedRows(taken, rows if waiting.trusted else dataclasses.replace(rows, trusted=rows.trusted & False))

    def _has_any(self, site: str, ticks: np.ndarray) -> bool:
        if self.model is None:
            return False
        rows = self.model.rows_from(int(ticks.min()))
        return bool(rows.is_read[self.model.names.index(site), np.isin(rows.ticks, ticks)].any())


def _covers(new: CohortRows, new_ticks: np.ndarray, old: CohortRows, old_ticks: np.ndarray) -> bool:
    """Whether new rows have a reading at all the ticks of the old ones or, for vintages, all their releases."""
    if len(old_ticks):
        return bool(np.isin(old_ticks, new_ticks).all())
    return old.vintages is not None and bool(np.isin(_releases(old.vintages), _releases(new.vintages)).all())


def _joined(earlier: NamedRows, parts: Sequence[NamedRows], series: Sequence[str]) -> list[NamedRows]:
    """The new parts, with some earlier rows under them."""
    found, left = [], set(earlier.names)
    for part in parts:
        found.append(part.of_names([site for site in part.names if site not in left]))
        if both := [site for site in part.names if site in left]:
            old, new = earlier.of_names(both).rows, part.of_names(both).rows
            old = dataclasses.replace(old, frame=pd.concat([old.frame, new.frame[:0]], ignore_index=True))
            found.append(NamedRows(both, merged(old, new, series).rows))
    left -= {site for part in parts for site in part.names}
    return [*found, earlier.of_names([site for site in earlier.names if site in left])]


def _releases(issued: pd.DataFrame | None) -> np.ndarray:
    return np.empty(0, np.int64) if issued is None else clock.ticks(pd.DatetimeIndex(issued.iloc[:, 1]))


def _early_vintages(new: CohortRows, issued: pd.DataFrame, model: BlockModel) -> np.ndarray:
    releases, known = _releases(issued), _releases(vintages.published(model.recent.vintages))
    publishing = max(delay(source.available_after) for source in model.reading.source.joined)
    latest = stamps.latest_possible(int(model.newest.max()), model.zone) + publishing // pd.Timedelta(microseconds=1)
    actuals = new.ticks[any_site(new.is_read)]
    newest = max(model.newest.max(), known.max(initial=clock.BEGINNING), actuals.max(initial=clock.BEGINNING))
    return (releases > latest) | stamps.leaps_ahead(releases, int(newest))


def _wild_releases(new: CohortRows, issued: pd.DataFrame, model: BlockModel) -> np.ndarray:
    """The vintages of those releases of which the chain would read nothing."""
    names, releases, seen = issued.columns[2:], issued.iloc[:, 1], model.recent.frame
    is_usable = pd.Series(False, issued.index)
    for name in names.intersection(seen.columns):
        is_usable |= issued[name].between(seen[name].min(), seen[name].max())
    if not is_usable.groupby(releases).any().all():  # Most mornings need no timeline for this.
        timeline = model.timeline_from(int(model.recent.ticks[0]))
        for name in names:
            is_usable[issued[name].notna()] |= ~wild_forecasts(timeline, name, issued)
    return ~is_usable.groupby(releases).transform("any").to_numpy(bool)
