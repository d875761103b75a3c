import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from weakl.compute.search.box import Box
from weakl.compute.search.parts import TOP, Header, Part, cover
from weakl.compute.search.stage import Losses
from weakl.compute.search.tally import Tally

boxes = st.builds(
    lambda *values: Box.of(dict(zip("abc", values, strict=True))),
    *[st.lists(st.integers(0, 4), min_size=1, unique=True)] * 3,
)


def configs(box):
    return [tuple(box.config(index).values()) for index in range(box.size)]


@given(boxes, st.lists(boxes, max_size=4))
def test_the_cover_of_a_grid_holds_each_configuration_once_and_reuses_all_that_is_stored(grid, stored):
    pieces = list(
        cover(
            grid, [Header("grid", (box,)) for box in stored], False, lambda box: box.halves() if box.size > 12 else None
        )
    )
    assert sorted(config for piece, _ in pieces for config in configs(piece)) == sorted(configs(grid))
    assert all(header.boxes[0].contains(piece) for piece, header in pieces if header)
    unscored = {config for piece, header in pieces if not header for config in configs(piece)}
    assert unscored == set(configs(grid)).difference(*map(configs, stored))


def test_a_part_that_dropped_scores_keeps_the_top_and_every_profile():
    box = Box.of({"a": range(9), "b": range(20), "c": range(7)})
    scores = np.random.default_rng(0).random(box.size)
    scores[::5] = np.nan
    part = Part.reduce(Header("grid", (box,), complete=False), [Losses(scores, 1)])
    assert part.failed == box.size // 5 and len(part.indices) <= TOP + 36
    np.testing.assert_array_equal(np.sort(part.scores)[:TOP], np.sort(scores)[:TOP])
    for axis in box.axes:
        for value in box[axis]:
            assert part.scores[part.column(axis, part.indices) == value].min() == np.nanmin(
                scores[box.column(axis, np.arange(box.size)) == value]
            )


def test_ties_go_to_the_first_in_grid_order_and_a_failure_never_wins():
    grid = Box.of({"a": [3, 1, 2], "b": range(200)})
    tally = Tally(grid)
    for values in ([2, 1], [3]):
        box = grid.replace({"a": values, "b": range(199, -1, -1)})
        scores = np.where(box.column("b", np.arange(box.size)) == 0, np.nan, 1.0)
        tally.add(Part.reduce(Header("grid", (box,)), [Losses(scores, 1)]))
    assert (tally.top[0].config, tally.failed, tally.scored) == ({"a": 3, "b": 1}, 3, 600)
