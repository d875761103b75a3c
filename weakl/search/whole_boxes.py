"""Tasks that score boxes over all slots, and do on the worker all that the driver would do with the scores."""

import dataclasses
from collections.abc import Callable, Sequence

from weakl.search.box import Box
from weakl.search.parts import Header, Part
from weakl.search.splitting import Split, Splitter, leaves
from weakl.search.worker import Workspace

LONGEST_TASK_SECONDS = 24.0
"""By the stages' estimates, which are two to three times what a recent core takes. It bounds what a kill can lose."""
TASKS_LEFT_PER_WORKER = 4


class Grouping:
    """Leaves neighbouring boxes together in one task while much remains, and parts them towards the end.

    The worker scores them one by one all the same, so this changes no score.
    """

    def __init__(self, splitter: Splitter, split: Split, configs: int, workers: int) -> None:
        self.configs_left = configs
        self._splitter = splitter
        self._split = split
        self._workers = workers

    def split(self, box: Box) -> Sequence[Box] | None:
        small_share = box.size * TASKS_LEFT_PER_WORKER * self._workers <= self.configs_left
        if small_share and self._splitter.seconds(box) <= LONGEST_TASK_SECONDS:
            return None
        return self._split(box)


def score_whole(
    workspace: Workspace, header: Header, splitter: Splitter, encode: Callable[[Part], bytes]
) -> tuple[Part, bytes]:
    def reduced(box: Box) -> Part:
        by_slot = (splitter.stage.score(slot, box) for slot in workspace.slots())
        return Part.reduce(dataclasses.replace(header, boxes=(box,)), by_slot)

    if header.complete:
        part = reduced(header.boxes[0])
    else:
        part = Part.joined(header, [reduced(box) for box in leaves(header.boxes[0], splitter.split)])
    return part, encode(part)
