"""The GPU's kernels on the host: their very source, built by the C++ compiler against `emulator.cpp`."""

import ctypes
import functools
import hashlib
import os
import shutil
import subprocess
import threading
from pathlib import Path

import torch

from tests.conftest import unavailable
from weakl.cache import cache_folder
from weakl.numerics.linalg.gpu.kernels import MOST_SHARED_DOUBLES, all_kernels

_one_at_a_time = threading.Lock()


def host_library(kernel):
    """A kernel's shared library. Its `launch` takes the kernel's arguments, and then each array's length."""
    arrays = [key for key, kind in kernel.parameters.items() if kind != "int"]
    passed = ", ".join(f"*({kind}*)arguments[{number}]" for number, kind in enumerate(kernel.parameters.values()))
    lengths = (f"{key}_length = *(long long*)arguments[{len(kernel.parameters) + n}];" for n, key in enumerate(arrays))
    source = "\n".join(
        [
            Path(__file__).with_suffix(".cpp").read_text(),
            *(f"static long long {key}_length;" for key in arrays),
            kernel.source,
            f"static void call_kernel() {{ {' '.join(lengths)} {kernel.name}({passed}); }}",
        ]
    )
    return built(source, kernel.name, "-O0")


def built(source, name, *flags):
    file = cache_folder("emulated") / f"{name}_{hashlib.sha256(f'{source}{flags}'.encode()).hexdigest()[:16]}.so"
    if not file.is_file():
        compiler = shutil.which("c++") or unavailable("The GPU's kernels run on the host only with a C++ compiler.")
        partial = file.with_suffix(f".{os.getpid()}")
        subprocess.run(
            [compiler, *flags, "-shared", "-fPIC", "-xc++", "-", "-o", partial], input=source.encode(), check=True
        )
        partial.replace(file)
    return file


@functools.cache
def entry(name):
    found = ctypes.CDLL(host_library(all_kernels()[name])).launch
    found.restype = ctypes.c_char_p
    return found


def launch(name, blocks, shared_doubles, arguments, is_reversed=False):
    """It refuses what the driver would, and what would go wrong there without a word."""
    kernel, values, lengths = all_kernels()[name], [], []
    assert 0 < blocks < 2**31 and shared_doubles <= MOST_SHARED_DOUBLES
    for key, kind in kernel.parameters.items():
        given = arguments[key]
        if kind == "int":
            assert isinstance(given, int) and 0 <= given < 2**31, key
            values.append(ctypes.c_int(given))
            continue
        assert given.device == arguments["gram"].device, key
        given = getattr(given, "on_host", given)
        assert given.is_contiguous() and given.dtype == (torch.int32 if "int" in kind else torch.float64), key
        values.append(ctypes.c_void_p(given.data_ptr()))
        lengths.append(ctypes.c_longlong(given.numel()))
    addresses = (ctypes.c_void_p * len(values + lengths))(*map(ctypes.addressof, values + lengths))
    with _one_at_a_time:
        problem = entry(name)(blocks, kernel.threads, shared_doubles, addresses, int(is_reversed))
    assert not problem, f"{name}: {problem.decode()}"
