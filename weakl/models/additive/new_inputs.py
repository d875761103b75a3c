"""Warn of inputs that a fit has learnt too little about."""

from collections import Counter
from collections.abc import Iterable, Mapping

from weakl.data.columns import as_names
from weakl.data.slot_rows import SlotRows
from weakl.errors import listing, warn
from weakl.models.additive.fit import AdditiveFit
from weakl.terms import Fourier, scales


def warn_of_constant_inputs(fits: Mapping[str, AdditiveFit]) -> None:
    slots: dict[str, list[str]] = {}
    for label, fit in fits.items():
        ranges = {name: bounds for state in fit.design.states for name, bounds in state["ranges"].items()}
        for name in (name for name, (low, high) in ranges.items() if low == high):
            slots.setdefault(name, []).append(label)
    for name, labels in slots.items():
        where = "" if len(labels) == len(fits) else f" of slot {listing(labels, 4)}"
        warn(f"`{name}` is constant on the fitted rows{where}, so it has no effect. Check the column.")


def warn_of_new_inputs(pairs: Iterable[tuple[AdditiveFit, SlotRows]], time: str | None, rows_are: str) -> None:
    """Count the inputs beyond their fitted range, and name the levels that no fitted row had."""
    outside: Counter[str] = Counter()
    unseen: dict[str, Counter[str]] = {}
    for fit, rows in pairs:
        ranges: dict[str, list[float]] = {}
        for term, state in zip(fit.design.terms, fit.design.states, strict=True):
            cyclic = term.periods if isinstance(term, Fourier) else {}
            # A straight trend is always continued beyond its range.
            trend = {time} if term.kind == "linear" else set()
            ranges |= {name: bounds for name, bounds in state["ranges"].items() if name not in {*cyclic, *trend}}
            for names, key in ((term.own_inputs, "levels"), (as_names(term.by), "by_levels")):
                if key in state:
                    unseen.setdefault(term.name, Counter()).update(
                        scales.unseen_levels(rows.columns, names, state[key])
                    )
        for name, (low, high) in ranges.items():
            outside[name] += int(((rows.columns[name] < low) | (rows.columns[name] > high)).sum())
    if +outside:
        counts = listing(f"`{name}` ({count:,})" for name, count in (+outside).most_common())
        warn(f"Some {rows_are} rows have inputs outside the fitted range: {counts}.")
    for name, levels in unseen.items():
        if levels:
            warn(
                f"`{name}` has no effect on {levels.total():,} {rows_are} rows, of unseen level "
                f"{listing(sorted(levels))}."
            )
