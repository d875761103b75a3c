"""What the default costs: beside the last release's, and a week ahead beside a day."""

from benchmarks.grids import grids
from benchmarks.harness import SECOND_RELEASE, table


def main(bench):
    found, rows = grids(bench), []
    found["Victoria"].run(bench), found["Victoria"].run(bench, released=SECOND_RELEASE)  # Both compile their kernels.
    for name in ("France", "Victoria", "BigDEAL 3", "ERCOT total"):
        ours, released = (found[name].run(bench, released=flag)[2] for flag in (None, SECOND_RELEASE))
        rows.append([name, f"{ours:.1f}", f"{released:.1f}", f"{released / ours:.1f} ×"])
    table(["`init` and `run`", "Ours (s)", "Last release (s)", "Ratio"], *rows)

    job = found["GEFCom2012 total"].run(bench, "--set", "data.ahead=7d")[1]
    day, week = (bench.run(job, "--set", f"data.ahead={span}") for span in ("1d", "7d"))
    table(
        ["GEFCom2012 total", "One day", "Seven days", "Ratio"],
        ["Seconds", f"{day.seconds:.1f}", f"{week.seconds:.1f}", f"{week.seconds / day.seconds:.2f}"],
        [
            "GB",
            *(f"{run.driver_bytes / 1e9:.2f}" for run in (day, week)),
            f"{week.driver_bytes / day.driver_bytes:.2f}",
        ],
    )
