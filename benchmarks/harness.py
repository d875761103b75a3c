"""What the suites share: running the product and its peers in processes of their own."""

import argparse
import contextlib
import itertools
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import tomllib
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import psutil
import tomli_w

from weakl import WeaklWarning
from weakl.data import datasets

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("WEAKL_DATA", ROOT.parent / "shared" / "data")).absolute()
FIRST_RELEASE, SECOND_RELEASE, LAST_RELEASE = "210d8a9", "1837b0e", "8e0570b"
PEERS = {
    # Each goes into a folder of its own: `weakl` has our import name. They share our NumPy, pandas and torch.
    "weakl": ["weakl==0.0.6"],
    "tam": ["tam-ml==1.5.0"],
    "lightgbm": ["lightgbm==4.6.0"],
    "mlforecast": ["mlforecast==1.1.0", "coreforecast", "utilsforecast", "optuna==4.5.0", "colorlog", "tqdm"],
    "optuna": ["optuna==4.5.0", "colorlog", "tqdm"],
    "tune": ["tensorboardX"],
    "plotting": ["matplotlib", "contourpy", "cycler", "fonttools", "kiwisolver", "pillow", "pyparsing"],
}


@dataclass
class Measured:
    """Peak memory is resident bytes: of the driver, and of the largest Ray worker."""

    summary: dict
    seconds: float
    driver_bytes: int
    worker_bytes: int
    folder: Path

    def search_seconds(self, stage="additive"):
        return self.summary[stage]["search_seconds"]

    def rate(self, stage="additive"):
        return self.summary[stage]["evaluated"] / self.search_seconds(stage)


@dataclass
class Bench:
    data: Path
    scratch: Path
    device: str
    _numbers: itertools.count = field(default_factory=itertools.count)

    @property
    def france(self):
        return self.data / "france.parquet" if (self.data / "france.parquet").exists() else datasets.fetch("france")

    def france_job(self, online=False, **smooth):
        """jobs/france.toml, with settings replaced on each smooth term."""
        job = tomllib.loads((ROOT / "jobs" / "france.toml").read_text())
        for unused in ("features", "evaluation", *(() if online else ("online",))):
            del job[unused]
        job["data"] = {"path": str(self.france), "time": "date", "target": "Load"}
        job["terms"] = {name: term | smooth if "modes" in term else term for name, term in job["terms"].items()}
        return job

    def run(self, job, *flags, environment=None):
        """`weakl run` in a new process and a new folder."""
        folder = self.scratch / f"run-{next(self._numbers)}"
        if isinstance(job, dict):
            folder.with_suffix(".toml").write_text(tomli_w.dumps(job))
            job = folder.with_suffix(".toml")
        command = [sys.executable, "-m", "weakl", "run", job, "--out", folder, *flags]
        started, driver_bytes, worker_bytes = time.perf_counter(), 0, 0
        with folder.with_suffix(".log").open("w") as log:
            driver = subprocess.Popen(
                list(map(str, command)), stdout=log, stderr=log, env=os.environ | (environment or {})
            )
        while driver.poll() is None:
            with contextlib.suppress(psutil.Error, subprocess.TimeoutExpired):
                process = psutil.Process(driver.pid)
                driver_bytes = max(driver_bytes, peak_bytes(process))
                family = process.children(recursive=True) if "ray" in flags else []
                worker_bytes = max(
                    [worker_bytes, *(peak_bytes(own) for own in family if "WeaklWorker" in " ".join(own.cmdline()))]
                )
                driver.wait(0.5)
        if driver.returncode:
            raise RuntimeError(folder.with_suffix(".log").read_text())
        seconds = time.perf_counter() - started
        return Measured(json.loads((folder / "summary.json").read_text()), seconds, driver_bytes, worker_bytes, folder)

    def released(self, commit=FIRST_RELEASE):
        """The folder of a release's package, taken from this repository's history."""
        folder = ROOT / ".peers" / commit
        if not (folder / "weakl").is_dir():
            folder.mkdir(parents=True, exist_ok=True)
            archive = subprocess.run(["git", "archive", commit, "weakl"], cwd=ROOT, capture_output=True, check=True)
            subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        return folder

    def fastest(self, *commands, rounds=3):
        """The fastest run of each (job, *flags). They take turns, so that a slow spell of the machine hits all."""
        measured = [[self.run(*command) for command in commands] for _ in range(rounds)]
        return [min(runs, key=Measured.search_seconds) for runs in zip(*measured, strict=True)]

    def peer(self, script, packages, *arguments):
        """Run a script of benchmarks/peers, whose last line is JSON."""
        for package in packages:
            if not (ROOT / ".peers" / package).is_dir():
                install = ["install", "--quiet", "--no-deps", "--target", ROOT / ".peers" / package, *PEERS[package]]
                subprocess.run([sys.executable, "-m", "pip", *install], check=True)
        path = os.pathsep.join(str(ROOT / ".peers" / package) for package in packages)
        program = ["Rscript"] if script.endswith(".R") else [sys.executable]
        command = [*program, ROOT / "benchmarks" / "peers" / script, *map(str, arguments)]
        done = subprocess.run(
            command, env=os.environ | {"PYTHONPATH": path}, cwd=self.scratch, capture_output=True, text=True
        )
        if done.returncode:
            raise RuntimeError(f"{script} failed:\n{done.stderr[-3000:]}")
        return json.loads(done.stdout.strip().splitlines()[-1])


def peak_bytes(process):
    status = Path(f"/proc/{process.pid}/status")
    with contextlib.suppress(OSError):
        for line in status.read_text().splitlines():
            if line.startswith("VmHWM"):
                return 1024 * int(line.split()[1])
    return process.memory_info().rss


def weakl_command(*arguments, environment=None):
    """Its seconds, from start to exit."""
    started = time.perf_counter()
    command = [sys.executable, "-P", "-m", "weakl", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | (environment or {}))
    if done.returncode:
        raise RuntimeError(done.stderr)
    return time.perf_counter() - started


@dataclass
class Cost:
    """The CPU seconds of some processes, the seconds on the clock, and the most resident bytes that any one had."""

    cpu: float = 0.0
    seconds: float = 0.0
    peak: int = 0

    def __add__(self, other):
        return Cost(self.cpu + other.cpu, self.seconds + other.seconds, max(self.peak, other.peak))


def children_cpu():
    """Of the processes that have ended, with all that they waited for."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def command_cost(*arguments, source=ROOT):
    """Of a `weakl` command from start to exit, with its workers. `source` holds the package."""
    command = [sys.executable, "-P", "-m", "weakl", *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(source), "PYTHONDONTWRITEBYTECODE": ""}
    started = time.perf_counter()
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(command, stdout=log, stderr=log, env=environment)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = status
        if status:
            log.seek(0)
            raise RuntimeError(log.read())
    return Cost(usage.ru_utime + usage.ru_stime, time.perf_counter() - started, 1024 * usage.ru_maxrss)


def run_part(description, *parts):
    """The command line of a suite whose parts run alone."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="+", choices=by_name)
    parser.add_argument("--data", type=Path, default=DATA)
    options = parser.parse_args()
    warnings.simplefilter("ignore", WeaklWarning)
    for name in options.parts:
        with tempfile.TemporaryDirectory() as scratch:
            by_name[name](Bench(options.data.absolute(), Path(scratch), "cpu"))


def best_of(count, work):
    times = []
    for _ in range(count):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def table(header, *rows):
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)
