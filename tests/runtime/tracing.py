"""Run a command under strace, to see whom it calls and where it listens."""

import os
import re
import shutil
import subprocess

from tests.conftest import ROOT, unavailable
from weakl.cache import cache_root

STRACE = ["strace", "--follow-forks", "--seccomp-bpf", "--trace=connect,bind,listen,sendto,sendmmsg", "-yy"]


def traced(command, folder):
    """It must succeed on loopback alone, and write nothing into its home. Returns what it printed."""
    if not shutil.which("strace"):
        unavailable("strace is not installed.")
    home = folder / "home"
    home.mkdir()
    # strace returns only once every process has ended, so this also shows that none is left behind.
    done = subprocess.run(
        [*STRACE, "-o", folder / "trace", *command],
        env=os.environ | {"HOME": str(home), "WEAKL_CACHE_DIR": str(cache_root())},
        capture_output=True,
        text=True,
        timeout=300,
        cwd=ROOT,
    )
    assert done.returncode == 0, done.stderr
    calls = (folder / "trace").read_text(errors="replace").splitlines()
    outgoing = "\n".join(call for call in calls if " bind(" not in call)
    reached = set(re.findall(r'inet_(?:addr\(|pton\(AF_INET6, )"([^"]+)"', outgoing))
    listening = set(re.findall(r"listen\(\d+<TCP(?:v6)?:\[\[?(.+?)\]?:\d+\]>", outgoing))
    assert reached and listening
    assert reached | listening <= {"127.0.0.1", "::ffff:127.0.0.1", "::1"}
    assert not list(home.iterdir())
    return done.stdout
