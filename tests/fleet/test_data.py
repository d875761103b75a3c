"""Every form of a fleet's data gives each site the same rows."""

import gzip
import tomllib

import numpy as np
import pandas as pd
import pytest

from tests.fleet.fleets import JOB, long, site
from weakl import InputError, WeaklWarning
from weakl.compute.runtime.engine import Compute
from weakl.compute.runtime.tasks import Workers
from weakl.fitting.site_job import SiteJob, shared_content
from weakl.fitting.survey import Surveyor
from weakl.job.file import JobFile
from weakl.job.schema import Data
from weakl.job.starter import write_starter_job
from weakl.reading.fleet import spool
from weakl.reading.fleet import streaming as blocks
from weakl.reading.fleet.settings import FleetSection
from weakl.reading.fleet.site_table import SiteSettings, read_site_table
from weakl.reading.fleet.splitting import Splitter
from weakl.reading.request import Request
from weakl.reading.table import read_table
from weakl.runs.submit import stage
from weakl.storage.fleet_folder import file_name
from weakl.storage.location import Location

ONE_WORKER = Compute(engine="inline", device="cpu", workers=1)
NAMES = ["007", "a b", "é%x"]
DATA = long(*(site(name, size + 1, last=60) for size, name in enumerate(NAMES)))


def write_long(folder):
    DATA.to_parquet(folder / "load.parquet")
    return "load.parquet", {"site": "site"}


def write_european(folder):
    text = "An export\n\n" + DATA.to_csv(index=False, sep=";", decimal=",", date_format="%d/%m/%Y %H:%M")
    (folder / "load.csv.gz").write_bytes(gzip.compress(text.encode()))
    return "load.csv.gz", {"site": "site"}


def write_wide(folder):
    DATA.pivot(index=["time", "temperature"], columns="site", values="load").to_csv(folder / "wide.csv")
    return "wide.csv", {"columns": NAMES}


def write_files(folder):
    for name, rows in DATA.groupby("site"):
        rows.drop(columns="site").to_csv(folder / f"{name}.csv", index=False)
    return "*.csv", {"files": True}


def write_partitions(folder):
    DATA.assign(month=DATA["time"].dt.month).to_parquet(folder / "parts", partition_cols=["site", "month"], index=False)
    (folder / "parts" / "_SUCCESS").touch()
    return "parts", {"site": "site"}


FORMS = [write_long, write_european, write_wide, write_files, write_partitions]


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 3000)
    monkeypatch.setattr(blocks, "BLOCK_CELLS", 1)
    monkeypatch.setattr(spool, "MOST_HELD_BYTES", 5000)


def sites_of(folder, path, keys, **data):
    source = Data(path=path, time="time", target="load", **data)
    splitter = Splitter(
        fleet=FleetSection(**keys),
        target="load",
        spool=spool.Spool(Location.of(folder / "spool")),
        each=Workers(ONE_WORKER),
    )
    split = splitter.split(source)
    return source, {own.name: own for own in split.share(split.names).cells([source, *source.joined], "load")}


def read(source, rows):
    request = Request(["load", "temperature"], "load", numeric=["load", "temperature"])
    return read_table(source, request, opened=rows.opened()).frame


def assert_all_sites(source, found):
    assert list(found) == NAMES
    for name, rows in found.items():
        expected = DATA[DATA["site"] == name].drop(columns="site").reset_index(drop=True)
        pd.testing.assert_frame_equal(read(source, rows)[list(expected)], expected)


@pytest.mark.parametrize("write", FORMS)
@pytest.mark.slow
def test_each_form_gives_each_site_its_rows(tmp_path, small_blocks, write):
    path, keys = write(tmp_path)
    assert_all_sites(*sites_of(tmp_path, str(tmp_path / path), keys))


@pytest.mark.parametrize("write", FORMS)
@pytest.mark.slow
def test_init_writes_a_fleet_that_can_be_shipped(tmp_path, write):
    path, keys = write(tmp_path)
    settings = [f"fleet.{key}={str(value).replace('True', 'true')}" for key, value in keys.items() if key != "site"]
    write_starter_job([str(tmp_path / path)], tmp_path / "job.toml", {}, settings)
    job = tomllib.loads((tmp_path / "job.toml").read_text())
    assert job["fleet"] == keys | {"cohorts": True} and job["data"]["path"] == path and "temperature" in job["terms"]
    (tmp_path / "upload").mkdir()
    stage(JobFile.open(tmp_path / "job.toml"), tmp_path / "upload", upload=True)
    shipped = JobFile.open(tmp_path / "upload" / "job.toml").parse().data.path
    assert_all_sites(*sites_of(tmp_path, shipped, keys))


