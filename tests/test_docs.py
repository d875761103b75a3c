"""The manual's examples run, and it leaves nothing out."""

import contextlib
import dataclasses
import re
import runpy
import shlex
import sqlite3
import subprocess
import tomllib

import numpy as np
import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

import weakl
from tests.chain.kit import vintages
from tests.conftest import ROOT
from tests.support import cli, small_data
from weakl.chain.estimators.general import CONSTRAINTS
from weakl.cli.commands import app
from weakl.data import features
from weakl.job.schema import Job
from weakl.numerics import terms

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
COMMANDS = typer.main.get_command(app).commands

pytestmark = pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def command_lines(page):
    lines = (line for block in blocks(page, "sh") for line in block.splitlines())
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("weakl ")]


def quoted(page):
    """Every word inside backticks."""
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    return set(re.findall(r"[\w-]+", " ".join(re.findall(r"`([^`]+)`", prose))))


@pytest.mark.parametrize("page", [page for page in PAGES[1:] if blocks(page, "python")], ids=lambda page: page.name)
@pytest.mark.slow
def test_the_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page, "python"):
        exec(block, names)
    assert "model" in names


@pytest.mark.slow
def test_the_readme_goes_from_files_and_from_a_database_to_forecasts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = weakl.simulated_load(days=70, step="6h")
    data[:-28].to_csv("load.csv", index=False)
    data[-28:].drop(columns="load").to_csv("next-weeks-weather.csv", index=False)
    known = data.assign(load=data["load"][:-8])
    with contextlib.closing(sqlite3.connect("grid.db")) as database:
        sites = [known.assign(site="north"), known.assign(site="south", load=known["load"] / 2)]
        pd.concat(sites).to_sql("readings", database, index=False)
        names = {}
        for block in blocks(PAGES[0], "python"):
            exec(block, names)
        stored = pd.read_sql("SELECT * FROM forecasts", database, parse_dates="time")
    assert stored["time"].tolist() == 2 * data["time"][-8:].tolist() and stored["quality"].eq("ok").all()
    np.testing.assert_allclose(stored["forecast"], np.outer([1, 0.5], data["load"][-8:]).ravel(), rtol=0.1)
    for arguments in command_lines(PAGES[0])[1:]:
        assert CliRunner().invoke(app, arguments, catch_exceptions=False).exit_code == 0
    np.testing.assert_allclose(pd.read_csv("week.csv")["forecast"], names["week"]["forecast"], rtol=1e-12)
    assert len(names["week"]) == 28


@pytest.mark.slow
def test_the_readmes_sweep_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    weakl.simulated_load(step="6h").to_csv("load.csv", index=False)
    (tmp_path / "sweep.toml").write_text(blocks(PAGES[0], "toml")[0])
    assert command_lines(PAGES[0])[0][:2] == ["submit", "sweep.toml"]
    assert weakl.run("sweep.toml", "run").summary["additive"]["scored"] == 33


@pytest.mark.parametrize("number", range(len(blocks(DOCS / "job-file.md", "toml"))))
@pytest.mark.slow
def test_the_job_examples_run(number, tmp_path, monkeypatch):
    """An example changes the first job: it adds to its terms and features, and replaces its other tables."""
    job, example = (tomllib.loads(blocks(DOCS / "job-file.md", "toml")[own]) for own in (0, number))
    if {"combination", "general", "hierarchy"} & set(example):
        job = {name: job[name] for name in ("data", "periods", *(["features"] if "combination" in example else []))}
    job |= {name: job[name] | own if name in ("terms", "features") else own for name, own in example.items()}
    monkeypatch.chdir(tmp_path)
    data = small_data()
    data.assign(north=0.6 * data["load"], south=0.4 * data["load"] + data["temperature"]).to_csv(
        "load.csv", index=False
    )
    assert weakl.run(job, "run").forecasts.notna().all(axis=None)


@pytest.mark.slow
def test_the_way_from_own_files_to_a_daily_forecast(tmp_path):
    data = weakl.simulated_load(days=72, step="6h")
    data[:-8][["time", "load"]].to_csv(tmp_path / "load.csv", index=False)
    data[-8:-4][["time", "load"]].to_csv(tmp_path / "yesterday.csv", index=False)
    weather = pd.DataFrame({"time": data["time"] - pd.Timedelta(hours=1), "temperature": data["temperature"]})
    weather.to_csv(tmp_path / "weather.csv", index=False)
    for arguments in [*command_lines(DOCS / "own-data.md"), *command_lines(DOCS / "mornings.md")]:
        cli(*arguments, cwd=tmp_path)
    found = pd.read_csv(tmp_path / "tomorrow.csv")
    np.testing.assert_allclose(found["forecast"], data["load"][-4:], rtol=0.1)
    assert {re.sub(r"^effect_.*", "effect_", name) for name in found} <= quoted(DOCS / "mornings.md")


