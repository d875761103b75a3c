"""The two kernels of the tree, one that descends a level and one that scores leaves, each traced for a few widths.

A *node* is a system with some levels eliminated. Its A is `size` × `size`, with the target last and the entry (i, j)
at j·size + i; only i ≥ j is stored. Its validation data is V, in the same form, or else some `rows` of [Φ y].

Both kernels take the same parameters:

    gram, validation   the nodes
    penalties          (tables, table_width, period): by column and option, infinite beyond the level's `width`
    tables, scales, floors   by system: the number of its table, its scale and its least pivot
    first, per_system  node k belongs to the system (first + k) // per_system
    chosen, count, fan   the options to try, out of `fan`. Node k and option c give the child k·fan + c.
    period             a child's column of `penalties` is its number modulo this. With a `fan` of 1, a child so keeps
                       its node's option, and a level that is too wide for a kernel takes several descents.

A kernel traced for more columns than the level has takes the others as zero. One traced for fewer drops the last
ones, which suits the options that leave those out.
"""

import functools
from collections.abc import Sequence

from weakl.numerics.linalg.gpu import arithmetic
from weakl.numerics.linalg.gpu.arithmetic import Factor, Matrix, minus_dot
from weakl.numerics.linalg.gpu.tracing import Array, Code, Integers, Kernel, Output, Value, trace

WIDTHS = (2, 4, 8, 12, 14, 16, 20, 24)
MOST_UNSPLIT_WIDTH = 14
"""The widest factor that fits in a thread's 255 registers."""
BAND = 32
"""The rows that one block of a descent takes: one for each thread of a warp."""
LEAF_THREADS = 128
NODES_READ_TOGETHER = 4
MOST_SHARED_DOUBLES = 6144
"""48 KiB, which a block may take on any GPU."""


def descend(
    code: Code,
    columns: int,
    *,
    gram: Array,
    validation: Array,
    penalties: Array,
    tables: Integers,
    scales: Array,
    floors: Array,
    chosen: Integers,
    next_gram: Output,
    next_validation: Output,
    size: Value,
    width: Value,
    rows: Value,
    table_width: Value,
    first: Value,
    per_system: Value,
    count: Value,
    fan: Value,
    period: Value,
    bands: Value,
) -> None:
    """Eliminate a level. The rows that remain are cut into `bands`, and a block gives one child's square of two."""
    thread, rest, pitch = code.thread, size - width, _pitch(columns)
    item, row_band, column_band = code.block // (bands * bands), code.block // bands % bands, code.block % bands
    code.stop_if(column_band > row_band)
    node = item // count
    child, system = node * fan + chosen[item % count], (first + node) // per_system
    gram, next_gram = gram.row(node, size * size), next_gram.row(child, rest * rest)
    has_rows = rows > 0
    validation = validation.row(node, size * code.choose(has_rows, rows, size))
    next_validation = next_validation.row(child, rest * code.choose(has_rows, rows, rest))
    square, inverses, roots, held = (code.shared.row(start) for start in _descent_starts(columns))

    # Each of the first threads has one row of the columns. The `square` gets L below its diagonal, and V₁₁ elsewhere.
    def own_row(matrix: Array) -> list[Value]:
        return [matrix.where((thread < width) & (thread >= j), j * size + thread) for j in range(columns)]

    own = code.call("min", thread, columns - 1)
    with code.when((thread < columns) & rows.equals(0)):
        for j, entry in enumerate(own_row(validation)):
            with code.when(thread >= j):
                square[j * pitch + thread] = entry
    penalty = penalties.row(tables[system], table_width * period)[own * period + (first * fan + child) % period]
    _factor_together(code, own_row(gram), penalty * scales[system], floors[system], square, inverses)
    with code.when(thread < columns):
        roots[thread] = code.call("sqrt", inverses[thread])
    code.barrier()

    # Each thread solves for one row of each band, and shares it whitened, solved (b) and with its slopes (h).
    bands_held = code.choose(row_band > column_band, 2, 1)
    for side in code.loop(0, bands_held):
        row = width + code.choose(side > 0, row_band, column_band) * BAND + thread
        with code.when(row < size):
            kept = held.row(side * BAND + thread, 3 * pitch)
            factor = Factor(lambda i, j: square[i * pitch + j], [inverses[j] for j in range(columns)])
            scaled = factor.forward([gram.where(width > j, j * size + row) for j in range(columns)])
            _store(kept, 0, [value * roots[j] for j, value in enumerate(scaled)])
            code.forget_reads()
            solved = factor.backward(scaled)
            _store(kept, pitch, solved)
            with code.when(rows.equals(0)):
                cross = [validation.where(width > j, j * size + row) for j in range(columns)]
                _store(kept, 2 * pitch, arithmetic.half_slopes(solved, cross, lambda i, j: square[j * pitch + i]))
    code.barrier()

    # Each thread then writes its row of the child, from the rows that the others have shared.
    row, start = row_band * BAND + thread, column_band * BAND
    code.stop_if(row >= rest)
    stop = code.call("min", start + BAND, row + 1)

    def shared_row(number: Value, part: int) -> list[Value]:
        kept = held.row(number, 3 * pitch)
        return [kept[part * pitch + j] for j in range(columns)]

    mine = (bands_held - 1) * BAND + thread
    whitened = shared_row(mine, 0)
    for column in code.loop(start, stop, unroll=2):
        entry = gram[(width + column) * size + width + row]
        next_gram[column * rest + row] = entry + minus_dot(0.0, whitened, shared_row(column - start, 0))
    solved = shared_row(mine, 1)
    with code.when(rows.equals(0)):
        slopes = shared_row(mine, 2)
        for column in code.loop(start, stop):
            entry = validation[(width + column) * size + width + row]
            other = [shared_row(column - start, part) for part in (1, 2)]
            next_validation[column * rest + row] = arithmetic.carried(entry, solved, slopes, other)
    with code.when(row_band.equals(column_band)):
        for number in code.loop(0, rows):
            given = validation.row(number, size)
            next_validation[number * rest + row] = minus_dot(
                given[width + row], solved, _leading(given, width, columns)
            )


