import pytest

from weakl.runtime import connection


@pytest.fixture(scope="module")
def no_processes():
    """A process takes longer to start than these fleets take to run."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(connection, "process_engine", connection.inline_engine)
        yield
