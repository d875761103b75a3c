"""What `update` and `forecast` print, as a line or as JSON, for one series and a fleet alike."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from weakl.errors import listing

if TYPE_CHECKING:
    import pandas as pd

    from weakl.model.reports import SiteReport
    from weakl.model.updating import Update


def update_line(done: Update, is_series: bool, dry_run: bool) -> str:
    if not done.reports:
        return f"The table of sites was read{', and nothing was stored' if dry_run else ''}."
    counts = [own.changed for own in done.reports.values() if own.changed]
    rows = f"{sum(counts):,} rows" + ("" if is_series else f" of {len(counts):,} sites")
    has = f"The {'model' if is_series else 'fleet'} {'would have' if dry_run else 'has'}"
    end = f" {has} actuals up to {last}." if (last := _last(done)) else ""
    end += f" {held:,} rows {'would be' if dry_run else 'are'} held." if (held := _held(done.reports)) else ""
    end += f" A day or more late: {listing(done.late)}." if done.late else ""
    if dry_run:
        return f"{rows} would be new or changed.{end} Nothing was stored."
    return f"{rows} were new or changed.{end}" + (f" This is update {done.number}." if done.number else "")


def of_update(done: Update, dry_run: bool) -> dict[str, Any]:
    changed, last = sum(own.changed for own in done.reports.values()), _last(done)
    return {"number": done.number, "dry_run": dry_run, "changed": changed, "last_actual": last and last.isoformat()}


def _held(reports: Mapping[str, SiteReport]) -> int:
    return sum(own.held for own in reports.values())


def _last(done: Update) -> pd.Timestamp | None:
    return max((own.last_actual for own in done.reports.values() if own.last_actual is not None), default=None)


def forecast_line(table: pd.DataFrame, file: object, is_series: bool) -> str:
    of_whom = "" if is_series else f" of {table['site'].nunique():,} sites"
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


def of_sites(warned: Sequence[str], reports: Mapping[str, SiteReport], late: Sequence[str]) -> dict[str, Any]:
    """Every warning, every late site and every failed one. A terminal shows only the first few."""
    by_site = [f"{site}: " * bool(site) + text for site, own in reports.items() for text in dict.fromkeys(own.warnings)]
    failed = {site: own.problem for site, own in reports.items() if own.problem}
    return {"warnings": [*warned, *by_site], "late": list(late), "failed": failed, "held": _held(reports)}
