"""A Dask client: the user's own, one for a scheduler's address, or one for a private cluster on loopback."""

import contextlib
import json
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from weakl.compute.runtime.engine import Compute
from weakl.compute.runtime.local_cluster import Node, node_environment
from weakl.compute.runtime.package import PACKAGE
from weakl.compute.search.worker import Hardware
from weakl.errors import InputError
from weakl.machine import local_workers

CONNECT_SECONDS = 5


@contextlib.contextmanager
def dask_client(compute: Compute) -> Iterator[tuple[Any, list[Hardware] | None]]:
    """With it comes each worker's hardware, if the cluster is this machine's."""
    if compute.address:
        with _connected(compute.address) as client:
            yield client, None
    elif (client := _users_client(compute)) is not None:
        yield client, None
    else:
        devices = compute.devices(local_workers(), compute.local_gpus())
        with local_dask(len(devices)) as client:
            yield client, devices


@contextlib.contextmanager
def local_dask(workers: int, threads: int = 1, is_adaptive: bool = False) -> Iterator[Any]:
    """It listens on loopback only, and admits only a client that has the keys in its private folder.

    One that `is_adaptive` starts with no worker, and grows to so many.
    """
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("DASK_")}
    search_path = os.pathsep.join(filter(None, [str(PACKAGE.parent), os.environ.get("PYTHONPATH")]))
    program = [str(Path(__file__).with_name("local_dask.py")), str(workers), str(threads), str(int(is_adaptive))]
    node = Node(program, inherited | node_environment() | {"PYTHONPATH": search_path})
    try:
        from distributed import Security

        node.wait_until_started("Dask")
        access = json.loads((node.folder / "access.json").read_text())
        with _connected(access["address"], Security(require_encryption=True, **access["keys"])) as client:
            yield client
    finally:
        node.stop()


def _users_client(compute: Compute) -> Any:
    """The one given, or else the one that this process has made its default."""
    if compute.client is None and "distributed" not in sys.modules:
        return None
    from distributed import Client, default_client

    if compute.client is None:
        with contextlib.suppress(ValueError):
            return default_client()
        return None
    if not isinstance(compute.client, Client) or compute.client.asynchronous:
        raise InputError(
            f"`client` must be a synchronous dask.distributed.Client, not {type(compute.client).__name__}."
        )
    if compute.client.status != "running":
        raise InputError(f"`client` is {compute.client.status}. Pass a Client that is connected.")
    return compute.client


@contextlib.contextmanager
def _connected(address: str, security: Any = None) -> Iterator[Any]:
    from distributed import Client

    if address.startswith("http"):
        raise InputError(f"{address} is a web address. Give the Dask scheduler's, such as tcp://HOST:8786.")
    try:
        client = Client(address, security=security, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address} ({error}). Check --address; its port is often 8786."
        ) from None
    try:
        yield client
    finally:
        with contextlib.suppress(OSError):
            client.close(timeout=CONNECT_SECONDS)
