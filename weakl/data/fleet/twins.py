"""Find two sites that are probably one load under two names, so that a total counts only one of them."""

from __future__ import annotations

import difflib
import re
from collections.abc import Container, Mapping
from dataclasses import dataclass

import numpy as np

from weakl.data import clock
from weakl.errors import listing

DAY = clock.TICKS_PER_DAY
SILENT, YOUNG, PROFILE = 23 * DAY // 24, 56 * DAY, 14 * DAY
"""A site is silent after a day, which may have 23 hours, and young for eight weeks. Two weeks show its profile."""
LONGEST_GAP, LONGEST_OVERLAP = 42 * DAY, 14 * DAY
"""Between the last reading under one name and the first under the other."""
STRANGERS_GAP, STRANGERS_SILENCE = 14 * DAY, 3 * DAY - DAY // 24
"""Names that are not near need a shorter gap. Those that only count differently need a longer silence too."""
ALIKE, ALIKE_WITH_A_NEAR_NAME, ALIKE_WITH_OVERLAP = 0.3, 0.6, 0.1
"""How far apart two profiles may be, as a share of the larger."""
LAST_READINGS = 12
CELLS = 28
"""A profile has four for each day of the week."""


@dataclass(frozen=True)
class Span:
    """A site's readings run from the tick `first` to `last`, and have had no gap of a day from `resumed` on.

    `head` is its profile from then, and `tail` that up to its last. `ending` has its last readings, if they could
    not be another site's by chance.
    """

    first: int
    resumed: int
    last: int
    head: np.ndarray
    tail: np.ndarray
    ending: bytes

    @staticmethod
    def of(ticks: np.ndarray, wall: np.ndarray, load: np.ndarray, step: int, is_whole: bool = False) -> Span | None:
        """None without a reading. One that `is_whole` counts as having no gap."""
        ticks, wall, load = (own[~np.isnan(load)] for own in (ticks, wall, load))
        if not len(ticks):
            return None
        gaps = np.flatnonzero(np.diff(ticks) >= step + SILENT)
        start = 0 if is_whole or not len(gaps) else gaps[-1] + 1
        head = slice(start, np.searchsorted(ticks, ticks[start] + PROFILE))
        tail, ending = slice(np.searchsorted(ticks, ticks[-1] - PROFILE, "right"), None), load[-LAST_READINGS:]
        return Span(
            first=int(ticks[0]),
            resumed=int(ticks[start]),
            last=int(ticks[-1]),
            head=_profile(wall[head], load[head]),
            tail=_profile(wall[tail], load[tail]),
            ending=ending.tobytes() if 2 * len(set(ending.tolist())) > LAST_READINGS else b"",
        )


def _profile(wall: np.ndarray, load: np.ndarray) -> np.ndarray:
    cells = wall // (7 * DAY // CELLS) % CELLS
    counts = np.bincount(cells, minlength=CELLS)
    return np.bincount(cells, load, CELLS) / np.where(counts, counts, np.nan)


def twins(
    spans: Mapping[str, Span], reached: int, young_from: int, listed: Container[str] = (), started: Container[str] = ()
) -> dict[str, str]:
    """For each site that is not to be counted, the one that counts for it. The fleet has `reached` a tick.

    A copy has the very readings of another, and either holds its name, was `started` by a morning, or is young: it
    began after the tick `young_from`. Or one of the two is young, and one began as the other fell silent, with much
    the same load.
    Two that are both `listed` are two loads.
    """
    young = {site for site, span in spans.items() if span.first > young_from}
    later = {site for site in spans if site in young or site in started}

    def may_be_one(one: str, other: str) -> bool:
        return one not in listed or other not in listed

    found, originals = dict[str, str](), dict[tuple[int, bytes], str]()
    for site in sorted(
        (site for site in spans if spans[site].ending), key=lambda site: (site in later, len(site), site)
    ):
        old = originals.setdefault((spans[site].last, spans[site].ending), site)
        is_named_so = len(old) >= 3 and old.casefold() in site.casefold() and not site.removeprefix(old).isdecimal()
        if old != site and may_be_one(site, old) and (is_named_so or (site in later and old not in later)):
            found[site] = old
    if len(young) in (0, len(spans)):
        return found
    begun = sorted((span.resumed, site) for site, span in spans.items() if span.resumed > young_from)
    starts, pairs = np.array([tick for tick, _ in begun]), []
    for old, ended in ((site, span) for site, span in spans.items() if span.last <= reached - SILENT):
        first, end = np.searchsorted(starts, [ended.last - LONGEST_OVERLAP, ended.last + LONGEST_GAP])
        for new in (
            site for _, site in begun[first:end] if not young.isdisjoint([old, site]) and may_be_one(old, site)
        ):
            if spans[new].last > ended.last and (distance := _distance(old, ended, new, spans[new], reached)) < 1:
                pairs.append((distance, old, new))
    paired = set(found)
    for _, old, new in sorted(pairs):
        if paired.isdisjoint([old, new]):
            found[old] = new
            paired |= {old, new}
    return found


def describe_twins(pairs: Mapping[str, str]) -> str:
    named = listing((f"`{counted}` in place of `{site}`" for site, counted in pairs.items()), 4)
    return (
        f"The totals count {named}, since they look like one load. If so, say it under `formerly` in the table of "
        "sites. If they are two, give each a row there."
    )


def _distance(old: str, ended: Span, new: str, begun: Span, reached: int) -> float:
    """Under 1 if they are alike enough."""
    both = ~np.isnan(ended.tail - begun.head)
    # By the time of day, over the days of the week that both have: single cells are too noisy.
    one, other = (np.where(both, own, 0).reshape(7, -1).sum(axis=0) for own in (ended.tail, begun.head))
    size = max(np.abs(one).sum(), np.abs(other).sum())
    apart = float(np.abs(one - other).sum() / size) if size else np.inf
    if apart < ALIKE_WITH_A_NEAR_NAME and name_nearness(old.casefold(), new.casefold()):
        return apart / ALIKE_WITH_A_NEAR_NAME / 2
    may_be_late = re.sub(r"\d", "", old) == re.sub(r"\d", "", new) and ended.last > reached - STRANGERS_SILENCE
    if begun.resumed > ended.last + STRANGERS_GAP or may_be_late:
        return np.inf
    return apart / (ALIKE_WITH_OVERLAP if begun.resumed < ended.last - DAY else ALIKE)


def name_nearness(one: str, other: str, least: float = 0.78, with_numbers: bool = True) -> float:
    """How alike two names are, or 0 below the `least`. Those that count differently are two sites'."""
    if with_numbers and re.findall(r"\d+", one) != re.findall(r"\d+", other):
        return 0.0
    ratio = difflib.SequenceMatcher(None, one, other).ratio()
    is_within = min(len(one), len(other)) >= 3 and (one in other or other in one)
    return ratio if is_within or ratio >= least else 0.0
