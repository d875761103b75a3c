"""How far a fleet's run spreads over workers. Each part runs alone: python -m benchmarks.scaling serial | requests"""

import json
import os
import shutil
import subprocess
import sys
from collections import Counter

import boto3
import pandas as pd
import psutil
import pyarrow as pa
from moto.server import ThreadedMotoServer
from pyarrow import csv

from benchmarks.derived import LAST_DAY, DerivedFleet
from benchmarks.harness import run_part, table, weakl_command
from weakl.storage.location import Location

DRIVER = """
import json, sys, time, weakl.cli
try:
    weakl.cli.main()
finally:
    print(json.dumps([time.process_time(), time.thread_time()]))
"""


def main(bench):
    serial(bench)
    requests(bench)


def time_ordered_csv(bench, count, years):
    """The file, and the job that `init` writes for it."""
    file, job = bench.scratch / f"{count}.csv", bench.scratch / f"{count}.toml"
    rows = pd.concat(DerivedFleet.of(bench, count).sites(LAST_DAY - pd.DateOffset(years=years), LAST_DAY))
    rows = rows.assign(time=rows["time"].dt.as_unit("s")).sort_values("time", kind="stable")
    csv.write_csv(pa.Table.from_pandas(rows, preserve_index=False), file, csv.WriteOptions(quoting_style="none"))
    weakl_command("init", file, "--country", "US", "--out", job)
    return file, job


def on_ray(bench, job, workers):
    """The CPU seconds of the machine, of the driver, and of its main thread, and the run's seconds by activity."""

    def busy():
        times = psutil.cpu_times()
        return times.user + times.nice + times.system

    before, out = busy(), bench.scratch / "run"
    command = [sys.executable, "-c", DRIVER, "run", job, "--out", out, "--engine", "ray", "--workers", str(workers)]
    started = pd.Timestamp.now()
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    seconds, cpu = (pd.Timestamp.now() - started).total_seconds(), busy() - before
    print(json.loads((out / "summary.json").read_text())["seconds"], file=sys.stderr)
    shutil.rmtree(out)
    return pd.Series([cpu, *json.loads(done.stdout.splitlines()[-1]), seconds], ["all", "driver", "main", "clock"])


def serial(bench, counts=(500, 2000), years=2):
    """On a real Ray. All that the driver does counts as serial."""
    jobs = [time_ordered_csv(bench, count, years)[1] for count in counts]
    few, many, alone = on_ray(bench, jobs[0], 2), on_ray(bench, jobs[1], 2), on_ray(bench, jobs[1], 1)
    added = many - few
    table(
        ["Sites", "Workers", "All processes (CPU s)", "The driver", "Its main thread", "On the clock (s)"],
        *(
            [f"{count:,}", workers, *(f"{value:.2f}" for value in own)]
            for count, workers, own in ((counts[0], 2, few), (counts[1], 2, many), (counts[1], 1, alone))
        ),
    )
    shares = {"The driver": added["driver"] / added["all"], "Its main thread": added["main"] / added["all"]}
    table(
        ["Of the added CPU time", "Share", "Projected speed-up at 1,000 cores"],
        *([name, f"{share:.3%}", f"{1 / (share + (1 - share) / 1000):.0f}"] for name, share in shares.items()),
    )
    print(f"Two workers are {alone['clock'] / many['clock']:.2f} times as fast as one.\n")


def requests(bench, count=500, years=2, mornings=7):
    """Against moto on loopback, with the data, the run and each morning's files on the store."""
    server, counted = ThreadedMotoServer("127.0.0.1", 0, verbose=False), Counter()
    server.start()
    application = server._server.app
    server._server.app = lambda request, respond: (
        counted.update([request["REQUEST_METHOD"]]) or application(request, respond)
    )
    endpoint = f"127.0.0.1:{server.get_host_and_port()[1]}"
    os.environ |= {"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test", "AWS_EC2_METADATA_DISABLED": "true"}
    boto3.client("s3", "us-east-1", endpoint_url=f"http://{endpoint}").create_bucket(Bucket="bucket")

    def uri(name):
        return f"s3://bucket/{name}?endpoint_override={endpoint}&scheme=http&region=us-east-1"

    def uploaded(file):
        Location.of(uri(file.name)).write(file.read_bytes())
        return uri(file.name)

    def requests_of(*commands):
        counted.clear()
        for command in commands:
            weakl_command(*command)
        return counted.total()

    try:
        file, job = time_ordered_csv(bench, count, years)
        run = requests_of(["run", job, "--data", uploaded(file), "--out", uri("run")])
        by_morning = [
            requests_of(
                ["update", uri("run"), "--data", uploaded(yesterday)],
                ["forecast", uri("run"), "--data", uploaded(weather), "--out", uri("issue.parquet")],
            )
            for yesterday, weather in DerivedFleet.of(bench, count).mornings(bench.scratch, LAST_DAY, mornings)
        ]
    finally:
        server.stop()
    table(
        [f"Requests for each of {count:,} sites", "A run", *(f"Morning {day + 1}" for day in range(mornings))],
        ["", *(f"{own / count:.2f}" for own in (run, *by_morning))],
    )


if __name__ == "__main__":
    run_part(__doc__, serial, requests)
