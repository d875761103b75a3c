"""One form for the tables of all sites, so that they stack."""

import pandas as pd


def in_fleet_zone(table: pd.DataFrame, in_utc: bool) -> pd.DataFrame:
    """Where sites have zones of their own, all times are `in_utc`."""
    aware = [name for name, dtype in table.dtypes.items() if in_utc and isinstance(dtype, pd.DatetimeTZDtype)]
    return table.assign(**{name: table[name].dt.tz_convert("UTC") for name in aware}) if aware else table
