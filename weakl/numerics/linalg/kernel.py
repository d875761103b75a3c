"""The compiled walk of the elimination tree. Load it through `compiled.load`, which caches the machine code.

Each level's width is padded to whole tiles, and the target is the last row and column. Only the lower tiles of a
symmetric matrix are kept. V is carried as a block lower-triangular T with T + Tᵀ = V, which halves its update:
with B = A₂₁A₁₁⁻¹ and H = T₂₁ - B·T₁₁, the next V is V₂₂ - HBᵀ - BHᵀ.
"""

import numpy as np
from numba import njit

from weakl.numerics.linalg import simd
from weakl.numerics.linalg.simd import ENTRY_BYTES, LANES, TILE
from weakl.numerics.linalg.tiles import View, at, backward, dense, factor, forward, helper, inlined, view_of

GRAM, SQUARES, ABSOLUTE = range(3)

_product_full, _product_row = simd.product_tile(TILE, TILE), simd.product_tile(1, TILE)
_product_column, _product_one = simd.product_tile(TILE, 1), simd.product_tile(1, 1)
_squares_row = simd.loss_tile(1, TILE, squared=True)
_absolute_full, _absolute_row = simd.loss_tile(TILE, TILE, squared=False), simd.loss_tile(1, TILE, squared=False)


@helper
def _subtract(out: View, source: View, left: View, right: View, rows: int, columns: int, depth: int) -> None:
    """out = source - left·rightᵀ."""
    out, source, left = dense(out), dense(source), dense(left)
    tiled_rows, tiled_columns = rows - rows % TILE, columns - columns % TILE
    for i in range(0, tiled_rows, TILE):
        for j in range(0, tiled_columns, TILE):
            _product_full(at(out, i, j), at(source, i, j), at(left, i, 0), at(right, j, 0), depth, out)
        for j in range(tiled_columns, columns):
            _product_column(at(out, i, j), at(source, i, j), at(left, i, 0), at(right, j, 0), depth, out)
    for i in range(tiled_rows, rows):
        for j in range(0, tiled_columns, TILE):
            _product_row(at(out, i, j), at(source, i, j), at(left, i, 0), at(right, j, 0), depth, out)
        for j in range(tiled_columns, columns):
            _product_one(at(out, i, j), at(source, i, j), at(left, i, 0), at(right, j, 0), depth, out)


@helper
def _carry_gram(out: View, half: View, solved: View, scratch: View, rest: int, width: int, size: int) -> None:
    """The next level's T, from this level's T = `half` and B = `solved`."""
    for j in range(0, size, TILE):
        transposed = (at(half, j, j)[0], ENTRY_BYTES, half[1])
        _subtract(at(scratch, 0, j), at(half, width, j), at(solved, 0, j), transposed, rest, TILE, size - j)
    for i in range(0, rest, TILE):
        rows, row = min(TILE, rest - i), at(out, i, 0)
        _subtract(row, at(half, width + i, width), at(scratch, i, 0), solved, rows, i + rows, size)
        if i:
            _subtract(row, row, at(solved, i, 0), scratch, rows, i, size)


@helper
def _add_row_losses(totals: View, rows: View, solved: View, count: int, options: int, width: int, loss: int) -> None:
    """Add the losses of `count` rows under each option's coefficients, which are the rows of `solved`."""
    rows, solved = dense(rows), dense(solved)
    targets = (rows[0] + width * ENTRY_BYTES, rows[1], 0)
    tiled = count - count % TILE if loss == ABSOLUTE else 0
    for i in range(0, tiled, TILE):
        for j in range(0, options, TILE):
            _absolute_full(at(totals, j, 0), at(targets, i, 0), at(rows, i, 0), at(solved, j, 0), width, rows)
    for i in range(tiled, count):
        for j in range(0, options, TILE):
            if loss == ABSOLUTE:
                _absolute_row(at(totals, j, 0), at(targets, i, 0), at(rows, i, 0), at(solved, j, 0), width, rows)
            else:
                _squares_row(at(totals, j, 0), at(targets, i, 0), at(rows, i, 0), at(solved, j, 0), width, rows)


# Rows of the `places` table, which gives each matrix's first entry in the workspace. The first two go by level.
GRAMS, VALIDATIONS, SHARED = range(3)
LOWER, SOLVED, SCRATCH, PENALTY, FLOOR, TOTALS = range(6)
LEAF_BATCH = 8 * TILE
"""The leaves whose coefficients meet the validation rows together."""


