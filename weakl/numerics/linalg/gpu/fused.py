"""The GPU backend: the fused kernels walk the elimination tree, and torch does all else."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from weakl.numerics.linalg.batched import TorchBackend
from weakl.numerics.linalg.blocks import Blocks, Level, Problem, Tree
from weakl.numerics.linalg.gpu import kernels
from weakl.numerics.linalg.gpu.kernels import BAND, LEAF_THREADS, MOST_SHARED_DOUBLES, WIDTHS

MOST_LEVEL_BYTES = 2**30
"""The nodes of one level that exist at a time. So many keep any GPU busy."""

Launch = Callable[[str, int, int, Mapping[str, Any]], None]
"""Takes a kernel's name, its blocks, the doubles of shared memory for each, and its arguments."""


@dataclass(frozen=True)
class _Step:
    """Some columns of a level, as the kernels take them. `chosen` has the options that each kernel's width serves."""

    width: int
    fan: int
    penalties: Tensor
    chosen: dict[int, Tensor]


class FusedBackend(TorchBackend):
    def __init__(self, device: str, batch_bytes: int, launch: Launch) -> None:
        super().__init__(device, batch_bytes)
        self._launch = launch

    def placed_losses(self, problems: Sequence[Problem]) -> Tensor:
        """Problems of the same shape, such as most slots of a day, share each launch."""
        self.operations.add("scores")
        trees = [Tree.plan(levels, blocks.rows) for blocks, levels in problems]
        alike: dict[Any, list[int]] = {}
        for number, ((blocks, _), tree) in enumerate(zip(problems, trees, strict=True)):
            layout = [(level.options, level.columns.tobytes()) for level in tree.levels]
            alike.setdefault((blocks.loss, *blocks.validation.shape[1:], *layout), []).append(number)
        leaves = math.prod(level.options for level in trees[0].levels)
        totals = torch.zeros((len(problems), leaves), dtype=torch.float64, device=self.device)
        for numbers in alike.values():
            members = [(problems[number][0], trees[number], totals[number]) for number in numbers]
            self._add_losses(*zip(*members, strict=True))
        return totals

    def _add_losses(self, blocks: Sequence[Blocks], trees: Sequence[Tree], totals: Sequence[Tensor]) -> None:
        """Add to each problem's total the losses of its systems."""
        steps = [step for levels in zip(*(tree.levels for tree in trees), strict=True) for step in self._steps(levels)]
        counts, leaves = [own.systems for own in blocks], len(totals[0])
        ends, tables = np.cumsum(counts).tolist(), self.place(np.repeat(np.arange(len(counts), dtype=np.int32), counts))
        roots, order = _joined(blocks), self.column_order(blocks[0], trees[0].levels)
        room = min(MOST_LEVEL_BYTES, self._budget() // (len(steps) + 2))
        batch = max(1, room // max(8 * leaves, roots.nbytes // roots.systems))
        for start in range(0, roots.systems, batch):
            nodes = roots.select(slice(start, start + batch)).reordered(order)
            losses = torch.empty((nodes.systems, leaves), dtype=torch.float64, device=self.device)
            walk = _Walk(self._launch, nodes, tables[start:], losses.view(-1), room)
            walk.below(nodes.gram.contiguous(), nodes.validation.contiguous(), steps, first=0, per_system=1)
            for tree, total, count, end in zip(trees, totals, counts, ends, strict=True):
                if len(own := losses[max(0, end - count - start) : max(0, end - start)]):
                    total += tree.in_given_order(own.sum(0))

    def _steps(self, levels: Sequence[Level]) -> list[_Step]:
        """Of one level, as each problem has it. Only its first step branches."""
        width, options, steps = levels[0].width, levels[0].options, []
        for start in range(0, max(1, width), WIDTHS[-1]):
            own = min(WIDTHS[-1], width - start)
            penalties = np.full((len(levels), _fitting(own), options), np.inf)
            penalties[:, :own] = [level.penalties[:, start : start + own].T for level in levels]
            # With fewer modes, an option's last columns are left out, and a narrower kernel will do.
            used = (np.isfinite(penalties).any(axis=0).T * np.arange(1, penalties.shape[1] + 1)).max(axis=1)
            needed = _fitting(used.max(keepdims=True) if start else used)
            chosen = {int(each): np.flatnonzero(needed == each).astype(np.int32) for each in np.unique(needed)}
            placed = {columns: self.place(numbers) for columns, numbers in chosen.items()}
            steps.append(_Step(own, len(needed), self.place(penalties), placed))
        return steps


@dataclass(frozen=True)
class _Walk:
    """The tree of some systems, breadth first within `room` bytes for each level. It never waits for the GPU."""

    launch: Launch
    roots: Blocks
    tables: Tensor
    losses: Tensor
    room: int

    def below(self, gram: Tensor, validation: Tensor, steps: Sequence[_Step], first: int, per_system: int) -> None:
        """Score the leaves below some nodes, which are those from `first` on of their level."""
        step, size = steps[0], gram.shape[1]
        given = {
            "penalties": step.penalties,
            "tables": self.tables,
            "scales": self.roots.scale,
            "floors": self.roots.floor,
            "size": size,
            "width": step.width,
            "rows": self.roots.rows,
            "table_width": step.penalties.shape[1],
            "per_system": per_system,
            "fan": step.fan,
            "period": step.penalties.shape[2],
        }
        if len(steps) == 1:
            self._score_leaves(step, given | {"gram": gram, "validation": validation, "first": first})
            return
        rest = size - step.width
        height = self.roots.rows or rest
        batch = max(1, self.room // (8 * step.fan * rest * (rest + height)))
        children = step.fan * min(batch, len(gram))
        next_gram, next_validation = gram.new_empty((children, rest, rest)), gram.new_empty((children, height, rest))
        given |= {"next_gram": next_gram, "next_validation": next_validation, "bands": -(-rest // BAND)}
        for start in range(0, len(gram), batch):
            part = slice(start, start + batch)
            self._descend(step, given | {"gram": gram[part], "validation": validation[part], "first": first + start})
            made = slice(step.fan * len(gram[part]))
            self.below(
                next_gram[made], next_validation[made], steps[1:], (first + start) * step.fan, per_system * step.fan
            )

    def _descend(self, step: _Step, given: dict[str, Any]) -> None:
        for columns, chosen in step.chosen.items():
            blocks = len(given["gram"]) * len(chosen) * given["bands"] ** 2
            shared = kernels.descent_doubles(columns, given["size"] - step.width)
            self.launch(f"descend_{columns}", blocks, shared, given | {"chosen": chosen, "count": len(chosen)})

    def _score_leaves(self, step: _Step, given: dict[str, Any]) -> None:
        nodes, losses = len(given["gram"]), self.losses[given["first"] * step.fan :]
        given |= {"nodes": nodes, "losses": losses, "is_absolute": int(self.roots.loss == "absolute")}
        for columns, chosen in step.chosen.items():
            each = kernels.node_doubles(columns, self.roots.rows)
            per_block = max(1, min(LEAF_THREADS // len(chosen), MOST_SHARED_DOUBLES // each))
            own = {"chosen": chosen, "count": len(chosen), "per_block": per_block}
            self.launch(f"score_leaves_{columns}", -(-nodes // per_block), per_block * each, given | own)


def _fitting(columns: Any) -> Any:
    """The narrowest kernel for so many columns, or for each of an array of such."""
    return np.array(WIDTHS)[np.searchsorted(WIDTHS, columns)]


def _joined(blocks: Sequence[Blocks]) -> Blocks:
    arrays = zip(*((own.gram, own.scale, own.validation, own.floor) for own in blocks), strict=True)
    gram, scale, validation, floor = map(torch.cat, arrays)
    return Blocks(gram, scale, validation, blocks[0].loss, floor)
