"""The commands that read a run folder."""

from typing import Annotated

from typer import Option

from weakl.cli.flags import AsJson, RunPath, print_json


def status(folder: RunPath, as_json: AsJson = False) -> None:
    """Show a live or dead run's progress, rate, best so far and failures."""
    from weakl.cli.display import Terminal
    from weakl.cli.printing import print_status
    from weakl.runtime.stored_run import StoredRun

    with Terminal().watching():
        found = StoredRun(folder).status()
    print_json(found) if as_json else print_status(found)
    if "sites" in found and not as_json:
        from weakl.cli.fleets import print_sites_done

        print_sites_done(found["sites"])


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
