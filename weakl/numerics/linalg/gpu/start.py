"""Start a GPU's backend: the fused kernels if they pass the known solves, and otherwise torch."""

import time

import numpy as np
import torch

from weakl.errors import RunError, describe_fault
from weakl.numerics.linalg.batched import TorchBackend
from weakl.numerics.linalg.blocks import Blocks, Level, placed, tree_cost
from weakl.numerics.linalg.gpu.fused import FusedBackend, Launch
from weakl.numerics.linalg.gpu.kernels import WIDTHS
from weakl.numerics.linalg.gpu.selection import known_selections
from weakl.numerics.linalg.known_solve import first_wrong, refuse_wrong, wrong_operation

CORE_MULTIPLY_ADDS_PER_SECOND = 1.5e10
"""What the CPU kernel reaches on one recent core."""
LONG_ENOUGH_SECONDS = 0.01
CHECKED_WIDTHS = (*WIDTHS, WIDTHS[-1] + 1)
"""The last takes two steps."""


def launcher(device: str) -> Launch:
    from weakl.numerics.linalg.gpu.driver import Launcher

    return Launcher(torch.device(device))


def checked_backend(device: str, batch_bytes: int, tries_kernels: bool) -> tuple[TorchBackend, str | None]:
    """A backend that has passed the known solves, and a clause on why it is not the kernels', if those were tried."""
    problem = None
    if tries_kernels:
        try:
            fused = FusedBackend(device, batch_bytes, launcher(device))
            if not (problem := wrong_operation(fused, CHECKED_WIDTHS)):
                return fused, None
        except Exception as error:
            problem = f"could not run ({describe_fault(error)})"
    try:
        backend = TorchBackend(device, batch_bytes)
        refuse_wrong(wrong_operation(backend), "cuda")
    except Exception as error:
        if not problem:
            raise
        # After some faults of a kernel, every later call in the process fails.
        raise RunError(
            f"its GPU's kernels {problem}, and then torch failed too ({describe_fault(error)}). Try --backend torch."
        ) from None
    return backend, problem


def wrong_selection(backend: TorchBackend) -> str | None:
    return first_wrong(known_selections(backend))


def speed_in_cores(backend: TorchBackend) -> float:
    """How many cores a device is worth on a grid. It is timed, since GPUs differ seventyfold in float64."""
    width, depth, systems = 16, 4, 8
    square = np.tile(np.eye(depth * width + 1), (systems, 1, 1))
    blocks = placed(Blocks.of(square, np.ones(systems), square, "gram"), backend)
    for options in (2, 4, 8, 16, 32):
        levels = [Level(own, np.ones((options, width))) for own in np.arange(depth * width).reshape(depth, width)]
        for _ in range(2):  # The first time also allocates the memory.
            started = time.perf_counter()
            backend.fetch(backend.placed_losses([(blocks, levels)])[0, :1])
            seconds = time.perf_counter() - started
        if seconds > LONG_ENOUGH_SECONDS:
            break
    return systems * tree_cost([(options, width)] * depth, 0) / seconds / CORE_MULTIPLY_ADDS_PER_SECOND
