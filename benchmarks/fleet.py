"""A fleet's errors. Each part runs alone: python -m benchmarks.fleet lightgbm | borrowing"""

import tomllib

import numpy as np
import pandas as pd
import tomli_w

import weakl
from benchmarks.harness import run_part, table, weakl_command
from weakl.chain.inputs import Inputs
from weakl.chain.spec import MAIN
from weakl.chain.timeline import Timeline


def main(bench):
    borrowing(bench)


def zones(bench):
    """GEFCom2012 as a long table, with the mean temperature."""
    wide = pd.read_parquet(bench.data / "gefcom2012.parquet")
    wide["temperature"] = wide.filter(like="temperature").mean(axis=1)
    return wide.melt(["time", "temperature"], list(wide.filter(like="zone")), "site", "load")


def fleet_run(bench, name, job, *flags):
    weakl_command("run", job, "--out", bench.scratch / name, *flags)
    return weakl.load_run(bench.scratch / name)


def default_run(bench, name, data):
    file, job = bench.scratch / f"{name}.parquet", bench.scratch / f"{name}.toml"
    data.to_parquet(file, index=False)
    weakl_command("init", file, "--country", "US", "--out", job)
    return fleet_run(bench, name, job)


def errors_by_site(data, forecasts):
    """On the rows that all have, suspect or not. `forecasts` go by name."""
    rows = data.set_index(["site", "time"])[["load"]]
    for name, found in forecasts.items():
        rows[name] = found.set_index(["site", "time"])["forecast"]
    errors = rows.dropna().sub(rows["load"], axis=0).dropna().drop(columns="load")
    return (errors**2).groupby("site").mean() ** 0.5, errors.abs().groupby("site").mean()


def lightgbm(bench):
    data = zones(bench)
    ours = default_run(bench, "ours", data)
    features = bench.scratch / "features.parquet"
    feature_table(ours.model).to_parquet(features)
    forecasts = {"ours": ours.forecasts}
    for kind in ("per site", "global"):
        bench.peer("lightgbm_fleet.py", ["lightgbm"], features, kind, bench.scratch / "peer.parquet")
        forecasts[kind] = pd.read_parquet(bench.scratch / "peer.parquet")
    rmse, mae = errors_by_site(data, forecasts)
    wins = rmse.idxmin(axis=1).value_counts()
    titles = {name: name if name == "ours" else f"LightGBM, {name}" for name in forecasts}
    table(
        ["Model", "Mean RMSE", "Mean MAE", "Zones won (RMSE)"],
        *([titles[name], *means(name, rmse, mae), wins.get(name, 0)] for name in forecasts),
    )


def feature_table(fleet):
    """Each site's screened inputs and load, with those in the load's units divided by its mean."""
    frames = []
    for name in fleet.sites:
        model = fleet.site(name)._model
        spec, timeline = model.spec, Timeline(model.rows, model.spec.preparation)
        inputs, ticks, periods = Inputs(timeline), timeline.ticks, spec.periods
        scale = np.nanmean(timeline.target[0, ticks < periods.train[1]])
        columns = {
            column: inputs.filled[column].ravel() / (scale if "load" in inputs.roots(column) else 1)
            for column in spec.inputs(MAIN)
        }
        starts = [fitting.start for fitting in periods.schedule(spec.tables.refit, int(ticks[-1]), spec.shares_fits)]
        frame = pd.DataFrame(columns).assign(
            site=name,
            time=timeline.times,
            hour=timeline.times.hour,
            load=timeline.target[0] / scale,
            scale=scale,
            part=np.select([ticks < periods.train[1], ticks < periods.test_start], ["train", "validation"], "test"),
            refit=np.searchsorted(starts, ticks, side="right"),
        )
        frames.append(frame[ticks >= periods.train[0]].dropna(subset=["load", "load_latest"]))
    return pd.concat(frames, ignore_index=True)


def borrowing(bench):
    """Half the zones are young while the others lend, in two seasons. Zone 7, a copy of zone 3, is left out."""
    data = zones(bench).query("site != 'zone_7'")
    is_even = data["site"].str.removeprefix("zone_").astype(int) % 2 == 0
    rows = []
    for season, start, is_young in (("summer", "2007-07-01", is_even), ("winter", "2008-01-01", ~is_even)):
        days = (data["time"] - pd.Timestamp(start)).dt.days
        kept = data[days.between(-720, 27) & ~(is_young & (days < -28))]
        kept.to_parquet(bench.scratch / "young.parquet", index=False)
        path = bench.scratch / f"{season}.toml"
        weakl_command("init", bench.scratch / "young.parquet", "--country", "US", "--out", path)
        job = tomllib.loads(path.read_text())
        edges = [f"{pd.Timestamp(start) + pd.Timedelta(days=day):%Y-%m-%d}" for day in (-710, -90, 0, 28)]
        job["periods"] = {name: edges[number : number + 2] for number, name in enumerate(job["periods"])}
        path.write_text(tomli_w.dumps(job))
        young = kept[is_young[kept.index]]
        borrowed = fleet_run(bench, season, path).forecasts
        alone = fleet_run(bench, season, path, "--set", "fleet.borrow=false").forecasts
        last_week = young.assign(time=young["time"] + pd.Timedelta(days=7), forecast=young["load"])
        _, mae = errors_by_site(young, {"borrowing": borrowed, "alone": alone, "last week": last_week})
        rows.append((100 * mae.div(young.groupby("site")["load"].mean(), axis=0)).assign(season=season))
    errors = pd.concat(rows)
    groups = {**dict(list(errors.groupby("season"))), "both": errors}
    table(
        [
            "Four weeks of history, then four of test",
            "Zones",
            "Borrowing",
            "Alone",
            "Last week",
            "Gain",
            "Median",
            "Won",
        ],
        *(
            [
                season,
                len(found),
                *(f"{found[name].mean():.2f}" for name in ("borrowing", "alone", "last week")),
                f"{1 - found['borrowing'].mean() / found['alone'].mean():.1%}",
                f"{(1 - found['borrowing'] / found['alone']).median():.1%}",
                (found["borrowing"] < found["alone"]).sum(),
            ]
            for season, found in groups.items()
        ),
    )
    print("Errors are MAE in percent of a zone's mean load. The gain of their mean, the median zone's")
    print("gain and the zones won are of borrowing over fitting alone.\n")


def means(name, *errors):
    return [f"{by_site[name].mean():,.0f}" for by_site in errors]


if __name__ == "__main__":
    run_part(__doc__, lightgbm, borrowing)
