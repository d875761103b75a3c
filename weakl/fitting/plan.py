"""Check a load job against the rows of a cohort, of which one series is the smallest."""

from __future__ import annotations

import dataclasses
import functools
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from weakl.chain.forecast_weather import describe_wild_releases
from weakl.chain.history import Checkpoint, History, settled_until
from weakl.chain.inputs import Inputs
from weakl.chain.notices import Notices, describe_readings, describe_unmodelled
from weakl.chain.preparation import Preparation
from weakl.chain.refits import FitPeriods, Form
from weakl.chain.replay import Replay, Workers
from weakl.chain.rows import forecast_rows
from weakl.chain.spec import MAIN, ModelSpec
from weakl.chain.tables import ChainTables
from weakl.chain.timeline import Timeline
from weakl.data import clock
from weakl.data.availability import length
from weakl.data.carry import Carry
from weakl.data.cohort_rows import CohortRows
from weakl.data.columns import at, is_missing
from weakl.data.layout import TIME_OF_DAY, Layout
from weakl.data.quality.screening import grouped_suspects
from weakl.data.quality.stamps import newest_actual
from weakl.errors import InputError, listing
from weakl.fitting.job_model import JobModel
from weakl.fitting.periods import describe_rows, period_spans, refuse_empty_periods
from weakl.fitting.preparation import StationWeights, preparation_of, with_station_weights
from weakl.limits import MOST_FORECASTS, MOST_SLOTS
from weakl.numerics.terms import Terms
from weakl.reading.files import exceeds_memory

FEWEST_TRAIN_ROWS = 10
BYTES_A_FORECAST = 1000
"""The default job takes about 1,750. A job with fewer steps takes less, and is not to be refused."""


class SitesRefusedError(InputError):
    """Some sites' rows do not suffice for the job. `reasons` goes by their numbers in the cohort."""

    def __init__(self, reasons: dict[int, str]) -> None:
        super().__init__(next(iter(reasons.values())))
        self.reasons = reasons


@dataclasses.dataclass(frozen=True, kw_only=True)
class InFleet:
    """What a fleet settles for all its cohorts: the ticks before which they forecast every step, and are settled.

    A fallback sets aside readings beyond the `ceiling`. With `only_tunes`, the rows end before the test period.
    Sites that are fitted again keep the unit that they had at the tick `unit_from`.
    """

    end: int
    settled_until: int
    ceiling: float | None = None
    only_tunes: bool = False
    unit_from: int | None = None


def fallback_spec(layout: Layout, tables: ChainTables, start: int, test_start: int) -> ModelSpec:
    """The same chain with no fitted form. It forecasts from the tick `start` on, and reads the load alone."""
    split_by = TIME_OF_DAY if layout.by_time_of_day else "none"
    preparation = Preparation(
        layout=dataclasses.replace(layout, split_by=split_by, weight=None, observed=()),
        screening=tables.screening and tables.screening.model_copy(update={"columns": (), "breaks": False}),
        guarded=(layout.target,),
    )
    intervals = tables.intervals and tables.intervals.model_copy(update={"hard_days": (), "inputs": ()})
    return ModelSpec(
        preparation=preparation,
        periods=FitPeriods((start, start), (start, test_start), test_start),
        tables=ChainTables(intervals=intervals, limits=tables.limits),
    )


def _refuse_too_many_forecasts(layout: Layout, span: int) -> None:
    """`span` is that of the backtest, in ticks."""
    availability = layout.availability
    count = int(availability.forecasts_a_row * span / length(layout.step))
    if availability.has_leads and (count > MOST_FORECASTS or exceeds_memory(BYTES_A_FORECAST * count)):
        raise InputError(
            f"data: at a step of {layout.step}, the backtest would make {availability.forecasts_a_row:,.0f} "
            "forecasts of every row, which is too many for this memory. Shorten `ahead`, give fewer issue times, or "
            "set a longer `step`."
        )


