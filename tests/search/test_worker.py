import numpy as np
import torch

from tests.linalg.systems import random_problem
from weakl.compute.search.worker import Cache, Call, Hardware, SlotKey, Worker
from weakl.numerics.linalg import batched
from weakl.numerics.linalg.blocks import placed


def test_the_cache_keeps_to_its_budget_and_drops_the_least_recently_used():
    cache, built = Cache(2000), []

    def get(key, *sizes):
        return list(cache.stream(key, lambda: built.append(key) or (np.zeros(size, np.uint8) for size in sizes)))

    for key in "abacab":
        get(key, 400, 400)
    assert (built, cache.nbytes) == (list("abcb"), 1600)
    assert len(get("large", 1500, 1500)) == len(get("large", 1500, 1500)) == 2
    assert built[4:] == ["large", "large"] and cache.nbytes <= 2000


def test_running_out_of_memory_halves_the_batch_and_goes_on(monkeypatch):
    problem, children = random_problem(0, [(9, 8), (9, 8), (9, 8)], 1, 5, "gram"), batched._children

    def small_device(nodes, penalties):
        if nodes.systems * len(penalties) > 100:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return children(nodes, penalties)

    def task(workspace):
        return workspace.backend.grid_losses(placed(problem.blocks, workspace.backend), problem.levels)

    monkeypatch.setattr(batched, "_children", small_device)
    worker = Worker(Hardware(backend="torch"))
    before = worker.backend.batch_bytes
    (outcome,) = worker.run([Call(SlotKey("rows", 0), task, "data")])
    np.testing.assert_allclose(outcome.value, problem.slow_losses().ravel(), rtol=1e-8)
    assert worker.backend.batch_bytes < before / 4


def test_memory_that_never_suffices_is_a_fault_and_not_a_loop():
    def task(workspace):
        raise MemoryError("no room")

    assert Worker(Hardware()).run([Call(SlotKey("rows", 0), task, "data")])[0].fault == "MemoryError: no room"
