import tracemalloc

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from weakl.numerics.linalg.gram import CHUNK_BYTES, chunked_gram, rolling_grams


@given(st.integers(0, 10**6), st.integers(1, 60), st.sampled_from([np.inf, 7.0]), st.booleans())
def test_a_rolled_gram_equals_one_summed_afresh(seed, window, half_life, ordered):
    random = np.random.default_rng(seed)
    times = np.cumsum(random.choice([1, 1, 1, 2, 40], 80))
    matrix, weights, ends = (
        random.normal(size=(80, 3)),
        random.uniform(0.1, 2, 80),
        random.integers(-5, times[-1] + 5, 50),
    )
    ends = np.sort(ends) if ordered else ends
    for batch, grams, totals in rolling_grams(matrix, weights, times, ends, window, half_life):
        for end, gram, total in zip(ends[batch], grams, totals, strict=True):
            share = weights * ((times > end - window) & (times <= end)) * 0.5 ** ((end - times) / half_life)
            np.testing.assert_allclose(gram, matrix.T * share @ matrix, atol=1e-11)
            np.testing.assert_allclose(total, share.sum(), atol=1e-11)


def test_rounding_from_a_wild_row_does_not_outlive_the_next_window():
    matrix, times = np.ones((200, 1)) / 3, np.arange(200)
    matrix[5] = 1e12
    ((_, grams, _),) = rolling_grams(matrix, np.ones(200), times, times, 20, np.inf)
    np.testing.assert_allclose(grams[50:], 20 / 9, rtol=1e-13)


def test_the_memory_of_a_gram_matrix_does_not_grow_with_the_rows():
    weights = np.ones(400_000)
    tracemalloc.start()
    gram = chunked_gram(lambda rows: np.full((len(weights[rows]), 50), 2.0), weights, 50)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (gram == 4 * len(weights)).all()
    assert peak < 3 * CHUNK_BYTES
