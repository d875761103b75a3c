"""The untouched default, one day ahead, beside the first release's and LightGBM, which gets its features and refits."""

import numpy as np
import pandas as pd

import weakl
from benchmarks.grids import grids
from benchmarks.harness import table
from weakl.job.file import JobFile
from weakl.runs.run import plan_job


def write_features(grid, job, file):
    """The default's inputs on every row that has them and an actual, with the part and the refit that each falls in."""
    plan = plan_job(JobFile.open(job, grid.settings))[0].model_plan
    timeline, inputs = plan.timeline, plan.inputs.for_fitting
    starts = [fitting.start for fitting in plan.spec.periods.schedule(plan.job.refit, timeline.ticks[-1])]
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


def main(bench):
    rows, ratios, holidays = [], [], []
    for grid in grids(bench).values():
        found, job, _ = grid.run(bench)
        ours, features = found.forecasts.set_index("time"), bench.scratch / "features.csv"
        times = write_features(grid, job, features)
        forecasts = pd.DataFrame(
            {
                "ours": ours["forecast"],
                "released": grid.run(bench, released=True)[0].forecasts.set_index("time")["online"],
                "lightgbm": pd.Series(bench.peer("lightgbm_default.py", ["lightgbm"], features), times),
            }
        ).dropna()
        actual = ours["actual"][forecasts.index]
        rmse = np.sqrt((forecasts.sub(actual, axis=0) ** 2).mean())
        covered = ours["actual"].between(ours["q05"], ours["q95"])[times]
        holidays += list(covered[pd.read_csv(features).query("part == 'test'")["public_holiday"].to_numpy() > 0.5])
        ratios += [] if "Solar" in grid.name else [rmse["ours"] / rmse["released"]]
        gains = [gain(actual, forecasts["ours"], forecasts[peer]) for peer in ("released", "lightgbm")]
        rows.append([grid.name, *(f"{value:,.5g}" for value in rmse), *gains, f"{100 * covered.mean():.1f} %"])
        print(*rows[-1], sep=" | ", flush=True)
    table(["Data", "Ours", "First release", "LightGBM", "Gain on the release", "Gain on LightGBM", "Coverage"], *rows)
    print(f"Geometric mean gain on the release, less the substation: {1 - np.exp(np.mean(np.log(ratios))):.1%}")
    print(f"Coverage of 90 % intervals on {len(holidays):,} holiday rows: {np.mean(holidays):.1%}\n")
