"""Tables of forecasts as Parquet files."""

import io

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet


def compact_parquet(frame: pd.DataFrame) -> bytes:
    """Forecasts have all their digits and never repeat, so a dictionary would not help them."""
    table, buffer = pa.Table.from_pandas(frame, preserve_index=False, nthreads=1), io.BytesIO()
    numbers = [name for name, dtype in frame.dtypes.items() if dtype == np.dtype(float) and name != "lead_hours"]
    parquet.write_table(
        table,
        buffer,
        compression="zstd",
        use_dictionary=[name for name in frame if name not in numbers],
        use_byte_stream_split=numbers,
        write_statistics=[name for name in frame if name not in numbers],
    )
    return buffer.getvalue()
