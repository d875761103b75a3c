"""A lock for short turns at a file, which a dead holder never keeps."""

import contextlib
import os
import time
from collections.abc import Iterator

from filelock import SoftFileLease, Timeout

TOUCH_SECONDS = 1.0
SILENCE_SECONDS = 8.0


@contextlib.contextmanager
def file_lock(path: str | os.PathLike[str], timeout: float) -> Iterator[None]:
    """Hold the lock, or raise `filelock.Timeout`.

    It is a marker file, so it needs no `flock`. Its holder keeps touching it. A waiter takes it at once from a dead
    process of its own host, and from any other after seeing it untouched for SILENCE_SECONDS.
    """
    lease = SoftFileLease(path, lease_duration=SILENCE_SECONDS, heartbeat_interval=TOUCH_SECONDS)
    deadline, turn = time.monotonic() + timeout, 2 * TOUCH_SECONDS
    while not lease.is_locked:
        before, left = _touched(path), max(0.0, deadline - time.monotonic())
        try:
            lease.acquire(timeout=min(turn, left))
        except Timeout:
            if left < turn:
                raise
            # filelock never expires a marker that names no lease, as that of a holder killed before it wrote its name.
            if before is not None and lease.owner is None and before == _touched(path):
                with contextlib.suppress(FileNotFoundError):
                    os.unlink(path)
    try:
        yield
    finally:
        lease.release()


def _touched(path: str | os.PathLike[str]) -> int | None:
    try:
        return os.stat(path).st_mtime_ns
    except FileNotFoundError:
        return None
