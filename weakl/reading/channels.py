"""The net load of a meter's channels, such as its import less its export."""

import dataclasses
import itertools
import json

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.columns import label
from weakl.errors import InputError, listing, suggest, warn
from weakl.reading.header import folded
from weakl.reading.request import Request
from weakl.reading.rows import Rows
from weakl.reading.source import FOR_MODEL, DetectedFormat, MainSource

TURNS = "channels that take turns"
"""The key of a detected format that lists their pairs, for new rows that are too few to show them."""
_FEWEST_TURNS = 4


def with_channels(request: Request, source: MainSource) -> Request:
    """What must be read for the net load."""
    if not source.net:
        return request
    added = [source.channel] if source.channel else list(source.net)
    columns = None if request.columns is None else list(dict.fromkeys([*request.columns, *added]))
    if source.channel:
        return dataclasses.replace(request, columns=columns, sites=[*request.sites, source.channel])
    return dataclasses.replace(request, columns=columns, numeric=[*request.numeric, *added])


def netted(rows: Rows, source: MainSource, request: Request) -> Rows:
    """With one row for each time and site, whose target is the net load."""
    frame, target, time = rows.frame, str(request.target), source.time_name
    needed = [source.channel] if source.channel else list(source.net)
    if lacking := [name for name in needed if name not in frame]:
        has_loads = any(frame[name].count() for name in (target, *needed) if name in frame)
        if FOR_MODEL in rows.detected_format and not has_loads:  # Rows to be forecast.
            return rows
        first = rows.files[0]
        raise InputError(f"{first.origin} has no `{lacking[0]}`, for the net load. {suggest(lacking[0], first.header)}")
    keys = [time, *(name for name in request.sites if name in frame)]
    if source.channel:
        frame, channels, lacks_row = _by_channel(rows, source, target, keys)
    else:
        channels, lacks_row = frame[needed], pd.DataFrame(False, frame.index, needed)
    factors = pd.Series(source.net)[channels.columns]
    channels, factors = channels.loc[:, factors != 0], factors[factors != 0]
    # A channel with no value all day is one that the meter does not have. Any other empty cell is a gap.
    # A register that fell to zero for a day would give two huge loads, so there all rows count as one day.
    days = np.zeros(len(frame)) if source.cumulative else clock.wall_clock(pd.DatetimeIndex(frame[time])).normalize()
    meter_days = [days, *(frame[name].to_numpy() for name in keys[1:])]
    is_given = channels.notna()
    is_zero = lacks_row[channels.columns] & (factors < 0) & (not source.cumulative)  # An export that has no row.
    is_metered = (is_given | is_zero).groupby(meter_days).transform("any")
    is_off = is_zero | _off_duty(is_given, is_metered, rows.detected_format)
    if source.cumulative and is_off.any(axis=None):
        # A register stands still while another runs. Until its first reading in these rows, the sum is not known.
        channels = channels.mask(is_off, channels.groupby(meter_days).ffill())
        is_given, is_metered = channels.notna(), is_metered | is_off
    else:
        is_given |= is_off
    is_known = (is_given | ~is_metered).all(axis=1) & is_given.loc[:, factors > 0].any(axis=1)
    net = (channels * factors).sum(axis=1).where(is_known)
    unasked = [name for name in needed if name in frame and name not in (request.columns or frame)]
    return dataclasses.replace(rows, frame=frame.drop(columns=unasked).assign(**{target: net}), has_changed_values=True)


def _off_duty(is_given: pd.DataFrame, is_metered: pd.DataFrame, detected_format: DetectedFormat) -> pd.DataFrame:
    """Where a channel has no value because another has its turn, as the day's tariff has after the night's."""
    remembered = json.loads(detected_format.get(TURNS, "[]")) if FOR_MODEL in detected_format else []
    is_off, turns = is_given & False, []
    for one, other in itertools.combinations(is_given, 2):
        fewer, both = min(is_given[one].sum(), is_given[other].sum()), (is_given[one] & is_given[other]).sum()
        # A tariff may change within a step, which then has both.
        alternate = fewer >= _FEWEST_TURNS and 2 * both <= fewer and (is_metered[one] & is_metered[other]).any()
        if alternate or [one, other] in remembered:
            turns.append([one, other])
            is_off[one] |= is_given[other] & ~is_given[one]
            is_off[other] |= is_given[one] & ~is_given[other]
    if turns:
        detected_format[TURNS] = json.dumps(turns)
    return is_off


def _by_channel(
    rows: Rows, source: MainSource, target: str, keys: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """One row for each of the keys; on those a column for each channel; and where a channel has no row."""
    frame, column = rows.frame, str(source.channel)
    values = frame[target] if target in frame else pd.Series(float("nan"), frame.index)
    spelling = {folded(name): name for name in source.net}
    names = frame[column].map({value: spelling.get(folded(label(value))) for value in frame[column].unique()})
    if len(unknown := frame[column][names.isna() & values.notna()]):
        warn(
            f"{rows.place(unknown.index[0])}: `net` has no factor for the `{column}` "
            f"{listing(map(label, unknown.unique()))}, so its rows count for nothing."
        )
    groups = frame.groupby(keys, sort=False)
    numbers, first = groups.ngroup().to_numpy(), ~frame.duplicated(keys)
    others = [name for name in frame if name not in (*keys, column, target)]
    merged = frame[first].drop(columns=column).assign(**{name: groups[name].first().array for name in others})
    channels, lacks_row = {}, {}
    for name in source.net:
        own = (names == name).to_numpy()
        channels[name] = values[own].groupby(numbers[own]).first().reindex(range(len(merged))).to_numpy()
        lacks_row[name] = np.bincount(numbers[own], minlength=len(merged)) == 0
    return merged, pd.DataFrame(channels, merged.index), pd.DataFrame(lacks_row, merged.index)