@pytest.mark.parametrize("by_site", [False, True])
def test_joined_weather_is_shared_or_split(tmp_path, by_site):
    DATA.drop(columns="temperature").to_csv(tmp_path / "load.csv", index=False)
    weather = DATA[["time", "temperature", *["site"] * by_site]].drop_duplicates()
    weather.to_csv(tmp_path / "weather.csv", index=False)
    assert_all_sites(*sites_of(tmp_path, str(tmp_path / "load.csv"), {}, join={"path": str(tmp_path / "weather.csv")}))


def test_a_bad_cell_is_its_sites_alone_and_keeps_its_line(tmp_path, small_blocks):
    data = DATA.astype({"load": object})
    data.loc[300, "load"] = "oops"
    data.loc[304, "site"] = None
    data.to_csv(tmp_path / "load.csv", index=False)
    with pytest.warns(WeaklWarning, match="line 306: `site` is empty"):
        source, found = sites_of(tmp_path, str(tmp_path / "load.csv"), {})
    assert any((tmp_path / "spool").iterdir())
    with pytest.raises(InputError, match=r'load\.csv, line 302: `load` is "oops"'):
        read(source, found["007"])
    assert len(read(source, found["é%x"])) == 120


def test_a_sites_checksum_follows_its_own_cells_only(tmp_path, small_blocks):
    def checksums(data):
        data.to_csv(tmp_path / "load.csv", index=False)
        surveyor = Surveyor(content=shared_content(JobFile.open(JOB).parse()), fleet=FleetSection(), table={})
        found = surveyor.surveys(list(sites_of(tmp_path, str(tmp_path / "load.csv"), {})[1].values()))
        return {survey.site: survey.checksum for surveys, _ in found for survey in surveys}

    before = checksums(DATA)
    for column, cell in (("load", np.nan), ("load", "oops"), ("temperature", 1.5), ("temperature", "oops")):
        changed = long(DATA, site("new")).astype({column: object})
        changed.loc[changed["site"].eq("a b").idxmax(), column] = cell
        after = checksums(changed)
        assert [name for name in NAMES if before[name] != after[name]] == ["a b"]


def test_file_names_are_safe_and_distinct():
    names = ["a", "A", "..", "_a", "../a", "CON", "é", "e", "x" * 999, "日本", "a\0"]
    files = [file_name(name) for name in names]
    assert len(set(files)) == len(names)
    assert all(
        file[0].isalnum() and file.replace("-", "").isalnum() and file.islower() and len(file) < 60 for file in files
    )


def test_the_table_of_sites_sets_clocks_and_stations(tmp_path):
    (tmp_path / "sites.csv").write_text('Site,Timezone,Country,stations,kind\n007,Europe/Oslo,NO,"b; c",NA\n8,,,,x\n')
    table = read_site_table(FleetSection(sites=str(tmp_path / "sites.csv")))
    assert table.of("007").labels["kind"] == "NA" and table.of("8").data == {}
    shared = {
        "data": {"country": "FR", "region": "57"},
        "features": {"t": {"kind": "stations", "columns": list("abc")}},
    }
    content = SiteJob.of(shared, table.of("007")).content
    assert content["data"] == {"timezone": "Europe/Oslo", "country": "NO"}
    assert content["features"]["t"]["columns"] == ["b", "c"]
    with pytest.raises(InputError, match="its station `z`"):
        SiteJob.of(shared, SiteSettings(stations=("z",)))
    (tmp_path / "sites.csv").write_text("site,kind\na,x\na,y\n")
    with pytest.raises(InputError, match="line 3: the site `a` is listed twice"):
        read_site_table(FleetSection(sites=str(tmp_path / "sites.csv")))


def test_a_guessed_encoding_of_the_table_of_sites_is_named(tmp_path):
    (tmp_path / "sites.csv").write_bytes("site,district\na,Côte Est\n".encode("cp1252"))
    with pytest.warns(WeaklWarning, match="read as cp1252: .Côte Est"):
        read_site_table(FleetSection(sites=str(tmp_path / "sites.csv")))
