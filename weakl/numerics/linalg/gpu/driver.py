"""Compile the kernels with NVRTC and launch them through CUDA's driver. Torch's CUDA build brings both libraries."""

import contextlib
import ctypes
import hashlib
import re
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import torch
from cuda.bindings import driver, nvrtc

from weakl.cache import cache_root
from weakl.machine import local_cores
from weakl.numerics.linalg.gpu.kernels import all_kernels
from weakl.numerics.linalg.gpu.tracing import Kernel
from weakl.storage.location import Location


@dataclass(frozen=True)
class Compiled:
    """A kernel's machine code for one architecture. Its `spilled_bytes` are those that a thread stores."""

    code: bytes
    registers: int
    spilled_bytes: int


def _checked(answer: tuple[Any, ...]) -> Any:
    """Every call of the bindings returns its status, and then its result, if it has one."""
    status, *results = answer
    if status:
        raise RuntimeError(f"CUDA error: {status.name}")
    return results[0] if len(results) == 1 else results


def compile_kernel(kernel: Kernel, architecture: str, *flags: str) -> Compiled:
    """For an architecture such as "sm_90". It needs no GPU."""
    program = _checked(nvrtc.nvrtcCreateProgram(kernel.source.encode(), kernel.name.encode(), 0, [], []))
    try:
        options = [
            flag.encode() for flag in (f"--gpu-architecture={architecture}", "--ptxas-options=--verbose", *flags)
        ]
        (failed,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
        log = bytearray(_checked(nvrtc.nvrtcGetProgramLogSize(program)))
        _checked(nvrtc.nvrtcGetProgramLog(program, log))
        if failed:
            raise RuntimeError(f"NVRTC cannot compile {kernel.name} for {architecture}: {log.decode()[:300]}")
        code = bytearray(_checked(nvrtc.nvrtcGetCUBINSize(program)))
        _checked(nvrtc.nvrtcGetCUBIN(program, code))
    finally:
        nvrtc.nvrtcDestroyProgram(program)
    registers, spilled = (re.findall(rb"(\d+) " + words, log) for words in (b"registers", b"bytes spill stores"))
    return Compiled(bytes(code), max(map(int, registers), default=0), sum(map(int, spilled)))


def machine_code(kernel: Kernel, architecture: str) -> bytes:
    """From the user's cache, if it is there. A cache that cannot be written costs only the time to compile."""
    version = _checked(nvrtc.nvrtcVersion())
    digest = hashlib.sha256(f"{kernel.source} {architecture} {version}".encode()).hexdigest()[:16]
    file = cache_root() / "cuda" / f"{kernel.name}_{digest}.cubin"
    if file.is_file():
        return file.read_bytes()
    code = compile_kernel(kernel, architecture).code
    with contextlib.suppress(OSError):
        Location.of(file).write(code)
    return code


class Launcher:
    """All kernels, loaded on one GPU. They run on torch's stream, and so in order with its own operations."""

    def __init__(self, device: torch.device) -> None:
        self._device, self._kernels = device, all_kernels()
        architecture = "sm_{}{}".format(*torch.cuda.get_device_capability(device))
        with ThreadPoolExecutor(local_cores()) as threads:
            codes = list(threads.map(lambda kernel: machine_code(kernel, architecture), self._kernels.values()))
        _checked(driver.cuInit(0))
        self._context = _checked(driver.cuDevicePrimaryCtxRetain(_checked(driver.cuDeviceGet(device.index))))
        _checked(driver.cuCtxSetCurrent(self._context))
        self._functions = {
            name: _checked(driver.cuModuleGetFunction(_checked(driver.cuModuleLoadData(code)), name.encode()))
            for name, code in zip(self._kernels, codes, strict=True)
        }

    def __call__(self, name: str, blocks: int, shared_doubles: int, arguments: Mapping[str, Any]) -> None:
        """Start a kernel on contiguous tensors and integers, by their names."""
        kernel = self._kernels[name]
        values = [
            ctypes.c_int(arguments[key]) if kind == "int" else ctypes.c_void_p(arguments[key].data_ptr())
            for key, kind in kernel.parameters.items()
        ]
        addresses = (ctypes.c_void_p * len(values))(*map(ctypes.addressof, values))
        stream = driver.CUstream(torch.cuda.current_stream(self._device).cuda_stream)
        _checked(driver.cuCtxSetCurrent(self._context))  # A context is current in one thread only.
        shape = (blocks, 1, 1, kernel.threads, 1, 1, 8 * shared_doubles)
        _checked(driver.cuLaunchKernel(self._functions[name], *shape, stream, ctypes.addressof(addresses), 0))
