"""A fleet in service, on the zones of GEFCom2012. Each part runs alone: python -m benchmarks.service years | ratings"""

import tomllib

import numpy as np
import pandas as pd
import tomli_w

import weakl
from benchmarks.fleet import zones
from benchmarks.harness import run_part, table, weakl_command

DAY = pd.Timedelta(days=1)
FAULT_DAYS, AFTERMATH_DAYS = 21, 14
"""A fault's end is a change too, so an alert soon after it is no false one."""
FAULTS = {
    "load 50 % higher": lambda load, random: 1.5 * load,
    "load 40 % lower": lambda load, random: 0.6 * load,
    "clock 6 hours off": lambda load, random: np.roll(load, 6),
    "noise of 20 %": lambda load, random: load * random.lognormal(0, 0.2, len(load)),
    "unit slip": lambda load, random: 1000 * load,
    "stuck": lambda load, random: np.full(len(load), load[0]),
    "no readings": lambda load, random: np.full(len(load), np.nan),
}


def main(bench):
    ratings(bench)


def with_faults(data, first, last, each=3, seed=0):
    """The data with so many faults at each site, far apart, and a table of them."""
    random, data, faults, kinds = np.random.default_rng(seed), data.copy(), [], list(FAULTS)
    spell = (last - first).days // each
    for site in sorted(data["site"].unique()):
        for number in range(each):
            start = first + DAY * int(number * spell + random.integers(28, spell - FAULT_DAYS - AFTERMATH_DAYS))
            kind = kinds[len(faults) % len(kinds)]
            rows = (data["site"] == site) & data["time"].between(start, start + FAULT_DAYS * DAY, "left")
            data.loc[rows, "load"] = FAULTS[kind](data.loc[rows, "load"].to_numpy(), random)
            faults.append((site, kind, start))
    return data, pd.DataFrame(faults, columns=["site", "kind", "start"])


def judged(alerts, faults):
    """The faults with the `days` until their site was named, and the first morning of each false alarm."""
    alerts, days = alerts.drop_duplicates(["site", "morning"]).sort_values("morning"), []
    is_false = pd.Series(True, alerts.index)
    for site, start in faults[["site", "start"]].to_numpy():
        ages = ((alerts["morning"] - start).dt.days).where(alerts["site"] == site)
        days.append(ages[ages.between(1, FAULT_DAYS)].min())
        is_false &= ~ages.between(1, FAULT_DAYS + AFTERMATH_DAYS)
    false = alerts[is_false]
    is_new = ~(false.groupby("site")["morning"].diff() <= 7 * DAY)
    return faults.assign(days=days), false[is_new], len(false)


def years(bench, count=730, retune_days=91):
    """Each morning is an update, a forecast to a file, and the monitor. The last one's errors are checked."""
    clean = zones(bench).dropna(subset="temperature")
    end = clean.dropna(subset="load")["time"].max().normalize()
    first = end - count * DAY
    data, faults = with_faults(clean, first, end)
    folder, sent = bench.scratch / "fleet", bench.scratch / "sent"
    data[data["time"] < first].to_parquet(bench.scratch / "history.parquet", index=False)
    weakl_command("init", bench.scratch / "history.parquet", "--country", "US", "--out", bench.scratch / "job.toml")
    weakl_command("run", bench.scratch / "job.toml", "--out", folder)
    sent.mkdir()
    fleet, by_day, alerts, retunes = weakl.load_model(folder), data.groupby(data["time"].dt.normalize()), [], []
    for number in range(count):
        today = first + number * DAY
        if number:
            report = fleet.update(by_day.get_group(today - DAY))
            converted = report[report["warnings"].str.contains("were divided")]
            alerts.append(converted[["site"]].assign(kind="converted", morning=today))
        if number and number % retune_days == 0:
            retunes.append(fleet.retune().assign(morning=today))
        fleet.forecast(by_day.get_group(today).drop(columns="load")).to_csv(sent / f"{number}.csv", index=False)
        alerts.append(fleet.monitor("7d").alerts.assign(morning=today))
    rows = pd.concat(pd.read_csv(file, parse_dates=["time"]) for file in sent.iterdir())
    rows = rows.merge(data[data["time"] < end - DAY]).eval("error = abs(load - forecast)")
    # The model converts a slip of unit, so there the monitor must score against the true load.
    true = rows[["site", "time"]].merge(clean)["load"]
    check_errors(fleet, rows.assign(error=abs(rows["load"].mask(rows["load"] == 1000 * true, true) - rows["forecast"])))
    show_retunes(pd.concat(retunes))
    faults["is_harmful"] = [
        is_harmful(rows[rows["site"] == site], start) for site, start in faults[["site", "start"]].to_numpy()
    ]
    show_alerts(pd.concat(alerts, ignore_index=True), faults, count * len(fleet.sites))


