import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

ROOT = Path(__file__).parent.parent

settings.register_profile("seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
settings.load_profile("seeded")


def unavailable(reason):
    """CI must run every test; elsewhere a missing data set or tool is no fault of the code."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("WEAKL_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        unavailable("Set WEAKL_DATA to the folder of real data sets (docs/data-sets.md).")
    return folder
