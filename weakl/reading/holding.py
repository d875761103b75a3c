"""Which joined columns keep their value for a whole step, where others are interpolated."""

import pandas as pd

from weakl.data import clock
from weakl.reading.rows import Rows
from weakl.reading.source import FOR_MODEL, JoinedSource

HELD = "held"
"""The key of a detected format that lists them, so that a model's new rows are held or interpolated as its old ones."""
MOST_CODES = 5
"""More whole numbers may be a quantity, such as cloud in eighths."""


def interpolated_columns(source: JoinedSource, rows: Rows, time: str, step: str) -> set[str]:
    """All but flags, codes and daily values, which a ramp would leak into the day before. `interpolate` overrules."""
    names = {name for name in rows.frame if rows.frame[name].dtype == float}
    if not source.interpolate:
        return set()
    if FOR_MODEL not in rows.detected_format and "interpolate" not in source.model_fields_set:
        held = sorted(name for name in names if _is_held(rows.frame[[time, name]].dropna(), step))
        rows.detected_format |= {HELD: "\n".join(held)} if held else {}
    return names.difference(rows.detected_format.get(HELD, "").split("\n"))


def _is_held(known: pd.DataFrame, step: str) -> bool:
    times, values = clock.wall_clock(pd.DatetimeIndex(known.iloc[:, 0].unique())), known.iloc[:, 1]
    is_daily = len(times) > 2 and clock.usual_step(times.sort_values()) >= clock.DAY > clock.duration(step)
    is_code = len(values) >= 10 * MOST_CODES and values.nunique() <= MOST_CODES and (values == values.round()).all()
    return bool(is_daily or is_code or (len(values) > 0 and values.isin([0, 1]).all()))
