"""Rows that are one meter's channels and no sites: its import and export, its tariffs, or its load in several units."""

import re
from collections.abc import Sequence

import pandas as pd

from weakl.data.columns import label
from weakl.data.register import is_register
from weakl.errors import InputError, listing
from weakl.job.guessing.hints import Hints
from weakl.job.guessing.load import as_numbers, channel_sides, export_factor, is_tariff, names_a_direction, take_turns
from weakl.reading.header import site_likeness, words

MOST_CHANNELS = 12
_NOT_SITES = (
    r"\b(variable|parameter|quantity|measure\w*|metric|uom|type|kind|channel|register|direction|flow|phase|obis"
    r"|tarif+|tarifa|rate|tou)\b"
)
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
        return has_repeats or all(map(names_a_direction, labels)) or may_be_channels(column)
    return all(map(is_tariff, labels)) or all(re.fullmatch(_AMOUNTS, own.lower()) for own in labels)


def may_be_channels(column: pd.Series) -> bool:
    name = str(column.name)
    holds_units = all(re.fullmatch(f"(?i){_AMOUNTS}|{_OTHER_UNITS}", label(own)) for own in column.dropna().unique())
    return holds_units or (bool(re.search(_NOT_SITES, words(name))) and not site_likeness(name))


def channel_factors(
    frame: pd.DataFrame, keys: Sequence[str], channel: str, target: str, origin: str, hints: Hints
) -> dict[str, float]:
    """Those of `net`, or none if the rows make one load without it. Rows with the same `keys` are of one time."""
    labels = frame[channel].map({value: label(value) for value in frame[channel].dropna().unique()})
    names = list(labels.dropna().unique())
    imports, exports = channel_sides(names)
    if imports and exports:
        factors: dict[str, float] = dict.fromkeys(imports, 1)
        factors |= {name: export_factor(frame[target][labels == name]) if target in frame else -1 for name in exports}
        return factors | {name: 0 for name in names if name not in factors}
    if target not in frame:
        return {}
    rows = frame.groupby(list(keys), sort=False, dropna=False).ngroup()
    table = as_numbers(frame[target]).groupby([rows, labels]).first().unstack()
    is_alone = (table.count(axis=1) <= 1).all()
    if all(map(is_tariff, names)):
        are_registers = all(is_register(table[name].to_numpy()) for name in names)
        return dict.fromkeys(names, 1) if are_registers or (take_turns(table) and not is_alone) else {}
    units = {name: re.fullmatch(_ELECTRIC, name) for name in names}
    kept = min(names, key=lambda name: (not units[name], not name.lower().endswith("h"), -table[name].count()))
    if is_alone and len({unit and unit[2].lower() for unit in units.values()}) == 1 and units[kept]:
        powers = {name: " kmg".index(unit[1].lower() or " ") for name, unit in units.items() if unit}
        return {name: 1000 ** (power - powers[kept]) for name, power in powers.items()}
    if is_alone:
        example = dict.fromkeys(names, 1)
        raise InputError(
            f"{origin}: `{target}` changes its unit: `{channel}` is {listing(names)}. Give "
            f"{hints.setting('data.channel', channel)} and, for each unit, the factor that brings it to one: "
            f"{hints.setting('data.net', example)}, with your own numbers."
        )
    is_one_load = (table.corr("spearman")[kept] > _PROPORTIONAL).all() and table[kept].count() > 0.9 * len(table)
    return {name: int(name == kept) for name in names} if is_one_load else {}
