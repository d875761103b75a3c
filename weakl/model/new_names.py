"""The door's look at the names in an update that the fleet does not know."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence

from weakl.data.fleet.twins import name_nearness
from weakl.errors import InputError, listing
from weakl.reading.fleet.names import FEWEST_ROW_NUMBERS, plain_spelling

FEWEST_COUNTED = 4
NEAR_IF_IT_FILLS = 0.5
"""A name need only be so like that of a site whose gap it fills exactly."""


def refuse_row_numbers(rows: Mapping[str, int], new: Sequence[str], column: str, is_daily: bool) -> None:
    """`rows` counts those of each name in the data. Daily sites do come with one row each, but seldom count from 0."""
    if len(new) < FEWEST_COUNTED or max(rows.values()) > 1 or 2 * len(new) < len(rows):
        return
    first = min((int(name) for name in rows if name.isdecimal()), default=0)
    counts_up = set(rows) == set(map(str, range(first, first + len(rows)))) and (first <= 1 or not is_daily)
    if counts_up or (not is_daily and len(new) > FEWEST_ROW_NUMBERS):
        raise InputError(
            f"`{column}` names {len(new):,} sites that the fleet does not know, with one row each: {listing(new, 3)}. "
            "They look like row numbers, so check the data's columns. If they are sites, pass --trust."
        )


def near_names(rows: Mapping[str, int], new: Sequence[str], current: Collection[str]) -> dict[str, str]:
    """For each new name whose rows are probably those of a `current` site, that site.

    Only data that has most of the fleet shows what a site lacks.
    """
    counts = Counter(rows[site] for site in current if site in rows)
    if not new or 2 * counts.total() < len(current) or not counts:
        return {}
    usual = max(counts, key=lambda count: (counts[count], count))
    short = {site: rows.get(site, 0) for site in sorted(current) if rows.get(site, 0) < usual}
    found: dict[str, str] = {}
    for name in new:
        scores = {
            site: _nearness(name, site, count + rows[name] == usual > rows[name]) for site, count in short.items()
        }
        # Whole files' rows are guessed from their size.
        roomy = [site for site, score in scores.items() if score and short[site] + rows[name] <= 1.25 * usual]
        found |= {name: max(roomy, key=scores.__getitem__)} if roomy else {}
    return found


def _nearness(name: str, site: str, fills_its_gap: bool) -> float:
    one, other = plain_spelling(name), plain_spelling(site)
    return (
        name_nearness(one, other, NEAR_IF_IT_FILLS, with_numbers=False) if fills_its_gap else name_nearness(one, other)
    )
