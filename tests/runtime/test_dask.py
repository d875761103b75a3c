"""The ways onto Dask. What all engines do alike is in test_engines.py."""

import os
import subprocess
import sys

import pytest

import weakl
from tests.runtime.tracing import traced
from tests.support import SMALL_JOB, assert_same_result, command, run, write_job
from weakl import InputError
from weakl.compute.runtime.local_cluster import LOOPBACK, free_port

# The installed package is hidden, as on a cluster that has only its dependencies.
BARE_CLUSTER = """
import asyncio, sys
import distributed

async def main():
    sys.meta_path[:] = [finder for finder in sys.meta_path if "editable" not in repr(finder).lower()]
    sys.path[:] = [folder for folder in sys.path if folder and folder != sys.argv[2]]
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    async with distributed.Scheduler(port=int(sys.argv[1]), **local) as scheduler:
        print("ready", flush=True)
        while not scheduler.clients.keys() - {"fire-and-forget"}:
            await asyncio.sleep(0.1)
        await asyncio.sleep(0.5)
        async with distributed.Worker(scheduler.address, nthreads=2, local_directory=".", **local):
            await asyncio.Event().wait()

asyncio.run(main())
"""


@pytest.fixture(scope="module")
def inline(tmp_path_factory):
    return run(SMALL_JOB, tmp_path_factory.mktemp("inline"))


@pytest.mark.slow
def test_a_private_cluster_touches_loopback_only(inline, tmp_path):
    traced(command("run", write_job(tmp_path), "--out", tmp_path / "run", "--engine", "dask", "--workers", 1), tmp_path)
    found = weakl.load_run(tmp_path / "run")
    assert found.summary["compute"]["engine"] == "dask"
    assert_same_result(found, inline, rtol=0)


@pytest.mark.slow
def test_a_users_cluster_whose_workers_come_late_and_lack_the_package(inline, tmp_path):
    from distributed import Client

    port = free_port()
    address = f"tcp://{LOOPBACK}:{port}"
    program = [sys.executable, "-c", BARE_CLUSTER, str(port), os.path.dirname(weakl.__path__[0])]
    with subprocess.Popen(program, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as cluster:
        try:
            assert cluster.stdout.readline() == b"ready\n"
            found = run(SMALL_JOB, tmp_path / "address", address=address)
            assert_same_result(found, inline, rtol=0)
            assert [worker["pid"] for worker in found.summary["compute"]["workers"]] == [cluster.pid] * 2
            assert list(tmp_path.glob("dask-*/*/*/weakl/__init__.py"))
            with Client(address, set_as_default=False) as client:
                assert_same_result(run(SMALL_JOB, tmp_path / "client", client=client), inline, rtol=0)
                left = client.submit(
                    eval, "len(__import__('sys').modules['weakl.compute.runtime.dask_worker']._workers)"
                )
                assert left.result() == 0
        finally:
            cluster.kill()


def test_what_is_refused(tmp_path):
    with pytest.raises(InputError, match="must be a synchronous dask"):
        run(SMALL_JOB, tmp_path, client="tcp://127.0.0.1:1")
    with pytest.raises(InputError, match="is a Dask scheduler's address"):
        run(SMALL_JOB, tmp_path, engine="ray", address="tcp://127.0.0.1:1")
