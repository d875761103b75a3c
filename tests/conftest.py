import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from weakl.compute.runtime import connection, processes
from weakl.memory import tune_own_process

ROOT = Path(__file__).parent.parent

settings.register_profile("seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
settings.load_profile("seeded")


NOT_FOR_SLIM = [
    *(f"runtime/test_{name}.py" for name in ("cluster_files", "dask", "object_store", "ray", "sweeps_page")),
    "gpu",
    "fleet/test_processes.py",
    "linalg/test_backends.py",
    "report/test_page.py",
    "runs/test_mlflow.py",
    "search/test_worker.py",
]
"""They need Ray, torch, Dask, MLflow, an S3 server or a browser."""


def pytest_addoption(parser):
    parser.addoption("--slim", action="store_true", help="This is the slim install, with pandas 2.")


def pytest_ignore_collect(collection_path, config):
    return (config.getoption("slim") and collection_path in [ROOT / "tests" / name for name in NOT_FOR_SLIM]) or None


def unavailable(reason):
    """CI must run every test; elsewhere a missing data set or tool is no fault of the code."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture(scope="session", autouse=True)
def no_processes():
    """A process takes longer to start than these fleets take to run, so their workers are threads."""
    tune_own_process()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(connection, "process_engine", connection.inline_engine)
        yield


@pytest.fixture
def with_processes(monkeypatch):
    monkeypatch.setattr(connection, "process_engine", processes.process_engine)


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("WEAKL_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        unavailable("Set WEAKL_DATA to the folder of real data sets (docs/data-sets.md).")
    return folder