def _factor_together(
    code: Code, entries: Sequence[Value], penalty: Value, floor: Value, lower: Array, inverses: Array
) -> None:
    """Write LDLᵀ to shared memory, a column at a time. Each thread has the `entries` and the penalty of one row."""
    thread, pitch = code.thread, _pitch(len(entries))
    scaled: list[Value] = []
    for j, entry in enumerate(entries):
        scaled.append(arithmetic.next_entry(entry, scaled, lambda i, k: lower[i * pitch + k]))
        with code.when(thread.equals(j)):
            inverses[j] = code.inverse(scaled[j] + penalty, floor)
        code.barrier()
        with code.when((thread > j) & (thread < len(entries))):
            lower[thread * pitch + j] = scaled[j] * inverses[j]
        code.barrier()


def score_leaves(
    code: Code,
    columns: int,
    *,
    gram: Array,
    validation: Array,
    penalties: Array,
    tables: Integers,
    scales: Array,
    floors: Array,
    chosen: Integers,
    losses: Output,
    size: Value,
    width: Value,
    rows: Value,
    table_width: Value,
    first: Value,
    per_system: Value,
    count: Value,
    fan: Value,
    period: Value,
    nodes: Value,
    per_block: Value,
    is_absolute: Value,
) -> None:
    """Score the last level. A block copies `per_block` of the `nodes` to shared memory, and a thread takes a leaf."""
    side, cells = columns + 1, _cells(columns)
    start = code.block * per_block
    here, pitch = code.call("min", per_block, nodes - start), code.choose(rows > 0, cells | 1, 2 * cells + 1)

    for cell in code.loop(code.thread, cells, LEAF_THREADS):
        # The reverse of `_folded`.
        fold, along = cell // side, cell % side
        j = code.choose(along >= fold, fold, side - fold)
        i = code.choose(along >= fold, along, along + j)
        row, column = (code.choose(index.equals(columns), width, index) for index in (i, j))
        is_read = code.choose(i.equals(columns), code.choose(j.equals(columns), -1, j), i) < width
        for number in code.loop(0, here, NODES_READ_TOGETHER):
            # All reads come before the writes, so that they wait for the memory together.
            group = [code.call("min", number + k, here - 1) for k in range(NODES_READ_TOGETHER)]
            found = [
                [array.row(start + own, size * size).where(wanted, column * size + row) for own in group]
                for array, wanted in ((gram, is_read), (validation, is_read & rows.equals(0)))
            ]
            for own, value in zip(group, found[0], strict=True):
                code.shared[own * pitch + cell] = value
            with code.when(rows.equals(0)):
                for own, value in zip(group, found[1], strict=True):
                    code.shared[own * pitch + cells + cell] = value
    code.barrier()

    for item in code.loop(code.thread, here * count, LEAF_THREADS):
        node = start + item // count
        leaf, system = node * fan + chosen[item % count], (first + node) // per_system
        table = penalties.row(tables[system], table_width * period).row((first * fan + leaf) % period)
        copy, scale, floor = code.shared.row(item // count, pitch), scales[system], floors[system]
        is_split = columns > MOST_UNSPLIT_WIDTH
        theta = arithmetic.coefficients(
            _folded(copy, columns, afresh=is_split),
            lambda j: table[j * period] * scale,  # noqa: B023
            columns,
            columns // 2 if is_split else columns,
            functools.partial(code.inverse, floor=floor),
        )
        loss = code.let("double", 0.0)
        with code.when(rows.equals(0)):
            code.assign(loss, arithmetic.squared_loss(theta, _folded(copy.row(cells), columns)))
        for number in code.loop(0, rows):
            given = validation.row(node, rows * size).row(number, size)
            error = minus_dot(given[width], theta, _leading(given, width, columns))
            code.assign(loss, loss + code.choose(is_absolute > 0, code.call("fabs", error), error * error))
        losses[leaf] = loss


def _folded(array: Array, columns: int, afresh: bool = False) -> Matrix:
    """A triangle of `columns` + 1 rows, kept as a rectangle: its short columns fill the gaps above its long ones."""
    side, read = columns + 1, array.afresh if afresh else array.__getitem__
    return lambda i, j: read(j * side + i if 2 * j <= columns else (side - j) * side + i - j)


def _leading(row: Array, width: Value, columns: int) -> list[Value]:
    return [row.where(width > j, j) for j in range(columns)]


def _store(array: Array, start: int, values: Sequence[Value]) -> None:
    for position, value in enumerate(values, start):
        array[position] = value


def _cells(columns: int) -> int:
    return (columns + 1) * (columns + 2) // 2


def _pitch(columns: int) -> int:
    """An odd number of pairs: rows can be read two entries at a time, and begin in different banks."""
    return columns | 2


def _descent_starts(columns: int) -> list[int]:
    """Where the square, D⁻¹, its roots and the bands' rows begin in a descent's shared memory."""
    square = columns * _pitch(columns)
    return [0, square, square + columns, square + 2 * columns]


def descent_doubles(columns: int, rest: int) -> int:
    """The shared memory that a block of `descend` takes."""
    return _descent_starts(columns)[-1] + 3 * _pitch(columns) * (rest if rest <= BAND else 2 * BAND)


def node_doubles(columns: int, rows: int) -> int:
    """The shared memory that `score_leaves` takes for each node. It is odd, so nodes begin in different banks."""
    return _cells(columns) | 1 if rows else 2 * _cells(columns) + 1


@functools.cache
def all_kernels() -> dict[str, Kernel]:
    """By names such as "descend_8" and "score_leaves_8"."""
    traced = (
        trace(function, f"{function.__name__}_{columns}", threads, columns)
        for function, threads in ((descend, BAND), (score_leaves, LEAF_THREADS))
        for columns in WIDTHS
    )
    return {kernel.name: kernel for kernel in traced}
