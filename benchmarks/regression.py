"""The paper's grids against the last release, taken from this repository's history."""

from benchmarks.harness import LAST_RELEASE, ROOT, table


def main(bench, rounds=4):
    job = bench.france_job(online=True)
    sources = {"The release": bench.released(LAST_RELEASE), "Now": ROOT}
    runs = {name: [] for name in sources}
    for _ in range(rounds):  # They take turns, and the first round may compile.
        for name, source in sources.items():
            environment = {"PYTHONPATH": str(source), "PYTHONSAFEPATH": "1"}
            runs[name].append(bench.run(job, "--engine", "inline", "--device", "cpu", environment=environment))
    table(
        ["Code", "Additive grid", "Online grid", "Whole run"],
        *(
            [
                name,
                *(f"{min(run.search_seconds(stage) for run in turns):.2f} s" for stage in ("additive", "online")),
                f"{min(run.seconds for run in turns):.1f} s",
            ]
            for name, turns in runs.items()
        ),
    )
