"""What is sent to an object store, with which credentials, and what comes of its failures."""

import dataclasses
import os
import socket
import subprocess
import sys
import time
import traceback

import pytest

from tests.storage.mock_cloud import SECRET, error
from weakl import InputError, RunError, WeaklWarning
from weakl.storage import clouds, object_store, outage
from weakl.storage.lease import Lease
from weakl.storage.location import Location


def signer(request):
    """The key and the region with which a request to S3 is signed."""
    key, _, region, *_ = request.headers["authorization"].partition("Credential=")[2].split("/")
    return key, region


def test_a_read_or_write_is_one_request_with_the_whole_content(cloud):
    file, content = Location.of(cloud.uri("file")), bytes(range(256)) * 2**15
    file.create(b"old")
    file.write(content)
    assert (file.read(), file.read_range(1, 2)) == (content, b"\x01\x02")
    with pytest.raises(FileNotFoundError):
        (file.parent / "absent").read()
    sent = [(request.method, len(request.body)) for request in cloud.log]
    assert sent == [("PUT", 3), ("PUT", len(content)), *[("GET", 0)] * 3]


@pytest.mark.parametrize("is_ours", [True, False])
def test_after_a_lost_reply_a_file_is_ours_if_it_has_our_content(cloud, is_ours):
    def lose_the_first_reply(request):
        if len(cloud.log) == 1:
            cloud.objects["1.json"] = request.body if is_ours else b"theirs"
            return error(500, "InternalError")
        return None

    cloud.fault, file = lose_the_first_reply, Location.of(cloud.uri("1.json"))
    if is_ours:
        file.create(b"ours")
    else:
        with pytest.raises(FileExistsError):
            file.create(b"ours")


def test_a_conflict_between_two_creations_is_tried_again(s3):
    s3.fault = lambda request: len(s3.log) == 1 and error(409, "ConditionalRequestConflict")
    Location.of(s3.uri("1.json")).at_first().create(b"ours")
    assert s3.objects == {"1.json": b"ours"}


@pytest.mark.parametrize(
    "fault",
    [lambda request: request.headers.clear(), lambda request: error(501, "NotImplemented")],
    ids=["ignored", "refused"],
)
def test_a_store_without_conditional_writes_is_refused(cloud, fault):
    cloud.fault = fault
    with pytest.raises(InputError, match="another store"):
        Location.of(cloud.uri("model")).require_conditional_writes()
    assert not cloud.objects


@pytest.mark.parametrize(("status", "code"), [(403, "AccessDenied"), (400, "ExpiredToken"), (404, "NoSuchBucket")])
def test_a_refusal_comes_at_once_and_shows_no_secret(cloud, status, code):
    cloud.fault = lambda request: (status, f"<Error><Code>{code}</Code>{SECRET}</Error>".encode(), {})
    file = dataclasses.replace(Location.of(cloud.uri("file")), patience=5)
    for ask in (file.read, file.names, file.delete, lambda: file.create(b"")):
        with pytest.raises(OSError, match=r"(refused|no bucket).*bucket/file") as caught:
            ask()
        assert SECRET not in "".join(traceback.format_exception(caught.value)) + repr(file)


def test_an_outage_is_outlasted_with_one_warning_and_a_blip_with_none(cloud, recwarn):
    file = Location.of(cloud.uri("file"))
    cloud.fault = lambda request: len(cloud.log) == 1 and error(503, "SlowDown")
    file.write(b"")
    assert not recwarn
    cloud.fault = lambda request: len(cloud.log) < 12 and error(429, "TooManyRequests")
    file.write(b"late")
    assert [warning.category for warning in recwarn] == [WeaklWarning] and cloud.objects == {"file": b"late"}


@pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")
def test_an_outage_is_outlasted_while_a_write_checks_its_claim(cloud):
    folder = Location.of(cloud.uri("run"))
    lease = Lease(folder, dict)
    lease.check.file.write(b"")
    cloud.fault = lambda request: len(cloud.log) < 12 and error(503, "SlowDown")
    (dataclasses.replace(folder, guard=lease.check) / "file").write(b"late")
    assert cloud.objects["run/file"] == b"late"


@pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")
@pytest.mark.parametrize("is_listening", [True, False])
def test_a_silent_store_is_given_up(cloud, monkeypatch, is_listening):
    monkeypatch.setattr(object_store, "SILENCE_SECONDS", 0.1)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        if is_listening:
            silent.listen()
        cloud.address, started = f"127.0.0.1:{silent.getsockname()[1]}", time.monotonic()
        with pytest.raises(OSError, match="bucket/file") as at_once:
            Location.of(cloud.uri("file")).at_first().read()
        with outage.waiting(0.2), pytest.raises(RunError, match=r"out of reach for 0\.2 s .*--storage-wait") as later:
            Location.of(cloud.uri("file")).write(b"")
    assert time.monotonic() - started < 10
    assert SECRET not in "".join(traceback.format_exception(at_once.value) + traceback.format_exception(later.value))


def test_the_markers_of_folders_are_no_files(s3):
    s3.objects = dict.fromkeys(["data/", "data/2024/", "data/2024/empty.csv", "data/2025/"], b"")
    folder = Location.of(s3.uri("data"))
    assert (folder.names(), folder.files_below()) == (["2024", "2025"], ["2024/empty.csv"])


def test_a_bucket_in_another_region_is_found_once(s3):
    def only_in_paris(request):
        is_right = "authorization" in request.headers and signer(request)[1] == "eu-west-3"
        return None if is_right else error(301, "PermanentRedirect", **{"x-amz-bucket-region": "eu-west-3"})

    s3.fault, file = only_in_paris, Location.of(s3.uri("file"))
    assert not file.is_file()
    file.write(b"")
    assert [request.method for request in s3.log] == ["HEAD", "HEAD", "HEAD", "PUT"]


def test_the_uri_overrules_the_environment(s3, monkeypatch):
    given = {"ACCESS_KEY_ID": "other", "SECRET_ACCESS_KEY": "dummy", "SESSION_TOKEN": "token", "REGION": "eu-west-3"}
    for name, value in (given | {"ENDPOINT_URL_S3": f"http://{s3.address}/environment"}).items():
        monkeypatch.setenv(f"AWS_{name}", value)
    Location.of("s3://bucket/file").write(b"")
    Location.of(s3.uri("file").replace(SECRET, "with/slash+plus")).write(b"")
    found = [(*signer(request), request.headers.get("x-amz-security-token")) for request in s3.log]
    assert found == [("other", "eu-west-3", "token"), ("dummy", "us-east-1", None)]
    assert [request.path for request in s3.log] == ["/environment/bucket/file", "/bucket/file"]


def test_a_profile_gives_keys_region_and_endpoint(s3, monkeypatch, tmp_path):
    file = Location.of(f"s3://bucket/file?endpoint_override=http://{s3.address}")
    monkeypatch.setenv("AWS_PROFILE", "grid")
    with pytest.raises(InputError, match=r"grid.*AWS_PROFILE"):
        file.write(b"")
    (tmp_path / "aws-credentials").write_text("[grid]\naws_access_key_id = mine\naws_secret_access_key = dummy\n")
    (tmp_path / "aws-config").write_text(f"[profile grid]\nregion = eu-west-3\nendpoint_url = http://{s3.address}\n")
    file.write(b"")
    assert signer(s3.log[0]) == ("mine", "eu-west-3")
    assert (
        clouds.client(Location.of("s3://bucket").store.account, "bucket", None, 1)
        .config["endpoint"]
        .endswith(s3.address)
    )


@pytest.mark.parametrize("login", ["", "anonymous@"])
def test_a_public_bucket_is_read_without_credentials(s3, login):
    s3.objects = {"file": b"public"}
    assert Location.of(s3.uri("file").replace(f"dummy:{SECRET}@", login)).read() == b"public"
    assert "authorization" not in s3.log[0].headers


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_process_works_or_says_why_not_but_never_hangs(s3):
    script = f"""
import os, signal
from weakl.storage.location import Location
for _ in range(2):
    if not os.fork():
        signal.alarm(20)
        try:
            print(Location.of({s3.uri("file")!r}).is_file(), flush=True)
        except RuntimeError as error:
            print(error, flush=True)
        os._exit(0)
    os.wait()
    Location.of({s3.uri("file")!r}).write(b"")
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=60, check=True)
    before, after = done.stdout.splitlines()
    assert before == "False" and '"spawn"' in after
