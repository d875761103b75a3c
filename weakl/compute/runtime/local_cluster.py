"""A Ray cluster on this machine that listens on loopback only and contacts no outside host.

Left alone, Ray asks cloud metadata addresses who it is, sends a usage report although statistics are off, and
finds its own address through a public DNS server, after which it listens on every interface.
"""

from __future__ import annotations

import contextlib
import json
import os
import secrets
import site
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import IO, Any

from weakl.cache import cache_root
from weakl.errors import RunError

LOOPBACK = "127.0.0.1"
LOOPBACK_ENVIRONMENT = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": f"http://{LOOPBACK}:9/",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
}
START_SECONDS = 90
_OBJECT_STORE_BYTES = 512 * 2**20
CREDENTIALS = (".aws", ".azure", ".boto", ".config/gcloud")
"""Where the clouds' clients look in a home folder. A node's private home links to the user's."""
_LONGEST_FOLDER = 32
"""Ray's socket paths go below the folder, and Unix allows them 107 characters."""


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return probe.getsockname()[1]


class Node:
    """One Ray node, or a whole Dask cluster, with a private home folder, under a supervisor that outlives no parent."""

    def __init__(self, arguments: list[str], environment: dict[str, str]) -> None:
        short = len(tempfile.gettempdir()) + len("/weakl12345678") <= _LONGEST_FOLDER
        self.folder = Path(tempfile.mkdtemp(prefix="weakl", dir=None if short else "/tmp"))
        (self.folder / "ray_bootstrap_config.yaml").write_text("{}")  # Its presence stops the metadata requests.
        for name in CREDENTIALS:
            if os.path.exists(own := os.path.expanduser(f"~/{name}")):
                (self.folder / name).parent.mkdir(exist_ok=True)
                (self.folder / name).symlink_to(own)
        self._log: IO[bytes] = tempfile.TemporaryFile()  # noqa: SIM115
        supervisor = [sys.executable, "-P", str(Path(__file__).with_name("supervisor.py")), str(self.folder)]
        self.process = subprocess.Popen(
            [*supervisor, sys.executable, "-P", *arguments],
            stdin=subprocess.PIPE,
            stdout=self._log,
            stderr=subprocess.STDOUT,
            cwd=self.folder,
            env=environment | {"HOME": str(self.folder), "RAY_TMPDIR": str(self.folder)},
            start_new_session=True,
        )

    def wait_until_started(self, library: str = "Ray") -> None:
        deadline = time.monotonic() + START_SECONDS
        while f"{library} runtime started".encode() not in (log := os.pread(self._log.fileno(), 2**20, 0)):
            if self.process.poll() is not None or time.monotonic() > deadline:
                last = " ".join(log.decode(errors="replace").strip().splitlines()[-3:])
                raise RunError(f"the local {library} did not start: {last} To run without it, pass --engine inline.")
            time.sleep(0.05)

    def stop(self) -> None:
        """Kill every process of the node."""
        assert self.process.stdin
        self.process.stdin.close()
        self.process.wait()
        self._log.close()


class LocalCluster(contextlib.ExitStack):
    """`jobs_api` also serves Ray's Jobs API, at `jobs_address`. `token` guards both, unless `authenticate` is off."""

    def __init__(self, cpus: int, gpus: int = 0, jobs_api: bool = False, authenticate: bool = True) -> None:
        super().__init__()
        port, jobs_port = free_port(), free_port()
        self.address, self.jobs_address = f"{LOOPBACK}:{port}", f"http://{LOOPBACK}:{jobs_port}"
        self.token = secrets.token_hex(32)
        self.client_environment = {
            "RAY_AUTH_MODE": "token" if authenticate else "disabled",
            "RAY_AUTH_TOKEN": self.token,
        }
        head: dict[str, Any] = {"port": port, "ray_client_server_port": free_port(), "include_dashboard": jobs_api}
        head |= {"dashboard_host": LOOPBACK, "dashboard_port": jobs_port, **_parameters(cpus, gpus)}
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in head.items()]
        self._start(["-m", "ray.scripts.scripts", "start", "--head", "--block", *flags])

    def add_node(self, cpus: int, gpus: int = 0) -> Node:
        parameters = {"gcs_address": self.address, **_parameters(cpus, gpus)}
        return self._start([str(Path(__file__).with_name("extra_node.py")), json.dumps(parameters)])

    def _start(self, arguments: list[str]) -> Node:
        inherited = {
            name: value for name, value in os.environ.items() if name not in ("RAY_ADDRESS", "RAY_AUTH_TOKEN_PATH")
        }
        environment = inherited | LOOPBACK_ENVIRONMENT | self.client_environment
        node = Node(arguments, environment | node_environment())
        self.callback(node.stop)
        try:
            node.wait_until_started()
        except BaseException:
            node.stop()
            raise
        return node


def node_environment() -> dict[str, str]:
    return {
        "WEAKL_CACHE_DIR": str(cache_root()),
        "PYTHONUNBUFFERED": "1",
        # The private home must not hide packages installed in the user's; and a job's `python` is this one.
        "PYTHONUSERBASE": site.getuserbase(),
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")]),
    }


def _parameters(cpus: int, gpus: int) -> dict[str, Any]:
    """No port is fixed, so that clusters side by side do not collide."""
    agents = ("dashboard_agent_listen_port", "runtime_env_agent_port", "metrics_export_port")
    resources = {"num_cpus": cpus, "num_gpus": gpus, "object_store_memory": _OBJECT_STORE_BYTES}
    ports = {"min_worker_port": 0, "max_worker_port": 0, **{name: free_port() for name in agents}}
    return {"node_ip_address": LOOPBACK, **resources, **ports}
