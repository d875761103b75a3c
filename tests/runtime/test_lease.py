"""The locks. Time runs twenty times as fast here."""

import contextlib
import dataclasses
import errno
import itertools
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import filelock
import pytest

from weakl import InputError, RunError, compiled, file_lock
from weakl.storage import lease
from weakl.storage.location import Location


@pytest.fixture(autouse=True)
def many_hosts_without_flock(monkeypatch):
    def no_flock(*arguments):
        raise OSError(errno.ENOSYS, "Function not implemented")

    hosts = itertools.count()
    monkeypatch.setattr("fcntl.flock", no_flock)
    monkeypatch.setattr(lease, "_machine", lambda: {"host": "localhost", "pids": "", "boot": str(next(hosts))})
    for module, name in [(lease, "BEAT"), (lease, "TRUST"), (file_lock, "TOUCH")]:
        monkeypatch.setattr(module, f"{name}_SECONDS", getattr(module, f"{name}_SECONDS") / 20)


@pytest.fixture
def short_silence(monkeypatch):
    for module in (lease, file_lock):
        monkeypatch.setattr(module, "SILENCE_SECONDS", 0.4)


def test_of_many_drivers_that_start_together_exactly_one_is_admitted(tmp_path):
    start, finish = threading.Barrier(6), threading.Barrier(6)

    def drive(_):
        driver = lease.Lease(Location.of(tmp_path), dict)
        start.wait()
        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(driver.held())
                stack.enter_context(driver.beating())
            except InputError as refusal:
                return str(refusal)[:14]
            finally:
                finish.wait(60)
        return "admitted"

    with ThreadPoolExecutor(6) as threads:
        for _ in range(3):
            assert sorted(threads.map(drive, range(6))) == ["admitted"] + ["another driver"] * 5


def test_a_silent_driver_loses_its_folder_and_writes_nothing_more(tmp_path, short_silence):
    folder = Location.of(tmp_path)
    silent, newcomer = lease.Lease(folder, dict), lease.Lease(folder, dict)
    summary = dataclasses.replace(folder, guard=silent.check) / "summary.json"
    with silent.held():
        summary.write(b"first")
        with newcomer.held(), newcomer.beating():
            with pytest.raises(RunError, match="another driver took over"):
                summary.write(b"second")
            newcomer.check()
    assert summary.read() == b"first"


def test_a_newcomer_waits_until_a_silent_driver_no_longer_trusts_its_last_look(tmp_path, short_silence, monkeypatch):
    def look_and_delete(file):
        silent.check.look()  # At the last moment when its claim is there.
        delete(file)

    silent, newcomer = (lease.Lease(Location.of(tmp_path), dict) for _ in range(2))
    delete = Location.delete
    monkeypatch.setattr(Location, "delete", look_and_delete)
    with silent.held(), newcomer.held(), pytest.raises(RunError, match="another driver took over"):
        silent.check()


@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGSTOP])
def test_a_lock_is_kept_by_a_live_holder_and_taken_from_a_dead_or_silent_one(tmp_path, short_silence, fate):
    marker = tmp_path / ".lock"
    script = f"""
from weakl import file_lock
file_lock.SILENCE_SECONDS, file_lock.TOUCH_SECONDS = {file_lock.SILENCE_SECONDS}, {file_lock.TOUCH_SECONDS}
with file_lock.file_lock({str(marker)!r}, float("inf")):
    input("held\\n")
"""
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        try:
            holder.stdout.readline()
            with pytest.raises(filelock.Timeout), file_lock.file_lock(marker, 1.0):
                pass
            holder.send_signal(fate)
            with file_lock.file_lock(marker, 30):
                pass
        finally:
            holder.kill()
    assert not marker.exists()


@pytest.mark.parametrize("content", ["", "4242\nanother-host\n"])
def test_a_marker_that_names_no_lease_lapses(tmp_path, content):
    (tmp_path / ".lock").write_text(content)
    with file_lock.file_lock(tmp_path / ".lock", 5):
        pass


def test_a_compiled_kernel_loads_without_the_lock(monkeypatch):
    compiled.load("numerics.linalg.gradient_kernel")
    monkeypatch.setattr(compiled, "file_lock", None)
    assert compiled._load.__wrapped__("numerics.linalg.gradient_kernel", "").add_gradient.signatures
