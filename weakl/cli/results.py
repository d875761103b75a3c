"""The commands that read a run folder."""

import json
import sys
import time
from typing import Annotated, Any

import typer
from typer import Argument, Option

from weakl.cli.flags import AsJson, RunPath, print_json
from weakl.errors import InputError

WATCH_SECONDS = 1.0
Stage = Annotated[
    str | None, Option(metavar="NAME", help="A search, such as online. By default the first, or a hierarchy's best.")
]


def status(
    folder: RunPath,
    watch: Annotated[bool, Option("--watch", help="Go on until the run ends. Exits with 1 unless it is done.")] = False,
    as_json: AsJson = False,
) -> None:
    """Show a pending, live or dead run's progress, rate, time left, best so far and failures."""
    from weakl.cli.display import Terminal
    from weakl.cli.printing import print_status
    from weakl.compute.runtime.stored_run import StoredRun

    with Terminal().watching():
        run = StoredRun(folder)
        found = _watched(run, as_json) if watch else run.status()
    if as_json:
        print(json.dumps(found)) if watch else print_json(found)
    else:
        print_status(found)
    if "sites" in found and not as_json:
        from weakl.cli.fleets import print_sites_done

        print_sites_done(found["sites"])
    raise typer.Exit(int(watch and found["state"] != "done"))


def _watched(run: Any, as_json: bool) -> dict[str, Any]:
    """Print a line whenever the run has moved on, and return its last status. A terminal gets one line, rewritten."""
    from weakl.cli.printing import progress_line

    shown, in_place = "", sys.stdout.isatty() and not as_json
    while True:
        started, found = time.monotonic(), run.status()
        if found["state"] not in ("pending", "running"):
            print("\r\x1b[K" * in_place, end="")
            return found
        if (line := json.dumps(found) if as_json else progress_line(found)) != shown:
            print(f"\r\x1b[K{line}" if in_place else line, end="" if in_place else "\n", flush=True)
            shown = line
        time.sleep(max(WATCH_SECONDS, 3 * (time.monotonic() - started)))


def top(
    folder: RunPath, stage: Stage = None, count: Annotated[int, Option(min=1, max=100, help="How many.")] = 5
) -> None:
    """Show a search's best configurations, and how much each axis matters."""
    from weakl.cli.display import Terminal
    from weakl.cli.printing import print_top
    from weakl.compute.runtime.stored_run import StoredRun

    with Terminal().watching():
        run = StoredRun(folder)
        search = run._search(stage or _chosen_method(run))
        if search.strategy == "evidence":  # Its other scores are only the rounds on its way.
            print_top(f"The {search.name} search went by evidence. Its winner:", search.top(1), search.metric, None)
        else:
            print_top(f"The {search.name} search:", search.top(count), search.metric, run.importance(search.name))


def _chosen_method(run: Any) -> str | None:
    """The best search of a finished hierarchy. Its first is a baseline."""
    return run.summary.get("chosen") if len(run.stages) > 1 and run.is_finished else None


def compare(
    folders: Annotated[list[str], Argument(metavar="DIR…", help="Finished runs. The first is the reference.")],
    metric: Annotated[str, Option(help="The error on which skill is measured: rmse, mae or mape.")] = "rmse",
    as_json: AsJson = False,
) -> None:
    """Put runs side by side: their errors, and each one's gain over the first on their common test rows."""
    from weakl.cli.display import Terminal
    from weakl.cli.printing import print_comparison
    from weakl.compute.runtime.stored_run import StoredRun
    from weakl.runs.comparison import compare_runs

    with Terminal().watching():
        table = compare_runs([StoredRun(folder) for folder in folders], metric).reset_index()
    rows = table.astype(object).where(table.notna(), None).to_dict("records")
    print_json(rows) if as_json else print_comparison(rows, metric)


def job(
    folder: RunPath,
    rank: Annotated[int, Option(help="Its place among the search's best, from 1 on.")] = 1,
    stage: Stage = None,
    out: Annotated[str | None, Option(metavar="FILE", help="The job file to write. By default it is printed.")] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace that file.")] = False,
) -> None:
    """Write the job of one configuration of a run. Its other searches get their winners."""
    from weakl.api.functions import Run
    from weakl.cli.display import Terminal
    from weakl.job.file import job_text
    from weakl.storage.location import Location

    with Terminal().watching():
        run = Run(folder)
        text = job_text(run.fixed_job(rank, stage or _chosen_method(run)))
    if out is None:
        print(text, end="")
        return
    if (file := Location.of(out)).is_file() and not overwrite:
        raise InputError(f"{file} exists. Choose another --out, or pass --overwrite.")
    file.write(text.encode())
    print(f"Wrote {file}. Refit it with: weakl run {file} --out DIR")


def mlflow(
    folders: Annotated[list[str], Argument(metavar="DIR…", help="Finished runs.")],
    tracking_uri: Annotated[str | None, Option(metavar="URI", help="By default MLFLOW_TRACKING_URI.")] = None,
    experiment: Annotated[str, Option(metavar="NAME", help="It is created if it does not exist.")] = "weakl",
) -> None:
    """Log each run's job, winners, errors and report to MLflow."""
    from weakl.runs.tracking import log_run
    from weakl.storage.location import Location

    for folder in map(Location.of, folders):
        print(f"{folder} is MLflow's run {log_run(folder, tracking_uri, experiment)}")


def report(
    folder: RunPath,
    site: Annotated[str | None, Option(metavar="NAME", help="Write the full report of this site of a fleet.")] = None,
) -> None:
    """Rebuild report.html, for an unfinished run too."""
    from weakl.cli.display import Terminal
    from weakl.report.page import write_report
    from weakl.storage.location import Location

    with Terminal().watching():
        if site is None:
            print(write_report(Location.of(folder)))
        else:
            from weakl.runs.fleet.site_report import write_site_report

            print(write_site_report(Location.of(folder), site))
