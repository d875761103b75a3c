"""A fleet in a random form reads back as it was, from the job that `init` writes or that its question leads to."""

import random
import shlex
import warnings

import numpy as np
import pandas as pd
import pytest

import weakl
from tests.data import forms
from weakl import InputError
from weakl.compute.runtime.engine import ON_THIS_MACHINE
from weakl.compute.runtime.tasks import Workers
from weakl.fitting.survey import Surveyor
from weakl.job.file import JobFile
from weakl.job.starter import write_starter_job
from weakl.reading.fleet.spool import Spool
from weakl.runs.run import plan_job
from weakl.storage.location import Location

NAMES = [
    ["hall", "lab", "old mill"],
    ["990000000000000101", "990000000000000102", "990000000000000103"],
    ["007", "07", "7"],
]
ZONES = ["America/Chicago", "America/New_York", "Europe/London"]
PATHS = {
    "file": "{site}",
    "dated file": "{site}_{year}",
    "folder": "{site}/load",
    "folder of years": "{site}/{year}",
    "folders of years": "{site}/{year}/part",
    "year of sites": "{year}/{site}",
    "column in each file": "export{number}",
    "partition": "meter={site}/{year}",
}
LAYOUTS = ["by time", "by site", "two columns", "wide", *PATHS]


def true_sites(draw, names, zones):
    sites = {}
    for seed, (name, zone) in enumerate(zip(names, zones, strict=True)):
        rows = weakl.simulated_load(70, "6h", seed)
        times = (rows["time"] - pd.Timedelta(days=30)).dt.as_unit("us").dt.tz_localize(zone)
        rows = rows.assign(
            time=times, load=(rows["load"] * (1 + 4 * seed)).round(1), temperature=rows["temperature"].round(1)
        )
        sites[name] = rows[draw.choice([0, 0, 220]) if seed == 1 else 0 :].reset_index(drop=True)
    return sites


def as_metered(rows, meter):
    if meter == "register":
        return forms.as_register(rows, 990_000, 1e6)
    sent = 50.0 * (rows.index % 3)
    if meter == "columns":
        return rows.assign(**{"Export kWh": sent, "Import kWh": rows["load"] + sent}).drop(columns="load")
    if meter == "channels":
        return pd.concat([rows.assign(flow="Export", load=sent), rows.assign(flow="Import", load=rows["load"] + sent)])
    return rows


def written(draw, layout, folder):
    """The true sites, the data's path, and what is said of it."""
    names = ["a/1", "a/2", "b/1"] if layout == "two columns" else draw.choice(NAMES)
    has_zones = layout != "wide" and draw.random() < 0.3
    sites = true_sites(draw, names, ZONES if has_zones else [None] * 3)
    meter = draw.choice(["plain", "register", *(["plain", "columns", "channels"] if layout != "wide" else [])])
    suffix, keys = draw.choice([".csv", ".csv.gz", ".parquet"]), {}

    def save(rows, name):
        (path := folder / f"{name}{suffix}").parent.mkdir(parents=True, exist_ok=True)
        rows.to_parquet(path, index=False) if suffix == ".parquet" else rows.to_csv(path, index=False)

    tables = {
        name: as_metered(rows.assign(time=rows["time"].dt.tz_localize(None)), meter) for name, rows in sites.items()
    }
    if has_zones:
        tables = {name: rows.assign(timezone=zone) for (name, rows), zone in zip(tables.items(), ZONES, strict=True)}
    if layout == "wide" or meter == "register" or draw.random() < 0.4:
        tables = {name: rows.drop(columns="temperature") for name, rows in tables.items()}
        pattern = draw.choice(["{}", "{}/air", *["air_{}_hourly"] * (layout != "two columns")])
        for name, rows in sites.items():
            save(rows[["time", "temperature"]], f"weather/{pattern.format(name)}")
        keys["join"] = {"path": str(folder / "weather")}
    if layout in PATHS:
        for number, (name, rows) in enumerate(tables.items()):
            rows = rows.assign(rating=400 + number, Meter=name) if layout == "column in each file" else rows
            for year, part in rows.groupby(rows["time"].dt.year) if "{year}" in PATHS[layout] else [(0, rows)]:
                save(part, "load/" + PATHS[layout].format(site=name, year=year, number=number))
    elif layout == "wide":
        save(
            pd.DataFrame({name: rows.set_index("time")["load"] for name, rows in tables.items()}).reset_index(),
            "load/all",
        )
    else:
        rows = pd.concat(
            [own.assign(rating=400 + len(own) + number, site=name) for number, (name, own) in enumerate(tables.items())]
        )
        if layout == "two columns":
            rows = rows.assign(substation=rows["site"].str[0], feeder=rows["site"].str[2]).drop(
                columns=["site", "rating"]
            )
        save(rows.sort_values("time", kind="stable") if layout == "by time" else rows, "load/all")
    return sites, str(folder / "load"), keys


def read_back(job, folder):
    plan = plan_job(JobFile.open(job))[0]
    split = plan.split(Spool(Location.of(folder / "spool")), Workers(ON_THIS_MACHINE))
    surveyor = Surveyor(content=plan.content, fleet=plan.fleet, table={})
    for surveys, rows in surveyor.surveys(surveyor.cells(split.share(split.names))):
        for number, survey in enumerate(surveys):
            assert not survey.problem
            yield survey.site, rows.frame.assign(load=rows.loads[number]).dropna(subset="load", ignore_index=True)


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= len(LAYOUTS))) for seed in range(3 * len(LAYOUTS))]
)
def test_any_form_gives_the_sites_or_asks(tmp_path, seed):
    layout, job = LAYOUTS[seed % len(LAYOUTS)], tmp_path / "job.toml"
    sites, path, keys = written(random.Random(seed), layout, tmp_path)
    with warnings.catch_warnings(action="ignore"):
        if layout == "wide":
            with pytest.raises(InputError, match="If each is a site") as question:
                write_starter_job([path + "/*"], job, {})
            write_starter_job([path], job, keys, [shlex.split(str(question.value).split("--set ")[1])[0][:-1]])
        else:
            write_starter_job([path], job, keys)
        found = dict(read_back(job, tmp_path))
    assert sorted(found) == sorted(sites)
    for name, rows in sites.items():
        assert found[name]["time"].tolist() == rows["time"].tolist()
        assert str(found[name]["time"].dt.tz) == str(rows["time"].dt.tz)
        np.testing.assert_allclose(found[name][["load", "temperature"]], rows[["load", "temperature"]])
