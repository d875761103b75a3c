"""A year of real mornings. Each part runs alone: python -m benchmarks.mornings simulated | real | door"""

import dataclasses
import functools
import json
import tomllib

import numpy as np
import pandas as pd

import weakl
from benchmarks import grids
from benchmarks.fleet import errors_by_site, zones
from benchmarks.harness import LAST_RELEASE, run_part, table, weakl_command
from weakl.model.forecasting import ForecastOptions
from weakl.model.updating import SLIPPED

DAY, MORNINGS, FAHRENHEIT = pd.Timedelta(days=1), 365, 1.8
US = ("--country", "US")


def main(bench):
    simulated(bench)
    real(bench)


def bigdeal(bench):
    """Its three utilities as a long table, and the names of its stations."""
    wide = pd.read_parquet(bench.data / "bigdeal.parquet")
    stations = list(wide.filter(regex=r"^T\d$"))
    return wide.melt(["time", *wide.filter(regex=r"^T\d")], list(wide.filter(like="LDC")), "site", "load"), stations


def with_errors(weather, random):
    """A simulated forecast. Its error lasts about half a day, and grows from 1 °C on the first day to 3 on the last."""
    hours = ((weather["time"] - weather["time"].min()) / pd.Timedelta(hours=1)).to_numpy(int)
    kept, errors = np.exp(-1 / 12), random.normal(size=hours.max() + 1)
    for hour in range(1, len(errors)):
        errors[hour] = kept * errors[hour - 1] + np.sqrt(1 - kept**2) * errors[hour]
    shift = FAHRENHEIT * (1 + hours // 24 / 3) * errors[hours]
    return weather.drop(columns="load").assign(temperature=weather["temperature"] + shift)


def sent(bench, name, data, first, days_ahead, weather_of):
    """The forecasts, totals and days of every morning from `first` on, each beside what came true."""
    history = grids.Grid(name, data[data["time"] < first], (*US, "--set", f"data.ahead={days_ahead}d"))
    fleet, issues = history.run(bench)[0].model, []
    data = data[data["time"] >= first].sort_values("time", kind="stable").set_index("time", drop=False)
    for today in pd.date_range(first, data.index[-1] - (days_ahead - 1) * DAY)[:MORNINGS]:
        coming = data[today : today + days_ahead * DAY - DAY / 48].reset_index(drop=True)
        options = ForecastOptions(days=True, totals=True)
        issues.append(fleet._service.forecast(weather_of(coming), (), (), None, options, {"workers": 1}))
        fleet.update(coming[coming["time"] < today + DAY], workers=1)
    rows, totals, days = (pd.concat(getattr(own, kind) for own in issues) for kind in ("forecasts", "totals", "days"))
    loads = data.reset_index(drop=True)[["site", "time", "load"]].dropna()
    by_day = loads.groupby(["site", loads["time"].dt.normalize().rename("date")])["load"]
    days = days.merge(by_day.agg(true_peak="max", true_energy="sum").reset_index())
    return rows.merge(loads), totals.merge(loads.groupby("time")["load"].sum().reset_index()), days


def coverage_row(name, first, rows, totals, days):
    def held(table, actual="load", prefix=""):
        return 100 * table[actual].between(table[f"{prefix}q05"], table[f"{prefix}q95"])

    hits, months = held(rows), (rows["issued"] - first).dt.days * 12 // 365
    later = [own[own["issued"] >= first + 31 * DAY] for own in (rows, totals, days)]
    by_month, by_lead = hits.groupby(months).mean(), held(later[0]).groupby(later[0]["lead_hours"] // 24).mean()
    others = held(later[1]), held(later[2], "true_peak", "peak_"), held(later[2], "true_energy", "energy_")
    ranges = (f"{own.min():.1f} to {own.max():.1f}" for own in (by_month[1:], by_lead))
    return [
        name,
        f"{by_month[0]:.1f}",
        f"{held(later[0]).mean():.1f}",
        *ranges,
        *(f"{own.mean():.1f}" for own in others),
    ]


HEADER = ["Coverage (%)", "First month", "From then on", "By month", "By day of lead", "Total", "Peaks", "Energy"]


def simulated(bench):
    """A week ahead, with simulated errors in the mean temperature that each morning's forecast is given."""
    (utilities, stations), random, rows = bigdeal(bench), np.random.default_rng(0), []
    fleets = {
        "BigDEAL": utilities[["time", "site", "load"]].assign(temperature=utilities[stations].mean(axis=1)),
        "GEFCom2012": zones(bench).dropna(),
    }
    for name, data in fleets.items():
        first = (data["time"].max() + DAY / 24).normalize() - (MORNINGS + 6) * DAY
        weather_of = functools.partial(with_errors, random=random)
        rows.append(coverage_row(name, first, *sent(bench, name, data, first, 7, weather_of)))
        print(*rows[-1], sep=" | ", flush=True)
    table(HEADER, *rows)


def real(bench):
    """A day ahead, with BigDEAL's own forecasts of 2018. The run has seen none of them."""
    (data, stations), first = bigdeal(bench), pd.Timestamp("2018-01-01")
    issued = data.drop_duplicates("time").set_index("time")

    def weather_of(coming):
        own = {name: issued.loc[coming["time"], f"{name}_forecast"].to_numpy() for name in stations}
        return coming.drop(columns="load").assign(**own)

    found = sent(bench, "BigDEAL", data[["time", "site", "load", *stations]], first, 1, weather_of)
    table(HEADER, coverage_row("BigDEAL", first, *found))


def authorities(bench):
    """The last three years of EIA-930, each site on its own clock."""
    data = pd.read_parquet(bench.data / "eia930.parquet", columns=["time", "site", "load"])
    flags = (*US, "--timezone", "America/Chicago", "--set", f"fleet.sites={bench.data / 'eia930_sites.csv'}")
    return grids.Grid("EIA-930", data[data["time"] >= "2017-07-01 00:00Z"], flags)


def door(bench, chosen=slice(None)):
    """Each morning is an update and a forecast. The release's errors are its backtest's, which equal its mornings'."""
    rows = []
    for fleet in [*grids.meters(bench), authorities(bench)][chosen]:
        data, zone = fleet.frame, fleet.flags[fleet.flags.index("--timezone") + 1]
        dates = data["time"].dt.tz_convert(zone).dt.tz_localize(None).dt.normalize()
        mornings = pd.date_range(end=dates.max() - DAY, periods=MORNINGS)
        history = dataclasses.replace(fleet, frame=data[dates < mornings[0]])
        model, by_day, updates, issues = history.run(bench)[0].model, data.groupby(dates), [], []
        for today in (today for today in mornings if today in by_day.groups):
            coming = by_day.get_group(today)
            issues.append(
                model._service.forecast(coming.drop(columns="load"), (), (), None, ForecastOptions(), {"workers": 1})
            )
            updates.append(model.update(coming, workers=1).assign(morning=today))
        reports, forecasts = pd.concat(updates), pd.concat(own.forecasts for own in issues)
        reports["is_held"] = (reports["held"] > 0) | reports["warnings"].str.contains(SLIPPED, regex=False)
        held, converted = (
            reports[reports["is_held"]],
            reports[reports["warnings"].str.contains("were (?:divided|multiplied|converted)")],
        )
        for site, own in pd.concat([held, converted]).groupby("site"):
            print(fleet.name, site, len(own), own["morning"].min(), own["warnings"].iloc[0], sep=" | ")
        looks = reports.assign(look=reports["is_held"] | reports["problem"].notna()).groupby("morning")["look"].any()
        released = released_forecasts(bench, history, data, mornings[-1] + DAY)
        data = data.assign(time=data["time"].dt.tz_convert(forecasts["time"].dt.tz))
        mae = errors_by_site(data, {"ours": forecasts, "released": released})[1]
        ratios = (mae["ours"] / mae["released"]).dropna()
        counts = [f"{len(reports):,}", len(held), held.groupby("site").size().max() if len(held) else 0, len(converted)]
        statuses = [looks.sum(), sum(own.needs_a_look for own in issues)]
        rows.append([fleet.name, *counts, *statuses, f"{np.exp(np.log(ratios).mean()):.4f}", f"{ratios.max():.3f}"])
        print(*rows[-1], sep=" | ", flush=True)
    header = ["Fleet", "Mornings of a site", "With held rows", "Most for one site", "With converted rows"]
    table([*header, "Status 3: update", "Forecast", "MAE over the release's", "Worst site"], *rows)


def released_forecasts(bench, history, data, end):
    """The last release's job for the history, with its test period drawn out over all the data."""
    _, job, _ = history.run(bench, released=LAST_RELEASE)
    data.to_parquet(job.parent / "all.parquet")
    test = [tomllib.loads(job.read_text())["periods"]["test"][0], f"{end:%Y-%m-%d}"]
    flags = "--data", job.parent / "all.parquet", "--set", f"periods.test={json.dumps(test)}"
    environment = {"PYTHONPATH": str(bench.released(LAST_RELEASE))}
    weakl_command("run", job, "--out", job.parent / "all", *flags, environment=environment)
    return weakl.load_run(job.parent / "all").forecasts


if __name__ == "__main__":
    run_part(__doc__, simulated, real, door)
