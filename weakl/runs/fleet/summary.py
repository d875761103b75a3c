"""A fleet's table of sites, and its sections of the summary."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from weakl.data.fleet import status
from weakl.data.text import TEXT
from weakl.errors import listing, warn
from weakl.job.schema import Job
from weakl.numerics.evaluation import findings
from weakl.numerics.evaluation.metrics import finite_or_none
from weakl.reading.fleet.site_table import SiteTable
from weakl.reading.fleet.sites import FleetFormat
from weakl.runs.fleet.records import COUNTS, ERRORS, SiteResult
from weakl.runs.fleet.rounds import SiteOutcome

SPREAD = {"lowest": 0, "q10": 0.1, "median": 0.5, "q90": 0.9, "highest": 1}
MOST_NAMED = 5
NO_RESULT = SiteResult(key="", errors={}, stages={}, counts={}, warnings=[])


def site_table(outcomes: Mapping[str, SiteOutcome], table: SiteTable, labels: Sequence[str], job: Job) -> pd.DataFrame:
    """sites.parquet."""
    every, results = list(outcomes.values()), list(map(_result, outcomes.values()))
    statuses, reasons = zip(*_statuses(every), strict=True)
    columns = {
        "site": _texts(outcomes),
        "status": _texts(statuses),
        "reason": _texts(reasons),
        "model": _texts(map(_model, every)),
    }
    # Some errors are measured for certain jobs only.
    errors = dict.fromkeys([*ERRORS, *(name for result in results for name in result.errors)])
    columns |= {name: np.array([result.errors.get(name) for result in results], float) for name in errors}
    columns |= {name: np.array([result.counts.get(name, 0) for result in results]) for name in COUNTS}
    starts = [
        (own.choice.periods or dict(job.periods))["test"][0] if _model(own) == "fitted" else None for own in every
    ]
    for name, times in (
        ("first", [own.survey.first for own in every]),
        ("last", [own.survey.last for own in every]),
        ("test_start", starts),
    ):
        columns[name] = pd.to_datetime(times, format="ISO8601").as_unit("us")
    columns["warnings"] = _texts("\n".join(result.warnings) for result in results)
    columns["seconds"] = np.array(
        [own.record.seconds / len(own.record.results) if own.record else 0.0 for own in every]
    )
    for label in labels:
        columns.setdefault(label, _texts(table.of(site).labels.get(label) for site in outcomes))
    return pd.DataFrame(columns)


def _texts(values: Iterable[str | None]) -> Any:
    return pd.array(list(values), TEXT)


def _result(outcome: SiteOutcome) -> SiteResult:
    return outcome.record.results[outcome.survey.site] if outcome.record else NO_RESULT


def _model(outcome: SiteOutcome) -> str:
    return "none" if outcome.record is None else "fitted" if outcome.choice.is_fitted else "fallback"


def _statuses(outcomes: Sequence[SiteOutcome]) -> list[tuple[str, str]]:
    """With their reasons."""
    is_dead = status.have_died([outcome.survey.last_change for outcome in outcomes])
    return [
        (status.DEAD, own.survey.death)
        if dead and own.choice.status != status.FAILED
        else (status.PROFILE if _result(own).is_on_profile else own.choice.status, _reason(own))
        for own, dead in zip(outcomes, is_dead, strict=True)
    ]


def _reason(outcome: SiteOutcome) -> str:
    reason, record = outcome.choice.reason, outcome.record
    if record and record.donors:
        reason += f", and borrows from {listing(record.donors)}"
    lacking = listing((f"`{name}`" for name in (record.lacking if record and outcome.choice.is_fitted else ())), 4)
    counts, defeat = _result(outcome).counts, _naive_defeat(outcome)
    clauses = [
        reason,
        lacking and f"its model does without {lacking}, which it lacks",
        counts.get("profile_rows") and f"a recent profile made {counts['profile_rows']:,} of its test forecasts",
        defeat and f"its {defeat}",
    ]
    return "; ".join(str(clause) for clause in clauses if clause)


def _naive_defeat(outcome: SiteOutcome) -> str:
    """A fallback is a naive forecast itself."""
    return findings.naive_defeat(_result(outcome).errors) if outcome.choice.is_fitted else ""


def _findings(outcomes: Mapping[str, SiteOutcome], sites: pd.DataFrame) -> dict[str, Any]:
    """The sites to name: how many of each kind there are, and the figures of the first few."""
    beaten = np.array([bool(_naive_defeat(outcome)) for outcome in outcomes.values()])
    moved = np.any(
        [list(map(findings.is_moved, sites[name], sites[f"{name}_with_suspect"])) for name in ("mae", "rmse")], axis=0
    )
    medians = list(map(findings.prefers_median, sites["mae"], sites["q50_mae"]))

    def named(chosen: Any, order: pd.Series, *columns: str) -> dict[str, Any]:
        first = sites.loc[order[chosen].sort_values(kind="stable").index[:MOST_NAMED]].set_index("site")[list(columns)]
        figures = {site: {name: finite_or_none(value) for name, value in row.items()} for site, row in first.iterrows()}
        return {"sites": int(np.sum(chosen)), "first": figures}

    skills = [name for name in findings.SKILLS if name in sites]
    errors = ("rmse", "rmse_with_suspect", "mae", "mae_with_suspect")
    return {
        "worse_than_naive": named(beaten, sites[skills].min(axis=1), *skills),
        "moved_by_suspects": named(moved, sites["rmse"] / sites["rmse_with_suspect"], *errors),
        "better_by_median": named(medians, sites["q50_mae"] / sites["mae"], "mae", "q50_mae"),
        "with_breaks": named(sites["breaks"] > 0, -sites["breaks"], "breaks"),
        "without_mape": int((sites["mape"].isna() & sites["scaled_mae"].notna()).sum()),
    }


def describe_fleet(outcomes: Mapping[str, SiteOutcome], sites: pd.DataFrame, max_failed: float) -> dict[str, Any]:
    """Each stage's `test` pools the sites' test rows. `fleet.spread` has each site count once."""
    statuses, results = Counter(sites["status"]), list(map(_result, outcomes.values()))
    for name in (status.FAILED, status.EMPTY, status.DEAD, status.CONSTANT):
        if named := [f"{row.site} ({row.reason})" for row in sites[sites["status"] == name].itertuples()]:
            warn(f"{len(named):,} {name} site(s): {listing(named, 3)}. See sites.parquet.")
    stages = dict.fromkeys(name for result in results for name in result.stages)
    records = {own.record.name: own.record for own in outcomes.values() if own.record}
    return {
        **{name: _pooled([result.stages[name] for result in results if name in result.stages]) for name in stages},
        "fleet": {
            "sites": len(outcomes),
            "blocks": len(records),
            "reused": sum(outcome.is_reused for outcome in outcomes.values()),
            "statuses": {name: statuses[name] for name in status.STATUSES if statuses[name]},
            "failures": sum(statuses[name] for name in status.FAILURES),
            "max_failed": max_failed,
            "weather_ahead": sorted({name for record in records.values() for name in record.weather_ahead}),
            "spread": {
                name: {key: finite_or_none(sites[name].quantile(level)) for key, level in SPREAD.items()}
                for name in ("mape", "scaled_mae", "skill", "last_reading_skill", "coverage")
                if name in sites
            },
            **_findings(outcomes, sites),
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


def describe_data(outcomes: Mapping[str, SiteOutcome], job: Job, usual: FleetFormat | None) -> dict[str, Any]:
    surveys = [outcome.survey for outcome in outcomes.values()]
    return {
        "notes": [],
        "target": job.data.target,
        "step": usual and usual.step,
        "sites": len(surveys),
        "rows": sum(survey.readings for survey in surveys),
        "first": min((survey.first for survey in surveys if survey.first), default=None),
        "last": max((survey.last for survey in surveys if survey.last), default=None),
        "suspect_readings": sum(_result(outcome).counts.get("suspect_readings", 0) for outcome in outcomes.values()),
    }
