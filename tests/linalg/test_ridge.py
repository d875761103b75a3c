"""The rolling ridge regressions, against a solve of each window by itself."""

import numpy as np
import pytest

from weakl.numerics.linalg.ridge import Examples, rolling_ridge


@pytest.mark.parametrize(("sites", "width"), [(1, 3), (2, 4), (3, 12), (9, 7)])
@pytest.mark.parametrize(("half_life", "is_relative"), [(np.inf, False), (np.inf, True), (0.3, False), (20, True)])
def test_each_end_gets_the_ridge_of_its_window(sites, width, half_life, is_relative):
    random, times, window = np.random.default_rng(width), np.arange(150), 40
    matrix, weights = random.normal(size=(sites, width + 1, 150)), random.uniform(0.5, 2, (sites, 150))
    weights[random.random(weights.shape) < 0.2] = weights[0, 50:100] = 0
    matrix[:, 0][weights == 0] = np.nan
    ends, penalties = np.array([*range(-2, 150), 70, 71, 140]), random.uniform(0.01, 1, width)
    found = rolling_ridge(Examples.of(matrix, weights, times), ends, window, half_life, penalties, is_relative)
    for site, number in np.ndindex(sites, len(ends)):
        held = (times > ends[number] - window) & (times <= ends[number]) & (weights[site] > 0)
        rows, shares = matrix[site][:, held], weights[site, held] * 0.5 ** ((ends[number] - times[held]) / half_life)
        gram, expected = rows * shares @ rows.T, np.zeros(width)
        if held.any():
            scale = gram.diagonal().mean() / shares.sum() if is_relative else shares.sum()
            expected = np.linalg.solve(gram[:-1, :-1] + scale * np.diag(penalties), gram[:-1, -1])
        np.testing.assert_allclose(found[site, number], expected, atol=1e-9)
