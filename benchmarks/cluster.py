"""Ray and Dask against inline, on a search of about a minute."""

from benchmarks.harness import table


def main(bench, penalties=25):
    job = bench.france_job(penalty={"from": 1e-8, "to": 1e2, "count": penalties})
    runs = {engine: bench.run(job, "--engine", engine, "--device", "cpu") for engine in ("ray", "inline", "dask")}
    inline = runs["inline"].search_seconds()
    table(
        ["Engine", "Configurations", "Search", "Against inline", "Whole run"],
        *(
            [
                engine,
                f"{run.summary['additive']['configs']:,}",
                f"{run.search_seconds():.1f} s",
                f"{run.search_seconds() / inline - 1:+.1%}",
                f"{run.seconds:.0f} s",
            ]
            for engine, run in runs.items()
        ),
    )
