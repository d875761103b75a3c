"""The untouched default on load as US operators reported it, and what screening costs on sound load."""

import shutil
import tomllib

import numpy as np
import pandas as pd

import weakl
from benchmarks.grids import grids
from benchmarks.harness import table, weakl_command

LAST_YEAR = {
    "train": ["2015-07-11", "2018-07-02"],
    "validation": ["2018-07-02", "2019-07-02"],
    "test": ["2019-07-02", "2020-07-01"],
}
LOCKDOWN = {
    "train": ["2013-03-13", "2019-01-01"],
    "validation": ["2019-01-01", "2020-01-01"],
    "test": ["2020-01-01", "2020-07-01"],
}


def default_job(bench, frame, *flags):
    frame.to_parquet(bench.scratch / "data.parquet")
    weakl_command("init", bench.scratch / "data.parquet", "--out", bench.scratch / "job.toml", "--overwrite", *flags)
    return tomllib.loads((bench.scratch / "job.toml").read_text())


def results(bench, job, frame):
    shutil.rmtree(bench.scratch / "run", ignore_errors=True)
    return weakl.run(job, bench.scratch / "run", data=frame).forecasts.set_index("time")


def raw_site(bench, rows, zone):
    job = default_job(bench, rows[["time", "load"]], "--country", "US", "--timezone", zone) | {"periods": LAST_YEAR}
    cleaned = results(bench, job, rows[["time"]].assign(load=rows["cleaned"]))
    raw = results(bench, job, rows[["time", "load"]])
    rows = rows.set_index(rows["time"].dt.tz_convert(zone))
    flagged = rows.index.isin(pd.read_parquet(bench.scratch / "run" / "suspect.parquet")["time"])
    okay = raw.index[rows["category"][raw.index] == "OKAY"]
    maes = [(found["forecast"] - rows["load"])[okay].abs().mean() for found in (raw, cleaned)]
    faulty = (rows["category"] != "OKAY") & rows["load"].notna()
    gross = faulty & ((rows["load"] / rows["cleaned"] - 1).abs() > 0.25)
    counts = {
        "flagged": flagged,
        "hits": flagged & faulty,
        "faulty": faulty,
        "gross": gross,
        "gross hits": flagged & gross,
    }
    site = {
        "ratio": maes[0] / maes[1],
        "okay": len(okay) / len(cleaned),
        "lacking": len(cleaned) - raw["forecast"].count(),
    }
    return site | {name: marks.sum() for name, marks in counts.items()}


def main(bench):
    zones = pd.read_csv(bench.data / "eia930_sites.csv", index_col="site")["timezone"]
    by_site = pd.read_parquet(bench.data / "eia930.parquet").groupby("site")
    sites = pd.DataFrame({site: raw_site(bench, rows, zones[site]) for site, rows in by_site}).T
    totals, whole = sites.sum(), sites[sites["okay"] > 0.5]
    print(sites.sort_values("ratio").tail(6), "\n")
    table(
        ["Measure", "Result"],
        ["MAE from raw over that from cleaned load: median site", f"{sites['ratio'].median():.3f}"],
        [
            f"Worst of the {len(whole)} sites with most of their test year",
            f"{whole['ratio'].max():.3f} ({whole['ratio'].idxmax()})",
        ],
        ["Test rows without a forecast", f"{totals['lacking']:.0f}"],
        ["Precision", f"{totals['hits'] / totals['flagged']:.1%} of {totals['flagged']:,.0f}"],
        ["Recall", f"{totals['hits'] / totals['faulty']:.1%} of {totals['faulty']:,.0f}"],
        ["Recall of readings over 25 % off", f"{totals['gross hits'] / totals['gross']:.1%} of {totals['gross']:,.0f}"],
    )

    found, rows = grids(bench), []
    for name, periods in [("France", None), ("France", LOCKDOWN), ("Victoria", None), ("Solar substation", None)]:
        grid = found[name]
        job = default_job(bench, grid.frame, *grid.flags)
        job["periods"] = periods or grid.periods or job["periods"]
        frame = grid.frame[grid.frame["time"].dt.tz_localize(None) <= job["periods"]["test"][1]]
        tables = [results(bench, keys, frame) for keys in (job, {key: job[key] for key in job if key != "screening"})]
        screened, plain = (np.sqrt(((found["forecast"] - found["actual"]) ** 2).mean()) for found in tables)
        rows.append(
            [name, " to ".join(job["periods"]["test"]), tables[0]["suspect"].sum(), f"{screened / plain - 1:+.2%}"]
        )
    table(["Data", "Test period", "Suspect test rows", "Screening's cost in RMSE over all rows"], *rows)
