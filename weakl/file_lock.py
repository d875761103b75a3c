"""A lock for short turns at a file, which a dead holder never keeps."""

import contextlib
import os
import sys
import tempfile
import threading
import time
from collections.abc import Iterator

from filelock import FileLock, SoftFileLock, Timeout

TOUCH_SECONDS = 1.0
SILENCE_SECONDS = 8.0


@contextlib.contextmanager
def file_lock(path: str | os.PathLike[str], timeout: float) -> Iterator[None]:
    """Raises `filelock.Timeout`.

    Without `flock`, the lock is a marker file, which by itself never expires for another host. So the holder keeps
    touching it, and a waiter removes one that it has seen untouched for SILENCE_SECONDS.
    """
    deadline = time.monotonic() + timeout
    marked = not _has_flock(os.path.dirname(path))
    lock = SoftFileLock(path) if marked else FileLock(path)
    while True:
        before = _touched(path)
        turn = min(SILENCE_SECONDS, max(0.0, deadline - time.monotonic()))
        try:
            lock.acquire(timeout=turn)
            break
        except Timeout:
            if turn < SILENCE_SECONDS:
                raise
            if marked and before == _touched(path):
                with contextlib.suppress(FileNotFoundError):
                    os.unlink(path)
    released = threading.Event()
    if marked:
        threading.Thread(target=_keep_touching, args=(path, released), daemon=True).start()
    try:
        yield
    finally:
        released.set()
        lock.release()


def _has_flock(folder: str) -> bool:
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def _touched(path: str | os.PathLike[str]) -> int | None:
    try:
        with open(path, "rb") as marker:  # Opening makes a network file system look again.
            return os.fstat(marker.fileno()).st_mtime_ns
    except FileNotFoundError:
        return None


def _keep_touching(path: str | os.PathLike[str], released: threading.Event) -> None:
    while not released.wait(TOUCH_SECONDS):
        with contextlib.suppress(OSError):
            os.utime(path)
