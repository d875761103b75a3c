"""A Ray cluster on this machine that listens on loopback only and contacts no outside host.

Left alone, Ray asks cloud metadata addresses who it is, sends a usage report although statistics are off, and
finds its own address through a public DNS server, after which it listens on every interface.
"""

from __future__ import annotations

import contextlib
import os
import secrets
import site
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import IO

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
_LONGEST_FOLDER = 32
"""Ray's socket paths go below the folder, and Unix allows them 107 characters."""


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return probe.getsockname()[1]


class Node:
    """One `ray start`, with a private home folder, under a supervisor that outlives no parent."""

    def __init__(self, arguments: list[str], environment: dict[str, str]) -> None:
        short = len(tempfile.gettempdir()) + len("/weakl12345678") <= _LONGEST_FOLDER
        self.folder = Path(tempfile.mkdtemp(prefix="weakl", dir=None if short else "/tmp"))
        (self.folder / "ray_bootstrap_config.yaml").write_text("{}")  # Its presence stops the metadata requests.
        self._log: IO[bytes] = tempfile.TemporaryFile()  # noqa: SIM115
        agent_ports = ["--dashboard-agent-listen-port", "--dashboard-agent-grpc-port", "--runtime-env-agent-port"]
        ports = [f"{flag}={free_port()}" for flag in [*agent_ports, "--metrics-export-port"]]
        common = [f"--node-ip-address={LOOPBACK}", f"--object-store-memory={_OBJECT_STORE_BYTES}", "--block"]
        # Port 0 lets the system choose, so that clusters side by side do not collide.
        command = ["-m", "ray.scripts.scripts", "start", *common, "--min-worker-port=0", "--max-worker-port=0"]
        supervisor = [sys.executable, "-P", str(Path(__file__).with_name("supervisor.py")), str(self.folder)]
        self.process = subprocess.Popen(
            [*supervisor, sys.executable, "-P", *command, *ports, *arguments],
            stdin=subprocess.PIPE,
            stdout=self._log,
            stderr=subprocess.STDOUT,
            cwd=self.folder,
            env=environment | {"HOME": str(self.folder), "RAY_TMPDIR": str(self.folder)},
            start_new_session=True,
        )

    def wait_until_started(self) -> None:
        deadline = time.monotonic() + START_SECONDS
        while b"Ray runtime started" not in (log := os.pread(self._log.fileno(), 2**20, 0)):
            if self.process.poll() is not None or time.monotonic() > deadline:
                last = " ".join(log.decode(errors="replace").strip().splitlines()[-3:])
                raise RunError(f"the local Ray did not start: {last} To run without Ray, pass --engine inline.")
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
        dashboard = [f"--include-dashboard={jobs_api}", f"--dashboard-host={LOOPBACK}", f"--dashboard-port={jobs_port}"]
        self.head = self._start(
            ["--head", f"--port={port}", f"--ray-client-server-port={free_port()}", *dashboard], cpus, gpus
        )

    def add_node(self, cpus: int, gpus: int = 0) -> Node:
        return self._start([f"--address={self.address}"], cpus, gpus)

    def _start(self, arguments: list[str], cpus: int, gpus: int) -> Node:
        inherited = {
            name: value for name, value in os.environ.items() if name not in ("RAY_ADDRESS", "RAY_AUTH_TOKEN_PATH")
        }
        environment = inherited | LOOPBACK_ENVIRONMENT | self.client_environment
        environment |= {
            "WEAKL_CACHE_DIR": str(cache_root()),
            "PYTHONUNBUFFERED": "1",
            # The private home must not hide packages installed in the user's; and a job's `python` is this one.
            "PYTHONUSERBASE": site.getuserbase(),
            "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")]),
        }
        node = Node([*arguments, f"--num-cpus={cpus}", f"--num-gpus={gpus}"], environment)
        self.callback(node.stop)
        try:
            node.wait_until_started()
        except BaseException:
            node.stop()
            raise
        return node
