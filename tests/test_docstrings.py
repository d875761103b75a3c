"""`help()` is enough to work from: it names every argument, and has an example that runs."""

import doctest
import inspect
import re

import pytest

import weakl

pytestmark = pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")

EXPORTS = [name for name in weakl.__all__ if name != "__version__"]


@pytest.mark.parametrize("name", EXPORTS)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(getattr(weakl, name).__doc__, {}, name, None, 0)
    result = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(example)
    assert result.attempted and not result.failed


@pytest.mark.parametrize("name", EXPORTS)
def test_every_argument_and_method_is_described(name):
    export = getattr(weakl, name)
    if isinstance(export, type) and issubclass(export, Exception):
        return
    section = inspect.getdoc(export).partition("Parameters\n----------\n")[2].partition("\n\n")[0]
    described = set(re.findall(r"\w+", " ".join(re.findall(r"^\S.*", section, re.MULTILINE))))
    if name != "Forecaster":  # It comes only from `load_model`.
        assert described == set(inspect.signature(export).parameters)
    if hasattr(export, "save") or name == "Run":
        members = inspect.getmembers(export, lambda member: inspect.isfunction(member) or isinstance(member, property))
        assert not [key for key, member in members if not key.startswith("_") and not inspect.getdoc(member)]
