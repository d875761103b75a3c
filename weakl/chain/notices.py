"""What a run and a morning tell their user about the readings that came in and the forecasts that go out."""

from collections import Counter

import numpy as np
import pandas as pd

from weakl.chain.preparation import Preparation
from weakl.chain.replay import Replay
from weakl.chain.steps.quality import NEW_LEVEL, OLD_ACTUALS, QUALITY, RECENT_PROFILE, UNSOUND
from weakl.chain.tables import Limits
from weakl.chain.timeline import Timeline
from weakl.data import clock
from weakl.data.cohort_rows import CohortRows
from weakl.data.columns import any_site
from weakl.data.features.calendar import Holiday
from weakl.data.quality.breaks import Break
from weakl.data.quality.open_times import OpenTimes
from weakl.data.quality.screening import REASONS, describe_column
from weakl.data.quality.unbroken import named_series
from weakl.data.quality.units import describe_conversion
from weakl.errors import listing, warn

MOST_BREAKS = 4
FOR_NEW_HOURS = "To forecast new hours, run its job again with three weeks of them in the train period."
Notices = list[list[str]]
"""For each site, some sentences."""


def _unmodelled(rows: CohortRows, preparation: Preparation) -> np.ndarray:
    """(sites, rows): the readings at closed times of day for which there is no fit."""
    marked = np.zeros(rows.loads.shape, bool)
    if preparation.open_times and len(rows):
        wall = clock.ticks(clock.wall_clock(rows.times))
        for name, own in named_series(rows.frame, preparation.layout, preparation.sites).items():
            marked[:, own] = preparation.open_times.get(name, OpenTimes()).are_unmodelled(wall[own])
        marked &= rows.is_read
    return marked


def have_new_hours(rows: CohortRows, preparation: Preparation) -> list[bool]:
    """By site, whether it has had such readings on several days of the last two weeks."""
    if not preparation.open_times:
        return [False] * len(rows.loads)
    days = (rows.ticks[any_site(rows.is_read)].max(initial=0) - rows.ticks) // clock.TICKS_PER_DAY
    return [len(np.unique(days[own & (days < 14)])) > 1 for own in _unmodelled(rows, preparation)]


def describe_unmodelled(rows: CohortRows, preparation: Preparation) -> Notices:
    return [
        [
            f"{own.sum():,} reading(s), from {rows.times[own.argmax()]} on, lie at times of day at which the site is "
            f"usually closed. They are kept, but no forecast reads them. {FOR_NEW_HOURS}"
        ]
        if own.any()
        else []
        for own in _unmodelled(rows, preparation)
    ]


def describe_readings(timeline: Timeline, limits: Limits | None, marked: np.ndarray) -> Notices:
    """Among the `marked` (sites, rows): suspect and converted readings, actuals beyond a limit, and breaks."""
    target, dates = timeline.layout.target, timeline.wall.astype("datetime64[us]").astype("datetime64[D]")
    marked = np.broadcast_to(marked, timeline.target.shape)
    notices: Notices = [[] for _ in range(timeline.sites)]
    for name, verdicts in timeline.verdicts.items():
        verdicts = np.broadcast_to(verdicts, timeline.target.shape)
        suspect, converted = (verdicts > 0) & marked, (verdicts < 0) & marked
        for site in np.flatnonzero(suspect.any(axis=1)):
            notices[site].append(
                describe_column(name, dates[suspect[site]], np.array(REASONS)[verdicts[site, suspect[site]]])
            )
        for site in np.flatnonzero(converted.any(axis=1)):
            notices[site].append(describe_conversion(name, dates[converted[site]], -verdicts[site, converted[site]]))
    for name, side, is_beyond in (("lower", "below", np.less), ("upper", "above", np.greater)) if limits else ():
        if (limit := getattr(limits, name)) not in (None, "auto"):
            beyond = is_beyond(timeline.raw[target], limit) & marked & ~np.isnan(timeline.target)
            for site in np.flatnonzero(beyond.any(axis=1)):
                notices[site].append(
                    f"{beyond[site].sum():,} actual(s) of `{target}` lie {side} the limit of {limit:g}, on "
                    f"{listing(np.unique(dates[beyond[site]]), 4)}. If they are real, change `{name}` under [limits]."
                )
    for changed in timeline.breaks.changes:
        if breaks := _breaks_found_on(timeline, changed, marked[changed]):
            when = f"{len(breaks):,} times, last on" if len(breaks) > MOST_BREAKS else "on"
            notices[changed].append(
                f"`{target}` changed its level {when} {listing(map(str, breaks[-MOST_BREAKS:]))}. The model follows "
                "it, with the earlier rows rescaled to match. If the readings are wrong, list them under "
                "screening.distrust."
            )
    return notices


def _breaks_found_on(timeline: Timeline, site: int, marked: np.ndarray) -> list[Break]:
    """A break that is found on a row without a reading goes with the next reading."""
    readings = np.flatnonzero(~np.isnan(timeline.actual[site]))
    breaks = timeline.breaks.described(site)
    places = np.searchsorted(readings, [found.row for found in breaks])
    return [found for found, place in zip(breaks, places, strict=True) if marked[readings[place : place + 1]].any()]


def describe_quality(replay: Replay, kept: np.ndarray) -> list[str | None]:
    """For each site, some sentences on those of its `kept` forecasts whose quality is not `ok`, if it has any."""
    quality, timeline = replay.details[QUALITY], replay.timeline
    sentences: list[str | None] = [None] * timeline.sites
    marked = kept & (quality.codes > 0)
    for site in np.flatnonzero(marked.any(axis=1)):
        codes = Counter(quality.codes[site, marked[site]].tolist())
        causes = sum(
            (Counter(dict.fromkeys(quality.texts[code].split("; "), count)) for code, count in codes.items()), Counter()
        )
        first = timeline.times[replay.rows.positions[marked[site].argmax()]]
        has_all_inputs = any(cause.startswith((NEW_LEVEL, RECENT_PROFILE, UNSOUND)) for cause in causes)
        what = "are not `ok`" if has_all_inputs else "lack some of their inputs"
        sentence = f"{codes.total():,} of {kept[site].sum():,} forecasts {what}, first {first}: "
        sentence += listing((f"{cause} ({count:,})" for cause, count in causes.items()), 5) + "."
        if OLD_ACTUALS in causes:
            last = timeline.times[~np.isnan(timeline.target[site])].max()
            when = f"at {last}" if last is not pd.NaT else f"before {timeline.times[0]}"
            is_given = ~np.isnan(timeline.raw[timeline.layout.target][site])
            if is_given.any() and np.isnan(timeline.actual[site, is_given][-1]):
                sentence += f" The sound actuals end {when}. If the later ones are real, update with --trust."
            else:
                sentence += f" The model's actuals end {when}; give newer ones to `weakl update`."
        if NEW_LEVEL in causes and (breaks := timeline.breaks.described(int(site))):
            sentence += f" The load changed its level on {breaks[-1]}."
        if RECENT_PROFILE in causes:
            sentence += " The recent load has been beating the model, and stands in until that is better again."
        sentences[site] = sentence
    return sentences


def warn_of_absent_flags(replay: Replay, chosen: np.ndarray) -> None:
    features, inputs = replay.spec.preparation.features.values(), replay.inputs
    for flag in {feature.column for feature in features if isinstance(feature, Holiday) and not feature.offset}:
        if flag and (count := np.isnan(inputs.at(inputs.screened, [flag], replay.rows.positions[chosen])[flag]).sum()):
            warn(f"{count:,} rows to forecast lack `{flag}`, so only the public calendar marks their holidays.")
