"""A finished replay as a run's results: every site's test rows and errors, and one site's sections of the summary."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from weakl.chain import outputs
from weakl.chain.days import day_table, has_days
from weakl.chain.replay import Replay
from weakl.chain.spec import ADAPTED, FORECAST, MAIN, REFITTED, SUBSTITUTED
from weakl.chain.steps.quality import OK, QUALITY, RECENT_PROFILE
from weakl.chain.unsound import mark_unsound
from weakl.compute.search.load_stages import INTRADAY
from weakl.data import clock
from weakl.data.columns import at, of_site, pick
from weakl.errors import warn
from weakl.fitting.periods import period_spans
from weakl.fitting.results import Results, has_short_leads, last_readings
from weakl.job.schema import Job
from weakl.numerics.evaluation.intervals import interval_scores, median_mae
from weakl.numerics.evaluation.metrics import SCALED_MAE, errors_of, scaled_mae
from weakl.numerics.evaluation.scorecard import LAST_READING, PERSISTENCE, REFERENCES
from weakl.numerics.models.additive.new_inputs import warn_of_constant_inputs

SEASONAL_NAIVE = "seasonal_naive"


def validated_rows(replay: Replay) -> np.ndarray:
    """(sites, forecast rows): those that a search may score."""
    timeline, periods = replay.timeline, replay.spec.periods
    known = np.zeros(len(timeline), bool)
    for rows in (timeline.slot_rows(label, timeline.included) for label in timeline.slots):
        known[rows.positions[rows.between(*periods.validation) & rows.known_before(periods.test_start)]] = True
    return at(
        known & replay.inputs.complete(replay.spec.inputs(MAIN)) & ~np.isnan(timeline.target), replay.rows.positions
    )


def lead_days(hours: np.ndarray, ahead: str | None) -> np.ndarray:
    """The day of each lead, from 1 on."""
    return (hours // 24 + 1).astype(int).clip(1, int(np.ceil(clock.duration_days(ahead))) if ahead else None)


def errors_by_lead(job: Job, table: Mapping[str, np.ndarray]) -> list[dict[str, Any]]:
    """For each day of lead, the errors of some rows that have an actual: of last week's load too, if they have it."""
    days, by_lead = lead_days(table["lead_hours"], job.data.ahead), []
    for day in np.unique(days).tolist():
        rows = days == day
        actual = table["actual"][rows]
        section = {"day": day, "rows": len(actual), FORECAST: errors_of(actual, table[FORECAST][rows])}
        if SEASONAL_NAIVE in table:
            naive = table[SEASONAL_NAIVE][rows]
            section[SEASONAL_NAIVE] = errors_of(actual[~np.isnan(naive)], naive[~np.isnan(naive)])
        by_lead.append(section | quantile_scores(job, table, rows))
    return by_lead


def quantile_scores(job: Job, table: Mapping[str, np.ndarray], rows: np.ndarray) -> dict[str, Any]:
    """The section `intervals` of some rows, if the job has quantiles."""
    if job.intervals is None:
        return {}
    quantiles = np.column_stack([table[name][rows] for name in job.intervals.names])
    return {"intervals": interval_scores(table["actual"][rows], quantiles, job.intervals.quantiles)}


