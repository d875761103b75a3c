"""Searching the modes as well: 39 million configurations."""

from benchmarks.harness import table


def main(bench):
    runs = {
        "m = 10": bench.fastest([bench.france_job()])[0],
        "m in {4, 7, 10}": bench.run(bench.france_job(modes=[4, 7, 10])),
    }
    table(
        ["Grid", "Configurations", "Seconds", "Per second", "Validation RMSE"],
        *(
            [
                name,
                f"{own.summary['additive']['configs']:,}",
                f"{own.search_seconds():.1f}",
                f"{own.rate():,.0f}",
                f"{own.summary['additive']['validation']['rmse']:.3f}",
            ]
            for name, own in runs.items()
        ),
    )
