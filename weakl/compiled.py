"""Compile each kernel once per machine.

Numba keys its cache on a source file's path, which changes with every upload to a cluster and may be read-only. So
a kernel is imported from a copy in the user's cache folder, named after its content. A cache that is read-only,
as in an image, serves what it holds.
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
from numba.core.caching import InTreeCacheLocator

from weakl.cache import cache_folder, cache_root
from weakl.file_lock import file_lock

_importing = threading.Lock()


def load(module: str, variant: str = "") -> Any:
    """A kernel module such as "chain.days_kernel", compiled. `variant` stands for all else that its code depends on."""
    with _importing:
        return _load(module, variant)


@functools.cache
def _load(kernel: str, variant: str) -> Any:
    source = Path(__file__).parent.joinpath(*kernel.split(".")).with_suffix(".py").read_bytes()
    machine = f"{variant} {numba.__version__} {_processor()} {sys.version}".encode()
    name = f"weakl_{kernel.rpartition('.')[2]}_" + hashlib.sha256(source + machine).hexdigest()[:16]
    copy = cache_root() / "kernel" / f"{name}.py"
    compiled = copy.with_suffix(".compiled")
    if compiled.is_file() and _holds(copy, source):
        return _import(copy)
    cache_folder("kernel", "It lacks a kernel for this release and processor, which `weakl compile` would add. ")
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


def _processor() -> str:
    """Nodes that share a home may differ in theirs. An image names one that all its hosts can run."""
    name, features = numba.config.CPU_NAME, numba.config.CPU_FEATURES
    features = binding.get_host_cpu_features().flatten() if features is None else features
    return f"{name or binding.get_host_cpu_name()} {features}"


class CopyLocator(InTreeCacheLocator):
    """Tells Numba that a copy's machine code lies beside it. Its own locators would also need to write there."""

    @classmethod
    def from_function(cls, function: Any, file: str) -> Any:
        return cls(function, file)

    def get_source_stamp(self) -> int:
        return 0  # The copy's name stands for its content.


def _holds(copy: Path, source: bytes) -> bool:
    return copy.is_file() and copy.read_bytes() == source


def _import(copy: Path) -> Any:
    spec = importlib.util.spec_from_file_location(copy.stem, copy)
    assert spec and spec.loader
    module = sys.modules[copy.stem] = importlib.util.module_from_spec(spec)
    usual, numba.config.CACHE_LOCATOR_CLASSES = numba.config.CACHE_LOCATOR_CLASSES, f"{__name__}.CopyLocator"
    try:
        spec.loader.exec_module(module)
    finally:
        numba.config.CACHE_LOCATOR_CLASSES = usual
    return module
