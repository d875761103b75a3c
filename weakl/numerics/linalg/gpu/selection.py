"""Picking the best scores on the device that holds them, so that only those travel to the host."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from weakl.numerics.linalg.batched import TorchBackend
from weakl.numerics.linalg.known_solve import Answers


def ranked(scores: Tensor) -> Tensor:
    """The scores, with a failed one counted as the highest."""
    return scores.nan_to_num(nan=math.inf, posinf=math.inf, neginf=-math.inf)


def worth_keeping(scores: Tensor, shapes: Sequence[Sequence[int]], top: int) -> Tensor:
    """The sorted positions of each grid's `top` lowest scores, and of its lowest at each value of each axis.

    `scores` are `ranked`, and hold grids of these `shapes`, one after the other. Ties go to the first.
    """
    starts: dict[tuple[int, ...], list[int]] = {}
    start = 0
    for shape in shapes:
        starts.setdefault(tuple(shape), []).append(start)
        start += math.prod(shape)
    kept = []
    for shape, own in starts.items():  # Grids of one shape share each call.
        count, firsts = math.prod(shape), torch.tensor(own, device=scores.device)[:, None]
        grids = scores[firsts + torch.arange(count, device=scores.device)]
        kept.append(firsts + grids.argsort(dim=1, stable=True)[:, :top])
        for axis, size in enumerate(shape):
            after, values = math.prod(shape[axis + 1 :]), torch.arange(size, device=scores.device)
            lowest = grids.view(len(own), -1, size, after).transpose(1, 2).flatten(2).argmin(2)
            kept.append(firsts + (lowest // after * size + values) * after + lowest % after)
    return torch.cat([positions.flatten() for positions in kept]).unique()


def known_selections(backend: TorchBackend) -> Answers:
    """For a worker's first check."""
    scores = ranked(backend.place(np.array([np.nan, 5, 2, 2, 7, 1, 4, 4, 9, 3, 3, np.nan])))
    least, best = scores.view(2, 6).min(1)
    yield "the lowest scores", np.append(backend.fetch(least), backend.fetch(best)), np.array([1, 3, 5, 3])
    kept = backend.fetch(worth_keeping(scores, [(3, 2), (6,)], top=1))
    yield "the scores to keep", np.bincount(kept, minlength=12), np.array([0, 1, 1, 0, 0, 1, 1, 1, 1, 1, 1, 1])
