"""The untouched default model beside LightGBM, mgcv and tam-ml, which all get its features."""

import json
import shutil

import pandas as pd

import weakl
from benchmarks.daily import ZONE, weakl_command
from benchmarks.harness import table
from weakl.job.file import JobFile
from weakl.runs.run import plan_job

BLOCK = 7 * 48
FRENCH_PERIODS = {
    "train": ["2013-03-13", "2021-09-01"],
    "validation": ["2021-09-01", "2022-09-01"],
    "test": ["2022-09-01", "2023-02-28"],
}


def compare(bench, name, frame, flags, periods):
    data, job, features = (bench.scratch / f"{name}.{suffix}" for suffix in ("parquet", "toml", "csv"))
    frame.set_axis(["time", "load", "temperature"], axis=1).to_parquet(data)
    weakl_command("init", data, "--out", job, *flags)
    settings = [f"periods.{key}={json.dumps(span)}" for key, span in periods.items()]
    ours = weakl.load_run(bench.run(job, *(f"--set={setting}" for setting in settings)).folder)
    plan = plan_job(JobFile.open(job, settings))[0]
    rows = plan.frame[["time", "load", *plan.model_inputs]].dropna()
    times = pd.DatetimeIndex(rows["time"])
    rows["part"] = pd.cut(
        times.as_unit("us").asi8,
        [plan.spans["train"][0], *(end for _, end in plan.spans.values())],
        right=False,
        labels=list(plan.spans),
    )
    rows = rows.assign(time=times.tz_localize(None), slot=2 * times.hour + times.minute // 30).dropna()
    rows.to_csv(features, index=False)
    forecasts = {"Ours, `weakl init` untouched": ours.forecasts["online"], "Persistence": ours.forecasts["persistence"]}
    forecasts["LightGBM, refitted monthly"] = bench.peer("lightgbm_monthly.py", ["lightgbm"], features)
    forecasts["tam-ml, adaptive"] = bench.peer("tam_adaptive.py", ["tam", "plotting"], features)
    if shutil.which("Rscript"):
        forecasts["mgcv"] = bench.peer("mgcv_default.R", [], features)
    actual, best = ours.forecasts["actual"], ours.forecasts["online"]
    for model, forecast in forecasts.items():
        errors, skill = (
            weakl.bootstrap_errors(actual, forecast, block=BLOCK),
            weakl.skill_score(actual, best, forecast, block=BLOCK, metric="rmse"),
        )
        shown = [
            f"{errors[key].value:,.{digits}f} ± {errors[key].standard_error:.{digits}f}"
            for key, digits in (("rmse", 1), ("mape", 2))
        ]
        yield (
            name,
            model,
            *shown,
            "" if forecast is best or not skill.value else f"{skill.value:.0%} ({skill.low:.0%} to {skill.high:.0%})",
        )
    yield name, "Coverage of our 90 % intervals", f"{ours.summary['intervals']['coverage']['90']:.1f} %", "", ""


def main(bench):
    victoria = pd.read_parquet(bench.data / "victoria.parquet", columns=["time", "load", "temperature"])
    france = pd.read_parquet(bench.france, columns=["date", "Load", "temperature"])
    header = ["Data", "Model", "Test RMSE", "Test MAPE (%)", "Our gain in RMSE (95 %)"]
    table(header, *compare(bench, "Victoria", victoria, ["--timezone", ZONE, "--country", "AU"], {}))
    table(header, *compare(bench, "France", france, ["--country", "FR"], FRENCH_PERIODS))
