"""A fleet's table of sites, and its sections of the summary."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from weakl.errors import RunError, listing, warn
from weakl.evaluation.metrics import finite_or_none
from weakl.fleet.site_table import SiteTable
from weakl.job.schema import Job
from weakl.runs.fleet import standing
from weakl.runs.fleet.modelling import Usual
from weakl.runs.fleet.record import ERRORS, Record

COUNTS = ("test_rows", "substituted_rows", "suspect_readings")
SPREAD = {"lowest": 0, "q10": 0.1, "median": 0.5, "q90": 0.9, "highest": 1}


def with_the_dead_marked(records: Sequence[Record]) -> list[Record]:
    """A site is also dead if its readings stopped changing long before those of most others did."""
    changes = pd.Series([record.last_change for record in records], dtype="datetime64[us]")
    is_dead = changes < changes.dropna().quantile(0.75, interpolation="higher") - standing.DEAD_AFTER
    return [
        dataclasses.replace(record, status=standing.DEAD, reason=record.death)
        if dead and record.status != standing.FAILED
        else record
        for record, dead in zip(records, is_dead, strict=True)
    ]


def site_table(records: Sequence[Record], table: SiteTable, labels: Sequence[str]) -> pd.DataFrame:
    def texts(values: Any) -> Any:
        return pd.array(list(values), "str")

    columns = {
        name: texts(getattr(record, name) for record in records) for name in ("site", "status", "reason", "model")
    }
    columns |= {name: np.array([record.errors.get(name) for record in records], float) for name in ERRORS}
    columns |= {name: np.array([record.counts.get(name, 0) for record in records]) for name in COUNTS}
    for name in ("first", "last", "test_start"):
        columns[name] = pd.to_datetime([getattr(record, name) for record in records], format="ISO8601").as_unit("us")
    columns["warnings"] = texts("\n".join(record.warnings) for record in records)
    columns["seconds"] = np.array([record.seconds for record in records])
    for label in labels:
        columns.setdefault(label, texts(table.of(record.site).labels.get(label) for record in records))
    return pd.DataFrame(columns)


def describe_fleet(records: Sequence[Record], max_failed: float) -> dict[str, Any]:
    """Each stage's `test` pools the sites' test rows. `fleet.spread` has each site count once."""
    statuses = Counter(record.status for record in records)
    for status in (standing.FAILED, standing.EMPTY, standing.DEAD, standing.CONSTANT):
        if named := [f"{record.site} ({record.reason})" for record in records if record.status == status]:
            warn(f"{len(named):,} {status} site(s): {listing(named, 3)}. See sites.parquet.")
    if lost := [record.site for record in records if record.lost_updates and not record.is_reused]:
        warn(f"The models of {listing(lost)} had later actuals than the data. Give those rows to `weakl update` again.")
    errors = pd.DataFrame([record.errors for record in records], columns=list(ERRORS), dtype=float)
    stages = dict.fromkeys(name for record in records for name in record.stages)
    return {
        **{name: _pooled([record.stages[name] for record in records if name in record.stages]) for name in stages},
        "fleet": {
            "sites": len(records),
            "reused": sum(record.is_reused for record in records),
            "statuses": {status: statuses[status] for status in standing.STATUSES if statuses[status]},
            "failures": sum(statuses[status] for status in standing.FAILURES),
            "max_failed": max_failed,
            "weather_ahead": sorted({name for record in records for name in record.weather_ahead}),
            "spread": {
                name: {key: finite_or_none(errors[name].quantile(level)) for key, level in SPREAD.items()}
                for name in ("mape", "skill", "coverage")
            },
        },
    }


def _pooled(by_site: Sequence[dict[str, Any]]) -> dict[str, Any]:
    errors = pd.DataFrame(by_site, dtype=float)

    def mean(values: pd.Series) -> float:
        rows = errors["rows"][values.notna()].sum()
        return (values * errors["rows"]).sum() / rows if rows else np.nan

    test = {"rmse": mean(errors["rmse"] ** 2) ** 0.5, "mae": mean(errors["mae"]), "mape": mean(errors["mape"])}
    return {
        "test": {name: finite_or_none(value) for name, value in test.items()},
        "test_rows": int(errors["rows"].sum()),
    }


def describe_data(records: Sequence[Record], job: Job, usual: Usual | None) -> dict[str, Any]:
    return {
        "notes": [],
        "target": job.data.target,
        "step": usual and usual.step,
        "sites": len(records),
        "rows": sum(record.readings for record in records),
        "first": min((record.first for record in records if record.first), default=None),
        "last": max((record.last for record in records if record.last), default=None),
        "suspect_readings": sum(record.counts.get("suspect_readings", 0) for record in records),
    }


def refuse_too_many_failures(section: dict[str, Any], folder: object) -> None:
    if section["failures"] > section["max_failed"] * section["sites"]:
        raise RunError(
            f"{section['failures']:,} of {section['sites']:,} sites are empty or failed, and fleet.max_failed "
            f"allows a share of {section['max_failed']:g}. The others' results are stored. "
            f"{folder}/sites.parquet gives each one's reason."
        )
