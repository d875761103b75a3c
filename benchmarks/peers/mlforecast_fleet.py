"""One global LightGBM through mlforecast: a single fit, and then a morning in a process of its own."""

import json
import sys

import lightgbm
import pandas as pd
from mlforecast import MLForecast
from mlforecast.target_transforms import LocalStandardScaler

NAMES = {"site": "unique_id", "time": "ds", "load": "y"}


def rows(file):
    """It needs an unbroken series."""
    table = pd.read_parquet(file).rename(columns=NAMES)
    return table.assign(y=table.groupby("unique_id")["y"].ffill().fillna(0))


step, folder, *files = sys.argv[1:]
if step == "fit":
    model = MLForecast(
        lightgbm.LGBMRegressor(n_estimators=200, num_leaves=63, verbose=-1),
        freq="h",
        lags=[24, 48, 168],
        date_features=["hour", "dayofweek", "dayofyear"],
        target_transforms=[LocalStandardScaler()],
    )
    model.fit(rows(files[0]), static_features=[], keep_last_n=400)
    model.save(folder)
else:
    model = MLForecast.load(folder)
    model._cs_df = None  # `load` leaves it unset, and `save` reads it.
    model.update(rows(files[0]))
    model.save(folder)
    model.predict(24, X_df=rows(files[1]).drop(columns="y")).to_parquet("peer.parquet")
print(json.dumps(step))
