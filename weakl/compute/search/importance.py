"""The importance of each axis where the scores of the whole grid are not known, as after a descent."""

import numpy as np
import pandas as pd

from weakl.compute.search.box import Box, nearest


def estimated_shares(grid: Box, scores: pd.DataFrame) -> dict[str, float]:
    """By axis, the share of the variance over the grid that a sum of one effect for each axis would give it.

    The effects are fitted to the scores by least squares. Plain means at each value would mislead, since a search
    visits good values of one axis together with good values of the others. On a whole grid the two agree.
    """
    from scipy import sparse
    from scipy.sparse.linalg import lsqr

    scores = scores.dropna()
    gaps = scores["score"].to_numpy() - scores["score"].mean()
    indicators = []
    for axis in grid.varying:
        _, places = np.unique(nearest(np.sort(grid[axis]), scores[axis].to_numpy(), axis), return_inverse=True)
        indicators.append(sparse.csr_array((np.ones(len(gaps)), (np.arange(len(gaps)), places))))
    matrix = sparse.hstack(indicators)
    effects = lsqr(matrix, gaps, atol=1e-12, btol=1e-12)[0]
    variances = [own.var() for own in np.split(effects, np.cumsum([own.shape[1] for own in indicators])[:-1])]
    total = sum(variances) + (gaps - matrix @ effects).var()
    return {axis: float(variance / (total or 1)) for axis, variance in zip(grid.varying, variances, strict=True)}
