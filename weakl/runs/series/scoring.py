"""A finished replay as a run's results: its test rows, and the summary's sections."""

import functools
from typing import Any

import numpy as np

from weakl.chain import outputs
from weakl.chain.days import day_table
from weakl.chain.notices import warn_of_inputs
from weakl.chain.replay import Replay
from weakl.chain.spec import ADAPTED, FORECAST, MAIN, REFITTED, SUBSTITUTED
from weakl.chain.steps.quality import OK, QUALITY
from weakl.chain.timeline import pick
from weakl.data import clock
from weakl.errors import warn
from weakl.evaluation.intervals import interval_scores
from weakl.evaluation.metrics import errors_of
from weakl.evaluation.scorecard import PERSISTENCE
from weakl.models.additive.fit import AdditiveFit
from weakl.models.additive.new_inputs import warn_of_constant_inputs
from weakl.runs.results import Results
from weakl.runs.series.plan import LoadPlan
from weakl.search.load_stages import INTRADAY
from weakl.storage import run_folder
from weakl.storage.location import Location

SEASONAL_NAIVE = "seasonal_naive"


class Backtest:
    """Masks and `actual` go by the replay's forecast rows."""

    def __init__(self, plan: LoadPlan, replay: Replay) -> None:
        self.plan, self.replay = plan, replay
        timeline, rows = replay.timeline, replay.asked.rows
        self.has_leads = timeline.layout.availability.has_leads
        self.actual = timeline.raw[timeline.layout.target][rows]
        self.is_sound = ~np.isnan(timeline.target[rows])
        self.is_suspect = ~np.isnan(self.actual) & ~self.is_sound

    @functools.cached_property
    def validated(self) -> np.ndarray:
        """The rows that a search may score."""
        known = np.zeros(len(self.replay.timeline), bool)
        for rows in self.plan.slots[MAIN]:
            scored = rows.between(*self.plan.periods.validation) & rows.known_before(self.plan.periods.test_start)
            known[rows.positions[scored & rows.scorable]] = True
        return known[self.replay.asked.rows]

    @functools.cached_property
    def tested(self) -> np.ndarray:
        timeline, asked = self.replay.timeline, self.replay.asked
        start, end = self.plan.spans["test"]
        shown = np.zeros(len(timeline), bool)
        shown[timeline.given] = True
        # A job that expects faults lists the rows without an actual too.
        shown = shown[asked.rows] if self.plan.job.screening or self.has_leads else ~np.isnan(self.actual)
        return shown & timeline.included[asked.rows] & (asked.opens >= start) & (self.replay.ticks < end)

    @functools.cached_property
    def results(self) -> Results:
        replay, rows = self.replay, self.tested
        timeline, asked = replay.timeline, replay.asked[rows]
        target = np.where(np.isnan(timeline.target), np.nan, timeline.raw[timeline.layout.target])
        cycles = {PERSISTENCE: 1} | ({SEASONAL_NAIVE: 7} if self.has_leads else {})
        naive = {
            name: pick(target, timeline.latest_cycle(asked.rows, asked.known_until, days))
            for name, days in cycles.items()
        }
        forecasts = outputs.forecasts(replay, rows)
        final = forecasts.pop(FORECAST)
        extras = {**outputs.quantiles(replay, rows), FORECAST: final, QUALITY: replay.details[QUALITY][rows]}
        extras |= {"suspect": self.is_suspect[rows]} if timeline.verdicts else {}
        return Results(
            times=timeline.times[asked.rows],
            slots=outputs.slot_labels(replay, rows),
            actual=self.actual[rows],
            forecasts=forecasts | naive,
            labels=outputs.issue_columns(replay, rows),
            extras=extras,
        )

    def sections(self) -> dict[str, Any]:
        job, replay, results = self.plan.job, self.replay, self.results
        self._warn()
        sound = self.is_sound[self.tested]
        cards = self._cards(sound)
        if job.evaluation.without:
            flags = self.plan.inputs.at(self.plan.inputs.sound, job.evaluation.without, replay.asked.rows[self.tested])
            usual = sound & ~np.logical_or.reduce([np.nan_to_num(values) != 0 for values in flags.values()])
            for name, card in (self._cards(usual) if usual.any() else {}).items():
                cards[name]["without_flagged"] = card
        if self.is_suspect[self.tested].any():
            for name, card in self._cards(~np.isnan(results.actual)).items():
                cards[name]["with_suspect"] = card
        for name, errors in self._validation_errors().items():
            cards.setdefault(name, {})["validation"] = errors
        if INTRADAY in cards:
            rows = self.tested & self.is_sound & replay.asked.last
            cards[INTRADAY]["test_before"] = self._errors(rows, outputs.restored(replay, REFITTED, rows))
        quality, counts = np.unique(results.extras[QUALITY].astype(str), return_counts=True)
        cards[FORECAST][QUALITY] = {OK: 0} | dict(zip(quality.tolist(), counts.tolist(), strict=True))
        sections: dict[str, Any] = cards | {"weather_ahead": self._weather_ahead()}
        if job.intervals:
            sections["intervals"] = self._interval_scores(sound)
        if self.has_leads:
            sections["by_lead"] = self._by_lead(sound)
        return sections

    def write(self, folder: Location) -> None:
        self.results.write(folder)
        timeline = self.replay.timeline
        if timeline.verdicts:
            (folder / run_folder.SUSPECT).write(self.plan.suspects.to_parquet(index=False))
        if timeline.layout.availability.clocks and len(timeline.series) == 1:
            (folder / run_folder.DAYS).write(
                day_table(self.replay, self.tested, with_actuals=True).to_parquet(index=False)
            )

    def _cards(self, rows: np.ndarray) -> dict[str, dict[str, Any]]:
        results = self.results[rows]
        scored = Results(
            results.times, results.slots, results.actual, {**results.forecasts, FORECAST: results.extras[FORECAST]}
        )
        return scored.cards(self.plan.job.evaluation)

    def _errors(self, rows: np.ndarray, forecast: np.ndarray) -> dict[str, float | None]:
        has = ~np.isnan(forecast)
        return errors_of(self.actual[rows][has], forecast[has])

    def _validation_errors(self) -> dict[str, dict[str, float | None]]:
        replay, plan = self.replay, self.plan
        rows = self.validated & ~(replay.column(SUBSTITUTED) > 0) if not self.has_leads else self.validated
        forecasts = outputs.forecasts(replay, rows)
        forecasts.pop("mean", None)
        if INTRADAY in plan.searches:
            forecasts[INTRADAY] = outputs.restored(replay, ADAPTED, rows)
            if len(replay.spec.members) == 1:  # Then each search reports the forecast as it left it.
                forecasts[plan.online_name] = outputs.restored(replay, REFITTED, rows)
        return {name: self._errors(rows, values) for name, values in forecasts.items()}

    def _interval_scores(self, rows: np.ndarray) -> dict[str, Any]:
        intervals = self.plan.job.intervals
        assert intervals
        quantiles = np.column_stack([self.results.extras[name][rows] for name in intervals.names])
        return interval_scores(self.results.actual[rows], quantiles, intervals.quantiles)

    def _by_lead(self, sound: np.ndarray) -> list[dict[str, Any]]:
        results, ahead = self.results, self.plan.layout.ahead
        days = (results.labels["lead_hours"] // 24).astype(int) + 1
        days = days.clip(1, int(np.ceil(clock.duration_days(ahead)))) if ahead else days
        by_lead = []
        for day in np.unique(days[sound]).tolist():
            rows = sound & (days == day)
            naive = rows & ~np.isnan(results.forecasts[SEASONAL_NAIVE])
            by_lead.append(
                {
                    "day": day,
                    "rows": int(rows.sum()),
                    FORECAST: errors_of(results.actual[rows], results.extras[FORECAST][rows]),
                    SEASONAL_NAIVE: errors_of(results.actual[naive], results.forecasts[SEASONAL_NAIVE][naive]),
                    **({"intervals": self._interval_scores(rows)} if self.plan.job.intervals else {}),
                }
            )
        return by_lead

    def _weather_ahead(self) -> dict[str, float]:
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

    def _warn(self) -> None:
        start = self.plan.periods.test_start
        fits = {label: by_start[start] for label, by_start in self.replay.memory.fits[MAIN].items()}
        additive = {label: fit for label, fit in fits.items() if isinstance(fit, AdditiveFit)}
        warn_of_constant_inputs(additive, self.replay.spec.preparation.rare_days)
        warn_of_inputs(self.replay, self.tested & self.is_sound, "test")
        zeros = self.results.times[(self.results.actual == 0) & self.is_sound[self.tested]]
        if len(zeros) and not self.plan.job.screening:
            warn(f"MAPE is undefined, since the target is zero on {len(zeros):,} test rows, first on {zeros[0]}.")
