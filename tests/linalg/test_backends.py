import os
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

from tests.conftest import ROOT
from tests.gpu.stand_in import fused
from tests.linalg.systems import Problem, random_problem
from weakl.numerics.linalg.batched import TorchBackend
from weakl.numerics.linalg.blocks import Level, Tree, cheapest_order, placed, tree_cost
from weakl.numerics.linalg.cpu import CpuBackend
from weakl.numerics.linalg.known_solve import wrong_operation

BACKENDS = {"kernel": CpuBackend, "torch": lambda budget: TorchBackend("cpu", budget), "fused": fused}
if torch.cuda.is_available():
    BACKENDS["torch on a GPU"] = lambda budget: TorchBackend("cuda:0", budget)
LOSSES = ["gram", "squares", "absolute"]
every_backend = pytest.mark.parametrize("backend", BACKENDS)
level_sizes = st.lists(st.tuples(st.integers(1, 4), st.integers(1, 13)), min_size=1, max_size=4)


def losses(backend, problem, budget=2**28):
    backend = BACKENDS[backend](budget)
    return backend.grid_losses(placed(problem.blocks, backend), problem.levels).reshape(
        [level.options for level in problem.levels]
    )


@every_backend
@pytest.mark.parametrize("loss", LOSSES)
@settings(max_examples=40)
@given(st.integers(0, 10**6), level_sizes, st.sampled_from([1, 1, 2, 3, 9]), st.integers(1, 11), st.booleans())
@pytest.mark.slow
def test_every_leaf_equals_least_squares(backend, loss, seed, sizes, systems, rows, tight):
    problem = random_problem(seed, sizes, systems, rows, loss)
    np.testing.assert_allclose(losses(backend, problem, 60_000 if tight else 2**28), problem.slow_losses(), rtol=1e-8)


@every_backend
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(
    ("sizes", "rows"), [([(3, 2), (70, 5)], 6), ([(1, 3), (3, 4), (5, 6)], 1100), ([(4, 1), (9, 1), (9, 1)], 6)]
)
def test_long_option_lists_and_many_rows(backend, loss, sizes, rows):
    problem = random_problem(1, sizes, 1, rows, loss)
    np.testing.assert_allclose(losses(backend, problem), problem.slow_losses(), rtol=1e-8)


@pytest.mark.parametrize("by_leaves", [False, True])
@settings(max_examples=40)
@given(st.integers(0, 10**6), level_sizes, st.sampled_from([1, 2, 9]), st.sampled_from(LOSSES[1:]))
def test_both_ways_through_the_last_two_levels(by_leaves, seed, sizes, systems, loss):
    problem = random_problem(seed, sizes, systems, 7, loss)
    with mock.patch("weakl.numerics.linalg.cpu._leaves_beat_carrying", return_value=by_leaves):
        np.testing.assert_allclose(losses("kernel", problem), problem.slow_losses(), rtol=1e-8)


@every_backend
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("others", [1, 2, 9])
def test_a_singular_option_fails_alone(backend, loss, others):
    problem = random_problem(2, [(2, 2), (others, 3)], 1, 5, loss)
    twins = problem.levels[0].columns
    problem.fitted[0][:, twins[1]] = problem.fitted[0][:, twins[0]]
    problem.levels[0] = Level(twins, np.array([[1e-30, 1e-30], [1.0, 1.0]]))
    found = losses(backend, problem)
    assert np.isnan(found[0]).all()
    np.testing.assert_allclose(found[1], problem.slow_losses()[1], rtol=1e-8)


@every_backend
def test_a_last_column_that_repeats_another_fails_only_without_its_penalty(backend):
    problem = random_problem(2, [(9, 1), (12, 1)], 1, 5, "gram")
    problem.fitted[0][:, 1] = problem.fitted[0][:, 0]
    problem.levels = [
        Level(np.array([0]), np.full((9, 1), 1e-30)),
        Level(np.array([1]), np.tile([[1e-30], [1]], (6, 1))),
    ]
    found = losses(backend, problem)
    assert np.isnan(found[:, ::2]).all()
    np.testing.assert_allclose(found[:, 1::2], problem.slow_losses()[:, 1::2], rtol=1e-8)


@every_backend
@pytest.mark.parametrize("loss", LOSSES)
def test_gradient_equals_finite_differences(backend, loss):
    problem = random_problem(3, [(1, 7)], 4, 6, loss)
    penalties = np.array([0.0, 0.3, 0.01, np.inf, 2.0, 0.1, 0.05])
    backend = BACKENDS[backend](2000)
    found, gradient = backend.loss_and_gradient(placed(problem.blocks, backend), penalties)
    steps = np.exp(1e-5 * np.eye(7))
    slopes = [(problem.slow_loss(penalties * step) - problem.slow_loss(penalties / step)) / 2e-5 for step in steps]
    assert found == pytest.approx(problem.slow_loss(penalties), rel=1e-10)
    np.testing.assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-8)


@every_backend
@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(0, 50), st.integers(1, 9))
def test_gram_is_the_weighted_sum_of_outer_products(backend, seed, rows, width):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(rows, width))
    weights = random.choice([0, 0.3, 1, 7], rows)
    expected = np.einsum("r,ri,rj->ij", weights, matrix, matrix)
    np.testing.assert_allclose(BACKENDS[backend](1000).gram(matrix, weights), expected, atol=1e-11)


