"""Scoring boxes on a GPU: all slots at once, added up and thinned out there."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np

from weakl.compute.search.box import Box
from weakl.compute.search.parts import TOP, Header, Part
from weakl.compute.search.splitting import BoxSplitter, leaves
from weakl.compute.search.spread import Spread
from weakl.compute.search.stage import TreeStage
from weakl.compute.search.worker import Workspace
from weakl.numerics.linalg.gpu import selection

MOST_LOSSES_AT_ONCE = 2**28
"""Configurations × slots. Fewer would leave the GPU waiting for the host's preparations."""


def parts_on_gpu(workspace: Workspace, header: Header, splitter: BoxSplitter) -> Iterator[Part]:
    """Parts that make up the header's box. They keep what those of its `leaves` on a CPU would keep."""
    assert workspace.gpu
    most = min(MOST_LOSSES_AT_ONCE, workspace.gpu.backend.batch_bytes // 64) // splitter.slots

    def split(box: Box) -> Sequence[Box] | None:
        changes_blocks = any(len(box[axis]) > 1 for axis in splitter.stage.outer_axes())
        return splitter.split(box) if changes_blocks or box.size > most else None

    for box in [header.boxes[0]] if header.complete else leaves(header.boxes[0], split):
        yield _part(workspace, dataclasses.replace(header, boxes=(box,)), splitter)


def _part(workspace: Workspace, header: Header, splitter: BoxSplitter) -> Part:
    """`Part.reduce`, on the device."""
    assert workspace.gpu and isinstance(splitter.stage, TreeStage)
    (box,), fetch = header.boxes, workspace.gpu.backend.fetch
    sums, rows = splitter.stage.score_on_gpu(workspace, box)
    total = sums[0].clone()
    for own in sums[1:]:
        total += own
    failed = ~total.isfinite()
    scores = (total.clamp_(min=0) / (sum(rows) or math.nan)).masked_fill_(failed, math.nan)
    least, best = selection.ranked(sums).min(1)
    kept, spread = np.arange(box.size), None
    if not header.complete:
        # A box is halved along its first axis that varies, so each of its leaves is a run of its configurations.
        inner = [[len(own[axis]) for axis in own.varying] for own in leaves(box, splitter.split)]
        positions = selection.worth_keeping(selection.ranked(scores), inner, TOP)
        spread = Spread.of(box, scores.nan_to_num(), (~failed).double(), fetch)
        kept, scores = fetch(positions), scores[positions]
    divisors, lowest = np.array([count or np.nan for count in rows]), fetch(least)
    return Part(
        header,
        indices=kept,
        scores=fetch(scores),
        failed=int(fetch(failed.sum())),
        slot_best=fetch(best),
        slot_lowest=np.where(np.isfinite(lowest), lowest / divisors, np.nan),
        slot_scores=fetch(sums) / divisors[:, None] if header.by_slot else None,
        spread=spread,
    )
