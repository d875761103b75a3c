"""From one row a day, with a column for each step, to one row a step."""

import numpy as np
import pandas as pd

from weakl.data.text import TEXT
from weakl.reading.cells import Cells, step_name
from weakl.reading.values import MISSING_MARKS

STEP = "step of the day"
"""The column that then holds each row's clock time or period number."""
_SAMPLE_DAYS = 60


def runs_on_from_day_to_day(cells: Cells) -> bool:
    """Whether columns 1 to 24 look like hours and not like meters: neighbours are alike, also across midnight."""
    assert cells.steps is not None
    usual = [position for position in cells.steps.labels if position not in cells.steps.spare]
    text = cells.frame[[step_name(cells.header, position) for position in usual]][:_SAMPLE_DAYS].astype(TEXT)
    days = text.apply(lambda column: pd.to_numeric(column.str.replace(",", "."), errors="coerce"))
    adjacent, apart = (days.diff(count, axis=1).abs().median(axis=None) for count in (1, len(usual) // 4))
    steepest = days.diff(axis=1).abs().mean().max()
    # The days may be in either order, and those of several sites may alternate.
    midnight = min((days.iloc[:, 0].shift(rows) - days.iloc[:, -1]).abs().median() for rows in (-1, 1))
    spread = days.iloc[:, 0].diff().abs().median()
    return not (adjacent > 0.7 * apart or midnight > 3 * (steepest + spread))


def unpivot(cells: Cells, name: str) -> None:
    """The steps' values become the column `name`. The day's other cells are repeated on each of its rows."""
    steps = cells.steps
    assert steps is not None
    wide = cells.frame[[step_name(cells.header, position) for position in steps.labels]]
    count = wide.shape[1]
    rows = np.repeat(np.arange(len(wide)), count)
    columns = np.tile(np.arange(count), len(wide))
    if wide.dtypes.map(pd.api.types.is_numeric_dtype).all():
        values = pd.Series(wide.to_numpy(dtype=float, na_value=np.nan).ravel())
        is_blank = values.isna() | (values == 0)
    else:
        values = pd.Series(wide.astype(TEXT).fillna("").to_numpy().ravel(), dtype=TEXT)
        is_blank = values.str.strip().str.lower().isin([*MISSING_MARKS, "0", "0.0", "0,0"])
    is_spare = np.array([position in steps.spare for position in steps.labels])[columns]

    long = cells.frame.drop(columns=wide.columns).iloc[rows].reset_index(drop=True)
    long[STEP] = pd.Series(list(steps.labels.values()), dtype=TEXT).iloc[columns].array
    long[name] = values
    cells.frame = long.set_axis(cells.frame.index[rows] * count + columns)[~(is_spare & is_blank.to_numpy())]
    cells.rows_a_line = count
    cells.stamp_columns = (*cells.time_columns, STEP)
    cells.side = steps.side
    cells.header = [*(text for position, text in enumerate(cells.header) if position not in steps.labels), name]
