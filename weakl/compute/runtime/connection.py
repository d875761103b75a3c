"""Open the engine that a run asks for: threads, a private Ray or Dask, or a running cluster."""

import contextlib
import logging
import os
import re
import signal
import socket
import sys
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path
from urllib.parse import urlsplit

from weakl.compute.runtime.dask_connection import dask_client
from weakl.compute.runtime.engine import DASK_SCHEMES, Compute, Engine, inside_ray_job
from weakl.compute.runtime.inline import inline_engine
from weakl.compute.runtime.local_cluster import LOOPBACK_ENVIRONMENT, LocalCluster
from weakl.compute.runtime.package import PACKAGE
from weakl.compute.runtime.processes import process_engine
from weakl.errors import InputError
from weakl.machine import local_workers

CONNECT_SECONDS = 5
TOKEN_ADVICE = "Put the cluster's token in RAY_AUTH_TOKEN, or name its file in RAY_AUTH_TOKEN_PATH."


@contextlib.contextmanager
def open_engine(compute: Compute, in_processes: bool = False) -> Iterator[Engine]:
    """`in_processes` asks for inline workers that are processes rather than threads."""
    chosen = compute.chosen_engine()
    if chosen == "inline":
        with process_engine(compute) if in_processes else inline_engine(compute) as inline:
            yield inline
    elif chosen == "dask":
        with dask_client(compute) as (client, devices):
            from weakl.compute.runtime.dask_engine import DaskEngine

            with contextlib.closing(DaskEngine(client, compute, devices)) as dask:
                yield dask
    else:
        with ray_session(compute):
            from weakl.compute.runtime.actors import RayEngine

            with contextlib.closing(RayEngine(compute)) as ray:
                yield ray


@contextlib.contextmanager
def environment(changes: Mapping[str, str | None]) -> Iterator[None]:
    def apply(values: Mapping[str, str | None]) -> None:
        for name, value in values.items():
            os.environ.pop(name, None) if value is None else os.environ.update({name: value})

    before = {name: os.environ.get(name) for name in changes}
    apply(changes)
    try:
        yield
    finally:
        apply(before)


def find_token() -> str | None:
    """From where Ray's own clients look, in their order."""
    if os.environ.get("RAY_AUTH_TOKEN"):
        return os.environ["RAY_AUTH_TOKEN"].strip()
    named = os.environ.get("RAY_AUTH_TOKEN_PATH")
    file = Path(named) if named else Path.home() / ".ray" / "auth_token"
    if named and not file.is_file():
        raise InputError(f"RAY_AUTH_TOKEN_PATH names {file}, which is no file. Correct it.")
    return file.read_text().strip() if file.is_file() else None


def client_environment() -> dict[str, str | None]:
    """The address given must win over Ray's variables, and a cluster without tokens must need none."""
    mode = os.environ.get("RAY_AUTH_MODE") or ("token" if find_token() else "disabled")
    return {"RAY_AUTH_MODE": mode, "RAY_ADDRESS": None, "RAY_API_SERVER_ADDRESS": None}


@contextlib.contextmanager
def ray_session(compute: Compute) -> Iterator[None]:
    if "ray" in sys.modules and sys.modules["ray"].is_initialized():
        if compute.address:
            raise InputError("Ray is already connected in this process. Leave out `address` to use that cluster.")
        yield
    elif inside_ray_job() and not compute.address:
        with _connected("auto", {}, loopback=False):
            yield
    elif compute.address:
        loopback = compute.address != "auto" and _reachable(compute.address)
        with _connected(compute.address, client_environment(), loopback, ship_package=not inside_ray_job()):
            yield
    else:
        with (
            _own_cluster(compute) as cluster,
            _connected(cluster.address, {**cluster.client_environment, "RAY_AUTH_TOKEN_PATH": None}, loopback=True),
        ):
            yield


def _own_cluster(compute: Compute) -> LocalCluster:
    gpus = compute.local_gpus()
    authenticate = os.environ.get("RAY_AUTH_MODE") != "disabled"
    if "ray" in sys.modules:  # Ray fixes its mode when it is imported.
        from ray._private.authentication.authentication_utils import is_token_auth_enabled

        authenticate = is_token_auth_enabled()
    return LocalCluster(compute.workers or local_workers(), gpus, authenticate=authenticate)


def _reachable(address: str) -> bool:
    """Fail at once where Ray would retry for minutes. Returns whether the address is on loopback."""
    if address.startswith("http"):
        raise InputError(f"{address} is a Jobs API address. Use `weakl submit`, or give the head's HOST:PORT (6379).")
    if address.startswith(DASK_SCHEMES):
        raise InputError(f"{address} is a Dask scheduler's address. Pass --engine dask, or give Ray's HOST:PORT.")
    try:
        parts = urlsplit(address if "//" in address else f"//{address}")
        with socket.create_connection((parts.hostname, parts.port or 6379), CONNECT_SECONDS) as connection:
            return connection.getpeername()[0].startswith(("127.", "::1"))
    except (OSError, ValueError) as error:
        raise InputError(f"no Ray cluster answers at {address} ({error}). Check --address.") from None


@contextlib.contextmanager
def _connected(
    address: str, settings: Mapping[str, str | None], loopback: bool, ship_package: bool = False
) -> Iterator[None]:
    with environment({**settings, **(LOOPBACK_ENVIRONMENT if loopback else {})}):
        import ray
        from ray._private import ray_constants

        # An earlier import of Ray has already read the environment, and may have cached another cluster's token.
        ray._raylet.AuthenticationTokenLoader.instance().reset_cache()
        ray_constants.ENABLE_RAY_CLUSTER = not loopback and ray_constants.env_bool(
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", sys.platform == "linux"
        )
        on_terminate = signal.getsignal(signal.SIGTERM)
        shipped = {"py_modules": [str(PACKAGE)]} if ship_package else None
        try:
            if ship_package and "://" not in address and address != "auto":
                _require_local_node(address)
            ray.init(address, runtime_env=shipped, log_to_driver=False, logging_level=logging.ERROR)
        except ray.exceptions.AuthenticationError:
            raise InputError(f"the cluster at {address} refused the token, or needs one. {TOKEN_ADVICE}") from None
        except (ConnectionError, RuntimeError) as error:
            advice = TOKEN_ADVICE if re.search("auth|token", str(error), re.IGNORECASE) else "Check --address."
            raise InputError(f"cannot join the Ray cluster at {address}: {error} {advice}") from None
        try:
            if threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGTERM, on_terminate)
            yield
        finally:
            ray.shutdown()


def _require_local_node(address: str) -> None:
    """A driver needs a node of the cluster on its own machine. Ray looks for one for a minute."""
    import ray
    from ray._private.services import find_node_ids

    here = find_node_ids()
    if here:
        try:
            nodes = ray._raylet.GcsClient(address=address).get_all_node_info(timeout=CONNECT_SECONDS)
        except ray.exceptions.RpcError:  # Ray's own attempt will say more.
            return
        here &= {node.hex() for node in nodes}
    if not here:
        host = address.rpartition(":")[0] or address
        raise InputError(
            f"this machine runs no node of the Ray cluster at {address}, which --address needs. "
            f"From here, use `weakl submit JOB --address http://{host}:8265 --out URI`."
        )
