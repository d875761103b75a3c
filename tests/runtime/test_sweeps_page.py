"""The manual's sweep, on a real Ray with its Jobs API."""

import contextlib
import os
import shlex
import signal
import subprocess
import sys

import pytest

import weakl
from tests.support import cli, wait_for
from tests.test_docs import DOCS, blocks, shape, transcript
from weakl.compute.runtime.connection import environment
from weakl.compute.runtime.local_cluster import LocalCluster


@contextlib.contextmanager
def held_midway(folder):
    """Its workers are suspended once a score is stored, so that the run cannot end before it is stopped."""
    wait_for(lambda: list(folder.rglob("grid-*.parquet")))
    workers = wait_for(lambda: [own["pid"] for own in weakl.load_run(folder).status()["workers"] if own["ready"]])
    for worker in workers:
        os.kill(worker, signal.SIGSTOP)
    try:
        yield
    finally:
        for worker in workers:
            with contextlib.suppress(ProcessLookupError):
                os.kill(worker, signal.SIGCONT)


@pytest.mark.slow
def test_a_sweep_prints_what_the_manual_shows(tmp_path):
    page = DOCS / "sweeps.md"
    (tmp_path / "sweep.toml").write_text(blocks(page, "toml")[0])
    assert len(transcript(page)) > 15
    with LocalCluster(cpus=2, jobs_api=True) as cluster, environment(cluster.client_environment):
        for command, shown in transcript(page):
            program, *arguments = shlex.split(
                command.replace("$RAY", cluster.jobs_address).replace("$PWD", str(tmp_path))
            )
            if program == "python":
                subprocess.run([sys.executable, *arguments], check=True, cwd=tmp_path)
                continue
            with held_midway(tmp_path / "runs/sweep") if "--stop" in arguments else contextlib.nullcontext():
                printed = cli(*arguments, cwd=tmp_path).stdout
            # What `status` catches of a run that is under way depends on the moment.
            expected = {shape(line) for line in shown if not line.startswith(("pending", "running"))}
            if not printed.startswith("State: running"):
                assert shown and expected <= set(map(shape, printed.splitlines())), f"{command}\n{printed}"
    wide, tenth = (weakl.load_run(tmp_path / "runs" / name) for name in ("sweep", "tenth"))
    assert wide.summary["additive"]["evaluated"] == 711_828
    assert tenth.top()["score"][0] == pytest.approx(wide.top()["score"][9], rel=1e-9)
