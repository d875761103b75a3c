"""A container's limits, on made-up control groups."""

import os

import pytest

from weakl import machine
from weakl.compute.runtime.engine import Compute
from weakl.compute.runtime.inline import inline_engine
from weakl.reading.files import exceeds_memory

GIB = 2**30
VERSION_2 = {
    "proc/self/cgroup": "0::/pod/box\n",
    "sys/fs/cgroup/pod/box/cpu.max": "max 100000\n",
    "sys/fs/cgroup/pod/box/memory.max": "max\n",
    "sys/fs/cgroup/pod/cpu.max": "450000 100000\n",
    "sys/fs/cgroup/pod/memory.max": f"{4 * GIB}\n",
    "sys/fs/cgroup/pod/memory.current": f"{3 * GIB}\n",
    "sys/fs/cgroup/pod/memory.stat": f"anon 5\ninactive_file {GIB}\n",
}
VERSION_1 = {  # Docker shows the host's path, and mounts the container's own group at the top.
    "proc/self/cgroup": "4:memory:/docker/abc\n2:cpu,cpuacct:/docker/abc\n1:name=systemd:/\n",
    "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "400000\n",
    "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000\n",
    "sys/fs/cgroup/memory/memory.limit_in_bytes": f"{4 * GIB}\n",
    "sys/fs/cgroup/memory/memory.usage_in_bytes": f"{3 * GIB}\n",
    "sys/fs/cgroup/memory/memory.stat": f"total_inactive_file {GIB}\n",
}


@pytest.fixture
def node_of_96_cores(tmp_path, monkeypatch):
    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    monkeypatch.setattr(machine, "ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(96)))
    return write


@pytest.mark.parametrize("files", [VERSION_1, VERSION_2])
def test_a_pod_gets_workers_for_its_own_cores_and_memory(node_of_96_cores, files):
    node_of_96_cores(files)
    assert (machine.local_cores(), machine.container_free_bytes()) == (4, 2 * GIB)
    with inline_engine(Compute(device="cpu")) as engine:
        assert (engine.size, engine.hardware.host_budget()) == (2, GIB // 2)
    assert exceeds_memory(2 * GIB + 1)


@pytest.mark.parametrize(
    "files",
    [
        {},
        {"proc/self/cgroup": "0::/\n", "sys/fs/cgroup/cpu.max": "max 100000\n"},
        VERSION_1
        | {"sys/fs/cgroup/cpu/cpu.cfs_quota_us": "-1\n", "sys/fs/cgroup/memory/memory.limit_in_bytes": f"{2**63}\n"},
    ],
)
def test_without_limits_every_core_gets_a_worker(node_of_96_cores, files):
    node_of_96_cores(files)
    assert (machine.local_workers(), machine.worker_budget()) == (96, GIB)


def test_half_a_core_still_gets_one_worker(node_of_96_cores):
    node_of_96_cores({"proc/self/cgroup": "0::/\n", "sys/fs/cgroup/cpu.max": "50000 100000\n"})
    assert machine.local_workers() == 1
