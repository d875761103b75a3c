"""Thirty mornings of `update` and `forecast` in Victoria, across a clock change, against the backtest."""

import pandas as pd

from benchmarks.harness import best_of, table, weakl_command

ZONE = "Australia/Melbourne"


def main(bench):
    file, job, new, out = (
        bench.data / "victoria.parquet",
        *(bench.scratch / name for name in ("job.toml", "new.csv", "out.parquet")),
    )
    weakl_command("init", file, "--out", job, "--timezone", ZONE, "--country", "AU", "--region", "VIC")
    backtest, data = bench.run(job), pd.read_parquet(file)
    days = data["time"].dt.tz_convert(ZONE).dt.strftime("%Y-%m-%d")
    data[days < "2014-03-19"].to_parquet(bench.scratch / "early.parquet")
    model = bench.run(job, "--data", bench.scratch / "early.parquet").folder / "model"
    expected, seconds, gaps = pd.read_parquet(backtest.folder / "forecasts.parquet").set_index("time"), [], []
    for day in pd.date_range("2014-03-20", periods=30):
        data[days == f"{day - pd.Timedelta(days=1):%Y-%m-%d}"].to_csv(new, index=False)
        updating = weakl_command("update", model, "--data", new)
        data[days == f"{day:%Y-%m-%d}"].assign(load=None).to_csv(new, index=False)
        seconds.append((updating, weakl_command("forecast", model, "--data", new, "--out", out)))
        found = pd.read_parquet(out).set_index("time")[["online", "q05", "q95"]]
        gaps += list((found / expected.loc[found.index, found.columns] - 1).abs().max(axis=1))
    seconds, errors = (
        pd.DataFrame(seconds, columns=["update", "forecast"]),
        {name: backtest.summary[name]["test"]["rmse"] for name in ("online", "persistence")},
    )
    table(
        ["Measure", "Result"],
        [
            "Test RMSE in 2014, with the default",
            f"{errors['online']:.1f} (persistence {errors['persistence']:.1f})",
        ],
        [f"Largest relative gap to the backtest, {len(gaps):,} rows", f"{max(gaps):.1e}"],
        *(
            [f"`weakl {name}`", f"median {seconds[name].median():.2f} s, slowest {seconds[name].max():.2f} s"]
            for name in seconds
        ),
        ["`weakl --help`", f"{best_of(5, lambda: weakl_command('--help')):.2f} s"],
    )
