"""What a run and a morning tell their user about the readings that came in and the forecasts that go out."""

import dataclasses
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from weakl.chain.replay import Replay
from weakl.chain.shared_refits import CohortFit
from weakl.chain.spec import LEAD_FREE, MAIN
from weakl.chain.steps.quality import OLD_ACTUALS, QUALITY
from weakl.chain.tables import Limits
from weakl.chain.timeline import Timeline
from weakl.data.columns import of_site, take
from weakl.data.features import downstream
from weakl.data.features.calendar import Holiday
from weakl.data.quality.screening import REASONS, describe_column
from weakl.errors import listing, warn
from weakl.models.additive.fit import AdditiveFit
from weakl.models.additive.new_inputs import warn_of_new_inputs

Notices = list[list[str]]
"""For each site, some sentences."""


def describe_readings(timeline: Timeline, limits: Limits | None, marked: np.ndarray) -> Notices:
    """The suspect readings among the `marked` (sites, rows), and the other actuals there that lie beyond a limit."""
    target, dates = timeline.layout.target, timeline.wall.astype("datetime64[us]").astype("datetime64[D]")
    notices: Notices = [[] for _ in range(timeline.sites)]
    for name, verdicts in timeline.verdicts.items():
        verdicts = np.broadcast_to(verdicts, timeline.target.shape)
        suspect = (verdicts > 0) & marked
        for site in np.flatnonzero(suspect.any(axis=1)):
            notices[site].append(
                describe_column(name, dates[suspect[site]], np.array(REASONS)[verdicts[site, suspect[site]]])
            )
    for name, side, is_beyond in (("lower", "below", np.less), ("upper", "above", np.greater)) if limits else ():
        if (limit := getattr(limits, name)) is not None:
            beyond = is_beyond(timeline.raw[target], limit) & marked & ~np.isnan(timeline.target)
            for site in np.flatnonzero(beyond.any(axis=1)):
                notices[site].append(
                    f"{beyond[site].sum():,} actual(s) of `{target}` lie {side} the limit of {limit:g}, on "
                    f"{listing(np.unique(dates[beyond[site]]), 4)}. If they are real, change `{name}` under [limits]."
                )
    return notices


def describe_quality(replay: Replay, kept: np.ndarray) -> list[str | None]:
    """For each site, a sentence on those of its `kept` forecasts that needed a substitute, if any did."""
    quality, timeline = replay.details[QUALITY], replay.timeline
    sentences: list[str | None] = [None] * timeline.sites
    marked = kept & (quality.codes > 0)
    for site in np.flatnonzero(marked.any(axis=1)):
        codes = Counter(quality.codes[site, marked[site]].tolist())
        causes = sum(
            (Counter(dict.fromkeys(quality.texts[code].split("; "), count)) for code, count in codes.items()), Counter()
        )
        first = timeline.times[replay.rows.positions[marked[site].argmax()]]
        sentence = f"{codes.total():,} of {kept[site].sum():,} forecasts lack some of their inputs, first {first}: "
        sentence += listing((f"{cause} ({count:,})" for cause, count in causes.items()), 5) + "."
        if OLD_ACTUALS in causes:
            last = timeline.times[~np.isnan(timeline.target[site])].max()
            when = f"at {last}" if last is not pd.NaT else f"before {timeline.times[0]}"
            sentence += f" The model's actuals end {when}; give newer ones to `weakl update`."
        sentences[site] = sentence
    return sentences


def warn_of_absent_flags(replay: Replay, chosen: np.ndarray) -> None:
    features, inputs = replay.spec.preparation.features.values(), replay.inputs
    for flag in {feature.column for feature in features if isinstance(feature, Holiday) and not feature.offset}:
        if flag and (count := np.isnan(inputs.at(inputs.screened, [flag], replay.rows.positions[chosen])[flag]).sum()):
            warn(f"{count:,} rows to forecast lack `{flag}`, so only the public calendar marks their holidays.")


def warn_of_inputs(replay: Replay, chosen: np.ndarray, rows_are: str) -> None:
    """Of inputs that the fits have learnt too little about, among some open rows. Of a cohort, the shared ones."""
    timeline, spec = replay.timeline, replay.spec
    form = LEAD_FREE if timeline.layout.availability.has_leads else MAIN
    if form not in spec.forms:
        return
    # Each time once, as its first issue saw it.
    rows = np.flatnonzero(chosen)[np.unique(replay.rows.positions[chosen], return_index=True)[1]]
    positions = replay.rows.positions[rows]
    names = replay.inputs.shared(spec.inputs(form)) if spec.shares_fits else spec.inputs(form)
    columns = of_site(replay.as_issued(rows, names, replay.inputs.filled), 0)
    groups = pd.DataFrame(
        {"slot": timeline.slot_numbers[positions], "period": replay.periods_of(replay.rows.opens[rows])}
    )
    labels = list(timeline.slots)
    by_fit: dict[Any, Any] = {}
    for (slot, period), places in groups.groupby(["slot", "period"]).indices.items():
        fit = replay.fits[form].get(labels[slot], {}).get(replay.schedule[period].start)
        if isinstance(fit, AdditiveFit | CohortFit):
            # A cohort's fits are judged by their ranges and levels alone, which several of them share.
            judged = fit.design if isinstance(fit, CohortFit) else fit
            by_fit.setdefault(id(judged), (judged, labels[slot], []))[2].extend(places)
    pairs = [
        (
            judged,
            dataclasses.replace(timeline.rows_at(label, positions[places]), columns=take(columns, np.array(places))),
        )
        for judged, label, places in by_fit.values()
    ]
    # A record load that screening has let through is real, and leaves nothing to do.
    past_load = downstream(replay.inputs.features, [timeline.layout.target]) if timeline.preparation.screening else ()
    warn_of_new_inputs(pairs, timeline.layout.time, rows_are, [*timeline.preparation.rare_days, *past_load])
