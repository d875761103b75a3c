"""How long a source's rows are, which a short or sparse file cannot tell by itself."""

import pandas as pd

from weakl.data import clock
from weakl.data.reading.source import Habits

FOR_MODEL = "for_model"
"""Marks habits that a model has kept."""


def row_length(times: pd.DatetimeIndex, habits: Habits) -> pd.Timedelta | None:
    """The usual gap between rows, which `habits` then remembers.

    A model's new rows may be scattered revisions, so only finer rows overrule what it knows.
    """
    known = clock.duration(habits["interval"]) if "interval" in habits else None
    if times.nunique() < (3 if known else 2):
        return known
    found = clock.usual_step(times)
    length = min(found, known) if known and FOR_MODEL in habits else found
    habits["interval"] = clock.duration_text(length)
    return length
