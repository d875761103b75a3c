"""A program, a script or a job that was written against any release keeps working."""

import json
import re
import shlex
import tomllib

import pytest
import typer

import weakl
from tests import interface
from tests.conftest import ROOT
from tests.support import small_data
from weakl.cli.commands import app

pytestmark = pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")

FOLDER = ROOT / "tests" / "fixtures" / "released"
MANUAL = dict(page.split("\n", 1) for page in (FOLDER / "manual.md").read_text().split("\n## ")[1:])
NEVER_SHOWN = {"Fleet.issue", "Fleet.judge", "Fleet.kind", "Forecaster.kind"}
"""No manual had these."""


@pytest.fixture(params=sorted(FOLDER.glob("interface-*.json")), ids=lambda file: file.stem)
def interface_then(request):
    return json.loads(request.param.read_text())


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def breaks_calls(released, present):
    """Old arguments keep their place and their default, if they had one, and new ones have a default."""
    if present is None:
        return True
    present = [name if (name := argument.partition("=")[0]) in released else argument for argument in present]
    positional = released[: released.index("*")]
    if present[: len(positional)] != positional or not set(released) <= set(present):
        return True
    return any("=" not in new and not new.startswith("*") for new in set(present) - set(released))


@pytest.mark.parametrize("present", [["a", "*"], ["b=1", "a", "*"], ["a", "b=2", "*"], ["a", "b=1", "*", "c"], None])
def test_a_changed_signature_is_noticed(present):
    assert breaks_calls(["a", "b=1", "*"], present)


def test_every_export_still_takes_its_arguments(interface_then):
    present = interface.exports()
    promised = {name: arguments for name, arguments in interface_then["exports"].items() if name not in NEVER_SHOWN}
    assert not set(promised) - set(present)
    signatures = {name: arguments for name, arguments in promised.items() if arguments}
    assert not {name: present[name] for name in signatures if breaks_calls(signatures[name], present[name])}


def test_every_command_flag_and_job_key_is_still_there(interface_then):
    commands = interface.commands()
    assert not [
        (name, flag)
        for name, flags in interface_then["commands"].items()
        for flag in flags
        if flag not in commands[name]
    ]
    assert set(interface_then["commands"]) <= set(commands)
    assert not set(interface_then["job_keys"]) - set(interface.job_keys())


def test_the_manuals_command_lines_parse():
    lines = [line for page in MANUAL.values() for block in blocks(page, "sh") for line in block.splitlines()]
    calls = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("weakl ")]
    assert len(calls) > 10
    for name, *arguments in calls:
        typer.main.get_command(app).commands[name].make_context(name, arguments)


@pytest.mark.slow
@pytest.mark.parametrize("page", ["README.md", "python.md"])
def test_the_manuals_programs_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(MANUAL[page], "python"):
        exec(block, names)
    assert "model" in names


@pytest.mark.slow
def test_the_manuals_jobs_run(tmp_path):
    """An example changes the first job: it adds to its terms and features, and replaces its other tables."""
    data = small_data().eval("north = 0.6 * load").eval("south = 0.4 * load + temperature")
    examples = [tomllib.loads(block) for block in blocks(MANUAL["job-file.md"], "toml")]
    for number, example in enumerate(examples):
        job = dict(examples[0])
        if {"combination", "general", "hierarchy"} & set(example):
            job = {name: job[name] for name in ("data", "periods", *(["features"] * ("combination" in example)))}
        job |= {name: job[name] | table if name in ("terms", "features") else table for name, table in example.items()}
        assert weakl.run(job, tmp_path / str(number), data=data).forecasts.notna().all(axis=None)
