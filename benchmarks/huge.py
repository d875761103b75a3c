"""Ten billion configurations on a private Ray, killed half way and resumed."""

import contextlib
import json
import subprocess
import sys
import time

import psutil
import tomli_w

import weakl
from benchmarks.harness import peak_bytes, table

COLUMNS = ("Load_d1", "Load_d7", "temperature", "temperature_smooth_950", "temperature_max_smooth_990")


def huge_job(bench, penalties):
    """Five linear terms on two slots: as cheap as so many configurations can be, so that the driver is what counts."""
    job = bench.france_job()
    job["data"]["split_by"] = "period_holiday"
    penalty = {"from": 1e-8, "to": 1e2, "count": penalties}
    job["terms"] = {name: {"kind": "linear", "penalty": penalty} for name in COLUMNS}
    return job


def watched(command, stop=lambda: False):
    """The driver's peak bytes, and the CPU seconds of it and all that it started. It is killed once `stop` holds."""
    peak = 0
    seconds = {}
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as driver:
        while driver.poll() is None:
            with contextlib.suppress(psutil.Error):
                process = psutil.Process(driver.pid)
                peak = max(peak, peak_bytes(process))
                for member in [process, *process.children(recursive=True)]:
                    seconds[member.pid] = sum(member.cpu_times()[:2])
            if stop():
                driver.kill()
            time.sleep(0.2)
    return peak, sum(seconds.values())


def main(bench, penalties=100):
    job = bench.scratch / "huge.toml"
    out = bench.scratch / "huge"
    job.write_text(tomli_w.dumps(huge_job(bench, penalties)))
    command = [sys.executable, "-m", "weakl", "run", job, "--out", out, "--engine", "ray", "--device", "cpu"]
    configs = penalties ** len(COLUMNS)

    def half_done():
        with contextlib.suppress(FileNotFoundError, KeyError):
            return json.loads((out / "status.json").read_text())["stages"]["additive"]["position"] > configs / 2

    first_peak, first_seconds = watched(command, half_done)
    started = time.perf_counter()
    killed = weakl.load_run(out).status()
    status_seconds = time.perf_counter() - started
    second_peak, second_seconds = watched(command)
    section = weakl.load_run(out).summary["additive"]
    stored = killed["stages"]["additive"]["scored"]
    assert killed["state"] == "dead" and stored + section["evaluated"] == section["scored"] == configs
    table(
        ["Measure", "Result"],
        ["Configurations", f"{configs:,}"],
        ["Stored at the kill; scored after it", f"{stored:,}; {section['evaluated']:,}"],
        ["The driver's peak, before and after", f"{first_peak / 1e9:.2f} GB, {second_peak / 1e9:.2f} GB"],
        ["CPU time of all processes", f"{first_seconds + second_seconds:.0f} s"],
        ["`status` of the killed run", f"{status_seconds:.1f} s"],
        ["Stored parts", f"{sum(part.stat().st_size for part in out.rglob('grid-*')) / 1e6:.0f} MB"],
    )
