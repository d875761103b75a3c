"""Compile each kernel once per machine.

Numba keys its cache on a source file's path, which changes with every upload to a cluster and may be read-only. So
a kernel is imported from a copy in the user's cache folder, named after its content.
"""

import functools
import hashlib
import importlib.util
import math
import sys
import threading
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding

from weakl.cache import cache_folder
from weakl.file_lock import file_lock

_importing = threading.Lock()


def load(module: str, variant: str = "") -> Any:
    """A kernel module such as "linalg.kernel", compiled. `variant` stands for all else that its code depends on."""
    with _importing:
        return _load(module, variant)


@functools.cache
def _load(kernel: str, variant: str) -> Any:
    source = Path(__file__).parent.joinpath(*kernel.split(".")).with_suffix(".py").read_bytes()
    # Nodes that share a home may differ in their processors.
    processor = f"{numba.config.CPU_NAME} {binding.get_host_cpu_name()} {binding.get_host_cpu_features().flatten()}"
    machine = f"{variant} {numba.__version__} {processor} {sys.version}".encode()
    name = f"weakl_{kernel.rpartition('.')[2]}_" + hashlib.sha256(source + machine).hexdigest()[:16]
    copy = cache_folder("kernel") / f"{name}.py"
    compiled = copy.with_suffix(".compiled")
    if compiled.is_file() and _holds(copy, source):
        return _import(copy)
    # Workers that start together wait here for the first one's compilation, and then load it side by side.
    with file_lock(copy.with_suffix(".lock"), timeout=math.inf):
        if not (compiled.is_file() and _holds(copy, source)):
            compiled.unlink(missing_ok=True)
            if not _holds(copy, source):
                copy.write_bytes(source)
            module = _import(copy)
            compiled.touch()
            return module
    return _import(copy)


def _holds(copy: Path, source: bytes) -> bool:
    return copy.is_file() and copy.read_bytes() == source


def _import(copy: Path) -> Any:
    spec = importlib.util.spec_from_file_location(copy.stem, copy)
    assert spec and spec.loader
    module = sys.modules[copy.stem] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
