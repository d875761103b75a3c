"""The complete and the slim distribution, and what an inline run does without."""

import importlib.metadata
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import weakl
from tests.conftest import ROOT
from tests.fleet import fleets
from tests.fleet.service import END, FLEET, days
from tests.support import run, small_job
from weakl import InputError
from weakl.cli.commands import app
from weakl.optional import REQUIREMENTS, is_installed

COMPLETE, SLIM = (tomllib.loads((folder / "pyproject.toml").read_text()) for folder in (ROOT, ROOT / "slim"))


def test_the_slim_one_lacks_ray_and_torch_and_nothing_else():
    complete, slim = COMPLETE["project"], SLIM["project"]
    lacking = [*REQUIREMENTS["ray"][1], *REQUIREMENTS["torch"][1]]
    assert sorted(complete["dependencies"]) == sorted([*slim["dependencies"], *lacking])
    for project in (complete, slim):
        assert project["optional-dependencies"]["dask"] == REQUIREMENTS["distributed"][1]
        assert project["optional-dependencies"]["mlflow"] == REQUIREMENTS["mlflow"][1]
    assert slim["optional-dependencies"]["ray"] == REQUIREMENTS["ray"][1]
    assert all(complete[key] == slim[key] for key in ("requires-python", "scripts"))


def test_the_environment_is_the_one_that_is_meant(pytestconfig):
    is_slim = pytestconfig.getoption("slim")
    assert [is_installed(name) for name in ("ray", "torch")] == [not is_slim] * 2
    if is_slim:
        importlib.import_module("mlforecast")
        assert pd.__version__.startswith("2.") and Path(weakl.__file__).is_relative_to(sys.prefix)


@pytest.mark.parametrize(
    ("compute", "module"),
    [
        ({"engine": "ray"}, "ray"),
        ({"address": "127.0.0.1:1"}, "ray"),
        ({"backend": "torch"}, "torch"),
        ({"device": "cuda"}, "torch"),
        ({"engine": "dask"}, "distributed"),
    ],
)
def test_asking_for_what_is_not_installed_gives_one_line_and_no_folder(tmp_path, monkeypatch, compute, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf'^[^\n]* is not installed. Add it with: pip install .*"{module}[^\n]*$'):
        run(small_job(), tmp_path / "run", **compute)
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_the_demo_needs_no_ray(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", None)
    assert CliRunner().invoke(app, ["demo", "--out", str(tmp_path / "run")]).exit_code == 0
    assert weakl.load_run(tmp_path / "run").summary["compute"]["engine"] == "inline"
    summary = weakl.load_run(tmp_path / "run").summary
    assert summary["online"]["test"]["rmse"] < summary["additive"]["test"]["rmse"] / 2


@pytest.mark.parametrize("subdirectory", ["", "#subdirectory=slim"])
@pytest.mark.slow
def test_a_wheel_from_a_git_url_has_the_whole_package_and_installs(tmp_path, subdirectory):
    def output(*command):
        return subprocess.run(command, check=True, capture_output=True, text=True, cwd=tmp_path).stdout

    output(sys.executable, "-m", "pip", "wheel", "--no-deps", f"git+{ROOT.as_uri()}{subdirectory}")
    (wheel,) = tmp_path.glob("*.whl")
    committed = output("git", "-C", ROOT, "ls-tree", "-r", "--name-only", "HEAD", "weakl").split()
    assert {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name} == set(committed)
    output(sys.executable, "-m", "pip", "install", "--no-deps", "--no-compile", "--target", ".", wheel)
    assert output(sys.executable, "-c", "import weakl.cli; print(weakl.__file__)").startswith(str(tmp_path))


WITHOUT_LINUX = """
import os, sys
import filelock, numba, pandas, psutil, pyarrow, scipy.linalg, threadpoolctl
for name in ("ray", "torch", "distributed", "resource", "pwd", "grp", "termios"):
    sys.modules[name] = None
for name in ("fork", "getpgid", "getuid", "killpg", "sched_getaffinity", "sched_setaffinity", "setsid"):
    delattr(os, name)
del psutil.Process.rlimit
exists = pathlib.Path.exists
pathlib.Path.exists = lambda path: not str(path).startswith("/proc") and exists(path)
"""


@pytest.mark.slow
def test_a_script_with_no_guard_fits_a_fleet_without_the_calls_that_only_linux_has(tmp_path):
    script = """
import weakl
one = weakl.simulated_load(days=60, step="6h")
data = pandas.concat([one.assign(site="north"), one.assign(site="south", load=one["load"] / 2)])
for workers in (1, 2):
    fleet = weakl.fit(data[data["time"] < "2021-03-01"], ahead="1d", workers=workers)
    print(len(fleet.forecast(data.drop(columns="load"), workers=workers)))
"""
    (tmp_path / "script.py").write_text(f"import pathlib{WITHOUT_LINUX}{script}")
    done = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True, cwd=tmp_path, timeout=600)
    assert done.stdout.split() == ["8", "8"], done.stderr


READ_ONLY = """
import os, sys

def refuse(event, arguments):
    is_write = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
    if (is_write or event in ("os.mkdir", "tempfile.mkdtemp")) and not str(arguments[0]).startswith(out):
        raise OSError(30, "Read-only file system", arguments[0])

import numba.core.dispatcher, weakl.cli
numba.core.dispatcher._FunctionCompiler.compile = None
out = os.getcwd()
sys.addaudithook(refuse)
weakl.cli.main()
"""


@pytest.mark.slow
def test_after_compile_a_fleet_forecasts_without_compiling_or_writing_anything_else(tmp_path):
    assert CliRunner().invoke(app, ["compile"]).exit_code == 0
    fleets.run(FLEET, tmp_path / "run", days(0, END))
    (out := tmp_path / "out").mkdir()
    command = [sys.executable, "-c", READ_ONLY, "forecast", tmp_path / "run", "--out", "week.csv"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=out)
    assert done.returncode == 0, done.stderr
    assert pd.read_csv(out / "week.csv")["forecast"].count() == 8
