import pytest

from tests.fleet.conftest import fresh, fresh_fleet, fresh_series  # noqa: F401
from tests.ledger.stored import Stored
from tests.storage.conftest import dummy_credentials  # noqa: F401
from tests.storage.mock_cloud import serving


@pytest.fixture(params=["disk", "s3"])
def place(request, tmp_path):
    """Gives the path or URI of a name."""
    if request.param == "disk":
        yield lambda name: f"{tmp_path}/{name}"
    else:
        with serving("s3") as cloud:
            yield cloud.uri


@pytest.fixture
def used(fresh, place):  # noqa: F811
    """A copy of a run's folder: of one series or of a fleet, on disk or on S3."""
    return Stored.copy_of(fresh, place, "used")


@pytest.fixture
def expected(fresh, tmp_path):  # noqa: F811
    """Another copy, which nothing disturbs."""
    return fresh.copy(tmp_path / "expected")
