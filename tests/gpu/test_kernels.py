"""The fused kernels against least squares: on a GPU if there is one, and otherwise in the emulator."""

import contextlib
import ctypes
import functools
import math
import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.conftest import ROOT
from tests.gpu import emulator
from tests.gpu.stand_in import fused
from tests.linalg.systems import random_problem
from weakl.compute.search.box import Box
from weakl.compute.search.parts import TOP, Header, Part
from weakl.compute.search.stage import Losses
from weakl.numerics.linalg.blocks import Level, placed
from weakl.numerics.linalg.gpu import selection, start
from weakl.numerics.linalg.gpu.fused import FusedBackend
from weakl.numerics.linalg.gpu.kernels import WIDTHS, all_kernels
from weakl.numerics.linalg.known_solve import wrong_operation

pytestmark = pytest.mark.slow
LOSSES = ["gram", "squares", "absolute"]


def losses(backend, problem):
    return backend.grid_losses(placed(problem.blocks, backend), problem.levels)


def test_a_workers_first_check_runs_every_kernel():
    backend, launched = fused(2**28), set()
    launch = backend._launch
    backend._launch = lambda name, *rest: launched.add(name) or launch(name, *rest)
    assert wrong_operation(backend, start.CHECKED_WIDTHS) is None and start.wrong_selection(backend) is None
    assert launched == set(all_kernels())


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("width", [*WIDTHS, 11, 23, 25, 61])
def test_levels_of_any_width_with_fewer_modes_among_their_options(loss, width):
    problem = random_problem(width, [(1, 5), (3, width), (4, width)], 2, 5, loss)
    for level in problem.levels[1:]:
        level.penalties[0, width // 2 :] = np.inf
    np.testing.assert_allclose(losses(fused(2**28), problem), problem.slow_losses().ravel(), rtol=1e-9)


@pytest.mark.parametrize("budget", [2**28, 40_000])
@pytest.mark.parametrize("loss", LOSSES)
def test_slots_of_different_shapes_go_together_and_one_fails_alone(loss, budget):
    shapes = [(3, 2, 4), (3, 5, 4), (4, 1, 4), (3, 1, 6), (3, 2, 4)]
    problems = [
        random_problem(seed % 2, [(1, fixed), (3, 6), (150, 2)], systems, rows, loss)
        for seed, (fixed, systems, rows) in enumerate(shapes)
    ]
    problems[4].levels = [Level(level.columns, 3 * level.penalties) for level in problems[0].levels]
    expected = np.array([problem.slow_losses().ravel() for problem in problems])
    problems[0].fitted[1][:, -1], expected[0] = np.nan, np.nan
    backend = fused(budget)
    found = backend.placed_losses([(placed(problem.blocks, backend), problem.levels) for problem in problems])
    np.testing.assert_allclose(backend.fetch(found), expected, rtol=1e-9)


@pytest.mark.parametrize("loss", LOSSES)
def test_the_order_of_a_blocks_threads_changes_nothing(loss):
    problem = random_problem(0, [(1, 40), (3, 20), (5, 7), (11, 18)], 2, 3, loss)
    launches = [functools.partial(emulator.launch, is_reversed=choice) for choice in (False, True)]
    forward, backward = (losses(FusedBackend("cpu", 2**28, launch), problem) for launch in launches)
    assert (forward == backward).all()


def test_the_emulator_refuses_an_index_beyond_an_array():
    def launch(name, blocks, shared, arguments):
        emulator.launch(name, blocks, 5, arguments)

    with pytest.raises(AssertionError, match=r"took shared\[\d+\]"):
        losses(FusedBackend("cpu", 2**28, launch), random_problem(0, [(2, 4)], 1, 3, "gram"))


def test_the_launcher_compiles_loads_and_launches_through_cudas_bindings():
    with contextlib.suppress(OSError):
        ctypes.CDLL("libcuda.so.1")
        pytest.skip("This machine has a real driver, which would be loaded in place of the mock.")
    done = subprocess.run([sys.executable, "-m", "tests.gpu.mock_driver"], cwd=ROOT, capture_output=True, text=True)
    assert done.stdout.strip() == "all known solves are right", done.stderr


@settings(max_examples=30)
@given(
    st.integers(0, 10**6),
    st.lists(st.sampled_from([(), (5,), (2, 30), (5, 2, 30)]), min_size=1, max_size=4),
    st.sampled_from([3, 10**6]),
)
def test_the_device_keeps_what_the_host_would(seed, shapes, distinct):
    random, backend, expected, scores = np.random.default_rng(seed), fused(2**28), [], []
    for shape in shapes:
        size = math.prod(shape)
        own = np.where(random.random(size) < 0.3, np.nan, random.integers(distinct, size=size))
        box = Box.of({f"axis {number}": range(count) for number, count in enumerate(shape)})
        expected += list(len(scores) + Part.reduce(Header("grid", (box,), complete=False), [Losses(own, 1)]).indices)
        scores += list(own)
    kept = selection.worth_keeping(selection.ranked(torch.tensor(scores, device=backend.device)), shapes, TOP)
    assert backend.fetch(kept).tolist() == expected