@every_backend
@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from([1, 2, 7, 150]))
@pytest.mark.slow
def test_evidence_equals_the_plain_inverse(backend, seed, width):
    blocks = random_problem(seed, [(1, width)], 1, 1, "gram").blocks
    penalties = 10 ** np.random.default_rng(seed).uniform(-3, 1, width)
    normal = blocks.gram[0, :-1, :-1] + np.diag(blocks.scale * penalties)
    backend = BACKENDS[backend](2**28)
    coefficients, diagonal, log_determinant = backend.evidence(placed(blocks, backend), penalties)
    np.testing.assert_allclose(coefficients, np.linalg.solve(normal, blocks.gram[0, :-1, -1]), rtol=1e-7, atol=1e-11)
    np.testing.assert_allclose(diagonal, np.linalg.inv(normal).diagonal(), rtol=1e-9)
    assert log_determinant == pytest.approx(np.linalg.slogdet(normal)[1])


@every_backend
def test_evidence_of_a_singular_system_is_nan(backend):
    problem = random_problem(2, [(1, 4)], 1, 5, "gram")
    problem.fitted[0][:, 3] = problem.fitted[0][:, 2]
    backend = BACKENDS[backend](2**28)
    assert np.isnan(np.hstack(backend.evidence(placed(problem.blocks, backend), np.zeros(4)))).all()


@every_backend
def test_the_known_solves_pass(backend):
    assert wrong_operation(BACKENDS[backend](2**28)) is None


@pytest.mark.parametrize(
    "method", ["grid_losses", "loss_and_gradient", "evidence", "gram", "factor", "solve", "product", "place_sparse"]
)
def test_the_known_solves_find_a_slip_in_any_operation(method):
    def slip(*arguments):
        found = right(*arguments)
        return (*found[:-1], found[-1] * 1.000001) if isinstance(found, tuple) else found * 1.000001

    backend = CpuBackend(2**28)
    right = getattr(backend, method)
    setattr(backend, method, slip)
    assert "got a known solve wrong" in wrong_operation(backend)


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`", True),
        ("cusolver error: CUSOLVER_STATUS_ALLOC_FAILED, when calling `cusolverDnDpotrfBatched(...)`", True),
        ("cusolver error: CUSOLVER_STATUS_INTERNAL_ERROR, when calling `cusolverDnCreate(handle)`", True),
        ("CUDA error: out of memory", True),
        ("CUDA error: CUBLAS_STATUS_EXECUTION_FAILED when calling `cublasDgemm(...)`", False),
        ("CUDA error: an illegal memory access was encountered", False),
    ],
)
def test_failed_allocations_of_the_cuda_libraries_count_as_out_of_memory(message, expected):
    assert TorchBackend("cpu", 1).out_of_memory(RuntimeError(message)) == expected


@pytest.mark.slow
@pytest.mark.parametrize("lanes", [2, 4])
def test_neon_and_avx2_widths(lanes):
    script = f"""
import numpy as np
from tests.linalg.systems import random_problem
from weakl.numerics.linalg import cpu
assert cpu.LANES == {lanes}
for seed, loss in enumerate({LOSSES} * 6):
    problem = random_problem(seed, [(1, 3), (3, 5 + seed), (2, 2), (5, 1 + seed)], 1 + seed % 5, 1 + seed, loss)
    found = cpu.CpuBackend(2**28).grid_losses(problem.blocks, problem.levels)
    np.testing.assert_allclose(found, problem.slow_losses().ravel(), rtol=1e-8)
"""
    run = subprocess.run([sys.executable, "-c", script], env={**os.environ, "WEAKL_LANES": str(lanes)}, cwd=ROOT)
    assert run.returncode == 0


def test_wide_levels_with_few_options_are_eliminated_first():
    sizes = ((20, 4), (2, 60), (11, 20))
    order = cheapest_order(sizes, 0)
    assert order == (1, 2, 0)
    assert tree_cost([sizes[position] for position in order], 0) < tree_cost(sizes, 0) / 5


class Calls(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.devices = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.devices.append({value.device.type for value in (*args, result) if isinstance(value, torch.Tensor)})
        return result


def meta_calls(problem: Problem):
    """A meta tensor has no values, so any read on the host raises."""
    backend = TorchBackend("meta", 2**34)
    blocks = placed(problem.blocks, backend)
    with Calls() as calls:
        found = backend.losses_on_device(blocks, Tree.plan(problem.levels, blocks.rows).levels)
    assert found.device.type == "meta"
    return calls.devices


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.slow
def test_torch_stays_on_the_device_and_its_calls_do_not_grow_with_the_grid(loss):
    few, many = (meta_calls(random_problem(4, [(1, 3)] + [(options, 6)] * 3, 2, 4, loss)) for options in (5, 30))
    assert len(few) == len(many)
    on_host = [position for position, devices in enumerate(many) if "cpu" in devices]
    assert max(on_host, default=0) < 15 < len(many) / 10, "only the column order and the penalties come from the host"
