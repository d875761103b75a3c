"""What `retune` prints."""

import statistics
from collections import Counter
from collections.abc import Mapping
from typing import Any

from weakl.cli.printing import print_lines, print_table
from weakl.model.retuning import OUTCOMES, RETUNED, Comparison
from weakl.report.tables import number

MOST_SITES = 20


def described_retune(own_number: int | None, by_site: Mapping[str, Comparison], dry_run: bool) -> dict[str, Any]:
    """`ratio` is the geometric mean of the new MAE over the old, of all sites that were compared."""
    counts = Counter(own.outcome for own in by_site.values())
    ratios = [own.new_mae / own.old_mae for own in by_site.values() if own.new_mae and own.old_mae]
    return {
        "number": own_number,
        "dry_run": dry_run,
        **{outcome: counts[outcome] for outcome in OUTCOMES},
        "ratio": statistics.geometric_mean(ratios) if ratios else None,
        "sites": [{"site": site, **vars(own)} for site, own in by_site.items()],
    }


def print_retune(found: Mapping[str, Any]) -> None:
    """The sites that keep their models come first."""
    sites = sorted(found["sites"], key=lambda own: own["outcome"] == RETUNED)
    is_fleet = any(own["site"] for own in sites)
    rows = [["Site", "Outcome", "Old MAE", "New MAE", "Rows", "From", "Note"], *map(_row, sites[:MOST_SITES])]
    print_table([row[not is_fleet :] for row in rows])
    lines = [f"For the other {len(sites) - MOST_SITES:,} sites, add --json."] if sites[MOST_SITES:] else []
    if is_fleet:
        counts = ", ".join(f"{found[outcome]:,} {outcome}" for outcome in OUTCOMES if found[outcome])
        ratio = f" The new MAE is {found['ratio']:.3f} times the old, in the geometric mean." if found["ratio"] else ""
        lines.append(f"{len(sites):,} sites: {counts}.{ratio}")
    own = found["number"]
    print_lines([*lines, f"This is retune {own}. To go back, undo {own}." if own else "Nothing was stored."])


def _row(own: Mapping[str, Any]) -> list[str]:
    notes = [
        own["reason"],
        "borrows" * (own["status"] == "borrowed"),
        f"{own['new_terms']} new terms" * bool(own["new_terms"]),
    ]
    errors = [number(own["old_mae"]), number(own["new_mae"]), f"{own['rows']:,}", own["test_start"] or "–"]
    return [own["site"], own["outcome"], *errors, "; ".join(filter(None, notes))]
