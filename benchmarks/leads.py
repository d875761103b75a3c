"""Days ahead and forecast weather, with the untouched default."""

import dataclasses

import pandas as pd

from benchmarks.grids import grids
from benchmarks.harness import table

BIGDEAL_PERIODS = {
    "train": ["2015-01-10", "2017-01-01"],
    "validation": ["2017-01-01", "2018-01-01"],
    "test": ["2018-01-01", "2018-11-01"],
}


def main(bench):
    found = grids(bench)
    week = found["GEFCom2012 total"].run(bench, "--set", "data.ahead=7d")[0].summary["by_lead"]
    day = found["GEFCom2012 total"].run(bench, "--set", "data.ahead=1d")[0].summary["forecast"]["test"]
    table(
        ["Day ahead", "RMSE", "Seasonal naive", "Coverage"],
        *(
            [
                lead["day"],
                *(f"{lead[name]['rmse']:,.0f}" for name in ("forecast", "seasonal_naive")),
                f"{lead['intervals']['coverage']['90']:.1f} %",
            ]
            for lead in week
        ),
        ["A job for one day", f"{day['rmse']:,.0f}", "", ""],
    )

    issued = pd.read_parquet(bench.data / "bigdeal.parquet").filter(like="_forecast")
    pairs = ", ".join(f'{name.removesuffix("_forecast")} = "{name}"' for name in issued)
    rows = []
    for number in (1, 2, 3):
        grid = found[f"BigDEAL {number}"]
        grid = dataclasses.replace(grid, frame=grid.frame.join(issued), periods=BIGDEAL_PERIODS)
        observed, forecast = (
            grid.run(bench, *flags)[0].summary for flags in ([], ["--set", f"data.forecasts={{ {pairs} }}"])
        )
        errors = [f"{summary['forecast']['test']['rmse']:.2f}" for summary in (observed, forecast)]
        rows.append([grid.name, *errors, f"{forecast['intervals']['coverage']['90']:.1f} %"])
    table(["2018", "RMSE, observed", "RMSE, forecast", "Coverage, forecast"], *rows)
