"""Scaling on Ray, the driver's memory, and a simulation of many workers."""

import time

import numpy as np

from benchmarks.harness import table
from tests.runtime.simulation import SimulatedEngine
from weakl.runtime.scheduler import Scheduler, SlotPool
from weakl.search.search import Request


class ChargedEngine(SimulatedEngine):
    """The real time that the scheduler takes passes on the simulated clock too."""

    _left = None

    def events(self, timeout):
        self.clock += time.perf_counter() - (self._left or time.perf_counter())
        found, self._left = super().events(timeout), time.perf_counter()
        return found


def simulated_utilisation(workers, slots, boxes, seconds):
    random = np.random.default_rng(0)
    speeds = seconds * random.uniform(0.8, 1.25, workers)
    engine = ChargedEngine(workers, lambda worker: speeds[worker] * random.uniform(0.9, 1.1))
    scheduler = Scheduler(engine, wait=60)
    scheduler.wait_for_workers()
    pool = SlotPool(scheduler, "rows", list(map(str, range(slots))), list(range(slots)))
    assert sum(1 for _ in pool.map(map(Request, range(boxes)))) == boxes
    return engine.busy / (workers * engine.clock)


def main(bench):
    minute = bench.france_job(penalty={"from": 1e-8, "to": 1e2, "count": 23})
    engines = (("inline", 2), ("ray", 2), ("ray", 1))
    inline, two, one = bench.fastest(
        *((minute, "--engine", engine, "--workers", workers, "--device", "cpu") for engine, workers in engines),
        rounds=2,
    )
    large = bench.france_job(modes=4, penalty={"from": 1e-8, "to": 1e2, "count": 40})
    large["data"]["split_by"] = "period_holiday"
    large = bench.run(large, "--engine", "ray", "--device", "cpu")
    table(
        ["Measure", "Result"],
        [
            "2 Ray workers against 1",
            f"{two.rate() / one.rate():.2f} × ({one.search_seconds():.0f} s and {two.search_seconds():.0f} s)",
        ],
        [
            "Ray against inline, 2 workers",
            f"{two.search_seconds() / inline.search_seconds() - 1:+.0%} in time (inline {inline.search_seconds():.0f} "
            "s)",
        ],
        [
            f"{large.summary['additive']['configs']:,} configurations on 2 slots",
            f"{large.search_seconds():.0f} s, driver peak {large.driver_bytes / 1e9:.2f} GB",
        ],
        *(
            [
                f"Simulation: 512 workers, 48 slots, 1,000 boxes, tasks of {seconds} s",
                f"{simulated_utilisation(512, 48, 1000, seconds):.1%} utilisation",
            ]
            for seconds in (1, 0.08)
        ),
    )
