"""The one-standard-error rule: of the configurations about as good as the best, take the smoothest."""

import numpy as np

from weakl.compute.search.box import Box, setting_of
from weakl.compute.search.parts import Part, cover
from weakl.compute.search.search import Search
from weakl.compute.search.tally import Scored

_OFF_EXPONENT = 30


def smoothest_within(search: Search, limit: float, exhaustive: bool) -> Scored:
    """After a full grid, choose among its stored scores. Otherwise go through the terms once, from the best."""
    grid, chosen = search.grid, search.tally.top[0]
    if exhaustive:
        for piece, header in cover(grid, search.archive.headers(), False, search.split):
            if header and (part := search.archive.get(header)):
                chosen = _smoother(grid, chosen, part, part.within(piece) & (part.scores <= limit))
        return chosen
    for axis in (axis for axis in grid.varying if setting_of(axis) in ("penalty", "modes", "smoothness")):
        for part in search.step_parts(grid.around(chosen.config, [axis])):
            chosen = _smoother(grid, chosen, part, part.scores <= limit)
    return chosen


def _smoother(grid: Box, chosen: Scored, part: Part, eligible: np.ndarray) -> Scored:
    if not eligible.any():
        return chosen
    indices, scores = part.indices[eligible], part.scores[eligible]
    columns = {axis: np.append(part.column(axis, indices), chosen.config[axis]) for axis in grid.varying}

    def total(setting: str) -> np.ndarray:
        addends = (values for axis, values in columns.items() if setting_of(axis) == setting)
        if setting == "penalty":
            addends = (np.log10(values).clip(max=_OFF_EXPONENT) for values in addends)
        return sum(addends, np.zeros(len(indices) + 1)).round(9)

    # The largest product of penalties; then the fewest modes, the highest smoothness, and the best score.
    row = np.lexsort([np.append(scores, chosen.score), -total("smoothness"), total("modes"), -total("penalty")])[0]
    if row == len(indices):
        return chosen
    config = part.config(int(indices[row]))
    return Scored(float(scores[row]), grid.rank(config), config)
