"""NEM12, in which Australian meter data is exchanged, as a table: `NMI`, `time`, and `import` and `export` in kWh.

A 200 record names a meter's channel, each 300 record holds one of its days, and 400 records qualify parts of that day.
"""

import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np
import pandas as pd

from weakl.data.text import TEXT
from weakl.errors import InputError
from weakl.reading.header import Row

START = re.compile(r'\s*"?(100"?,"?NEM1[23]|200"?,"?\w{10}"?,([^,\n]*,){5}"?[kM]?(Wh|VArh))\b', re.IGNORECASE)
"""Retailers' downloads may lack the 100 record."""
MARKET_TIME = "time zone: UTC+10"
ROWS_A_LINE = 1440
_COLUMNS = {"E": "import", "B": "export"}
"""By the first letter of a channel. The others are reactive energy, voltages and check meters."""
_KWH = {"wh": 1e-3, "kwh": 1.0, "mwh": 1e3}
_NULL = "N"
_OVERLAP_MINUTES = 60
"""Both meters may have a reading for the interval in which they were changed."""


@dataclass(frozen=True)
class _Channel:
    nmi: str
    suffix: str
    meter: str
    kwh: float
    minutes: int


_Days = dict[tuple[str, datetime], dict[tuple[str, str], np.ndarray]]
"""By NMI and date, the values of each suffix and meter."""


def read_nem12(origin: str, rows: Iterable[Row]) -> pd.DataFrame:
    """Its index is each row's line, times `ROWS_A_LINE`, plus its minute. A day that comes again replaces the first."""
    days: _Days = {}
    lines: dict[tuple[str, datetime], int] = {}
    channel, values = None, np.empty(0)
    for line, cells in rows:
        kind, place = cells[0].strip() if cells else "", f"{origin}, line {line:,}"
        try:
            if kind == "100" and cells[1].upper() != "NEM12":
                raise InputError(f"{origin} is {cells[1]}, which has no intervals. Ask for the NEM12 file.")
            if kind == "200":
                channel = _channel(cells, place)
            elif kind == "300" and channel:
                key, values = (channel.nmi, datetime.strptime(cells[1], "%Y%m%d")), _day(cells, channel)
                days.setdefault(key, {}).pop((channel.suffix, channel.meter), None)
                days[key][channel.suffix, channel.meter] = values
                lines.setdefault(key, line)
            elif kind == "400" and channel and cells[3].startswith(_NULL):
                values[int(cells[1]) - 1 : int(cells[2])] = np.nan
        except InputError:
            raise
        except (ValueError, IndexError, ZeroDivisionError):
            raise InputError(f"{place} is no whole NEM12 record of the kind {kind}. Export the file again.") from None
    if not days:
        raise InputError(f"{origin} is NEM12, but has no day of an E or B channel. Export the file again.")
    for _, keys in itertools.groupby(sorted(days), lambda key: key[0]):
        _settle_meter_changes({key: days[key] for key in keys})
    return _table(days, lines)


def _channel(cells: Sequence[str], place: str) -> _Channel | None:
    nmi, suffix, unit = cells[1].strip(), cells[4].strip().upper(), cells[7].strip()
    if suffix[:1] not in _COLUMNS:
        return None
    if unit.lower() not in _KWH:
        raise InputError(f'{place}: the channel {suffix} is in "{unit}". Export it in Wh, kWh or MWh.')
    return _Channel(nmi, suffix, cells[6].strip(), _KWH[unit.lower()], int(cells[8]))


def _day(cells: Sequence[str], channel: _Channel) -> np.ndarray:
    count = 1440 // channel.minutes
    quality = cells[2 + count].strip()
    if not quality[:1].isalpha():
        raise ValueError("the day has more values than its channel says")
    values = np.array([float(cell) if cell.strip() else np.nan for cell in cells[2 : 2 + count]])
    return values * (np.nan if quality.startswith(_NULL) else channel.kwh)


def _settle_meter_changes(days: _Days) -> None:
    """Of one NMI: an old meter's nulls after a change are zero, and so are a new one's before it.

    A change is where one channel's readings end for good, and another of its kind begins. Any other null is a gap.
    """
    timed = [
        (channel, values, date.toordinal() * 1440 + np.arange(len(values) + 1) * (1440 // len(values)))
        for (_, date), channels in days.items()
        for channel, values in channels.items()
    ]
    starts: dict[tuple[str, str], int] = {}
    ends: dict[tuple[str, str], int] = {}
    for channel, values, edges in timed:
        if len(read := np.flatnonzero(~np.isnan(values))):
            starts.setdefault(channel, edges[read[0]])
            ends[channel] = edges[read[-1] + 1]
    changes = {
        (ends[old], starts[new])
        for old, new in itertools.permutations(starts, 2)
        if old[0][0] == new[0][0] and starts[old] < starts[new] >= ends[old] - _OVERLAP_MINUTES
    }
    for (removed, fitted), (channel, values, edges) in itertools.product(changes, timed):
        # Between the two meters, nothing was measured.
        if channel in ends and abs(ends[channel] - removed) <= _OVERLAP_MINUTES:
            values[np.isnan(values) & (edges[:-1] >= max(ends[channel], fitted))] = 0
        if channel in starts and abs(starts[channel] - fitted) <= _OVERLAP_MINUTES:
            values[np.isnan(values) & (edges[1:] <= min(starts[channel], removed))] = 0


def _by_suffix(channels: dict[tuple[str, str], np.ndarray], count: int) -> dict[str, np.ndarray]:
    """A day in `count` steps. Where two meters share a suffix, the later one counts wherever it has a load."""
    found: dict[str, np.ndarray] = {}
    for (suffix, _), values in channels.items():
        later = values.reshape(count, -1).sum(axis=1)
        found[suffix] = np.where(np.abs(later) > 0, later, found[suffix]) if suffix in found else later
    return found


def _table(days: _Days, lines: dict[tuple[str, datetime], int]) -> pd.DataFrame:
    """A day's channels are summed at the step of the coarsest. A lacking export is zero, and a lacking import a gap."""
    sums: dict[str, list[np.ndarray]] = {name: [] for name in _COLUMNS.values()}
    counts = [min(map(len, channels.values())) for channels in days.values()]
    for channels, count in zip(days.values(), counts, strict=True):
        by_suffix = _by_suffix(channels, count)
        for letter, name in _COLUMNS.items():
            own = [values for suffix, values in by_suffix.items() if suffix[0] == letter]
            sums[name].append(sum(own, np.full(count, 0.0 if own or name == "export" else np.nan)))
    minutes = np.concatenate([np.arange(count) * (1440 // count) for count in counts])
    names, dates = zip(*days, strict=True)
    columns = {
        "NMI": pd.array(np.repeat(names, counts), TEXT),
        "time": np.repeat(np.array(dates, "datetime64[us]"), counts) + minutes.astype("timedelta64[m]"),
        **{name: np.concatenate(parts) for name, parts in sums.items()},
    }
    return pd.DataFrame(columns, np.repeat(list(lines.values()), counts) * ROWS_A_LINE + minutes)
