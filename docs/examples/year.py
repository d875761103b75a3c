"""A simulated fleet for docs/year.md.

python year.py files        writes its history, its table of sites, and a file for each day of 2022
python year.py play DATE    stands in for cron until that day, with one morning a week to keep it short
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import weakl

SIZES = {"farm": 80, "harbour": 400, "mill": 250, "north": 900, "school": 60, "south": 700}
SITES = """site,district,import_rating
farm,rural,
harbour,town,600
mill,rural,330
north,town,1300
school,town,
south,town,1100
"""
DAY = pd.Timedelta(days=1)


def readings():
    """The mill's meter gets a new name in April. In July the farm falls silent, and the school's load turns erratic."""
    random, time = np.random.default_rng(1), pd.date_range("2021-03-01", "2023-01-10", freq="6h")
    swings = pd.Series(random.normal(0, 9, len(time))).ewm(halflife=6).mean().to_numpy()
    temperature = (11 - 9 * np.cos(2 * np.pi * (time.day_of_year - 20) / 365) + swings).to_numpy().round(1)
    shape = np.resize([0.7, 1, 1.1, 1.05], len(time)) * np.where(time.day_of_week < 5, 1, 0.85)
    shape *= 1 + 0.02 * np.maximum(15 - temperature, 0) + 0.05 * np.cos(4 * np.pi * time.day_of_year.to_numpy() / 365)
    parts = []
    for site, size in SIZES.items():
        noise = np.where((site == "school") & (time >= "2022-07-04") & (time < "2022-07-18"), 0.12, 0.02)
        load = (size * shape * random.normal(1, noise)).round(1)
        parts.append(pd.DataFrame({"time": time, "site": site, "load": load, "temperature": temperature}))
    rows = pd.concat(parts).sort_values("time", kind="stable", ignore_index=True)
    rows.loc[(rows["site"] == "mill") & (rows["time"] >= "2022-04-01"), "site"] = "old mill"
    return rows[(rows["site"] != "farm") | (rows["time"] < "2022-07-04")]


def files():
    rows = readings()
    rows[rows["time"] < "2022-01-01"].to_csv("load.csv", index=False)
    Path("sites.csv").write_text(SITES)
    for folder in ("days", "weather"):
        Path(folder).mkdir(exist_ok=True)
    for day in pd.date_range("2022-01-01", "2023-01-01"):
        rows[rows["time"].dt.normalize() == day].to_csv(f"days/{day:%Y-%m-%d}.csv", index=False)
        week = rows[rows["time"].between(day, day + 7 * DAY, "left") & (rows["site"] == "north")]
        week.drop(columns="load").to_csv(f"weather/{day:%Y-%m-%d}.csv", index=False)
    wrong = pd.read_csv("days/2022-01-02.csv")
    wrong.assign(time=wrong["time"].str.replace("2022-01", "2021-11")).to_csv("wrong.csv", index=False)


def play(until):
    warnings.simplefilter("ignore", weakl.WeaklWarning)
    fleet, end = weakl.load_model("runs/fleet"), pd.Timestamp(until)
    today = fleet.site("north").last_actual.normalize() + DAY
    while today < end:
        days = pd.date_range(today, min(today + 7 * DAY, end), inclusive="left")
        today = days[-1] + DAY
        fleet.update([f"days/{day:%Y-%m-%d}.csv" for day in days])
        fleet.forecast(f"weather/{today:%Y-%m-%d}.csv")


if __name__ == "__main__":
    {"files": files, "play": play}[sys.argv[1]](*sys.argv[2:])