@pytest.mark.slow
def test_the_way_to_a_weeks_forecast(tmp_path):
    data = weakl.simulated_load(days=200, step="6h")[:432]  # Before its first break.
    data[:400].to_csv(tmp_path / "load.csv", index=False)
    data[400:404].to_csv(tmp_path / "yesterday.csv", index=False)
    archive = vintages(data, "2021-03-01", days_ahead=8)
    archive[archive["issued"] <= data["time"][404]].to_csv(tmp_path / "forecasts.csv", index=False)
    for arguments in command_lines(DOCS / "days-ahead.md"):
        cli(*arguments, cwd=tmp_path)
    week = pd.read_csv(tmp_path / "week.csv")
    assert week["issued"].unique().tolist() == ["2021-04-12 02:00:00"] and week["quality"][:27].eq("ok").all()
    np.testing.assert_allclose(week["forecast"][:27], data["load"][405:], rtol=0.15)


def shape(line):
    """Without its numbers, ids and spaces."""
    return re.sub(r"\b[0-9a-f]{8,}\b|[\d.,]*\d|\s+|─", "", line)


def transcript(page):
    """Each command of a page's consoles, with the lines that it is shown to print."""
    steps = "".join(blocks(page, "console")).split("$ ")[1:]
    return [(step.splitlines()[0], [line for line in step.splitlines()[1:] if line not in ("", "…")]) for step in steps]


@pytest.mark.slow
def test_a_fleets_year_prints_what_the_manual_shows(tmp_path, monkeypatch):
    def skip_to(day):
        """One update stands for the weeks whose forecasts no output depends on."""
        fleet = weakl.load_model("runs/fleet")
        rows = example["readings"]()
        rows = rows[(rows["time"] > fleet.site("north").last_actual) & (rows["time"] < day)]
        return len(rows) and fleet.update(rows)

    monkeypatch.chdir(tmp_path)
    example, steps = runpy.run_path(str(DOCS / "examples" / "year.py")), transcript(DOCS / "year.md")
    assert len(steps) > 15
    for command, shown in steps:
        program, *arguments = shlex.split(command)
        if program == "python":
            if arguments[1] == "play":
                skip_to(pd.Timestamp(arguments[2]) - pd.Timedelta(days=14))
            example[arguments[1]](*arguments[2:])
        elif program == "weakl":
            done = CliRunner().invoke(app, arguments, catch_exceptions=False)
            assert done.exit_code == 3 * any("need a look" in line or "are held" in line for line in shown), done.output
            assert shown and set(map(shape, shown)) <= set(map(shape, done.output.splitlines())), done.output
        else:
            subprocess.run([program, *arguments], check=True)


def test_every_command_line_in_the_manual_parses():
    lines = [line for page in PAGES for line in command_lines(page)]
    assert len(lines) > 10
    for name, *arguments in lines:
        COMMANDS[name].make_context(name, arguments)


def test_every_command_flag_and_export_is_documented():
    flags = {flag for own in COMMANDS.values() for parameter in own.params for flag in parameter.opts if "--" in flag}
    assert len(flags) > 20 and not {*COMMANDS, *flags} - quoted(DOCS / "commands.md")
    assert not set(weakl.__all__) - set(re.findall(r"\w+", (DOCS / "python.md").read_text()))


def test_every_job_key_is_documented():
    schema = Job.model_json_schema()
    keys = {key for table in [schema, *schema["$defs"].values()] for key in table.get("properties", ())}
    for kinds in (terms.KINDS, features.KINDS, CONSTRAINTS):
        keys |= {*kinds, *(field.name for kind in kinds.values() for field in dataclasses.fields(kind))}
    # In a job, a term's name is its key.
    assert len(keys) > 100 and not keys - {"name"} - quoted(DOCS / "job-file.md")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, _, anchor in (link.partition("#") for link in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text())):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w-]", "", title.lower().replace(" ", "-")) for title in titles]
    assert page == PAGES[0] or f"(docs/{page.name})" in PAGES[0].read_text()


@pytest.mark.slow
def test_weakl_leads_in_the_toy_hierarchy():
    table = runpy.run_path(str(DOCS / "examples" / "toy_hierarchy.py"))["experiment"](30, sigmas=(0.05, 0.4))
    assert (table.idxmin(axis=1) == "WeaKL").all()