class Backtest:
    """`tested` marks the replay's forecast rows of the test period. All other arrays are (sites, tested rows).

    A fleet lists every step, so that its totals are the sums of what it lists, and has the `stages` of its job.
    """

    def __init__(self, job: Job, replay: Replay, stages: Sequence[str] | None = None) -> None:
        self.job, self.replay, self._stages = job, replay, stages
        timeline, rows = replay.timeline, replay.rows
        self.has_leads = timeline.layout.availability.has_leads
        self.span = period_spans(job, timeline.zone)["test"]
        loads, listed = timeline.raw[timeline.layout.target], np.full(len(timeline), stages is not None)
        # A job that expects faults lists the rows without an actual too.
        listed[timeline.given if job.screening or self.has_leads else ~np.isnan(loads[0])] = True
        self.tested = (
            (listed & timeline.included)[rows.positions] & (rows.opens >= self.span[0]) & (replay.ticks < self.span[1])
        )
        self.actual = at(loads, rows.positions[self.tested])
        self.is_screened = ~np.isnan(at(timeline.target, rows.positions[self.tested]))
        self._has_actual = ~np.isnan(self.actual)
        self.is_suspect = self._has_actual & ~self.is_screened
        self._new_inputs = mark_unsound(replay, self.tested)

    @functools.cached_property
    def _naive(self) -> dict[str, np.ndarray]:
        """The latest known load of the same time of day, and of the week. At short leads, the last reading too."""
        timeline, rows = self.replay.timeline, self.replay.rows[self.tested]
        target = np.where(np.isnan(timeline.target), np.nan, timeline.raw[timeline.layout.target])
        naive = {
            name: pick(target, timeline.latest_cycle(rows.positions, rows.known_until, days))
            for name, days in ((PERSISTENCE, 1), (SEASONAL_NAIVE, 7))
        }
        if has_short_leads(timeline.layout):
            newest = timeline.along_series(lambda part, _: last_readings(part), target)
            naive[LAST_READING] = pick(newest, self.replay.newest_known[self.tested])
        return naive

    @functools.cached_property
    def forecasts(self) -> outputs.Table:
        """The forecasts that are scored beside the one to use: its stages and members, and the naive ones."""
        replay = self.replay
        naive = {name: values for name, values in self._naive.items() if self.has_leads or name != SEASONAL_NAIVE}
        members = outputs.member_columns(replay, self.tested) if self._stages is None else {}
        return outputs.stage_columns(replay, self.tested, self._stages) | members | naive

    @functools.cached_property
    def columns(self) -> outputs.Table:
        forecast, *others, quality = outputs.result_columns(self.replay, self.tested).items()
        table = outputs.key_columns(self.replay, self.tested) | {"actual": self.actual} | self.forecasts
        has_suspects = self.job.screening or self.job.data.transform or self.is_suspect.any()
        return table | dict([*others, forecast, quality]) | ({"suspect": self.is_suspect} if has_suspects else {})

    @property
    def listed(self) -> np.ndarray:
        """A site's rows begin with its first forecast."""
        return ~np.isnan(self.columns[FORECAST]) | (self._stages is None)

    def table(self, names: Sequence[str] | None = None) -> pd.DataFrame:
        return outputs.long_table(self.columns, self.listed, names)

    def days(self, names: Sequence[str] | None = None, ratings: np.ndarray | None = None) -> pd.DataFrame | None:
        replay = self.replay
        if not has_days(replay):
            return None
        actual = replay.spec.preparation.restored(at(replay.timeline.actual, replay.rows.positions))
        return day_table(replay, self.tested, names, actual, ratings)

    def site_columns(self, site: int) -> dict[str, np.ndarray]:
        return of_site({name: values for name, values in self.columns.items() if isinstance(values, np.ndarray)}, site)

    def stage_errors(self, site: int) -> dict[str, Any]:
        """A site's errors at each stage, without their uncertainty."""
        table, stages = self.site_columns(site), {}
        scored = self.is_screened[site] & ~np.isnan(table[FORECAST])
        for name in (*self.forecasts, FORECAST):
            if (has := scored & ~np.isnan(table[name])).any():
                stages[name] = errors_of(table["actual"][has], table[name][has]) | {"rows": int(has.sum())}
        return stages

    def site_scores(self, site: int) -> dict[str, float | None]:
        """What else is said of a site's forecast: its skills, its coverage, and its errors on all readings."""
        table = self.site_columns(site)
        actual, forecast = table["actual"], table[FORECAST]
        has_both = ~np.isnan(actual - forecast)
        scored = has_both & self.is_screened[site]
        intervals = quantile_scores(self.job, table, scored).get("intervals", {})
        with_suspect = errors_of(actual[has_both], forecast[has_both])
        return {
            SCALED_MAE: scaled_mae(actual[scored], forecast[scored]),
            **{
                skill: self._skill(site, self._naive[naive], self.is_screened)
                for skill, naive in REFERENCES.items()
                if naive in self._naive
            },
            **self._weekly_skills(site),
            "coverage": next(iter(intervals.get("coverage", {}).values()), None),
            "q50_mae": median_mae(intervals),
            **{f"{name}_with_suspect": with_suspect[name] for name in ("rmse", "mae")},
        }

    def _weekly_skills(self, site: int) -> dict[str, float | None]:
        return {
            "weekly_skill": self._skill(site, self._naive[SEASONAL_NAIVE], self.is_screened),
            "weekly_skill_with_suspect": self._skill(site, self._last_week_as_read, self._has_actual),
        }

    @functools.cached_property
    def _last_week_as_read(self) -> np.ndarray:
        timeline, rows = self.replay.timeline, self.replay.rows[self.tested]
        return pick(timeline.raw[timeline.layout.target], timeline.latest_cycle(rows.positions, rows.known_until, 7))

    def _skill(self, site: int, naive: np.ndarray, scored: np.ndarray) -> float | None:
        """The share of a naive forecast's MAE that is saved."""
        misses = np.abs(self.actual[site] - [self.columns[FORECAST][site], naive[site]])
        ours, theirs = misses[:, scored[site] & ~np.isnan(misses).any(axis=0)].sum(axis=1)
        return float(1 - ours / theirs) if theirs > 0 else None

    @functools.cached_property
    def by_profile(self) -> np.ndarray:
        """Where the safety net has taken over."""
        return at(self.replay.details[QUALITY].has(RECENT_PROFILE), self.tested)

    def sections(self, searched: Mapping[str, Any]) -> dict[str, Any]:
        """Of a cohort of one: the summary's sections on errors, joined with those of its searches."""
        job, replay, table, screened = self.job, self.replay, self.site_columns(0), self.is_screened[0]
        cards = self._cards(screened)
        if job.evaluation.without:
            flags = of_site(
                replay.inputs.at(replay.inputs.screened, job.evaluation.without, replay.rows.positions[self.tested]), 0
            )
            usual = screened & ~np.logical_or.reduce([np.nan_to_num(values) != 0 for values in flags.values()])
            for name, card in (self._cards(usual) if usual.any() else {}).items():
                cards[name]["without_flagged"] = card
        if self.is_suspect.any():
            for name, card in self._cards(~np.isnan(table["actual"])).items():
                cards[name]["with_suspect"] = card
        for name, errors in self._validation_errors(INTRADAY in searched).items():
            cards.setdefault(name, {})["validation"] = errors
        if INTRADAY in cards:
            rows = self.tested & ~np.isnan(replay.actual[0]) & replay.rows.last
            cards[INTRADAY]["test_before"] = self._errors(rows, outputs.restored(replay, REFITTED, rows))
        quality = self.columns[QUALITY]
        counts = pd.Series(quality.array(quality.codes[0])).value_counts().sort_index()
        cards[FORECAST] |= self._weekly_skills(0)
        cards[FORECAST][QUALITY] = {OK: 0} | counts.to_dict()
        sections: dict[str, Any] = (
            cards | {"weather_ahead": self.weather_ahead()} | quantile_scores(job, table, screened)
        )
        if self.has_leads:
            sections["by_lead"] = errors_by_lead(job, {name: values[screened] for name, values in table.items()})
        return dict(searched) | {
            name: own | searched[name] if name in searched else own for name, own in sections.items()
        }

    def _cards(self, rows: np.ndarray) -> dict[str, dict[str, Any]]:
        table = self.site_columns(0)
        forecasts = {name: table[name][rows] for name in (*self.forecasts, FORECAST)}
        return Results(self.columns["time"][rows], np.empty(0), table["actual"][rows], forecasts).cards(
            self.job.evaluation
        )

    def _errors(self, rows: np.ndarray, forecast: np.ndarray) -> dict[str, float | None]:
        timeline, has = self.replay.timeline, ~np.isnan(forecast[0])
        return errors_of(
            timeline.raw[timeline.layout.target][0, self.replay.rows.positions[rows]][has], forecast[0, has]
        )

    def _validation_errors(self, has_intraday: bool) -> dict[str, dict[str, float | None]]:
        replay = self.replay
        (rows,) = validated_rows(replay) & (self.has_leads | ~(replay.record[SUBSTITUTED] > 0))
        forecasts = outputs.stage_columns(replay, rows) | outputs.member_columns(replay, rows)
        forecasts[FORECAST] = outputs.published(replay, rows)
        forecasts.pop("mean", None)
        if has_intraday:
            forecasts[INTRADAY] = outputs.restored(replay, ADAPTED, rows)
            if len(replay.spec.members) == 1:  # Then each search reports the forecast as it left it.
                forecasts[replay.spec.stage_names[-1]] = outputs.restored(replay, REFITTED, rows)
        return {name: self._errors(rows, values) for name, values in forecasts.items()}

    def weather_ahead(self) -> dict[str, float]:
        """By measured input: the percentage of test rows that read the data's own value for the time they forecast."""
        replay, preparation = self.replay, self.replay.spec.preparation
        names = (name for form in replay.spec.forms for name in replay.spec.inputs(form))
        roots = dict.fromkeys(root for name in names for root in replay.inputs.roots(name))
        observed = replay.weather.observed
        shares = {
            root: 100 * float(observed[root][self.tested].mean()) if root in observed else 100.0
            for root in roots
            if root in (*preparation.measured, *preparation.pooled) and root not in preparation.late
        }
        return {root: share for root, share in shares.items() if share}

    def warn(self) -> None:
        """Of what the fits could not learn, and of what the errors cannot show."""
        replay, start = self.replay, self.replay.spec.periods.test_start
        fits = {label: by_start[start] for label, by_start in replay.fits.get(MAIN, {}).items()}
        designs = {label: fit.design for label, fit in fits.items() if hasattr(fit, "design")}
        warn_of_constant_inputs(designs, [*replay.spec.preparation.rare_days, *replay.spec.preparation.departures])
        self._new_inputs.warn("test")
        zeros = self.columns["time"][(self.actual[0] == 0) & self.is_screened[0]]
        if len(zeros) and not self.job.screening and replay.timeline.sites == 1:
            warn(f"MAPE is undefined, since the target is zero on {len(zeros):,} test rows, first on {zeros[0]}.")
