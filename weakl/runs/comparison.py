"""Finished runs side by side: each one's errors, and its gain over the first on the rows that both have forecast."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from weakl.compute.runtime.stored_run import StoredRun
from weakl.data import clock
from weakl.data.layout import TIME_OF_DAY, site_columns
from weakl.errors import InputError, listing, suggest, warn
from weakl.job.file import flattened
from weakl.numerics.evaluation.bootstrap import skill_of
from weakl.numerics.evaluation.metrics import REPORTED, errors_of, from_mean, row_losses
from weakl.numerics.evaluation.scorecard import LEVEL, Bootstrap
from weakl.report.tables import final_forecast

WHAT_IS_KNOWN = ("data.horizon", "data.issue_time", "data.delay")


@dataclass(frozen=True)
class _Tested:
    """A run's scored test `rows`, with `actual` and `forecast`. The columns `keys` tell apart those of one issue."""

    name: str
    job: Mapping[str, Any]
    rows: pd.DataFrame
    keys: list[str]
    validation_rmse: float | None

    @staticmethod
    def of(run: StoredRun) -> "_Tested":
        job, summary, table = run.job, run.summary, run.forecasts
        column = final_forecast(summary)
        if "hierarchy" in job or "general" in job:
            series = ["slot"]
        else:
            series = ["site"] if "fleet" in job else list(site_columns(job["data"].get("split_by", TIME_OF_DAY)))
        table = table[~table["suspect"]] if "suspect" in table else table
        rows = table.filter(["time", *series, "issued", "actual"]).assign(forecast=table[column])
        rows = rows.dropna(subset=["actual", "forecast"]).astype(dict.fromkeys(series, str))
        validation = summary.get(column, {}).get("validation", {}).get("rmse")
        return _Tested(run.name, job, rows, ["time", *series], validation)


def compare_runs(runs: Sequence[StoredRun], metric: str) -> pd.DataFrame:
    if metric not in REPORTED:
        raise InputError(f"unknown `metric` {metric!r}. {suggest(metric, REPORTED)}")
    if not runs:
        raise InputError("name the runs to compare. The first is the reference.")
    first = _Tested.of(runs[0])
    rows = [_own_errors(first) | {"common_rows": len(first.rows), "skill": 0.0, "changes": ""}]
    rows += [_own_errors(other) | _against(other, first, metric) for other in map(_Tested.of, runs[1:])]
    numbers = ["validation_rmse", *(f"test_{name}" for name in REPORTED), "skill", "skill_low", "skill_high", "p_value"]
    columns = [*numbers[:4], "test_rows", "common_rows", *numbers[4:], "changes"]
    table = pd.DataFrame(rows, pd.Index([run.name for run in runs], name="run"), columns)
    return table.astype(dict.fromkeys(numbers, float))


def _own_errors(run: _Tested) -> dict[str, Any]:
    errors = errors_of(run.rows["actual"].to_numpy(), run.rows["forecast"].to_numpy())
    tested = {f"test_{name}": errors[name] for name in REPORTED}
    return {"validation_rmse": run.validation_rmse, **tested, "test_rows": len(run.rows)}


def _against(run: _Tested, first: _Tested, metric: str) -> dict[str, Any]:
    """Whole days are resampled, as for the first run's own errors."""
    rows = _common_rows(run, first)
    actual = rows["actual"].to_numpy()
    losses = np.column_stack([row_losses(metric, actual, rows[name].to_numpy()) for name in ("forecast", "forecast_0")])
    days = clock.local_days(pd.DatetimeIndex(rows["time"]))
    settings = {key: own for key, own in first.job.get("evaluation", {}).items() if key in Bootstrap.model_fields}
    errors = from_mean(metric, Bootstrap(**settings).sums(losses, days))
    skill = skill_of(errors[:, 0], errors[:, 1], LEVEL)
    found = {"skill": skill.value, "skill_low": skill.low, "skill_high": skill.high, "p_value": skill.p_value}
    if len(np.unique(days)) < 2:  # One day has no spread to resample.
        found = {"skill": skill.value}
    ours, theirs = flattened(run.job), flattened(first.job)
    changes = [key for key in ours | theirs if ours.get(key) != theirs.get(key) and key != "title"]
    if any(key.startswith(("periods.validation", "periods.exclude")) for key in changes):
        found["validation_rmse"] = np.nan
        warn(f"{run.name} was validated on other rows than {first.name}, so its validation error is left out.")
    if known := [key for key in changes if key in WHAT_IS_KNOWN]:
        warn(f"{run.name} and {first.name} differ in {listing(known)}, so one may know more when it forecasts.")
    return {"common_rows": len(rows), **found, "changes": ", ".join(changes)}


def _common_rows(run: _Tested, first: _Tested) -> pd.DataFrame:
    """The first run's columns end in `_0`. Runs that share no issue meet on each one's last forecast of a time."""
    pair = f"{run.name} and {first.name}"
    if run.keys != first.keys:
        raise InputError(
            f"{pair} do not forecast the same series: their rows go by {listing(run.keys)}, and by "
            f"{listing(first.keys)}. Compare runs on the same data."
        )
    if (run.rows["time"].dt.tz is None) != (first.rows["time"].dt.tz is None):
        raise InputError(
            f"only one of {pair} has a time zone. If their data is the same, give both jobs the same `timezone`."
        )
    ours, theirs, keys = run.rows, first.rows, first.keys
    if "issued" in ours and "issued" in theirs and ours["issued"].isin(theirs["issued"]).any():
        keys = [*keys, "issued"]
    else:
        ours, theirs = (
            rows.sort_values("issued", kind="stable").drop_duplicates(keys, keep="last") if "issued" in rows else rows
            for rows in (ours, theirs)
        )
    rows = ours.merge(theirs, on=keys, suffixes=("", "_0"))
    if rows.empty:
        raise InputError(f"{pair} have no test row in common. Give both jobs the same `periods.test`.")
    agree = np.isclose(rows["actual"], rows["actual_0"], rtol=1e-6, atol=0)
    if agree.mean() < 0.5:
        raise InputError(f"{pair} were tested on different actuals. Compare runs on the same data, in the same unit.")
    if not agree.all():
        warn(f"{pair} have different actuals on {(~agree).sum():,} of their common rows, which are left out.")
    return rows[agree]
