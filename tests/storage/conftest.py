import json
import os

import pytest

from tests.storage.mock_cloud import serving
from weakl.storage import outage


@pytest.fixture(autouse=True)
def dummy_credentials(monkeypatch, tmp_path):
    """No client reads the user's own, or asks a cloud's metadata service for any."""
    for name in [name for name in os.environ if name.startswith(("AWS_", "GOOGLE_", "AZURE_"))]:
        monkeypatch.delenv(name)
    google = {"private_key": "", "private_key_id": "", "client_email": "", "disable_oauth": True}
    monkeypatch.setenv("GOOGLE_SERVICE_ACCOUNT_KEY", json.dumps(google))
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "aws-config"))
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "aws-credentials"))
    monkeypatch.setattr(outage, "FIRST_PAUSE_SECONDS", 0.01)


@pytest.fixture(params=["s3", "gs", "abfs"])
def cloud(request):
    with serving(request.param) as cloud:
        yield cloud


@pytest.fixture
def s3():
    with serving("s3") as cloud:
        yield cloud


@pytest.fixture(params=["disk", "s3", "gs", "abfs"])
def place(request, tmp_path):
    """Gives the path or URI of a name, in each kind of store."""
    if request.param == "disk":
        yield lambda name: f"{tmp_path}/{name}"
    else:
        with serving(request.param) as cloud:
            yield cloud.uri
