import pytest

from tests.fleet.fleets import run
from tests.fleet.service import ALONE, END, FLEET, Service, days


@pytest.fixture(scope="module")
def fresh_series(tmp_path_factory):
    run(ALONE, folder := tmp_path_factory.mktemp("series"), days(0, END, ["north"]).drop(columns="site"))
    return Service(folder)


@pytest.fixture(scope="module")
def fresh_fleet(tmp_path_factory):
    run(FLEET, folder := tmp_path_factory.mktemp("fleet"), days(0, END))
    return Service(folder)


@pytest.fixture(params=["series", "fleet"])
def fresh(request):
    return request.getfixturevalue(f"fresh_{request.param}")


@pytest.fixture
def used(fresh, tmp_path):
    return fresh.copy(tmp_path / "used")


@pytest.fixture
def fleet(fresh_fleet, tmp_path):
    return fresh_fleet.copy(tmp_path / "used")
