"""LightGBM on the default model's features, tuned on validation and refitted when it is. Prints the test forecasts."""

import itertools
import json
import sys

import lightgbm
import pandas as pd

table = pd.read_csv(sys.argv[1], parse_dates=["time"])
inputs = table.drop(columns=["time", "load", "part", "refit"])
if "temp_2h" in inputs:
    inputs["warmer"] = inputs["temp_2h"] - inputs["temp_yesterday"]
    inputs["warmer_slow"] = inputs["temp_8h"] - inputs["temp_slow_yesterday"]
FIXED = {
    "learning_rate": 0.08,
    "feature_fraction": 0.7,
    "bagging_fraction": 0.8,
    "bagging_freq": 1,
    "seed": 0,
    "verbose": -1,
}


def dataset(rows, change):
    """With `change`, the trees learn the difference from the latest known load."""
    return lightgbm.Dataset(inputs[rows], (table["load"] - change * table["load_latest"])[rows])


trials = []
for change, (leaves, least) in itertools.product((0, 1), [(15, 20), (63, 100)]):
    settings = FIXED | {"num_leaves": leaves, "min_data_in_leaf": least}
    train, validation = (dataset(table["part"] == part, change) for part in ("train", "validation"))
    model = lightgbm.train(settings, train, 1500, [validation], callbacks=[lightgbm.early_stopping(60, verbose=False)])
    trials.append((model.best_score["valid_0"]["l2"], model.best_iteration, change, settings))
_, trees, change, settings = min(trials, key=lambda trial: trial[0])

forecasts, test = [], table[table["part"] == "test"]
for _, rows in test.groupby("refit"):
    model = lightgbm.train(settings, dataset(table.index < rows.index[0], change), trees)
    forecasts += list(model.predict(inputs.loc[rows.index]) + change * rows["load_latest"])
print(json.dumps(forecasts))
