"""LightGBM on a fleet's features: a model per site, or one for all. Tuned on validation, and refitted when ours are."""

import json
import sys
import time

import lightgbm
import pandas as pd

file, kind, objective, out = sys.argv[1:]
table = pd.read_parquet(file)
inputs = table.drop(columns=["time", "load", "part", "refit", "scale"]).astype({"site": "category"})
past = inputs.filter(regex=r"^(load_|known_mean_)").columns.drop("load_latest")
inputs[past] = inputs[past].sub(inputs["load_latest"], axis=0)
change = table["load"] - table["load_latest"]
SETTINGS = {
    "objective": objective,
    "learning_rate": 0.1,
    "num_leaves": 63 if kind == "global" else 15,
    "feature_fraction": 0.7,
    "bagging_fraction": 0.8,
    "bagging_freq": 1,
    "seed": 0,
    "verbose": -1,
}


def dataset(rows):
    rows = rows & change.notna()
    return lightgbm.Dataset(inputs[rows], change[rows])


def forecasts(rows):
    train, validation = (dataset(rows & (table["part"] == part)) for part in ("train", "validation"))
    stop = [lightgbm.early_stopping(30, verbose=False)]
    trees = lightgbm.train(SETTINGS, train, 600, [validation], callbacks=stop).best_iteration
    for _, test in table[rows & (table["part"] == "test")].groupby("refit"):
        model = lightgbm.train(SETTINGS, dataset(rows & (table["time"] < test["time"].min())), trees)
        found = (model.predict(inputs.loc[test.index]) + test["load_latest"]) * test["scale"]
        yield test[["site", "time"]].assign(forecast=found)


started = time.perf_counter()
groups = [table["site"].notna()] if kind == "global" else [table["site"] == site for site in table["site"].unique()]
pd.concat(part for rows in groups for part in forecasts(rows)).to_parquet(out)
print(json.dumps(time.perf_counter() - started))
