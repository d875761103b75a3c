"""Tell a load that comes in bursts, such as a charger's or a pump's, from one that has outliers.

Its usual value is next to nothing, so whatever follows the usual value loses most of its energy.
"""

import numpy as np

BURST_RATIO = 10.0
"""A burst is so many times what the load has just been at that time of day."""
BURST_SHARE = 0.3
"""A load comes in bursts if they hold this share of its energy. The Mondays after idle weekends hold less."""
ONE_WAY_SHARE = 0.9
"""A net load that passes through zero is not idle there. Less of its energy than this is left in its sum."""
IDLE_SHARE = 1 / 3
"""A quarter of its readings lie under this share of its mean. A steady load with outliers has none such."""
MOST_WILD = 2
"""So many of the highest readings may be faults, and count only as much as the next."""


def comes_in_bursts(loads: np.ndarray) -> np.ndarray:
    """For each site of one slot's (sites, rows), in time order and with NaN in the gaps."""
    sizes = np.abs(loads)
    is_burst = sizes[..., 1:] > BURST_RATIO * sizes[..., :-1]
    energy, place = np.fmax(sizes, 0), max(loads.shape[-1] - MOST_WILD - 1, 0)
    energy = np.minimum(energy, np.partition(energy, place)[..., place, None])
    total = energy.sum(axis=-1)
    flows_one_way = np.abs(np.copysign(energy, loads).sum(axis=-1)) >= ONE_WAY_SHARE * total
    count = (sizes >= 0).sum(axis=-1)
    is_often_idle = (sizes <= (IDLE_SHARE * total / np.maximum(count, 1))[..., None]).sum(axis=-1) >= count / 4
    return flows_one_way & is_often_idle & ((energy[..., 1:] * is_burst).sum(axis=-1) >= BURST_SHARE * total)
