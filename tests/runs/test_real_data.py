"""The published figures, and a forecaster's way from files to a forecast, on real data."""

import json

import numpy as np
import pandas as pd
import pytest

import weakl
from tests.conftest import ROOT
from tests.support import cli, run, summary_of

pytestmark = pytest.mark.slow

JOBS = ROOT / "jobs"


def exponents(section):
    return [round(np.log10(own["penalty"]), 6) for own in section["best"].values() if "modes" in own]


def test_the_france_table_on_ray(real_data, tmp_path):
    cli("run", JOBS / "france.toml", "--data", real_data / "france.parquet", "--out", tmp_path, "--engine", "ray")
    summary, found = summary_of(tmp_path), weakl.load_run(tmp_path)
    table = {
        "persistence": [0, 4021.3, 5.123, 3979.7],
        "additive": [1121.376, 1838.5, 2.802, 1677.0],
        "online": [1143.649, 1140.9, 1.466, 924.0],
    }
    for name, expected in table.items():
        own = summary[name]
        row = [
            own.get("validation", {}).get("rmse", 0),
            own["test"]["rmse"],
            own["test"]["mape"],
            own["without_flagged"]["test"]["rmse"],
        ]
        assert row == pytest.approx(expected, rel=5e-4)
    assert (exponents(summary["additive"]), exponents(summary["online"])) == ([-5, -3, -2, -4, -7], [-7, -5.5, -5])
    assert [summary[name][key] for name in ("additive", "online") for key in ("evaluated", "failed")] == [
        161_051,
        0,
        9261,
        0,
    ]
    corners = found.scores()["score"].iloc[[0, -1]]
    np.testing.assert_allclose(
        np.sqrt([found.top()["score"][1], *corners, found.slot_best()["score"].mean()]),
        [1121.385, 1142.318, 2003.877, 1115.088],
        rtol=1e-6,
    )
    assert (
        list(found.forecasts)[:5] == ["time", "slot", "actual", "additive", "online"]
        and len(found.forecasts) == 180 * 48
    )


def test_the_gradient_search_beats_the_french_grid(real_data, tmp_path):
    settings = ["search.strategy=gradient", "online.terms={level={}}"]
    assert (
        run(JOBS / "france.toml", tmp_path, real_data / "france.parquet", settings=settings).summary["additive"][
            "validation"
        ]["rmse"]
        < 1121.376
    )


def test_the_best_french_model(real_data, tmp_path):
    summary = run(JOBS / "france-best.toml", tmp_path, real_data / "france.parquet").summary
    assert summary["online"]["test"]["rmse"] <= 800
    assert 88 <= summary["intervals"]["coverage"]["90"] <= 92


def test_the_ieee_competitions_rolling_backtest(real_data, tmp_path):
    periods = {
        "train": ["2019-06-01", "2020-05-01"],
        "validation": ["2020-05-01", "2020-07-01"],
        "test": ["2020-07-01", "2021-01-18"],
    }
    settings = [f"periods.{name}={json.dumps(span)}" for name, span in periods.items()]
    online = run(JOBS / "ieee.toml", tmp_path, real_data / "ieee.parquet", settings=settings).summary["online"]
    assert online["test"]["mae"] <= 15_300 and online["test_rows"] == 201 * 24


def test_the_ieee_competitions_test_month(real_data, tmp_path):
    online = run(JOBS / "ieee.toml", tmp_path, real_data / "ieee.parquet").summary["online"]
    assert online["test"]["mae"] <= 12_800 and online["test_rows"] == 720


def test_raw_load_with_counter_resets_is_forecast_as_well_as_cleaned_load(real_data, tmp_path):
    rows = pd.read_parquet(real_data / "eia930.parquet", filters=[("site", "=", "IPCO")])[-3 * 8760 :].set_index("time")
    errors = []
    for column in ("load", "cleaned"):
        rows[[column]].set_axis(["load"], axis=1).to_csv(tmp_path / f"{column}.csv")
        job = tmp_path / f"{column}.toml"
        cli("init", tmp_path / f"{column}.csv", "--out", job, "--timezone", "America/Boise", "--country", "US")
        forecast = run(job, tmp_path / column, tmp_path / f"{column}.csv").forecasts.set_index("time")["forecast"]
        assert forecast.notna().all() and len(forecast) > 8700
        errors.append((forecast.tz_convert("UTC") - rows["load"][rows["category"] == "OKAY"]).abs().mean())
    assert errors[0] < 1.03 * errors[1] and rows["load"].abs().max() > 10 * rows["cleaned"].max()


def test_the_tourism_job_on_the_file_as_it_is(real_data, tmp_path):
    weights = {"weakl_bu": [0.4, 0.6, 0.9, 1, 10], "weakl_g": [1, 1, 1, 1, 0], "weakl_t": [1, [0.1, 1], 0.1, 0.1, 1]}
    settings = [f"hierarchy.{method}.weights={own}" for method, own in weights.items()]
    methods = run(JOBS / "tourism.toml", tmp_path, real_data / "TourismData_v3.csv", settings=settings).summary[
        "hierarchy"
    ]
    expected = {
        "bottom_up": 11.0177,
        "independent": 9.1716,
        "ols": 8.9336,
        "weakl_bu": 10.0658,
        "weakl_g": 9.0017,
        "weakl_t": 8.3319,
    }
    assert {name: methods[name]["test"]["mse"]["all"] / 1e6 for name in expected} == pytest.approx(expected, rel=5e-4)
    assert methods["weakl_t"]["best"]["transfer"] == 1e6 and "mint" in methods


def test_victoria_from_init_to_a_forecast(real_data, tmp_path):
    job, data = tmp_path / "job.toml", pd.read_parquet(real_data / "victoria.parquet")
    data[:-48].to_parquet(tmp_path / "history.parquet")
    data[-48:].assign(load=None).to_csv(tmp_path / "tomorrow.csv", index=False)
    cli("init", tmp_path / "history.parquet", "--out", job, "--timezone", "Australia/Melbourne", "--country", "AU")
    cli("run", job, "--out", tmp_path / "run")
    cli("forecast", tmp_path / "run" / "model", "--data", tmp_path / "tomorrow.csv", "--out", tmp_path / "out.parquet")
    summary = summary_of(tmp_path / "run")
    assert summary["online"]["test"]["rmse"] < 0.35 * summary["persistence"]["test"]["rmse"]
    assert not summary["warnings"] and 88 < summary["intervals"]["coverage"]["90"] < 92
    np.testing.assert_allclose(pd.read_parquet(tmp_path / "out.parquet")["forecast"], data["load"][-48:], rtol=0.15)


def test_british_load_joined_to_london_weather(real_data, tmp_path):
    files, job = real_data / "as-published", tmp_path / "job.toml"
    weather = ["--join", files / "london_weather_2022.csv", "--join-timezone", "UTC"]
    cli("init", files / "demanddata_2022.csv", "--out", job, "--timezone", "Europe/London", "--country", "GB", *weather)
    columns = json.loads(cli("check", job, "--json").stdout)["columns"]
    assert columns["ND"]["values"] == columns["temperature_2m (°C)"]["values"] == 17_520
    cli("run", job, "--out", tmp_path / "run", "--set", "online.terms={level={}}")
    summary = summary_of(tmp_path / "run")
    assert summary["online"]["test"]["rmse"] < 0.8 * summary["persistence"]["test"]["rmse"]
    assert (weakl.load_run(tmp_path / "run").forecasts["time"].dt.date.astype(str) == "2022-10-30").sum() == 50
