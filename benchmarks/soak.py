"""Kill the driver at random moments of each stage, resume, and compare with an undisturbed run.

Usage: python -m benchmarks.soak [KILLS]
"""

import itertools
import random
import sys
import tempfile
from collections import Counter
from pathlib import Path

import weakl
from tests.runtime.faults import SLOW_JOB, STAGES, kill_during
from tests.support import assert_same_result, cli, small_data, write_job
from weakl.compute.runtime.connection import environment
from weakl.compute.runtime.local_cluster import LocalCluster

LONGEST_DELAYS = (1.5, 1.0, 0.5, 0.2)


def main(kills):
    moments, done = random.Random(0), Counter()
    with tempfile.TemporaryDirectory() as scratch, LocalCluster(2) as cluster, environment(cluster.client_environment):
        job = write_job(Path(scratch), SLOW_JOB, small_data("1h"))
        cli("run", job, "--out", f"{scratch}/undisturbed")
        for out in (Path(scratch) / str(number) for number in itertools.count()):
            for stage, longest in zip(STAGES, LONGEST_DELAYS, strict=True):
                done[stage] += kill_during(stage, moments.uniform(0, longest), job, out, "--address", cluster.address)
            cli("run", job, "--out", out)
            assert_same_result(weakl.load_run(out), weakl.load_run(f"{scratch}/undisturbed"), rtol=0)
            print(f"{done.total()} kills {dict(done)}: identical scores, winners and forecasts", flush=True)
            if done.total() >= kills:
                return


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 50)
