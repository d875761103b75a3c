"""NEM12, in which Australian meter data is exchanged, as a table: `NMI`, `time`, and `import` and `export` in kWh.

A 200 record names a meter's channel, each 300 record holds one of its days, and 400 records qualify parts of that day.
"""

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


@dataclass(frozen=True)
class _Channel:
    nmi: str
    suffix: str
    kwh: float
    minutes: int


def read_nem12(origin: str, rows: Iterable[Row]) -> pd.DataFrame:
    """Its index is each row's line, times `ROWS_A_LINE`, plus its minute. A day that comes again replaces the first."""
    days: dict[tuple[str, datetime], dict[str, np.ndarray]] = {}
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
                days.setdefault(key, {})[channel.suffix] = values
                lines.setdefault(key, line)
            elif kind == "400" and channel and cells[3].startswith(_NULL):
                values[int(cells[1]) - 1 : int(cells[2])] = np.nan
        except InputError:
            raise
        except (ValueError, IndexError, ZeroDivisionError):
            raise InputError(f"{place} is no whole NEM12 record of the kind {kind}. Export the file again.") from None
    if not days:
        raise InputError(f"{origin} is NEM12, but has no day of an E or B channel. Export the file again.")
    return _table(days, lines)


def _channel(cells: Sequence[str], place: str) -> _Channel | None:
    nmi, suffix, unit = cells[1].strip(), cells[4].strip().upper(), cells[7].strip()
    if suffix[:1] not in _COLUMNS:
        return None
    if unit.lower() not in _KWH:
        raise InputError(f'{place}: the channel {suffix} is in "{unit}". Export it in Wh, kWh or MWh.')
    return _Channel(nmi, suffix, _KWH[unit.lower()], int(cells[8]))


def _day(cells: Sequence[str], channel: _Channel) -> np.ndarray:
    count = 1440 // channel.minutes
    quality = cells[2 + count].strip()
    if not quality[:1].isalpha():
        raise ValueError("the day has more values than its channel says")
    values = np.array([float(cell) if cell.strip() else np.nan for cell in cells[2 : 2 + count]])
    return values * (np.nan if quality.startswith(_NULL) else channel.kwh)


def _table(
    days: dict[tuple[str, datetime], dict[str, np.ndarray]], lines: dict[tuple[str, datetime], int]
) -> pd.DataFrame:
    """A day's channels are summed at the step of the coarsest. A lacking export is zero, and a lacking import a gap."""
    sums: dict[str, list[np.ndarray]] = {name: [] for name in _COLUMNS.values()}
    counts = [min(map(len, channels.values())) for channels in days.values()]
    for channels, count in zip(days.values(), counts, strict=True):
        for letter, name in _COLUMNS.items():
            own = [values.reshape(count, -1).sum(axis=1) for suffix, values in channels.items() if suffix[0] == letter]
            sums[name].append(sum(own, np.full(count, 0.0 if own or name == "export" else np.nan)))
    minutes = np.concatenate([np.arange(count) * (1440 // count) for count in counts])
    names, dates = zip(*days, strict=True)
    columns = {
        "NMI": pd.array(np.repeat(names, counts), TEXT),
        "time": np.repeat(np.array(dates, "datetime64[us]"), counts) + minutes.astype("timedelta64[m]"),
        **{name: np.concatenate(parts) for name, parts in sums.items()},
    }
    return pd.DataFrame(columns, np.repeat(list(lines.values()), counts) * ROWS_A_LINE + minutes)
