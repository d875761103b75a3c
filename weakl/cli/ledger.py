"""The commands that list what was done to a model, take any of it out, and tune the model again."""

from typing import Annotated, Any

from typer import Argument, Option

from weakl.cli.flags import AsJson, ModelPath, on_any_engine, print_json
from weakl.cli.mornings import opened


def history(model: ModelPath, as_json: AsJson = False) -> None:
    """List a model's updates, undos and retunes, and the rows that are held."""
    from weakl.cli.display import Terminal
    from weakl.cli.printing import print_table
    from weakl.migrate.models import open_model
    from weakl.storage.location import Location

    with Terminal().watching():
        found = open_model(Location.of(model).at_first())
        entries, held = found.history().described(), found.held()
    if as_json:
        print_json({"updates": entries, "held": held})
    elif entries:
        print_table([["Number", "Time (UTC)", "Rows changed", "Sites", "What"], *map(_row, entries)])
    else:
        print("The model has had no update.")
    if held and not as_json:
        print_table([["Held in", "Rows", "From", "To", "Sites", "Why"], *map(_held_row, held)])
        print("`weakl update --trust --held NUMBER` lets an update's held rows in.")


def _held_row(held: dict[str, Any]) -> list[str]:
    from weakl.errors import listing

    times = (held[key][:16].replace("T", " ") for key in ("first", "last"))
    return [str(held["number"]), f"{held['rows']:,}", *times, listing(held["sites"], 3), held["reason"]]


def _row(entry: dict[str, Any]) -> list[str]:
    if entry["kind"] == "update":
        parts = [", ".join(entry["files"]) or "a table", *(["trusted"] if entry["trust"] else [])]
    else:
        parts = [f"undoes {entry['undoes']}" if entry["kind"] == "undo" else entry["kind"]]
    parts += ["final"] if entry["is_final"] else []
    parts += [f"undone by {entry['undone_by']}"] if entry["undone_by"] else []
    time = entry["time"][:16].replace("T", " ")
    return [str(entry["number"]), time, f"{entry['changed']:,}", f"{entry['sites']:,}", "; ".join(parts)]


@on_any_engine
def undo(
    model: ModelPath,
    number: Annotated[int | None, Argument(help="As `weakl history` lists it. By default, the last.")] = None,
    *,
    compute: dict[str, Any],
) -> None:
    """Take an update or a retune out of a model, as if it had never come. Undoing an undo brings it back."""
    from weakl.cli.display import Terminal

    with Terminal().watching():
        entry = (service := opened(model, compute)).undo(number, compute)
    rows = f", which changed {entry.changed:,} rows" if entry.changed else ""
    if not rows and (undone := service.model.journal.entry(entry.undoes or 0)) and undone.kind == "update":
        has_held = any(own.number == undone.number for own in service.model.index.held)
        rows = (
            " and the rows that it held" if has_held else ", which changed no row: a run or another update has them too"
        )
    print(f"Undid {entry.undoes}{rows}. To go back, undo {entry.number}.")


@on_any_engine
def retune(
    model: ModelPath,
    dry_run: Annotated[bool, Option("--dry-run", help="Compare the models, and store nothing.")] = False,
    as_json: AsJson = False,
    *,
    compute: dict[str, Any],
) -> None:
    """Tune a model again on all its rows, with the periods moved forward. The old one stays if it is clearly better."""
    from weakl.cli.display import Terminal
    from weakl.cli.retunes import described_retune, print_retune
    from weakl.errors import RunError, listing

    with Terminal().watching() as warned:
        number, by_site = opened(model, compute).retune(dry_run, compute)
    found = described_retune(number, by_site, dry_run)
    if as_json:
        print_json(found | {"warnings": warned})
    else:
        print_retune(found)
    if failed := {site: own.reason for site, own in by_site.items() if own.outcome == "failed"}:
        raise RunError(
            f"{listing(failed)} could not be tuned again, and keep their models: {next(iter(failed.values()))}"
        )