def is_harmful(rows, start):
    """Whether a fault's first week has twice the error of the four weeks before, on all readings, or none at all."""
    before, after = (
        rows["error"][rows["time"].between(start + first * DAY, start + last * DAY, "left")].mean()
        for first, last in ((-28, 0), (0, 7))
    )
    return not after < 2 * before


def check_errors(fleet, rows):
    """`rows` come from the written files and the data. Only the list of suspect readings is the model's."""
    issued, keys = fleet.monitor().issued, ["site", "time"]
    suspects = pd.concat(fleet.site(site).suspects.assign(site=site) for site in fleet.sites).query("column == 'load'")
    errors = rows.set_index(keys)["error"].dropna().drop(pd.MultiIndex.from_frame(suspects[keys]), errors="ignore")
    table(
        ["", "Rows", "MAE"],
        ["The monitor", f"{issued['rows']:,}", f"{issued['mae']:.6f}"],
        ["From the written files", f"{len(errors):,}", f"{errors.mean():.6f}"],
    )


def show_retunes(retunes):
    rows = [
        [
            f"{morning:%Y-%m-%d}",
            *((own["outcome"] == outcome).sum() for outcome in ("retuned", "kept", "skipped", "failed")),
            f"{np.exp(np.log(own['new_mae'] / own['old_mae']).mean()):.3f}",
            f"{(own['new_mae'] / own['old_mae']).median():.3f}",
        ]
        for morning, own in retunes.groupby("morning")
    ]
    table(["Retune", "Retuned", "Kept", "Skipped", "Failed", "New MAE over old: geometric mean", "Median"], *rows)


def show_alerts(alerts, faults, site_mornings):
    faults, false, mornings = judged(alerts, faults)
    rows = [
        [
            kind,
            len(own),
            (own["days"] <= 7).sum(),
            f"{own['days'].median():g}",
            own["is_harmful"].sum(),
            (own["is_harmful"] & (own["days"] <= 7)).sum(),
        ]
        for kind, own in [*faults.groupby("kind", sort=False), ("All", faults)]
    ]
    table(
        ["Fault", "Count", "Named within a week", "Median days", "Doubled its error, or silent", "Of those, named"],
        *rows,
    )
    table(
        ["Other alerts", "Episodes", "Mornings of a site", "Of"],
        ["All", len(false), mornings, f"{site_mornings:,}"],
        *([f"First as `{kind}`", len(own), "", ""] for kind, own in false.groupby("kind")),
    )


def ratings(bench):
    """Each zone's rating is the 95th percentile of its daily peaks in the train period."""
    data, file, job = zones(bench), bench.scratch / "zones.parquet", bench.scratch / "ratings.toml"
    data.to_parquet(file, index=False)
    weakl_command("init", file, "--country", "US", "--out", job, "--overwrite")
    content = tomllib.loads(job.read_text())
    train = data[data["time"].between(*content["periods"]["train"], "left")]
    peaks = train.groupby(["site", train["time"].dt.normalize()])["load"].max().dropna()
    rating = peaks.groupby("site").quantile(0.95)
    rating.rename("import_rating").to_csv(bench.scratch / "sites.csv")
    content["fleet"]["sites"] = "sites.csv"
    job.write_text(tomli_w.dumps(content))
    weakl_command("run", job, "--out", bench.scratch / "ratings")
    days = pd.read_parquet(bench.scratch / "ratings" / "days.parquet").dropna(
        subset=["actual_peak", "import_probability"]
    )
    passed, ours = days["actual_peak"] > days["import_rating"], days["import_probability"]
    bins = pd.cut(ours, [-1, 0.01, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 1])
    table(
        ["Probability", "Days", "Mean probability (%)", "Passed (%)"],
        *(
            [
                f"{max(span.left, 0):.0%} to {span.right:.0%}",
                f"{len(own):,}",
                f"{100 * ours[own.index].mean():.1f}",
                f"{100 * own.mean():.1f}",
            ]
            for span, own in passed.groupby(bins)
        ),
    )
    in_train = peaks.gt(rating, level="site")
    by_month = in_train.groupby(["site", in_train.index.get_level_values("time").month]).mean()
    forecasts = {
        "Ours": ours,
        "Yes or no from the forecast's peak": days["peak"] > days["import_rating"],
        "Climatology by zone and month": by_month.reindex(
            zip(days["site"], days["date"].dt.month, strict=True)
        ).to_numpy(),
        "Climatology by zone": days["site"].map(in_train.groupby("site").mean()),
    }
    table(
        [f"{len(days):,} days, of which {passed.sum():,} passed", "Brier score"],
        *([name, f"{((1.0 * own - passed) ** 2).mean():.4f}"] for name, own in forecasts.items()),
    )


if __name__ == "__main__":
    run_part(__doc__, years, ratings)
