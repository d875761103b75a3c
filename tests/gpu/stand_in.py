"""A stand-in for a GPU: tensors that claim another device, compute on the CPU, and refuse to mix with the host's.

A CPU build of torch cannot claim "cuda", so they claim "meta". As on a GPU, `.numpy()` fails without `.cpu()`.
"""

import contextlib
import functools
from collections import Counter
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_flatten, tree_map

from tests.gpu import emulator
from weakl.compute.search.worker import Worker
from weakl.numerics.linalg import batched
from weakl.numerics.linalg.gpu import start

DEVICE = torch.device("meta")
CALLS = Counter()


class OnDevice(torch.Tensor):
    @staticmethod
    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        tensor = cls._make_wrapper_subclass(cls, values.shape, dtype=values.dtype, device=DEVICE, **layout)
        tensor.on_host = values
        return tensor

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        CALLS[function.overloadpacket.__name__] += 1
        tensors = [value for value in tree_flatten((args, kwargs))[0] if isinstance(value, torch.Tensor)]
        if any(not isinstance(tensor, cls) and tensor.dim() for tensor in tensors):
            raise RuntimeError(f"Expected all tensors to be on the same device, in {function}")
        to_host = kwargs.get("device") == torch.device("cpu")
        if "device" in kwargs:
            kwargs["device"] = torch.device("cpu")
        args, kwargs = tree_map(lambda value: value.on_host if isinstance(value, cls) else value, (args, kwargs))
        result = function(*args, **kwargs)
        return result if to_host else tree_map(_moved, result)


def _moved(value):
    return OnDevice(value) if isinstance(value, torch.Tensor) else value


class _Factories(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.sparse_coo_tensor and isinstance(args[0], OnDevice):  # A wrapper cannot be sparse.
            return OnDevice(function(args[0].on_host, args[1].on_host, *args[2:], **kwargs).to_dense())
        if function is torch.Tensor.coalesce and isinstance(args[0], OnDevice):
            return args[0]
        if kwargs.get("device") == DEVICE:
            return OnDevice(function(*args, **(kwargs | {"device": "cpu"})))
        if function is torch.Tensor.__setitem__ and isinstance(args[0], OnDevice) and isinstance(args[2], int | float):
            return function(*args[:2], OnDevice(torch.tensor(args[2], dtype=args[0].dtype)))
        return function(*args, **kwargs)


@contextlib.contextmanager
def stand_in_gpu():
    """This machine has one GPU, for workers on threads. Its kernels run in the emulator."""
    start_backend = batched.TorchBackend.__init__

    def on_stand_in(self, device, batch_bytes):
        start_backend(self, "meta" if device.startswith("cuda") else device, batch_bytes)

    def with_factories(method):
        def call(*arguments, **options):
            with _Factories():  # A mode holds for its own thread only.
                return method(*arguments, **options)

        return call

    with (
        mock.patch("torch.cuda.is_available", return_value=True),
        mock.patch("torch.cuda.mem_get_info", return_value=(2**30, 2**30)),
        mock.patch("weakl.compute.runtime.engine.local_gpus", return_value=1),
        mock.patch("weakl.compute.runtime.inline.local_gpus", return_value=1),
        mock.patch.object(start, "launcher", lambda device: emulator.launch),
        mock.patch.object(batched.TorchBackend, "__init__", on_stand_in),
        mock.patch.object(Worker, "__init__", with_factories(Worker.__init__)),
        mock.patch.object(Worker, "run", with_factories(Worker.run)),
    ):
        CALLS.clear()
        yield CALLS


def any_gpu():
    """The real one if there is one."""
    return contextlib.nullcontext() if torch.cuda.is_available() else stand_in_gpu()


def fused(budget):
    """The backend with the kernels, on a real GPU if there is one."""
    if torch.cuda.is_available():
        return start.FusedBackend("cuda:0", budget, _real_launcher())
    return start.FusedBackend("cpu", budget, emulator.launch)


@functools.cache
def _real_launcher():
    return start.launcher("cuda:0")