@helper
def _load_roots(
    work: np.ndarray,
    places: np.ndarray,
    gram: np.ndarray,
    validation: np.ndarray,
    order: np.ndarray,
    systems: np.ndarray,
    loss: int,
) -> None:
    """Gather each lane's system into the first level, in elimination order. Padding stays zero."""
    size = len(order)
    for i in range(size):
        for j in range(min(size, i - i % TILE + TILE)):
            if order[i] >= 0 and order[j] >= 0:
                share = 0.5 if i // TILE == j // TILE else 1.0
                for lane in range(LANES):
                    work[places[GRAMS, 0] + i * size + j, lane] = gram[systems[lane], order[i], order[j]]
                    if loss == GRAM:
                        entry = validation[systems[lane], order[i], order[j]]
                        work[places[VALIDATIONS, 0] + i * size + j, lane] = share * entry
    for i in range(0 if loss == GRAM else validation.shape[1]):
        for j in range(size):
            if order[j] >= 0:
                for lane in range(LANES):
                    work[places[VALIDATIONS, 0] + i * size + j, lane] = validation[systems[lane], i, order[j]]


@helper
def _descend(
    work: np.ndarray, places: np.ndarray, level: int, width: int, rest: int, size: int, rows: int, loss: int
) -> None:
    """Eliminate the first `size` of a level's `width` columns, and leave `rest` columns to the next level."""
    gram = view_of(work, places[GRAMS, level], width + rest)
    validation = view_of(work, places[VALIDATIONS, level], width + rest)
    next_gram = view_of(work, places[GRAMS, level + 1], rest)
    next_validation = view_of(work, places[VALIDATIONS, level + 1], rest)
    lower, solved = view_of(work, places[SHARED, LOWER], width), view_of(work, places[SHARED, SOLVED], width)
    factor(lower, gram, view_of(work, places[SHARED, PENALTY], 0), view_of(work, places[SHARED, FLOOR], 0), size)
    forward(solved, at(gram, width, 0), lower, rest, size)
    for i in range(0, rest if rest > 1 else 0, TILE):
        count = min(TILE, rest - i)
        _subtract(at(next_gram, i, 0), at(gram, width + i, width), at(solved, i, 0), solved, count, i + count, size)
    backward(solved, lower, rest, size)
    if loss == GRAM:
        scratch = view_of(work, places[SHARED, SCRATCH], width)
        _carry_gram(next_validation, validation, solved, scratch, rest, width, size)
    else:
        _subtract(next_validation, at(validation, 0, width), validation, solved, rows, rest, size)


@inlined
def _set_penalty(work: np.ndarray, first: int, penalty: np.ndarray, option: int, size: int, scale: np.ndarray) -> None:
    for j in range(size):
        value = penalty[option, j]
        for lane in range(LANES):
            work[first + j, lane] = value * scale[lane]


@inlined
def _first_column_only(penalties: np.ndarray, option: int) -> bool:
    alone = True
    for j in range(1, TILE):
        alone &= penalties[option, j] == np.inf
    return alone


@inlined
def _score_one_column(
    work: np.ndarray, places: np.ndarray, level: int, width: int, penalty: float, scale: np.ndarray, total: int
) -> None:
    """A linear term's leaf is one division, and a padded tile takes five times as long. V's diagonal is halved."""
    gram, validation = places[GRAMS, level], places[VALIDATIONS, level]
    floor = places[SHARED, FLOOR]
    last_row = width * (width + 1)
    for lane in range(LANES):
        pivot = work[gram, lane] + penalty * scale[lane]
        theta = work[gram + last_row, lane] / pivot
        slope = theta * work[validation, lane] - work[validation + last_row, lane]
        loss = 2 * (work[validation + last_row + width, lane] + theta * slope)
        work[total, lane] = loss if pivot > work[floor, lane] else np.nan


@helper
def _score_leaves(
    work: np.ndarray,
    places: np.ndarray,
    level: int,
    width: int,
    penalties: np.ndarray,
    sizes: np.ndarray,
    first: int,
    count: int,
    scale: np.ndarray,
    rows: int,
    loss: int,
    kept: int,
    kept_size: int,
) -> None:
    """Put into TOTALS the losses of `count` options of the last level, from option `first` on.

    If the validation rows have `kept` the columns of the level before, its first `kept_size` coefficients are
    recovered from each leaf's own through that level's B, which is still in SOLVED.
    """
    totals, solved, stride = places[SHARED, TOTALS], places[SHARED, SCRATCH], kept + width
    gram, lower = view_of(work, places[GRAMS, level], width + 1), view_of(work, places[SHARED, LOWER], width)
    penalty, floor = view_of(work, places[SHARED, PENALTY], 0), view_of(work, places[SHARED, FLOOR], 0)
    for leaf in range(count):
        size = sizes[first + leaf]
        if loss == GRAM and size == TILE and _first_column_only(penalties, first + leaf):
            _score_one_column(work, places, level, width, penalties[first + leaf, 0], scale, totals + leaf)
            continue
        _set_penalty(work, places[SHARED, PENALTY], penalties, first + leaf, size, scale)
        if loss == GRAM:
            _descend(work, places, level, width, np.int64(1), size, rows, loss)
            for lane in range(LANES):
                work[totals + leaf, lane] = 2 * work[places[VALIDATIONS, level + 1], lane]
            continue
        coefficients = view_of(work, solved + leaf * stride + kept, stride)
        factor(lower, gram, penalty, floor, size)
        forward(coefficients, at(gram, width, 0), lower, np.int64(1), size)
        backward(coefficients, lower, np.int64(1), size)
        for lane in range(LANES):
            work[totals + leaf, lane] = 0
            for j in range(kept_size, kept):
                work[solved + leaf * stride + j, lane] = 0
            for j in range(kept + size, stride):
                work[solved + leaf * stride + j, lane] = 0
    if loss == GRAM:
        return
    coefficients, above = view_of(work, solved, stride), view_of(work, places[SHARED, SOLVED], kept)
    if kept:
        alone, transposed = (at(above, width, 0)[0], np.int64(0), above[2]), (above[0], above[2], above[1])
        _subtract(coefficients, alone, at(coefficients, 0, kept), transposed, count, kept_size, width)
    validation = view_of(work, places[VALIDATIONS, level - 1 if kept else level], stride + 1)
    _add_row_losses(view_of(work, totals, 1), validation, coefficients, rows, count, stride, loss)


