"""Time to a tuned French model, and its validation error, beside other tools."""

from benchmarks.harness import table

WIDE = {"from": 1e-8, "to": 1e2, "count": 11}


def twenty_terms(bench):
    job = bench.france_job()
    curve = {"kind": "fourier", "modes": 10, "penalty": WIDE}
    smoothed = ["temperature_smooth_990", "temperature_max_smooth_950", "temperature_min_smooth_990"]
    lagged = {
        f"{name}_{lag}": {"kind": "lag", "column": name, "lag": lag}
        for name in ("temperature", "temperature_smooth_950", "temperature_smooth_990")
        for lag in ("1d", "2d", "7d")
    }
    job["features"] = lagged | {"Load_d2": {"kind": "lag", "column": "Load", "lag": "2d"}}
    job["terms"] |= dict.fromkeys([*smoothed, *job["features"], "Load_d1", "Load_d7"], curve)
    assert sum("penalty" in term for term in job["terms"].values()) == 20
    return job


def main(bench):
    rows = []
    strategies = ("grid", "gradient", "descent")
    runs = bench.fastest(*((bench.france_job(), "--set", f"search.strategy={strategy}") for strategy in strategies))
    for strategy, own in zip(strategies, runs, strict=True):
        rows.append(
            [
                f"Ours, {strategy}",
                own.summary["additive"]["evaluated"],
                own.search_seconds(),
                own.summary["additive"]["validation"]["rmse"],
            ]
        )
    authors = bench.peer("authors.py", ["weakl", "plotting"], bench.france)
    rows.append(["`weakl` 0.0.6, grid (time extrapolated)", 161_051, 161_051 / authors["additive"], None])
    results = {}
    results["Optuna TPE, cached Gram"] = bench.peer("tuners.py", ["optuna"], "optuna", bench.france)
    results["Ray Tune, random, cached Gram"] = bench.peer("tuners.py", ["tune"], "tune", bench.france)
    rows += [[name, own.get("trials"), own["seconds"], own["rmse"]] for name, own in results.items()]
    many = bench.run(twenty_terms(bench), "--set", "search.strategy=descent")
    rows.append(
        [
            "Ours, descent over 20 terms (a larger model)",
            many.summary["additive"]["evaluated"],
            many.search_seconds(),
            many.summary["additive"]["validation"]["rmse"],
        ]
    )
    table(
        ["Tool", "Configurations", "Seconds", "Validation RMSE"],
        *(
            [name, f"{count:,}" if count else "", f"{seconds:,.2f}", f"{rmse:,.2f}" if rmse else "not run"]
            for name, count, seconds, rmse in rows
        ),
    )
