"""The torch backend: the elimination tree in batched calls, for any device.

Nothing between placing the penalties and fetching the losses reads a value on the host: a failed factorisation
travels on as NaN.
"""

import math
import re
from collections.abc import Sequence

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from weakl.memory import keep_freed_memory
from weakl.numerics.linalg.blocks import Blocks, Level, Problem, Tree
from weakl.numerics.linalg.posterior import Posterior

CPU_BATCH_BYTES = 128 * 2**20
"""On a CPU, larger batches only leave the cache."""

MOST_ELEMENTWISE_WIDTH = 32

_ABSENT = 1e300
"""Stands for an infinite penalty, which not every device's Cholesky accepts. Its column's effect underflows to 0."""

_FAILED_ALLOCATION = re.compile(
    r"can't allocate memory|out of memory|_STATUS_ALLOC_FAILED|CUSPARSE_STATUS_INSUFFICIENT_RESOURCES"
    r"|_STATUS_(INTERNAL_ERROR|NOT_INITIALIZED)\W+when calling `(cusolverDn|cublas)Create"
)
"""The CPU allocator, cuBLAS and cuSOLVER raise a plain RuntimeError. So does a handle that finds no room."""


class TorchBackend:
    def __init__(self, device: str, batch_bytes: int) -> None:
        self.device = torch.device(device)
        self.batch_bytes = batch_bytes
        self.operations: set[str] = set()
        if self.device.type == "cpu":
            self.batch_bytes = min(batch_bytes, CPU_BATCH_BYTES)
            keep_freed_memory()

    def place(self, array: np.ndarray) -> Tensor:
        return torch.tensor(array, device=self.device)

    def place_sparse(self, matrix: sparse.sparray) -> Tensor:
        self.operations.add("coupled solves")
        entries = sparse.coo_array(matrix)
        indices = self.place(np.array(entries.coords, dtype=np.int64))
        with torch.sparse.check_sparse_tensor_invariants():  # Torch 2.11 warns unless the choice is made so.
            return torch.sparse_coo_tensor(indices, self.place(entries.data), entries.shape).coalesce()

    def fetch(self, array: Tensor) -> np.ndarray:
        return array.cpu().numpy()

    def out_of_memory(self, error: Exception) -> bool:
        if isinstance(error, torch.OutOfMemoryError | MemoryError):
            return True
        return isinstance(error, RuntimeError) and _FAILED_ALLOCATION.search(str(error)) is not None

    def grid_losses(self, blocks: Blocks, levels: Sequence[Level]) -> np.ndarray:
        return self.fetch(self.placed_losses([(blocks, levels)])[0])

    def placed_losses(self, problems: Sequence[Problem]) -> Tensor:
        """The `grid_losses` of some problems with the same numbers of options, (problems, leaves), on the device."""
        self.operations.add("scores")
        trees = ((blocks, Tree.plan(levels, blocks.rows)) for blocks, levels in problems)
        return torch.stack([tree.in_given_order(self.losses_on_device(blocks, tree.levels)) for blocks, tree in trees])

    def column_order(self, blocks: Blocks, levels: Sequence[Level]) -> Tensor:
        """The columns of the levels, and then the target."""
        return self.place(np.concatenate([*(level.columns for level in levels), [blocks.gram.shape[1] - 1]]))

    def losses_on_device(self, blocks: Blocks, levels: Sequence[Level]) -> Tensor:
        """The losses of all leaves, flat, with the levels eliminated in the order given."""
        order = self.column_order(blocks, levels)
        penalties = [self.place(np.minimum(level.penalties, _ABSENT)) for level in levels]
        leaves = math.prod(level.options for level in levels)
        budget = self._budget() // len(levels)
        batch = max(1, budget // (8 * leaves + 2 * blocks.nbytes // blocks.systems))
        total = torch.zeros(leaves, dtype=torch.float64, device=self.device)
        for start in range(0, blocks.systems, batch):
            total += _losses(blocks.select(slice(start, start + batch)).reordered(order), penalties, budget).sum(0)
        return total

    def loss_and_gradient(self, blocks: Blocks, penalties: np.ndarray) -> tuple[float, np.ndarray]:
        self.operations.add("gradients")
        positions = np.flatnonzero(np.isfinite(penalties))
        used, finite = self.place(positions), self.place(penalties[positions])
        totals = torch.zeros(len(positions) + 1, dtype=torch.float64, device=self.device)
        batch = max(1, self._budget() // (4 * blocks.gram[0].nbytes))
        for start in range(0, blocks.systems, batch):
            part = blocks.select(slice(start, start + batch))
            totals += _loss_and_gradient(part, used, finite)
        fetched, gradient = self.fetch(totals), np.zeros(len(penalties))
        gradient[positions] = fetched[1:]
        return float(fetched[0]), gradient

    def gram(self, matrix: np.ndarray, weights: np.ndarray) -> np.ndarray:
        self.operations.add("gram")
        width = matrix.shape[1]
        total = torch.zeros((width, width), dtype=torch.float64, device=self.device)
        batch = max(1, self._budget() // (16 * width))
        for start in range(0, len(matrix), batch):
            rows = self.place(np.ascontiguousarray(matrix[start : start + batch], dtype=float))
            rows *= self.place(np.sqrt(weights[start : start + batch]))[:, None]
            total.addmm_(rows.T, rows)
        return self.fetch((total + total.T) / 2)

    def factor(self, square: np.ndarray, floors: np.ndarray) -> Tensor | None:
        self.operations.add("factors")
        lower, failed = torch.linalg.cholesky_ex(self.place(square), check_errors=False)
        is_sound = not self.fetch(failed) and (self.fetch(lower.diagonal()) ** 2 > floors).all()
        return lower if is_sound else None

    def solve(self, factor: Tensor, rows: np.ndarray, transposed: bool) -> np.ndarray:
        self.operations.add("products")
        triangle = factor if transposed else factor.mT
        return self.fetch(torch.linalg.solve_triangular(triangle, self.place(rows), upper=not transposed, left=False))

    def product(self, rows: np.ndarray, matrix: Tensor) -> np.ndarray:
        self.operations.add("products")
        return self.fetch(self.place(rows) @ matrix)

    def evidence(self, blocks: Blocks, penalties: np.ndarray) -> Posterior:
        self.operations.add("evidence")
        width = len(penalties)
        lower = _factors(blocks.gram[:, :-1, :-1], blocks, self.place(penalties[None]))[0, 0]
        identity = torch.eye(width, dtype=torch.float64, device=self.device)
        inverse = torch.linalg.solve_triangular(lower, identity, upper=False)
        coefficients = (inverse @ blocks.gram[0, :-1, -1]) @ inverse
        log_determinant = 2 * lower.diagonal().log().sum()
        fetched = self.fetch(torch.cat([coefficients, inverse.square().sum(0), log_determinant[None]]))
        if np.isnan(fetched[-1]):
            fetched[:] = np.nan
        return Posterior(fetched[:width], fetched[width:-1], float(fetched[-1]))

    def _budget(self) -> int:
        if self.device.type != "cuda":
            return self.batch_bytes
        reusable = torch.cuda.memory_reserved(self.device) - torch.cuda.memory_allocated(self.device)
        return min(self.batch_bytes, (torch.cuda.mem_get_info(self.device)[0] + reusable) // 2)


def _loss_and_gradient(blocks: Blocks, used: Tensor, penalties: Tensor) -> Tensor:
    """The loss followed by its derivatives in log p, by the formula in `gradient_kernel`."""
    lower = _factors(blocks.gram[:, used[:, None], used], blocks, penalties[None])[:, 0]
    theta = torch.cholesky_solve(blocks.gram[:, used, -1:], lower)
    padded = torch.zeros_like(blocks.gram[:, :, -1:])
    padded[:, used], padded[:, -1] = theta, -1
    product = blocks.validation @ padded
    if blocks.loss == "gram":
        loss, slope = (product * padded).sum(), 2 * product
    elif blocks.loss == "squares":
        loss, slope = product.square().sum(), 2 * blocks.validation.mT @ product
    else:
        loss, slope = product.abs().sum(), blocks.validation.mT @ product.sign()
    pull = (theta * torch.cholesky_solve(slope[:, used], lower))[:, :, 0]
    return torch.cat([loss[None], -penalties * (blocks.scale @ pull)])


def _losses(nodes: Blocks, penalties: list[Tensor], budget: int) -> Tensor:
    """The losses below each node, (nodes, leaves), in batches of at most `budget` bytes per level."""
    if not penalties:
        left = nodes.validation
        return (left.square() if nodes.loss == "squares" else left.abs()).sum(1)
    (options, width), size = penalties[0].shape, nodes.gram.shape[1]
    rest = size - width
    children = max(1, budget // (8 * (2 * width**2 + 3 * width * rest + 2 * rest * (rest + (nodes.rows or rest)))))
    node_batch = max(1, children // options)
    by_node = []
    for start in range(0, nodes.systems, node_batch):
        part = nodes.select(slice(start, start + node_batch))
        by_option = [
            _losses(_children(part, chunk), penalties[1:], budget).reshape(part.systems, -1)
            for chunk in penalties[0].split(children)
        ]
        by_node.append(torch.cat(by_option, dim=1))
    return torch.cat(by_node)


def _factors(leading: Tensor, nodes: Blocks, penalties: Tensor) -> Tensor:
    """Cholesky factors under each option, (nodes, options, width, width), spoilt by a NaN where they fail."""
    normal = leading[:, None].repeat(1, len(penalties), 1, 1)
    normal.diagonal(dim1=2, dim2=3).addcmul_(nodes.scale[:, None, None], penalties).clamp_(max=_ABSENT)
    # The matrix is symmetric, and its transpose is laid out as LAPACK wants it.
    lower, failed = torch.linalg.cholesky_ex(normal.mT, check_errors=False)
    diagonal = lower.diagonal(dim1=2, dim2=3)
    diagonal.masked_fill_((diagonal.square() <= nodes.floor[:, None, None]) | (failed[:, :, None] != 0), math.nan)
    return lower


def _children(nodes: Blocks, penalties: Tensor) -> Blocks:
    """Each node with its leading columns eliminated under each option."""
    (options, width), count = penalties.shape, nodes.systems
    gram, validation = nodes.gram, nodes.validation
    rest = gram.shape[1] - width
    # `solved` is Bᵀ of all options side by side, so that each node's validation matrix meets them in one product.
    if rest == 1 and width <= MOST_ELEMENTWISE_WIDTH:
        solved = _leaf_coefficients(nodes, penalties)[:, :, None]
    else:
        lower = _factors(gram[:, :width, :width], nodes, penalties)
        whitened = torch.linalg.solve_triangular(lower, gram[:, None, :width, width:], upper=False)
        solved = torch.linalg.solve_triangular(lower.mT, whitened, upper=True).mT.contiguous()
    stacked = solved.view(count, options * rest, width)
    if nodes.loss == "gram":
        half = (stacked @ validation[:, :width, :width]).view(count, options, rest, width)
        change = half.mul_(-0.5).add_(validation[:, None, width:, :width]) @ solved.mT
        carried = (validation[:, None, width:, width:] - change).sub_(change.mT)
    else:
        change = (stacked @ validation[:, :, :width].mT).view(count, options, rest, nodes.rows)
        carried = change.neg_().add_(validation[:, None, :, width:].mT).mT
    # A leaf needs only its loss, so any 1 × 1 stands in for its Gram matrix.
    gram = (whitened.mT @ whitened).neg_().add_(gram[:, None, width:, width:]) if rest > 1 else carried[:, :, :1]
    scale, floor = (values[:, None].expand(count, options).flatten() for values in (nodes.scale, nodes.floor))
    return Blocks(gram.flatten(0, 1), scale, carried.flatten(0, 1), nodes.loss, floor)


def _leaf_coefficients(nodes: Blocks, penalties: Tensor) -> Tensor:
    """θ, (nodes, options, width), by Gaussian elimination with the batch as the last dimension.

    Leaves are too small for LAPACK. Laid out so, each step is one vectorised call over all of them.
    """
    options, width = penalties.shape
    work = nodes.gram[:, :, :width].permute(1, 2, 0).contiguous()[:, :, None].repeat(1, 1, options, 1)
    pivots = work.diagonal(dim1=0, dim2=1)
    pivots.addcmul_(nodes.scale[:, None], penalties[:, None]).clamp_(max=_ABSENT)
    for step in range(width - 1):
        below = work[step + 1 :, step]
        # Only the lower triangle is read, so the upper right quarter need not be updated.
        factors, middle = below[:-1] / work[step, step], (width - step) // 2
        work[step + 1 :, step + 1 : step + 1 + middle].addcmul_(below[:, None], factors[:middle], value=-1)
        work[step + 1 + middle :, step + 1 + middle :].addcmul_(below[middle:, None], factors[middle:], value=-1)
    pivots.masked_fill_(pivots <= nodes.floor[:, None], math.nan)
    theta = work[width]
    for step in reversed(range(width)):
        theta[:step].addcmul_(work[step, :step], theta[step].div_(work[step, step]), value=-1)
    return theta.permute(2, 1, 0).contiguous()
