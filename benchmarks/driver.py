"""The driver's costs on the 39-million grid, and a simulation of large clusters that is charged with them."""

import heapq
import json
import subprocess
import sys
import time

import numpy as np
import tomli_w

from benchmarks.harness import ROOT, table
from tests.runtime.simulation import SimulatedEngine
from weakl.compute.runtime.background import MOST_THREADS
from weakl.compute.runtime.scheduler import Scheduler, SlotPool
from weakl.compute.search.search import ScoreRequest

LINK_BYTES_PER_SECOND = 10e9 / 8
STORE_SECONDS = 0.1
"""Assumed for one write to an object store."""
SLOTS = 48
SIMULATED_TASKS_PER_WORKER = 40


class ChargedEngine(SimulatedEngine):
    """The driver does one thing at a time. Each message costs it what was measured, and so does its link.

    The real scheduler's own time passes on the simulated clock as well, so that part is charged twice.
    """

    def __init__(self, size, costs):
        random = np.random.default_rng(0)
        speeds = costs["work"] / costs["messages"] * random.uniform(0.8, 1.25, size)
        super().__init__(size, lambda worker: speeds[worker] * random.uniform(0.9, 1.1))
        self.message_seconds = (costs["main_thread"] + costs["storing"]) / costs["messages"]
        self.link_seconds = costs["returned_bytes"] / costs["messages"] / LINK_BYTES_PER_SECOND
        self.wait_seconds = 2 * size * costs["wait_per_worker"]
        self.link_free_at = 0.0
        self.writers_free_at = [0.0] * MOST_THREADS
        self._left = None

    def answered(self, finish):
        self.link_free_at = max(self.link_free_at, self.clock) + self.link_seconds
        return max(finish + self.link_seconds, self.link_free_at) + self.latency

    def events(self, timeout):
        self.clock += time.thread_time() - (self._left or time.thread_time())
        found = super().events(timeout)
        self.clock += self.wait_seconds + self.message_seconds * sum(event.kind == "done" for event in found)
        self._left = time.thread_time()
        return found

    def store(self):
        heapq.heapreplace(self.writers_free_at, max(self.writers_free_at[0], self.clock) + STORE_SECONDS)


def simulated_utilisation(workers, slots, costs):
    """From the first task to the last stored part."""
    engine = ChargedEngine(workers, costs)
    scheduler = Scheduler(engine, wait=60)
    scheduler.wait_for_workers()
    pool = SlotPool(scheduler, "rows", list(map(str, range(slots))), list(range(slots)))
    for _ in pool.map(ScoreRequest(task, size=1) for task in range(SIMULATED_TASKS_PER_WORKER * workers // slots)):
        engine.store()
    return engine.busy / (workers * max(engine.writers_free_at))


def measured_costs(bench, placement, seconds):
    job = bench.scratch / "modes.toml"
    job.write_text(tomli_w.dumps(bench.france_job(modes=[4, 7, 10])))
    arguments = [job, bench.scratch / placement, str(seconds), placement]
    command = [sys.executable, "-m", "benchmarks.driver_costs", *arguments]
    return json.loads(subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout.splitlines()[-1])


def main(bench, seconds=(30, 100)):
    rows = []
    for placement, slots, work in zip(("slot", "box"), (SLOTS, 1), seconds, strict=True):
        costs = measured_costs(bench, placement, work)
        driver_share = (costs["main_thread"] + costs["storing"]) / costs["work"]
        byte_rate = costs["returned_bytes"] / costs["work"]
        rows.append(
            [
                placement,
                f"{costs['work'] / costs['messages']:.3f} s",
                f"{1000 * costs['main_thread'] / costs['work']:.2f} + {1000 * costs['storing'] / costs['work']:.2f} ms",
                f"{byte_rate / 1000:,.1f} KB",
                f"{1 / driver_share:,.0f}; {LINK_BYTES_PER_SECOND / byte_rate:,.0f}",
                "; ".join(f"{simulated_utilisation(workers, slots, costs):.0%}" for workers in (512, 1000)),
            ]
        )
    header = [
        "Placement",
        "A task",
        "Driver per second of work: main thread + storing",
        "Returned per second of work",
        "Projected cores: by the driver; by 10 Gb/s",
        "Simulated utilisation: 512; 1,000 workers",
    ]
    table(header, *rows)
