"""The complete and the slim distribution, and what an inline run does without."""

import importlib.metadata
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pandas as pd
import pytest

import weakl
from tests.conftest import ROOT
from tests.support import run, small_job
from weakl import InputError
from weakl.optional import REQUIREMENTS, is_installed

COMPLETE, SLIM = (tomllib.loads((folder / "pyproject.toml").read_text()) for folder in (ROOT, ROOT / "slim"))


def test_the_slim_one_lacks_ray_and_torch_and_nothing_else():
    complete, slim = COMPLETE["project"], SLIM["project"]
    lacking = [*REQUIREMENTS["ray"][1], *REQUIREMENTS["torch"][1]]
    assert sorted(complete["dependencies"]) == sorted([*slim["dependencies"], *lacking])
    for project in (complete, slim):
        assert project["optional-dependencies"]["dask"] == REQUIREMENTS["distributed"][1]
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
