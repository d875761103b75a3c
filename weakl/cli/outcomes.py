"""What `update` and `forecast` print, as a line or as JSON, for one series and a fleet alike."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

    from weakl.service.fleets.tasks import SiteReport


def update_line(number: int | None, rows: str, end: str, dry_run: bool) -> str:
    if dry_run:
        return f"{rows} would be new or changed. {end} Nothing was stored."
    return f"{rows} were new or changed. {end}" + (f" This is update {number}." if number else "")


def of_update(number: int | None, changed: int, last: pd.Timestamp | None, dry_run: bool) -> dict[str, Any]:
    last_actual = None if last is None else last.isoformat()
    return {"number": number, "dry_run": dry_run, "changed": changed, "last_actual": last_actual}


def forecast_line(table: pd.DataFrame, file: object, sites: int | None = None) -> str:
    of_whom = "" if sites is None else f" of {sites:,} sites"
    issued = f", issued {table['issued'].max()}" if "issued" in table else ""
    return f"Wrote {len(table):,} forecasts{of_whom}{issued}, {table['time'].min()} to {table['time'].max()}, to {file}"


def of_forecast(table: pd.DataFrame, files: Mapping[str, object]) -> dict[str, Any]:
    """`files` go by their flags."""
    return {
        "rows": len(table),
        "issued": table["issued"].max().isoformat() if "issued" in table else None,
        "first": table["time"].min().isoformat(),
        "last": table["time"].max().isoformat(),
        "quality": {str(name): int(count) for name, count in table["quality"].value_counts().items() if count},
        "files": {flag.removeprefix("--"): str(file) for flag, file in files.items()},
    }


def of_sites(
    warned: Sequence[str], reports: Mapping[str, SiteReport] | None = None, late: Sequence[str] = ()
) -> dict[str, Any]:
    """Every warning, every late site and every failed one. A terminal shows only the first few."""
    reports = reports or {}
    by_site = [f"{site}: {text}" for site, own in reports.items() for text in dict.fromkeys(own.warnings)]
    failed = {site: own.problem for site, own in reports.items() if own.problem}
    return {"warnings": [*warned, *by_site], "late": list(late), "failed": failed}
