"""Kill a driver at a random moment of a stage, and resume it. The soak script uses this too."""

import json
import subprocess
import time

import psutil

from tests.support import command, small_job, wait_for

STAGES = ("additive search", "online search", "refits", "writing results")
_RANGE = {"from": 1e-7, "to": 10, "count": 24}
SLOW_JOB = small_job(
    search={"strategy": "grid"},
    terms={
        name: {"kind": "fourier", "column": "temperature", "modes": 8, "penalty": _RANGE}
        for name in ("temperature", "second", "third")
    }
    | {"smoothed": {"kind": "fourier", "modes": 8, "penalty": _RANGE}},
    online={"terms": {name: {"modes": 4, "penalty": _RANGE} for name in ("level", "temperature", "weekday")}},
    intervals={},
)


def reached(out, stage):
    """Whether the run has begun a stage, judged by what it has written."""
    try:
        manifest = json.loads((out / "run.json").read_text())
    except FileNotFoundError:
        return False
    if stage == "writing results":
        return (out / "forecasts.parquet").exists()
    if stage == "refits":
        status = json.loads((out / "status.json").read_text())
        return "online" in manifest["searches"] and status["activity"] in (
            "refits",
            "scoring",
            "writing results",
            "report",
        )
    return stage.split()[0] in manifest["searches"]


def kill_during(stage, delay, job, out, *flags):
    """Returns whether the driver was still running. Nothing that it started may outlive it."""
    with subprocess.Popen(
        command("run", job, "--out", out, *flags), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as driver:
        try:
            wait_for(lambda: reached(out, stage) or driver.poll() is not None)
            family = psutil.Process(driver.pid).children(recursive=True) if driver.poll() is None else []
            time.sleep(delay)
            running = driver.poll() is None
        finally:
            driver.kill()
    wait_for(lambda: not any(map(is_alive, family)), 20)
    return running


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
