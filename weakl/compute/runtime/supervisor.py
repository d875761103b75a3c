"""Run a command until standard input closes, then end every process that it started.

The parent holds the other end of that pipe, so this also cleans up after a parent that was killed outright.
Usage: python supervisor.py FOLDER_TO_REMOVE COMMAND...
"""

import contextlib
import ctypes
import select
import shutil
import signal
import subprocess
import sys

import psutil

_PR_SET_CHILD_SUBREAPER = 36


def main() -> None:
    if sys.platform == "linux":  # Orphans become our children, so none escapes the sweep below.
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    command = subprocess.Popen(sys.argv[2:], stdin=subprocess.DEVNULL)
    try:
        while command.poll() is None and not select.select([sys.stdin], [], [], 0.5)[0]:
            pass
    finally:
        while family := psutil.Process().children(recursive=True):
            for process in family:
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.kill()
            psutil.wait_procs(family, timeout=1)
        shutil.rmtree(sys.argv[1], ignore_errors=True)


if __name__ == "__main__":
    main()
