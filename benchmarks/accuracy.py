"""The untouched default, one day ahead. Each part runs alone: python -m benchmarks.accuracy loads | operator"""

import numpy as np
import pandas as pd

import weakl
from benchmarks.grids import Grid, grids
from benchmarks.harness import SECOND_RELEASE, run_part, table
from weakl.job.file import JobFile
from weakl.runs.run import plan_job

OPERATOR_PERIODS = {
    "train": ["2015-01-10", "2018-03-01"],
    "validation": ["2018-03-01", "2019-03-01"],
    "test": ["2019-03-01", "2020-03-01"],
}


def main(bench):
    loads(bench)
    operator(bench)


def write_features(grid, job, file):
    """The default's inputs on every row that has them and an actual, with the part and the refit that each falls in."""
    plan = plan_job(JobFile.open(job, grid.settings))[0].model_plan
    timeline, inputs = plan.timeline, plan.inputs.for_fitting
    starts = [fitting.start for fitting in plan.spec.schedule(timeline.ticks[-1])]
    edges = [plan.spans["train"][0], *(end for _, end in plan.spans.values())]
    rows = pd.DataFrame(
        {
            "time": timeline.times.tz_localize(None),
            "load": timeline.target[0],
            **{name: inputs[name].ravel() for name in plan.model.form_inputs["main"]},
            "slot": timeline.slot_numbers,
            "part": pd.cut(timeline.ticks, edges, right=False, labels=list(plan.spans)),
            "refit": np.searchsorted(starts, timeline.ticks, side="right"),
        },
        timeline.times,
    ).dropna()
    rows.to_csv(file, index=False)
    return rows.index[rows["part"] == "test"]


def gain(actual, ours, theirs):
    """The share of their RMSE that we save, with its 95 % interval."""
    block = 7 * (pd.Timedelta(days=1) // (actual.index[1] - actual.index[0]))
    skill = weakl.skill_score(actual, ours, theirs, block=block, metric="rmse")
    return f"{100 * skill.value:.0f} % ({100 * skill.low:.0f} to {100 * skill.high:.0f})"


def interval_score(rows):
    """Of the 90 % intervals: their width, plus 20 times what the actual lies outside."""
    outside = (rows["q05"] - rows["actual"]).clip(lower=0) + (rows["actual"] - rows["q95"]).clip(lower=0)
    return (rows["q95"] - rows["q05"] + 20 * outside).mean()


def loads(bench):
    """Beside the last release, and LightGBM with the default's features and refits. Suspect rows are scored too."""
    rows, ratios, holidays = [], [], []
    for grid in grids(bench).values():
        found, job, _ = grid.run(bench)
        ours, features = found.forecasts.set_index("time").dropna(subset="actual"), bench.scratch / "features.csv"
        released = grid.run(bench, released=SECOND_RELEASE)[0].forecasts.set_index("time").loc[ours.index]
        times = write_features(grid, job, features)
        lightgbm = pd.Series(bench.peer("lightgbm_default.py", ["lightgbm"], features), times)
        actual = ours["actual"]
        rmse = [np.sqrt(((own - actual) ** 2).mean()) for own in (ours["forecast"], released["forecast"], lightgbm)]
        covered = actual.between(ours["q05"], ours["q95"])
        is_holiday = pd.read_csv(features).query("part == 'test'")["public_holiday"].to_numpy() > 0.5
        holidays += list(covered[times][is_holiday])
        ratios.append([rmse[0] / rmse[1], interval_score(ours) / interval_score(released)])
        saved = gain(actual[times], ours["forecast"][times], lightgbm)
        shown = [f"{rmse[0]:,.5g}", f"{rmse[2]:,.5g}", saved, f"{covered.mean():.1%}", f"{interval_score(ours):,.5g}"]
        rows.append([grid.name, *shown, *(f"{ratio:.3f}" for ratio in ratios[-1])])
        print(*rows[-1], sep=" | ", flush=True)
    over_release = ["RMSE over the release's", "Interval score over the release's"]
    table(["Data", "RMSE", "LightGBM", "Gain on LightGBM", "Coverage", "Interval score", *over_release], *rows)
    print("Geometric means of the two ratios: {:.3f} and {:.3f}".format(*np.exp(np.log(ratios).mean(axis=0))))
    print(f"Coverage of 90 % intervals on {len(holidays):,} holiday rows: {np.mean(holidays):.1%}\n")


def operator(bench):
    """New York City without weather, all of tomorrow from 07:00, with and without the operator's own forecast."""
    frame = pd.read_parquet(bench.data / "nyc.parquet", columns=["time", "load", "operator"])
    flags = ("--country", "US", "--region", "NY", "--timezone", "America/New_York", "--set", "data.issue_time=07:00")
    grid = Grid("New York City", frame, flags, OPERATOR_PERIODS)
    plain, informed = (grid.run(bench, *more)[0].forecasts.set_index("time") for more in ([], ["--input", "operator"]))
    forecasts = {
        "The operator": frame.set_index(frame["time"].dt.tz_convert(plain.index.tz))["operator"],
        "The default": plain["forecast"],
        "With `--input operator`": informed["forecast"],
    }
    errors = pd.DataFrame(forecasts).div(plain["actual"], axis=0).dropna() - 1
    table(["MAPE (%)", *errors], [f"{len(errors):,} rows", *(f"{100 * value:.2f}" for value in errors.abs().mean())])


if __name__ == "__main__":
    run_part(__doc__, loads, operator)