@njit(
    "void(f8[:, ::1], i8[:, ::1], f8[:, :, ::1], f8[:, :, ::1], f8[::1], f8[::1], i8, i8[::1], i8[::1], i8[::1],"
    " f8[:, ::1], i8[::1], i8, i8, f8[:, ::1], i8[:, ::1], f8[::1])",
    error_model="numpy",
    nogil=True,
    cache=True,
)
def walk(
    work: np.ndarray,
    places: np.ndarray,
    gram: np.ndarray,
    validation: np.ndarray,
    scales: np.ndarray,
    floors: np.ndarray,
    loss: int,
    order: np.ndarray,
    starts: np.ndarray,
    firsts: np.ndarray,
    penalties: np.ndarray,
    sizes: np.ndarray,
    shared_depth: int,
    kept: int,
    losses: np.ndarray,
    counters: np.ndarray,
    scale: np.ndarray,
) -> None:
    """Add every leaf's loss to `losses`, (prefixes, leaves below a prefix).

    A lane takes one system and one *prefix*: a choice of options on the levels above `shared_depth`. From that depth
    on, all lanes walk the same options, depth first. Level l has the columns order[starts[l]:starts[l + 1]] and the
    options firsts[l]:firsts[l + 1], each a row of `penalties` that uses its first `sizes` columns.
    `kept` is the width of the last level but one if validation rows are not to be carried through it, or else 0.
    """
    levels, rows, count = len(starts) - 1, validation.shape[1], len(gram)
    uncarried, kept_size = levels - 2 if kept else -1, kept
    systems, prefixes, chosen = counters[0], counters[1], counters[2]
    for group in range(0, len(losses) * count, LANES):
        live = min(LANES, len(losses) * count - group)
        for lane in range(LANES):
            prefixes[lane], systems[lane] = divmod(group + min(lane, live - 1), count)
            scale[lane], work[places[SHARED, FLOOR], lane] = scales[systems[lane]], floors[systems[lane]]
        if group == 0 or count > 1:
            _load_roots(work, places, gram, validation, order, systems, loss)

        below = len(losses)
        for level in range(shared_depth):
            options, width = firsts[level + 1] - firsts[level], starts[level + 1] - starts[level]
            below //= options
            for lane in range(LANES):
                option = firsts[level] + prefixes[lane] // below % options
                for j in range(width):
                    work[places[SHARED, PENALTY] + j, lane] = penalties[option, j] * scale[lane]
            carried = 0 if level == uncarried else rows
            _descend(work, places, level, width, len(order) - starts[level + 1], width, carried, loss)

        level, done = shared_depth, 0
        chosen[level] = firsts[level]
        while level >= shared_depth:
            option, width = chosen[level], starts[level + 1] - starts[level]
            if option >= firsts[level + 1]:
                level -= 1
            elif level < levels - 1:
                _set_penalty(work, places[SHARED, PENALTY], penalties, option, sizes[option], scale)
                carried, kept_size = 0 if level == uncarried else rows, min(kept, sizes[option])
                _descend(work, places, level, width, len(order) - starts[level + 1], sizes[option], carried, loss)
                chosen[level] += 1
                level += 1
                chosen[level] = firsts[level]
            else:
                batch = min(LEAF_BATCH, firsts[level + 1] - option)
                _score_leaves(
                    work, places, level, width, penalties, sizes, option, batch, scale, rows, loss, kept, kept_size
                )
                for lane in range(live):
                    for leaf in range(batch):
                        losses[prefixes[lane], done + leaf] += work[places[SHARED, TOTALS] + leaf, lane]
                chosen[level] += batch
                done += batch
