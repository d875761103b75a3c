"""The commands that read a run folder."""

from weakl.cli.flags import AsJson, RunPath, print_json


def status(folder: RunPath, as_json: AsJson = False) -> None:
    """Show a live or dead run's progress, rate, best so far and failures."""
    from weakl.cli.display import Terminal
    from weakl.cli.printing import print_status
    from weakl.runtime.stored_run import StoredRun

    with Terminal().watching():
        found = StoredRun(folder).status()
    print_json(found) if as_json else print_status(found)


def report(folder: RunPath) -> None:
    """Rebuild report.html, for an unfinished run too."""
    from weakl.cli.display import Terminal
    from weakl.report.page import write_report
    from weakl.storage.location import Location

    with Terminal().watching():
        print(write_report(Location.of(folder)))
