"""What is checked as rows come to a model: their dates, what they overwrite, and whether their weather is of use."""

import dataclasses

import numpy as np
import pandas as pd

from weakl.chain.forecast_weather import wild_forecasts
from weakl.chain.notices import Notices
from weakl.chain.timeline import Timeline
from weakl.data import clock
from weakl.data.availability import length
from weakl.data.cohort_rows import CohortRows, MergedRows
from weakl.data.columns import any_site
from weakl.data.quality.screening import describe_suspects, stray_readings
from weakl.data.quality.stamps import is_in_the_future, latest_possible, leaps_ahead, stray_stamps
from weakl.data.vintages import Vintages
from weakl.errors import warn
from weakl.model.block_model import BlockModel
from weakl.reading.source import delay

OLD_DAYS = 31
"""Readings that are so much older than a site's newest are seldom revised."""
_REMEDY = "Check the dates. If they are right, give the file to `update` with --trust."


def without_strays(new: CohortRows, model: BlockModel) -> CohortRows:
    """With screening, rows stamped far from all others are left out. A model that is taken up again is not."""
    preparation = model.spec.preparation
    if preparation.screening is None or not len(new):
        return new
    old, ticks = model.rows_from(new.first_time).ticks, new.ticks
    is_stray = stray_stamps(np.concatenate([old, ticks]))[len(old) :]
    if is_stray.all():
        is_stray = (ticks < old[0]) | is_in_the_future(ticks)
    if not is_stray.any():
        return new
    strays = stray_readings(new.frame[is_stray], new.time, preparation.sites, preparation.layout.target)
    for sentence in describe_suspects(strays):
        warn(sentence)
    return new[~is_stray]


def without_the_future(new: CohortRows, model: BlockModel, are_kept: bool) -> CohortRows:
    """Without the actuals and the vintages that cannot exist yet, so that they move no issue."""
    newest = int(model.newest.max())
    new = _without_future_actuals(new, newest, are_kept)
    if new.vintages is None:
        return new
    return _without_future_vintages(new, new.vintages, model, latest_possible(newest, model.zone))


def future_actuals(rows: CohortRows, newest: int) -> np.ndarray:
    """(sites, rows): the loads that cannot exist yet, for a model whose newest actual has this tick."""
    return rows.is_read & (rows.ticks > latest_possible(newest, rows.times.tz))


def _without_future_actuals(new: CohortRows, newest: int, are_kept: bool) -> CohortRows:
    """A forecast keeps the weather of such rows: an export may fill the coming loads with zeros."""
    is_early = future_actuals(new, newest)
    if not is_early.any():
        return new
    times = new.times[is_early.any(axis=0)]
    warn(f"Actuals from {times.min()} to {times.max()} lie in the future, so they were held back. {_REMEDY}")
    new = new.without_actuals(is_early)
    return new[any_site(~is_early)] if are_kept else new


def _without_future_vintages(new: CohortRows, issued: pd.DataFrame, model: BlockModel, latest: int) -> CohortRows:
    releases, known = _releases(issued), _releases(model.recent.vintages)
    publishing = max(delay(source.available_after) for source in model.reading.source.joined)
    actuals = new.ticks[~np.isnan(new.loads).all(axis=0)]
    newest = max(model.newest.max(), known.max(initial=clock.BEGINNING), actuals.max(initial=clock.BEGINNING))
    is_early = (releases > latest + publishing // pd.Timedelta(microseconds=1)) | leaps_ahead(releases, int(newest))
    if not is_early.any():
        return new
    first = issued.iloc[is_early, 1].min()
    warn(f"Weather forecasts issued from {first} on lie ahead of their time, so they were held back. {_REMEDY}")
    return dataclasses.replace(new, vintages=issued[~is_early].reset_index(drop=True))


def without_wild_vintages(new: CohortRows, model: BlockModel) -> CohortRows:
    """Without the releases of the weather of which the chain would read nothing, so that they move no issue."""
    issued, seen = new.vintages, model.recent.frame
    if issued is None:
        return new
    names, releases, is_usable = issued.columns[2:], issued.iloc[:, 1], pd.Series(False, issued.index)
    for name in names.intersection(seen.columns):
        is_usable |= issued[name].between(seen[name].min(), seen[name].max())
    if is_usable.groupby(releases).any().all():  # As on most mornings, which need no timeline for this.
        return new
    timeline = model.timeline_from(int(model.recent.ticks[0]))
    for name in names:
        is_usable[issued[name].notna()] |= ~wild_forecasts(timeline, name, issued)
    is_kept = is_usable.groupby(releases).transform("any")
    for sentence in describe_wild_vintages(issued[~is_kept], timeline):
        warn(sentence)
    return dataclasses.replace(new, vintages=issued[is_kept].reset_index(drop=True))


def _releases(issued: pd.DataFrame | None) -> np.ndarray:
    return np.empty(0, np.int64) if issued is None else clock.ticks(pd.DatetimeIndex(issued.iloc[:, 1]))


def describe_overwrites(before: BlockModel, new: CohortRows, merged: MergedRows) -> Notices:
    """By site, whether a day's worth of its old readings is replaced, as by a file with the wrong year."""
    notices: Notices = [[] for _ in before.names]
    is_old = merged.loads_replaced & (new.ticks < before.newest[:, None] - OLD_DAYS * clock.TICKS_PER_DAY)
    a_day = max(1, clock.TICKS_PER_DAY // length(str(before.layout.step)))
    for site in np.flatnonzero(is_old.sum(axis=1) >= a_day):
        times = new.times[is_old[site]]
        notices[site].append(
            f"Other values replace {len(times):,} old readings, from {times.min()} to {times.max()}. If their dates "
            "are wrong, `weakl undo` takes this update out."
        )
    return notices


def describe_wild_vintages(new: pd.DataFrame, timeline: Timeline) -> list[str]:
    """The columns of which some new vintages give nothing that the chain will read."""
    sentences = []
    for name in new.columns[2:]:
        vintages = Vintages.of(new, name)
        if len(vintages.values) and wild_forecasts(timeline, name, new).all():
            sentences.append(
                f"The new forecasts of `{name}`, from {vintages.values.min():.4g} to {vintages.values.max():.4g}, lie "
                "far outside all that was observed, so older ones stand in. Check their unit."
            )
    return sentences
