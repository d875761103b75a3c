"""The command that says how the issued forecasts have done."""

from collections.abc import Mapping
from typing import Annotated, Any

from typer import Option

from weakl.cli.flags import AsJson, ModelPath, exit_if, on_any_engine, print_json
from weakl.cli.mornings import opened

PAGE = "monitor.html"
MOST_ROWS, MOST_WEEKS = 10, 4


@on_any_engine
def monitor(
    model: ModelPath,
    last: Annotated[
        str | None, Option(metavar="DURATION", help="Score only the latest issues, such as 91d. By default, all.")
    ] = None,
    out: Annotated[str | None, Option(metavar="FILE", help=f"The page. By default, MODEL/{PAGE}.")] = None,
    as_json: AsJson = False,
    *,
    compute: dict[str, Any],
) -> None:
    """Score the forecasts that were issued, and write the operator's page. Exits with 3 if a site needs a look."""
    from weakl.cli.display import Terminal
    from weakl.errors import InputError, warn
    from weakl.storage.commits import INDEX
    from weakl.storage.location import Location

    if out and not out.lower().endswith((".html", ".htm")):
        raise InputError(f"--out {out}: end the name with .html.")
    folder = Location.of(model)
    with Terminal().watching() as warned:
        found = (service := opened(model, compute, {})).monitor(last, compute)
        assert service.folder
        page: Location | None = Location.of(out) if out else folder.with_mode_of(service.folder / INDEX) / PAGE
        try:
            assert page
            found.save_page(page, (folder.parent if folder.name == "model" else folder).name, list(warned))
        except OSError as error:
            if out:
                raise
            warn(f"{page} cannot be written ({error.strerror}). Give the page another place with --out.")
            page = None
    described = found.described() | {"warnings": warned, "page": page and str(page)}
    if as_json:
        print_json(described)
    else:
        _print(described)
    exit_if(bool(described["alerts"]))


def _print(found: Mapping[str, Any]) -> None:
    from weakl.cli.printing import print_lines, print_table
    from weakl.model.monitor.monitoring import NOTABLE_RISK
    from weakl.report import monitor as tables

    if found["issued"]["rows"]:
        weeks = tables.error_rows(found["by_week"][-MOST_WEEKS:], "week", "Week of")
        print_table([*weeks, *tables.error_rows([found["issued"]], None, "")[1:]])
    if at_risk := sum(own["probability"] >= NOTABLE_RISK for own in found["risks"]):
        print_table(tables.risk_rows(found, min(at_risk, MOST_ROWS)))
    if found["alerts"]:
        print_table(tables.alert_rows(found, MOST_ROWS))
    more = ["For all of them, see the page or add --json."] if max(at_risk, len(found["alerts"])) > MOST_ROWS else []
    print_lines([tables.headline(found), *more, *([f"Page: {found['page']}"] if found["page"] else [])])
