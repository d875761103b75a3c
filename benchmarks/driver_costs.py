"""What a search costs its driver on a real Ray, with one task to a message. The last line printed is JSON.

Usage: python -m benchmarks.driver_costs JOB OUT SECONDS_OF_WORK [PLACEMENT]
"""

import json
import pickle
import sys
import threading
import time
import warnings

import psutil
import ray

import weakl
from weakl.compute.runtime import actors, scheduler
from weakl.storage.location import Location

WARM_UP_SHARE = 0.2


class EnoughError(Exception):
    pass


class Meter:
    """It counts from the end of a warm-up, in which the workers get their data and build their blocks.

    Work is the workers' CPU time, which a busy machine does not stretch.
    """

    def __init__(self, seconds):
        self.seconds = seconds
        self.totals = dict.fromkeys(["work", "messages", "returned_bytes", "storing", "metering"], 0)
        self.first = None
        self.workers = {}

    def reading(self):
        return self.totals | {"main_thread": time.thread_time() - self.totals["metering"]}

    def count(self, worker, outcomes):
        started = time.thread_time()
        process, before = self.workers[worker]
        self.workers[worker] = process, sum(process.cpu_times()[:2])
        self.totals["work"] += self.workers[worker][1] - before
        self.totals["messages"] += 1
        self.totals["returned_bytes"] += len(pickle.dumps(outcomes, protocol=5))
        self.totals["metering"] += time.thread_time() - started
        if self.first is None and self.totals["work"] > WARM_UP_SHARE * self.seconds:
            self.first = self.reading()
        if self.first and self.totals["work"] - self.first["work"] > self.seconds:
            costs = {name: value - self.first[name] for name, value in self.reading().items()}
            raise EnoughError(costs | {"wait_per_worker": wait_seconds()})

    def install(self):
        events = actors.RayEngine.events
        write = Location.write

        def counted_events(engine, timeout):
            found = events(engine, timeout)
            for event in found:
                if event.kind == "ready":
                    process = psutil.Process(event.detail["pid"])
                    self.workers[event.worker] = process, sum(process.cpu_times()[:2])
                elif event.kind == "done":
                    self.count(event.worker, event.outcomes)
            return found

        def timed_write(location, content):
            started = time.thread_time()
            write(location, content)
            if location.name.endswith(".parquet") and threading.current_thread() is not threading.main_thread():
                self.totals["storing"] += time.thread_time() - started

        actors.RayEngine.events = counted_events
        Location.write = timed_write
        scheduler.SHORTEST_BUNDLE_SECONDS = scheduler.LONGEST_BUNDLE_SECONDS = 0


def wait_seconds(pending=1000, rounds=20):
    """What each worker adds to the cost of asking Ray which have finished."""
    sleeper = ray.remote(num_cpus=0)(type("Sleeper", (), {"sleep": lambda self: time.sleep(60)})).remote()
    references = [sleeper.sleep.remote() for _ in range(pending)]
    started = time.thread_time()
    for _ in range(rounds):
        ray.wait(references, timeout=0)
    return (time.thread_time() - started) / rounds / pending


def main(job, out, seconds, placement=None):
    warnings.simplefilter("ignore")
    Meter(float(seconds)).install()
    try:
        weakl.run(job, out, engine="ray", device="cpu", workers=2, **({"placement": placement} if placement else {}))
    except EnoughError as enough:
        print(json.dumps(enough.args[0]))
    else:
        sys.exit("The job ended before the measure did.")


if __name__ == "__main__":
    main(*sys.argv[1:])
