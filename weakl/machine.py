"""The cores and the memory that this process may use. A container sees the whole machine's, but has limits."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path

ROOT = Path("/")
WORKER_BYTES = 2**30
"""A worker's usual budget for cached blocks and batches."""
LEAST_BYTES_PER_WORKER = 3 * 2**29
"""A worker's process takes about so much in all, with its libraries and a block of a fleet."""


def local_cores() -> int:
    """The cores that it may run on, within its container's quota of processor time."""
    seen = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, int(min(seen, _core_quota(ROOT))))


def local_workers() -> int:
    """How many workers this machine gets by default: one for each core, as far as its container's memory allows."""
    return max(1, int(min(local_cores(), _memory_limit(ROOT) / LEAST_BYTES_PER_WORKER)))


def worker_budget() -> int:
    """A worker's default budget in bytes. One for each core takes at most half of a container's memory."""
    return int(min(WORKER_BYTES, _memory_limit(ROOT) / (2 * local_cores())))


def container_free_bytes() -> float:
    """What its container may still take; infinite without one. Cached files do not count: the system drops them."""
    free = math.inf
    for folder in _groups(ROOT, "memory"):
        for limit, usage, cache in (
            ("memory.max", "memory.current", "inactive_file"),
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ):
            with contextlib.suppress(OSError, ValueError):
                counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                used = int((folder / usage).read_text()) - int(counts.get(cache, 0))
                free = min(free, max(0, int((folder / limit).read_text()) - used))
    return free


@functools.cache
def _core_quota(root: Path) -> float:
    quota = math.inf
    for folder in _groups(root, "cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with contextlib.suppress(OSError, ValueError):  # No limit is "max", or -1.
                allowed, period = map(int, " ".join((folder / name).read_text() for name in names).split())
                quota = min(quota, allowed / period) if allowed > 0 else quota
    return quota


@functools.cache
def _memory_limit(root: Path) -> float:
    limit = math.inf
    for folder in _groups(root, "memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):
                limit = min(limit, int((folder / name).read_text()))
    return limit


def _groups(root: Path, controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of all above it, under both of Linux's versions."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            mount = root / "sys/fs/cgroup" / (controller if controllers else "")
            yield from (mount / folder for folder in (group, *group.parents))
