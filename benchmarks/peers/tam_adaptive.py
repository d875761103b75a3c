"""tam-ml on the default model's features: a REML fit, adapted daily. Prints the test forecasts."""

import itertools
import json
import sys

import pandas as pd
import tam

LINEAR = [
    "public_holiday",
    "holiday_yesterday",
    "holiday_2_days_ago",
    "holiday_last_week",
    "holiday_tomorrow",
    "bridge_day",
]
LINEAR += ["load_latest", "load_2d", "load_7d", "known_mean_3h", "known_mean_24h", "known_mean_1w"]
CURVES = [
    "temperature",
    "temp_2h",
    "temp_8h",
    "temp_36h",
    "temp_min",
    "temp_max",
    "temp_yesterday",
    "temp_slow_yesterday",
]
CURVES += ["temp_2_days_ago", "temp_last_week", "temp_next_2h", "temp_next_8h", "temp_next_yesterday"]

table = pd.read_csv(sys.argv[1], parse_dates=["time"])
for day in range(1, 4):
    LINEAR.append(f"load_on_{day}")
    table[LINEAR[-1]] = table["load_latest"] * (table["day_type"] == day)
terms = ["c(weekday)", "c(year_end)", "f(time_of_year, m=12, s=1, cyclic=True)", *(f"l({name})" for name in LINEAR)]
FORMULA = "load ~ " + " + ".join([*terms, *(f"f({name}, m=5, s=2)" for name in CURVES)])
# tam-ml wants equally long groups, so the days of a clock change get one row per half-hour.
every = pd.DataFrame({"time": pd.date_range(table["time"].min(), table["time"].max(), freq="30min")})
even = (
    every.merge(table.drop_duplicates("time"), how="left")
    .ffill()
    .assign(slot=2 * every["time"].dt.hour + every["time"].dt.minute // 30)
)


def fitted(rows):
    return tam.StaticTAM(FORMULA, group_col="slot", date_col="time").auto_fit(rows, criterion="reml")


def adapted(base, rows, window, exponent):
    formula = "Residualload ~ l(effect_load_latest) + l(effect_weekday) + l(effect_temp_2h)"
    model = tam.AdaptiveTAM(
        formula, 1, window, 1, base_model=base, default_alpha_p=exponent, group_col="slot", date_col="time"
    )
    return model.predict_online(rows.tail(48 * 800)).set_index("time")["AdaptedEstimatedload"]


def validation_error(settings):
    actual = even[even["part"] == "validation"].set_index("time")["load"]
    return ((adapted(on_train, even[even["part"] != "test"], *settings) - actual) ** 2).mean()


on_train = fitted(even[even["part"] == "train"])
best = min(itertools.product((30, 90, 300), (-3, -1, 0)), key=validation_error)
print(
    json.dumps(
        adapted(fitted(even[even["part"] != "test"]), even, *best)[table["time"][table["part"] == "test"]].tolist()
    )
)
