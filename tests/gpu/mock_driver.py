"""Check the real `Launcher`, through NVRTC and CUDA's own Python bindings, on a mock of the driver's library.

The mock hands each launch to the emulator. This is a program, since a process keeps the driver that it first loads.
"""

import ctypes
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from ctypes import POINTER, c_char_p, c_int, c_longlong, c_uint, c_void_p
from types import SimpleNamespace
from unittest import mock

import torch

from tests.gpu import emulator
from weakl.numerics.linalg.gpu.fused import FusedBackend
from weakl.numerics.linalg.gpu.kernels import all_kernels
from weakl.numerics.linalg.gpu.start import CHECKED_WIDTHS, launcher
from weakl.numerics.linalg.known_solve import wrong_operation

LIBRARY = """
static void* (*find)(const char*);
extern "C" void find_with(void* (*given)(const char*)) { find = given; }
extern "C" int cuGetProcAddress_v2(const char* name, void** found, int, unsigned long long, int* status) {
  *found = find(name);
  if (status) *status = 0;
  return 0;
}
"""
DEVICE, CONTEXT, STREAM, INVALID_CONTEXT = 3, 0xC0, 0x5700, 201
KERNELS, FUNCTIONS, IMAGES, here = list(all_kernels().values()), {}, [], threading.local()


def exported(*types):
    def export(function):
        def call(*arguments):  # An exception would only be printed.
            try:
                return function(*arguments) or 0
            except AssertionError as error:
                print(function.__name__, repr(error), file=sys.stderr)
                return 1

        FUNCTIONS[function.__name__.encode()] = ctypes.CFUNCTYPE(c_int, *types)(call)

    return export


@exported(c_uint)
def cuInit(flags):
    assert flags == 0


@exported(POINTER(c_int), c_int)
def cuDeviceGet(device, number):
    device[0] = number


@exported(POINTER(c_void_p), c_int)
def cuDevicePrimaryCtxRetain(context, device):
    context[0] = CONTEXT + device


@exported(c_void_p)
def cuCtxSetCurrent(context):
    here.context = context


@exported(POINTER(c_void_p), c_void_p)
def cuModuleLoadData(module, image):
    assert here.context == CONTEXT + DEVICE and ctypes.string_at(image, 4) == b"\x7fELF"
    IMAGES.append(ctypes.string_at(image, 4096))
    module[0] = len(IMAGES)


@exported(POINTER(c_void_p), c_void_p, c_char_p)
def cuModuleGetFunction(function, module, name):
    assert b"\0" + name + b"\0" in IMAGES[module - 1]
    function[0] = 1 + [kernel.name for kernel in KERNELS].index(name.decode())


@exported(c_void_p, *[c_uint] * 7, c_void_p, POINTER(c_void_p), c_void_p)
def cuLaunchKernel(function, blocks, grid_y, grid_z, threads, block_y, block_z, shared_bytes, stream, given, extra):
    if getattr(here, "context", None) != CONTEXT + DEVICE:
        return INVALID_CONTEXT
    assert (grid_y, grid_z, block_y, block_z, stream, extra) == (1, 1, 1, 1, STREAM, None)
    kernel, any_length = KERNELS[function - 1], c_longlong(2**62)
    addresses = given[: len(kernel.parameters)] + [ctypes.addressof(any_length)] * len(kernel.parameters)
    arguments = (c_void_p * len(addresses))(*addresses)
    assert not emulator.entry(kernel.name)(blocks, threads, shared_bytes // 8, arguments, 0)
    return 0


def main():
    find = ctypes.CFUNCTYPE(c_void_p, c_char_p)(lambda name: ctypes.cast(FUNCTIONS.get(name), c_void_p).value)
    ctypes.CDLL(emulator.built(LIBRARY, "libcuda", "-Wl,-soname,libcuda.so.1")).find_with(find)
    with (
        mock.patch.object(torch.cuda, "get_device_capability", return_value=(9, 0)),
        mock.patch.object(torch.cuda, "current_stream", return_value=SimpleNamespace(cuda_stream=STREAM)),
        ThreadPoolExecutor(1) as other_thread,
    ):
        backend = FusedBackend("cpu", 2**28, launcher(f"cuda:{DEVICE}"))
        print(other_thread.submit(wrong_operation, backend, CHECKED_WIDTHS).result() or "all known solves are right")


if __name__ == "__main__":
    main()