class ModelPlan:
    """A job on some rows. `spec` is its model before any tuning, and `checkpoint` is where its backtest will settle.

    It raises `SitesRefusedError` for the sites that have too few rows.
    """

    def __init__(
        self,
        model: JobModel,
        rows: CohortRows,
        layout: Layout,
        *,
        fleet: InFleet | None = None,
        shares_fits: bool = False,
        station_weights: StationWeights | None = None,
        is_fitted: bool = True,
    ) -> None:
        self.model, self.job, self.rows = model, model.job, rows
        self.spans = period_spans(model.job, rows.times.tz)
        _refuse_too_many_forecasts(layout, int(rows.ticks[-1]) - self.spans["validation"][0])
        if is_fitted:
            spec = self._fitted_spec(layout, shares_fits, fleet)
        else:
            spec = fallback_spec(layout, model.tables, self.spans["validation"][0], self.spans["test"][0])
            rows = rows.with_columns(())
        preparation = dataclasses.replace(
            spec.preparation,
            ceiling=fleet.ceiling if fleet and not is_fitted else None,
            unit_from=(fleet and fleet.unit_from) or self.spans["validation"][0],
        )
        preparation = preparation.with_open_times(rows, self.spans["train"], self.spans["test"][0])
        spec = dataclasses.replace(spec, preparation=preparation)
        newest = newest_actual(rows.ticks[~np.isnan(rows.loads).all(axis=0)], length(layout.step))
        since = fleet.settled_until if fleet else settled_until(newest)
        self.checkpoint = Checkpoint(clock.BEGINNING).moved(spec, since, int(rows.ticks[0]), recut=True)
        carry = Carry(next_start=self.checkpoint.carry if self.checkpoint.has_carry else None)
        timeline = Timeline(
            rows.through(fleet.end, layout, spec.preparation.sites) if fleet else rows, spec.preparation, carry
        )
        if len(timeline.series) > 1 and (timeline.forecast_columns or layout.availability.has_leads):
            raise InputError(
                "data.split_by: days ahead and weather forecasts need one series. For several, use [fleet]."
            )
        self.timeline = with_station_weights(timeline, self.spans["train"], station_weights)
        self.spec = dataclasses.replace(spec, preparation=self.timeline.preparation)
        self.inputs = Inputs(self.timeline)
        if is_fitted:
            self._check_rows(needs_test=not (fleet and fleet.only_tunes))

    def replay(self, spec: ModelSpec, workers: Workers) -> Replay:
        """A pass that is open on every row from the validation period on, and has yet to be run."""
        replay = History(checkpoint=Checkpoint(clock.BEGINNING)).on(spec, self.timeline, clock.BEGINNING)
        return dataclasses.replace(replay, workers=workers, all_inputs=self.inputs)

    def _fitted_spec(self, layout: Layout, shares_fits: bool, fleet: InFleet | None) -> ModelSpec:
        model, spans, ticks = self.model, self.spans, self.rows.ticks
        preparation = preparation_of(model, layout, self.rows)
        if not (fleet and fleet.only_tunes):  # Each block that takes a shared tuning has a preparation of its own.
            last = max(int(ticks[-1]), fleet.end - 1) if fleet else int(ticks[-1])
            preparation = preparation.with_calendar(int(ticks[0]), last)
        forms = {form: Form({None: Terms(space.members)}) for form, (space, _) in model.spaces.items()}
        return ModelSpec(
            preparation=preparation,
            periods=FitPeriods(spans["train"], spans["validation"], spans["test"][0]),
            forms={MAIN: Form({}, model.experts)} if model.experts else forms,
            tables=model.tables,
            shares_fits=shares_fits,
        )

    def usable(self, form: str) -> np.ndarray:
        """(sites, rows): where a site has its target and all of a form's inputs."""
        return self.inputs.complete(self.model.form_inputs[form]) & ~np.isnan(self.timeline.target)

    def _by_slot(self, form: str, chosen: Callable[[Any], np.ndarray]) -> np.ndarray:
        """(sites, slots): how many of the chosen rows each site can use."""
        usable, slots = self.usable(form), self._slots
        return np.column_stack([at(usable, rows.positions[chosen(rows)]).sum(axis=1) for rows in slots])

    @functools.cached_property
    def _slots(self) -> list[Any]:
        return [self.timeline.slot_rows(label, np.ones(len(self.timeline), bool)) for label in self.timeline.slots]

    @functools.cached_property
    def _scorable(self) -> dict[str, np.ndarray]:
        """By period, (sites, slots)."""
        return {
            name: self._by_slot(MAIN, lambda rows, span=span: rows.between(*span) & rows.included)  # type: ignore[misc]
            for name, span in self.spans.items()
        }

    def _check_rows(self, needs_test: bool) -> None:
        timeline, periods, labels = self.timeline, self.spec.periods, list(self.timeline.slots)
        if len(labels) > MOST_SLOTS:
            raise InputError(
                f"data.split_by: it makes {len(labels):,} slots, and the limit is {MOST_SLOTS:,}. Check its columns."
            )
        fitted = [self._by_slot(form, periods.fitting(False).covers) for form in self.spec.forms]
        has_issue = not timeline.layout.availability.has_leads or forecast_rows(timeline, periods.test_start).last.any()
        reasons = {}
        for site in range(timeline.sites):
            try:
                needed = {
                    name: count for name, count in self._period_rows(site).items() if needs_test or name != "test"
                }
                refuse_empty_periods(needed, self.job, timeline.times)
                if needs_test and not has_issue:
                    raise InputError(
                        "data.ahead: no issue of the test period covers a row. Lengthen it, or move `issue_time`."
                    )
                for counts in fitted:
                    _refuse_thin_slots(dict(zip(labels, counts[site].tolist(), strict=True)))
            except InputError as error:
                reasons[site] = str(error)
        if reasons:
            raise SitesRefusedError(reasons)

    def _period_rows(self, site: int) -> dict[str, int]:
        return {name: int(counts[site].sum()) for name, counts in self._scorable.items()}

    @functools.cached_property
    def _in_use(self) -> np.ndarray:
        """The rows that were given, and lie in some period."""
        ticks, given = self.timeline.ticks, np.zeros(len(self.timeline), bool)
        given[self.timeline.given[: self.timeline.kept[: len(self.rows)].sum()]] = True
        return given & np.logical_or.reduce([(ticks >= start) & (ticks < end) for start, end in self.spans.values()])

    def _missing(self, site: int) -> Counter[str]:
        """By input, how many of a site's rows in use lack it."""
        names = [self.timeline.layout.target, *self.model.form_inputs[MAIN]]
        columns = {name: values[site] if (values := self.inputs.screened[name]).ndim == 2 else values for name in names}
        return +Counter({name: int((is_missing(values) & self._in_use).sum()) for name, values in columns.items()})

    @functools.cached_property
    def _dropped(self) -> np.ndarray:
        return (~self.usable(MAIN) & self._in_use).sum(axis=1)

    def notices(self) -> Notices:
        """What each site's user should know about its rows."""
        timeline = self.timeline
        notices = describe_readings(timeline, self.job.limits, np.ones(len(timeline), bool))
        wild, unmodelled = describe_wild_releases(timeline), describe_unmodelled(self.rows, timeline.preparation)
        for site, sentences in enumerate(notices if self.spec.forms else ()):
            sentences += wild + unmodelled[site]
            counts = zip(timeline.slots, self._scorable["validation"][site], strict=True)
            if unscored := [label for label, count in counts if not count]:
                sentences.append(
                    f"Slot {listing(unscored, 5)} has no validation row, so the other slots choose its configuration."
                )
            # With screening, gaps are expected: only many of them call for a look.
            if self._dropped[site] > (0.05 * self._in_use.sum() if self.job.screening else 0):
                columns = listing((f"`{name}` ({count:,})" for name, count in self._missing(site).most_common()), 5)
                sentences.append(
                    f"{self._dropped[site]:,} rows of the periods are left out of the fits for a missing value: "
                    f"{columns}."
                )
        return notices

    def describe(self, notes: list[str], suspects: pd.DataFrame) -> dict[str, Any]:
        """The summary's `data`, for a cohort of one."""
        timeline, layout = self.timeline, self.timeline.layout
        described = describe_rows(notes, self.rows.times, self._period_rows(0)) | {
            "target": layout.target,
            "step": layout.step,
            "timezone": layout.timezone,
            "slots": len(timeline.slots),
            "dropped_rows": int(self._dropped[0]),
            "excluded_rows": int((self._in_use & ~timeline.included).sum()),
            "missing": dict(self._missing(0)),
        }
        if self.job.screening or len(suspects):
            described["suspect"] = grouped_suspects(suspects)
        if pooled := timeline.preparation.pooled:
            described["stations"] = {
                name: dict(zip(mean.columns, mean.weights, strict=True)) for name, mean in pooled.items()
            }
        return described


def _refuse_thin_slots(counts: dict[str, int]) -> None:
    if short := [f"{label} ({count})" for label, count in counts.items() if count < FEWEST_TRAIN_ROWS]:
        raise InputError(
            f"periods.train: too few complete rows in slot {listing(short, 5)}; each needs "
            f"{FEWEST_TRAIN_ROWS}. Lengthen the period, or check `split_by`."
        )
