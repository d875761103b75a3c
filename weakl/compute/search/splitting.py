"""How a grid is cut into the boxes that are scored. Nothing here depends on the workers, so no score does either."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from weakl.compute.search.box import Box
from weakl.compute.search.stage import Stage

BOX_SECONDS = 4.0
"""The work in a box, over all slots."""
LEAST_TASK_SECONDS = 0.01
MOST_SCORES_IN_FLIGHT = 2**23

Split = Callable[[Box], Sequence[Box] | None]


@dataclass(frozen=True)
class BoxSplitter:
    """`slowness` is how much longer the backend takes than the CPU kernel."""

    stage: Stage
    slots: int
    slowness: float

    def split(self, box: Box) -> Sequence[Box] | None:
        """Halves of a box that is too large to score at once."""
        for axis in self.stage.outer_axes():
            if len(box[axis]) > 1:
                return box.halves(axis)
        if box.size > max(2**12, min(2**20, MOST_SCORES_IN_FLIGHT // self.slots)):
            return box.halves()
        seconds = self.stage.seconds(box)
        limit = max(BOX_SECONDS / self.slots, LEAST_TASK_SECONDS) / self.slowness
        # Halving is no use once the work that all configurations share is most of it.
        if box.size > 1 and seconds > limit and self.stage.seconds(box.halves()[0]) < 0.8 * seconds:
            return box.halves()
        return None

    def seconds(self, box: Box) -> float:
        """About how long one core takes for all slots."""
        return self.stage.seconds(box) * self.slots * self.slowness


def leaves(box: Box, split: Split) -> Iterator[Box]:
    halves = split(box)
    if not halves:
        yield box
    for half in halves or ():
        yield from leaves(half, split)
