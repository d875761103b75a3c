"""Settings of the allocator and the garbage collector that suit large, short-lived arrays."""

import atexit
import ctypes
import gc
import platform

OBJECTS_BETWEEN_COLLECTIONS = 100_000


def keep_freed_memory() -> None:
    """glibc hands each large temporary back to the system, and faulting it in again takes a fifth of the time."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, top_pad, mmap_threshold = -1, -2, -3
        for option, size in ((trim_threshold, 2**29), (top_pad, 2**26), (mmap_threshold, 2**25)):
            ctypes.CDLL(None).mallopt(option, size)


def tune_own_process() -> None:
    """For a process that runs nothing but this package.

    The libraries make many objects that live to the end, and the collector would go through them again and again.
    """
    keep_freed_memory()
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
