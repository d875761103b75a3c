"""Rows that are one meter's channels and no sites: its import and export, its tariffs, or its load in several units."""

import re
from collections.abc import Sequence

import pandas as pd

from weakl.data.columns import label
from weakl.data.register import is_register
from weakl.errors import InputError, listing
from weakl.job.guessing.hints import Hints
from weakl.job.guessing.load import as_numbers, channel_sides, export_factor, is_tariff, names_a_direction, take_turns
from weakl.reading.cells import Cells
from weakl.reading.header import site_likeness, words

MOST_CHANNELS = 12
_NOT_SITES = (
    r"\b(variable|parameter|quantity|measure\w*|metric|uom|type|kind|channel|register|direction|flow|phase|obis"
    r"|tarif+|tarifa|rate|tou)\b"
)
_OF_THE_LOAD = r"((energy|power|flow|reading|meter) )?(direction|channel|register|obis|way|flow|sens|richtung)|type"
"""Names of a column that says which way the load itself runs."""
_ELECTRIC = r"(?i)([kmg]?)(wh?)"
_AMOUNTS = (
    r"[kmg]?wh?|[kmg]?j|[kmg]?cal|(k|mm)?btu|(deka)?therms?|[ns]?m(\^?3|³)"
    r"|ft(\^?3|³)|[chm]cf|[km]?l|lit(re|er)s?|gal(lons?)?|kg|cubic \w+"
)
_OTHER_UNITS = r"[kmg]?var?h?|k?v|amps?|hz|%|°[cf]|[€$£]|eur|usd|gbp"
_PROPORTIONAL = 0.95


def is_channel_column(column: pd.Series, has_repeats: bool) -> bool:
    """Whether its values name an import and an export, tariffs, or units. Without repeats, those take turns."""
    values = column.dropna().unique()
    if not 1 < len(values) <= MOST_CHANNELS or site_likeness(str(column.name)):
        return False
    labels = [label(value) for value in values]
    imports, exports = channel_sides(labels)
    if imports and exports and not set(imports) & set(exports):
        return has_repeats or all(map(names_a_direction, labels)) or _is_of_the_load(column)
    return all(map(is_tariff, labels)) or all(re.fullmatch(_AMOUNTS, own.lower()) for own in labels)


def _is_of_the_load(column: pd.Series) -> bool:
    return bool(re.fullmatch(_OF_THE_LOAD, words(str(column.name))))


def may_be_channels(column: pd.Series) -> bool:
    name = str(column.name)
    holds_units = all(re.fullmatch(f"(?i){_AMOUNTS}|{_OTHER_UNITS}", label(own)) for own in column.dropna().unique())
    return holds_units or (bool(re.search(_NOT_SITES, words(name))) and not site_likeness(name))


def channel_factors(cells: Cells, sites: Sequence[str], channel: str, target: str, hints: Hints) -> dict[str, float]:
    """Those of `net`, or none if the rows need none. `sites` are the columns that tell meters apart."""
    frame = cells.frame
    labels = frame[channel].map({value: label(value) for value in frame[channel].dropna().unique()})
    names = list(labels.dropna().unique())
    imports, exports = channel_sides(names)
    meter_times = [*cells.stamp_columns, *sites]
    if imports and exports:
        factors: dict[str, float] = dict.fromkeys(imports, 1)
        factors |= {name: export_factor(frame[target][labels == name]) if target in frame else -1 for name in exports}
        factors |= {name: 0 for name in names if name not in factors}
        # An hour that clocks repeat is no second channel.
        has_both = frame.duplicated(meter_times).mean() > 0.01
        if min(factors.values()) < 0 and not has_both and not _is_of_the_load(frame[channel]):
            raise InputError(
                f"{cells.origin}: `{channel}` is {listing(names)}. If it says which way `{target}` runs, give "
                f"{hints.setting('data.channel', channel)} and {hints.setting('data.net', factors)}. "
                f"If not, give {hints.setting('data.net', {})}."
            )
        return factors
    if target not in frame:
        return {}
    rows = frame.groupby(meter_times, sort=False, dropna=False).ngroup()
    table = as_numbers(frame[target]).groupby([rows, labels]).first().unstack()
    is_alone = (table.count(axis=1) <= 1).all()
    kept = min(names, key=lambda name: (not re.fullmatch(_ELECTRIC, name), name[-1] not in "hH", -table[name].count()))
    if is_alone and (factors := _in_one_unit(names, kept)):
        return factors
    if sites and (frame.groupby(list(sites))[channel].nunique() < 2).all():  # It only describes the sites.
        return {}
    if all(map(is_tariff, names)):
        meters = [own for _, own in frame.groupby(list(sites))][:1] if sites else [frame]
        readings = as_numbers(meters[0][target])
        at_turns = readings.diff()[meters[0][channel].ne(meters[0][channel].shift()).fillna(False)].dropna()
        if is_alone and len(at_turns) > len(names) and (at_turns < 0).mean() < 0.1:
            return {}  # One register runs on through the tariffs. Of two, one would lie below the other.
        are_registers = all(is_register(own.to_numpy()) for _, own in readings.groupby(labels))
        return dict.fromkeys(names, 1) if are_registers or (take_turns(table) and not is_alone) else {}
    if is_alone:
        raise InputError(
            f"{cells.origin}: `{target}` changes its unit: `{channel}` is {listing(names)}. Give "
            f"{hints.setting('data.channel', channel)} and, for each unit, the factor that brings it to one: "
            f"{hints.setting('data.net', dict.fromkeys(names, 1))}, with your own numbers."
        )
    is_one_load = (table.rank().corr()[kept] > _PROPORTIONAL).all() and table[kept].count() > 0.9 * len(table)
    return {name: int(name == kept) for name in names} if is_one_load else {}


def _in_one_unit(names: Sequence[str], kept: str) -> dict[str, float]:
    """The factors of units that differ only by powers of 1,000, or none. Later rows may have another of those."""
    units = [re.fullmatch(_ELECTRIC, name) for name in names]
    if not all(units) or len({unit[2].lower() for unit in units if unit}) > 1:
        return {}
    base, spelt = "Wh" if kept[-1] in "hH" else "W", {name.lower(): name for name in names}
    usual = [f"{prefix}{base}".strip() for prefix in " kMG"]
    power = [name.lower() for name in usual].index(kept.lower())
    return {
        spelt.get(name.lower(), name): 1000 ** (own - power)
        for own, name in enumerate(usual)
        if own < 3 or name.lower() in spelt
    }
