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
# Trees cannot subtract, so they may also get the past loads relative to the latest.
past = inputs.filter(regex=r"^(load_|known_mean_)").columns.drop("load_latest")
relative = inputs.assign(**inputs[past].sub(inputs["load_latest"], axis=0))
FIXED = {
    "learning_rate": 0.08,
    "feature_fraction": 0.7,
    "bagging_fraction": 0.8,
    "bagging_freq": 1,
    "seed": 0,
    "verbose": -1,
}


FORMS = {"plain": (inputs, 0), "change": (inputs, 1), "relative": (relative, 1)}
"""The trees' inputs, and whether they learn the difference from the latest known load."""


def dataset(rows, form):
    columns, change = FORMS[form]
    return lightgbm.Dataset(columns[rows], (table["load"] - change * table["load_latest"])[rows])


trials = []
for form, (leaves, least) in itertools.product(FORMS, [(15, 20), (63, 100)]):
    settings = FIXED | {"num_leaves": leaves, "min_data_in_leaf": least}
    train, validation = (dataset(table["part"] == part, form) for part in ("train", "validation"))
    model = lightgbm.train(settings, train, 1500, [validation], callbacks=[lightgbm.early_stopping(60, verbose=False)])
    trials.append((model.best_score["valid_0"]["l2"], model.best_iteration, form, settings))
_, trees, form, settings = min(trials, key=lambda trial: trial[0])
columns, change = FORMS[form]

forecasts, test = [], table[table["part"] == "test"]
for _, rows in test.groupby("refit"):
    model = lightgbm.train(settings, dataset(table.index < rows.index[0], form), trees)
    forecasts += list(model.predict(columns.loc[rows.index]) + change * rows["load_latest"])
print(json.dumps(forecasts))
