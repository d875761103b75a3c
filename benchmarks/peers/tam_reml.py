"""tam-ml's REML fit of the French model, scored on the validation year."""

import json
import sys
import time

import pandas as pd
import tam

SMOOTH = ["temperature_smooth_950", "temperature", "temperature_max_smooth_990", "temperature_min_smooth_950", "toy"]
FORMULA = "Load ~ l(Load_d1) + l(Load_d7) + l(trend) + c(day_type_week) + c(day_type_jf) + "
FORMULA += " + ".join(f"f({name}, m=10, s=2)" for name in SMOOTH)

table = pd.read_parquet(sys.argv[1]).assign(trend=lambda own: own.index.astype(float))
train, validation = (
    table[table["date"] < "2021-09-01"],
    table[table["date"].between("2021-09-01", "2022-09-01", inclusive="left")],
)
times = []
for _ in range(3):
    started = time.perf_counter()
    model = tam.StaticTAM(FORMULA, group_col="tod", date_col="date").auto_fit(train, criterion="reml")
    times.append(time.perf_counter() - started)
found = model.predict(validation)
print(json.dumps({"seconds": min(times), "rmse": ((found["Load"] - found["EstimatedLoad"]) ** 2).mean() ** 0.5}))
