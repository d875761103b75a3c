"""The step that says what each forecast had to do without, and how much that should widen its intervals."""

import numpy as np
import pandas as pd

from weakl.chain.preparation import MOST_REGIONS
from weakl.chain.replay import Replay
from weakl.chain.spec import HARD_DAY_FLAGS, MAIN, SUBSTITUTED, WIDENING
from weakl.data import clock
from weakl.data.columns import at, pick
from weakl.data.features.calendar import Holiday
from weakl.data.text import TEXT
from weakl.errors import warn

QUALITY, OK = "quality", "ok"
OLD_ACTUALS, PROFILE, FALLBACK = "old actuals", "calendar profile", "fallback"
NEW_LEVEL, RECENT_PROFILE, UNSOUND = "new level", "recent profile", "unsound"
UNKNOWN_HOLIDAYS, USUALLY_CLOSED = "unknown holidays", "usually closed"
OLD_DAYS = 2.0
# Widening runs from 0, for a forecast with all its inputs, to 1, for one no better informed than last week's load.
LEAST_WIDENING, WEATHER_WIDENING = 0.1, 0.7
WEATHER_MEMORY_DAYS, LOAD_MEMORY_DAYS = 0.5, 14.0


class Quality:
    """Each forecast's `quality`: `codes` is (sites, forecast rows), and numbers the `texts`."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.codes, self.texts = np.zeros(shape, np.int32), [OK]

    def add(self, marked: np.ndarray, cause: str) -> None:
        """Name one more cause on the marked rows."""
        distinct, places = np.unique(self.codes[marked], return_inverse=True)
        self.codes[marked] = len(self.texts) + places
        self.texts += [f"{self.texts[code]}; {cause}" if code else cause for code in distinct]

    def has(self, cause: str) -> np.ndarray:
        """(sites, forecast rows): which of them name a cause."""
        return np.array([cause in text.split("; ") for text in self.texts])[self.codes]

    def replace(self, marked: np.ndarray, text: str) -> None:
        self.codes[marked] = len(self.texts)
        self.texts.append(text)

    def column(self, rows: np.ndarray) -> "Labels":
        return Labels(at(self.codes, rows), self.texts)


class Labels:
    """A column of text, as `codes` into its distinct `texts`."""

    def __init__(self, codes: np.ndarray, texts: list[str]) -> None:
        self.codes, self.texts = codes, texts

    def array(self, codes: np.ndarray) -> pd.api.extensions.ExtensionArray:
        return pd.array(self.texts, TEXT).take(codes)


def mark_quality(replay: Replay) -> None:
    timeline, opened = replay.timeline, np.flatnonzero(replay.open)
    positions, shape = replay.rows.positions[opened], (timeline.sites, len(opened))
    lacking_rows = np.nan_to_num(pick(timeline.rows_without_actual, replay.newest_known[opened]))
    ages = lacking_rows * timeline.step / clock.TICKS_PER_DAY
    aged = ages / (ages + LOAD_MEMORY_DAYS)
    widenings = {OLD_ACTUALS: np.where(ages > OLD_DAYS, aged, 0)}
    substituted = np.zeros(shape, bool)
    for root, missing in _gaps(replay).items():
        if not missing.any():
            continue
        if root in replay.weather.unforecast:
            widening = np.full(len(positions), WEATHER_WIDENING)
        elif root in timeline.preparation.late:
            widening = aged
        else:
            widening = -WEATHER_WIDENING * np.expm1(-timeline.ages(root)[positions] / WEATHER_MEMORY_DAYS)
        widenings[f"filled {root}"] = missing * np.maximum(widening, LEAST_WIDENING)
        substituted |= missing
    replay.write(SUBSTITUTED, opened, substituted)
    replay.write(WIDENING, opened, np.minimum(np.sqrt(sum(widening**2 for widening in widenings.values())), 1))
    quality = replay.details[QUALITY] = Quality((timeline.sites, len(replay.rows)))
    for cause, widening in widenings.items():
        marked = np.zeros(quality.codes.shape, bool)
        marked[:, opened] = widening > 0
        quality.add(marked, cause)
    if (closed := timeline.is_closed[replay.rows.positions] & replay.open).any():
        quality.add(np.broadcast_to(closed, quality.codes.shape), USUALLY_CLOSED)
    days = timeline.wall[replay.rows.positions] // clock.TICKS_PER_DAY
    if (unknown := timeline.preparation.calendar.are_unknown(days) & replay.open).any():
        quality.add(np.broadcast_to(unknown, quality.codes.shape), UNKNOWN_HOLIDAYS)
        warn(
            f"No public holidays are known for {np.datetime64(int(days[unknown].max()), 'D').item().year}, so they are "
            "forecast as ordinary days. Install a newer `holidays` package, and retune or run the job again."
        )
    _mark_hard_days(replay)


def _gaps(replay: Replay) -> dict[str, np.ndarray]:
    """By column of the data, the open rows with an input that lacks it."""
    inputs, weather = replay.inputs, replay.weather
    positions, has_lags = replay.rows.positions[replay.open], replay.lag_source[replay.open] >= 0
    gaps: dict[str, np.ndarray] = {}
    for form in replay.spec.forms:
        names_by_root: dict[str, list[str]] = {}
        for name in replay.spec.inputs(form):
            for root in inputs.roots(name):
                names_by_root.setdefault(root, []).extend([] if name in weather.columns else [name])
        for root, names in names_by_root.items():
            missing = weather.unforecast.get(root)
            if missing is None:
                missing = ~at(inputs.complete(names), positions) & (has_lags | (form != MAIN))
            gaps[root] = gaps.get(root, False) | missing
    return gaps


def _mark_hard_days(replay: Replay) -> None:
    """The marks are remembered as bits, so that a morning need not derive them for all history."""
    intervals, inputs = replay.spec.tables.intervals, replay.inputs
    if intervals and intervals.hard_days:
        flags = inputs.at(inputs.screened, intervals.hard_days, replay.rows.positions[replay.open])
        least = {name: MOST_REGIONS * isinstance(inputs.features.get(name), Holiday) for name in flags}
        bits = ((values > least[name]) * 2.0**bit for bit, (name, values) in enumerate(flags.items()))
        replay.write(HARD_DAY_FLAGS, replay.open, sum(bits))
