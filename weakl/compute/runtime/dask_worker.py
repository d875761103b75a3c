"""What runs in a Dask worker's process. Our workers live here between tasks, under their names."""

import os
import socket
from typing import Any

import cloudpickle
from threadpoolctl import threadpool_limits

from weakl.compute.runtime.engine import failed_start
from weakl.compute.runtime.package import source_digest
from weakl.compute.search.worker import Call, Hardware, Outcome, Worker
from weakl.errors import InputError

_workers: dict[str, Worker] = {}
_thread_limits: list[Any] = []


def start(name: str, hardware: Hardware, digest: str, replaces: str) -> dict[str, Any]:
    """What to report of this worker. It has a `reason` if it could not start."""
    _workers.pop(replaces, None)
    place = {"host": socket.gethostname(), "pid": os.getpid()}
    try:
        if digest != source_digest():
            raise InputError(
                f"the Dask worker on {place['host']} has another version of weakl-sweep than this machine. "
                "Install the same one there, or none, and restart the worker."
            )
        worker = _workers[name] = Worker(hardware)
    except Exception as error:
        return place | failed_start(error)
    _thread_limits.append(threadpool_limits(1))
    return place | worker.describe()


def run(name: str, calls: list[Call], shared: bytes | None = None) -> list[Outcome]:
    worker = _workers[name]
    if shared:
        worker.data[calls[0].slot] = cloudpickle.loads(shared)
    return worker.run(calls)


def stop(prefix: str) -> None:
    """Leave the process as it was found: the cluster may be the user's, and go on to other work."""
    for name in [name for name in list(_workers) if name.startswith(prefix)]:
        del _workers[name]
    while _thread_limits and not _workers:
        _thread_limits.pop().restore_original_limits()
