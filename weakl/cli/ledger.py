"""The commands that list a model's updates, and take one out."""

from typing import Annotated, Any

from typer import Argument

from weakl.cli.flags import AsJson, ModelPath, Processes, print_json


def history(model: ModelPath, as_json: AsJson = False) -> None:
    """List a model's updates and undos."""
    from weakl.cli.printing import print_table
    from weakl.service.files import stored_journal

    entries = stored_journal(model).described()
    if as_json:
        print_json({"updates": entries})
    elif entries:
        print_table([["Number", "Time (UTC)", "Rows changed", "Sites", "What"], *map(_row, entries)])
    else:
        print("The model has had no update.")


def _row(entry: dict[str, Any]) -> list[str]:
    if entry["undoes"] is None:
        parts = [", ".join(entry["files"]) or "a table", *(["trusted"] if entry["trust"] else [])]
    else:
        parts = [f"undoes {entry['undoes']}"]
    parts += [f"undone by {entry['undone_by']}"] if entry["undone_by"] else []
    time = entry["time"][:16].replace("T", " ")
    return [str(entry["number"]), time, f"{entry['changed']:,}", f"{entry['sites']:,}", "; ".join(parts)]


def undo(
    model: ModelPath,
    number: Annotated[int | None, Argument(help="As `weakl history` lists it. By default, the last.")] = None,
    workers: Processes = None,
) -> None:
    """Take an update out of a model, as if it had never come. Undoing an undo brings it back."""
    from weakl.cli.display import Terminal
    from weakl.service.files import stored_journal, undo_update

    with Terminal().watching():
        own = undo_update(model, number, workers)
    entry = next(entry for entry in stored_journal(model).entries if entry.number == own)
    print(f"Undid {entry.undoes}, which changed {entry.changed:,} rows. To go back, undo {entry.number}.")
