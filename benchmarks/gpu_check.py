"""`make gpu-check`: whether the GPU's path works, as far as this machine can tell. Its last line is the verdict."""

import importlib.metadata
import os
import subprocess
import sys
import tempfile
import time
import tomllib
import traceback
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch

from weakl import WeaklWarning
from weakl.machine import local_cores
from weakl.numerics.linalg.gpu.kernels import all_kernels

ROOT = Path(__file__).parent.parent
ARCHITECTURES = ("sm_80", "sm_89", "sm_90")
MOST_SECONDS = 540


def missing_packages():
    """The steps import what they need themselves, so that a bare machine gets this list and not a traceback."""
    needed = tomllib.loads((ROOT / "slim/pyproject.toml").read_text())["project"]["dependencies"]
    names = [requirement.partition(">")[0] for requirement in needed] + ["cuda-bindings", "hypothesis", "pytest"]
    return [name for name in names if not any(importlib.metadata.distributions(name=name))]


def compile_all():
    from benchmarks.harness import table
    from weakl.numerics.linalg.gpu.driver import compile_kernel

    def row(kernel):
        # NVRTC says nothing of a kernel that it finds in its own cache.
        built = [compile_kernel(kernel, architecture, "--no-cache") for architecture in ARCHITECTURES]
        return [kernel.name, *(f"{own.registers}; {own.spilled_bytes:,}" for own in built)]

    with ThreadPoolExecutor(local_cores()) as threads:
        table(["Registers; spilled bytes", *ARCHITECTURES], *threads.map(row, all_kernels().values()))
    return []


def run_tests(has_gpu):
    """Without a GPU, only those of its kernels. As in CI, a test that lacks a tool fails and does not skip."""
    tests = ["tests/linalg/test_backends.py", "tests/gpu/test_kernels.py", "tests/gpu/test_sweeps.py"]
    chosen = "not neon" if has_gpu else "fused or test_kernels"
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-k", chosen, *tests]
    return ["some tests"] if subprocess.run(command, cwd=ROOT, env=os.environ | {"CI": "true"}).returncode else []


def main():
    started, card = time.monotonic(), torch.cuda.get_device_name() if torch.cuda.is_available() else None
    print(f"{card or 'No GPU'}, {local_cores()} cores, torch {torch.__version__}\n", flush=True)
    warnings.simplefilter("ignore", WeaklWarning)

    def time_grids():
        from benchmarks.gpu import france_timings
        from benchmarks.harness import DATA, Bench

        with tempfile.TemporaryDirectory() as scratch:
            return france_timings(Bench(DATA, Path(scratch), "cuda"), card, started + MOST_SECONDS - time.monotonic())

    steps = {"compiling": compile_all, "the tests": lambda: run_tests(bool(card))}
    steps |= {"the timings": time_grids} if card else {}
    failures = [f"install {' '.join(missing)}"] if (missing := missing_packages()) else []
    for name, step in () if missing else steps.items():
        try:
            failures += step()
        except Exception:
            traceback.print_exc()
            failures.append(name)
    where = f"A GPU was used: {card}" if card and not missing else "No GPU was used"
    print(f"gpu-check {'FAILED (' + '; '.join(failures) + ')' if failures else 'passed'}. {where}.")
    return int(bool(failures))


if __name__ == "__main__":
    sys.exit(main())
