"""Compile each kernel once per machine.

Numba keys its cache on a source file's path, which changes with every upload to a cluster and may be read-only. So
a kernel is imported from a copy in the user's cache folder, named after its content.
"""

import functools
import hashlib
import importlib.util
import sys
import threading
from pathlib import Path
from typing import Any

import numba
from filelock import FileLock

from weakl.cache import cache_folder

_importing = threading.Lock()


def load(module: str, variant: str = "") -> Any:
    """A kernel module such as "linalg.kernel", compiled. `variant` stands for all else that its code depends on."""
    with _importing:
        return _load(module, variant)


@functools.cache
def _load(kernel: str, variant: str) -> Any:
    source = Path(__file__).parent.joinpath(*kernel.split(".")).with_suffix(".py").read_bytes()
    machine = f"{variant} {numba.__version__} {numba.config.CPU_NAME} {sys.version}".encode()
    name = f"weakl_{kernel.rpartition('.')[2]}_" + hashlib.sha256(source + machine).hexdigest()[:16]
    copy = cache_folder("kernel") / f"{name}.py"
    # Workers that start together wait here for the first one's compilation.
    with FileLock(copy.with_suffix(".lock")):
        if not copy.is_file() or copy.read_bytes() != source:
            copy.write_bytes(source)
        spec = importlib.util.spec_from_file_location(name, copy)
        assert spec and spec.loader
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
    return module
