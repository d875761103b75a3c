"""Text columns that behave the same in pandas 2 and 3."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

try:
    TEXT = pd.StringDtype("pyarrow", na_value=np.nan)
except TypeError:  # Its name in pandas 2.2.
    TEXT = pd.StringDtype("pyarrow_numpy")
"""Arrow strings, with NaN for a missing one. pandas 2 takes "str" for Python objects, and writes NaN as "nan"."""

TEXT_TYPES = {pa.string(): TEXT, pa.large_string(): TEXT}


def from_arrow(table: pa.Table | pa.RecordBatch) -> pd.DataFrame:
    return table.to_pandas(types_mapper=TEXT_TYPES.get, date_as_object=False, use_threads=False)


def from_parquet(content: bytes, **options: Any) -> pd.DataFrame:
    from pyarrow import parquet

    return from_arrow(parquet.read_table(pa.BufferReader(content), use_threads=False, **options))


def fullmatch(text: pd.Series, pattern: str) -> pd.Series:
    """Which cells match as a whole. pandas 2.2 anchors only the outer branches of `a|b`."""
    found = pc.match_substring_regex(pa.array(text.astype(TEXT).array), f"^(?:{pattern})$")
    return pd.Series(found.fill_null(False).to_numpy(zero_copy_only=False), text.index)
