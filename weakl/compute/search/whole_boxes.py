"""Tasks that score boxes over all slots, and do on the worker all that the driver would do with the scores."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence

from weakl.compute.search.box import Box
from weakl.compute.search.parts import Header, Part
from weakl.compute.search.splitting import BoxSplitter, Split, leaves
from weakl.compute.search.stage import TreeStage
from weakl.compute.search.worker import Workspace

LONGEST_TASK_SECONDS = 24.0
"""By the stages' estimates, which are two to three times what a recent core takes. It bounds what a kill can lose."""
LONGEST_GPU_TASK_SECONDS = 100.0
"""By the same estimates. A GPU needs this much to outweigh a task's fixed costs, and a core could still stand in."""
TASKS_LEFT_PER_WORKER = 4


class Grouping:
    """Leaves neighbouring boxes together in one task while much remains, and parts them towards the end.

    The worker scores them one by one all the same, so this changes no score.
    """

    def __init__(self, splitter: BoxSplitter, split: Split, configs: int, workers: int, on_gpus: bool) -> None:
        self.configs_left = configs
        self._splitter = splitter
        self._split = split
        self._tasks_left = 1 if on_gpus and workers == 1 else TASKS_LEFT_PER_WORKER * workers
        self._longest = LONGEST_GPU_TASK_SECONDS if on_gpus else LONGEST_TASK_SECONDS

    def split(self, box: Box) -> Sequence[Box] | None:
        small_share = box.size * self._tasks_left <= self.configs_left
        if small_share and self._splitter.seconds(box) <= self._longest:
            return None
        return self._split(box)


def score_whole(
    workspace: Workspace, header: Header, splitter: BoxSplitter, encode: Callable[[Part], bytes]
) -> tuple[Part, bytes]:
    def reduced(box: Box) -> Part:
        by_slot = (splitter.stage.score(slot, box) for slot in workspace.slots())
        return Part.reduce(dataclasses.replace(header, boxes=(box,)), by_slot)

    parts: Iterable[Part]
    if workspace.gpu and isinstance(splitter.stage, TreeStage):
        from weakl.compute.search.on_gpu import parts_on_gpu

        parts = parts_on_gpu(workspace, header, splitter)
    else:
        parts = map(reduced, header.boxes if header.complete else leaves(header.boxes[0], splitter.split))
    part = Part.joined(header, list(parts))
    return part, encode(part)
