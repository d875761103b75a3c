"""A fleet's errors. Each part runs alone: python -m benchmarks.fleet lightgbm | borrowing | meters"""

import dataclasses
import tomllib

import numpy as np
import pandas as pd
import tomli_w

import weakl
from benchmarks import grids
from benchmarks.harness import SECOND_RELEASE, run_part, table, weakl_command
from weakl.chain.inputs import Inputs
from weakl.chain.spec import MAIN
from weakl.chain.timeline import Timeline


def main(bench):
    borrowing(bench)
    meters(bench)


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
        bench.peer("lightgbm_fleet.py", ["lightgbm"], features, kind, "l2", bench.scratch / "peer.parquet")
        forecasts[kind] = pd.read_parquet(bench.scratch / "peer.parquet")
    rmse, mae = errors_by_site(data, forecasts)
    wins = rmse.idxmin(axis=1).value_counts()
    titles = {name: name if name == "ours" else f"LightGBM, {name}" for name in forecasts}
    table(
        ["Model", "Mean RMSE", "Mean MAE", "Zones won (RMSE)"],
        *([titles[name], *means(name, rmse, mae), wins.get(name, 0)] for name in forecasts),
    )


def meters(bench):
    """Loads that change, beside last week's load, the last release and one global LightGBM with an absolute loss."""
    rows, features, peer = [], bench.scratch / "features.parquet", bench.scratch / "peer.parquet"
    for fleet in grids.meters(bench):
        ours, released = (fleet.run(bench, released=commit)[0] for commit in (None, SECOND_RELEASE))
        feature_table(ours.model).to_parquet(features)
        bench.peer("lightgbm_fleet.py", ["lightgbm"], features, "global", "l1", peer)
        data = fleet.frame.assign(time=fleet.frame["time"].dt.tz_convert(ours.forecasts["time"].dt.tz))
        # A week on the local clock, less the hours that a clock change skips or repeats.
        later = (data["time"].dt.tz_localize(None) + pd.Timedelta(days=7)).dt.tz_localize(
            data["time"].dt.tz, "NaT", "NaT"
        )
        last_week = (
            data.assign(time=later, forecast=data["load"]).dropna(subset="time").drop_duplicates(["site", "time"])
        )
        forecasts = {"ours": ours.forecasts, "released": released.forecasts, "lightgbm": pd.read_parquet(peer)}
        _, mae = errors_by_site(data, forecasts | {"last week": last_week})
        ratios = mae.div(mae.pop("last week"), axis=0)
        means = np.exp(np.log(ratios).mean())
        by_profile = ours.sites["profile_rows"].sum() / ours.sites["test_rows"].sum()
        shown = [f"{means[name]:.3f} ({ratios[name].min():.2f} to {ratios[name].max():.2f})" for name in ratios]
        rows.append([fleet.name, len(mae), *shown, (mae["ours"] < mae["lightgbm"]).sum(), f"{by_profile:.1%}"])
        print(*rows[-1], sep=" | ", flush=True)
    table(["Fleet", "Sites", "Ours", "Last release", "LightGBM", "Sites won from LightGBM", "By the safety net"], *rows)
    print("Errors are MAE over that of last week's load: the geometric mean over the sites, and their range.\n")


def feature_table(fleet):
    """Each site's screened inputs and load, with those in the load's units divided by its mean."""
    frames = []
    for name in fleet.sites:
        model = fleet.site(name)._model
        spec, preparation = model.spec, model.spec.preparation
        as_read = preparation.screening.model_copy(update={"breaks": False})
        timeline = Timeline(model.rows, dataclasses.replace(preparation, screening=as_read))
        inputs, ticks, periods = Inputs(timeline), timeline.ticks, spec.periods
        scale = np.nanmean(timeline.target[0, ticks < periods.train[1]])
        columns = {
            column: inputs.filled[column].ravel() / (scale if "load" in inputs.roots(column) else 1)
            for column in spec.inputs(MAIN)
        }
        starts = [fitting.start for fitting in spec.schedule(int(ticks[-1]))]
        frame = pd.DataFrame(columns).assign(
            site=name,
            time=timeline.times,
            hour=timeline.times.hour,
            load=timeline.target[0] / scale,
            scale=scale,
            part=np.select([ticks < periods.train[1], ticks < periods.test_start], ["train", "validation"], "test"),
            refit=np.searchsorted(starts, ticks, side="right"),
        )
        frames.append(frame[ticks >= periods.train[0]].dropna(subset="load_latest"))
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
    run_part(__doc__, lightgbm, borrowing, meters)
