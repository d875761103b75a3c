"""The model that a run stores: it forecasts from new rows, and takes in new actuals."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from weakl.chain.days import day_table
from weakl.chain.history import Past
from weakl.chain.notices import describe_quality, warn_of_inputs, warn_of_readings
from weakl.chain.outputs import forecast_table
from weakl.chain.replay import Replay
from weakl.chain.sequence import run_chain
from weakl.chain.spec import ModelSpec
from weakl.chain.timeline import Timeline
from weakl.data import clock
from weakl.data.features.calendar import Holiday
from weakl.errors import InputError, listing, warn
from weakl.service import issuing, stored
from weakl.service.merge import Arrival, taken_in, trusting, without_strays
from weakl.service.new_rows import NewData, Paths, Reading
from weakl.storage.model_file import Place, StoredModel, write_model

LONG_GAP = 31 * clock.DAY


class Forecaster:
    """The model of a load run, for every morning. Get one from `weakl.load_model` or `Run.model`.

    It keeps your rows and a record of its own forecasts, and runs the same chain as the backtest. New or revised
    rows reopen the record from the earliest of them, so the result never depends on the order in which they came.

    Examples
    --------
    >>> import weakl
    >>> data = weakl.simulated_load(days=100, step="6h")
    >>> periods = {"train": ["2021-01-01", "2021-03-01"], "validation": ["2021-03-01", "2021-03-20"],
    ...            "test": ["2021-03-20", "2021-04-01"]}
    >>> job = {"data": {"time": "time", "target": "load"}, "periods": periods,
    ...        "terms": {"temperature": {"kind": "linear"}}, "online": {}}
    >>> model = weakl.run(job, "run", data=data[:-8]).model
    >>> model.update(data[-8:-4])
    4
    >>> model.forecast(data[-4:].drop(columns="load"))["quality"].tolist()
    ['ok', 'ok', 'ok', 'ok']
    >>> model.save("run/model")
    """

    kind = "forecaster"

    def __init__(self, reading: Reading, spec: ModelSpec, past: Past) -> None:
        self._reading = reading
        self._spec = spec
        self._past = past

    @property
    def last_actual(self) -> pd.Timestamp:
        """The time of the newest target that the model has."""
        return issuing.last_actual(self._past.rows, self._spec.preparation.layout)

    @property
    def suspects(self) -> pd.DataFrame:
        """The readings that screening has set aside: `time`, `column`, `value` and `reason`."""
        return Timeline(self._past.rows, self._spec.preparation, self._past.vintages).suspects()

    def forecast(
        self,
        data: NewData | None = None,
        *,
        join: Paths = (),
        contributions: bool = False,
        at: object = None,
        strict: bool = False,
    ) -> pd.DataFrame:
        """Forecast the rows of `data` whose target is empty or, for a model with `ahead`, a whole issue.

        Parameters
        ----------
        data
            New rows, as a table or as files in the form of the job's data. They are used, but not kept: see `update`.
        join
            A new file for each source that the job joined.
        contributions
            Add columns with the parts of each forecast, which sum to it.
        at
            Issue as of this time on the local clock, from what was known by then. A model with `ahead` otherwise
            issues as of its newest data.
        strict
            Raise `InputError` rather than substitute any input.

        Returns
        -------
        A row for each forecast. `forecast` is the one to use, and `quality` says what was substituted for it.
        """
        replay, rows = self._issued(data, join, at, explains=contributions)
        table = forecast_table(replay, rows)
        self._warn_of_absent_flags(replay, rows)
        warn_of_inputs(replay, rows, "forecast")
        known = replay.timeline.times[~np.isnan(replay.timeline.target)].max()
        if sentence := describe_quality(table, known):
            if strict:
                raise InputError(f"{sentence} Supply what is missing, or forecast without `strict`.")
            warn(f"{sentence} The column `quality` marks them.")
        return table

    def forecast_days(self, data: NewData | None = None, *, join: Paths = (), at: object = None) -> pd.DataFrame:
        """For each day of the same forecast: its peak, the peak's time and its energy, each with its quantiles."""
        replay, rows = self._issued(data, join, at, explains=False)
        if not replay.timeline.layout.availability.clocks or len(replay.timeline.series) > 1:
            raise InputError("peaks and energy need whole days of one series. Give the job an `issue_time` or `ahead`.")
        return day_table(replay, rows)

    def update(self, data: NewData | None = None, *, join: Paths = (), trust: bool = False) -> int:
        """Take in new, late or revised rows, and return how many changed anything. Call `save` to keep them.

        `data` and `join` are as for `forecast`. With `trust`, these actuals are real whatever screening says of them.
        """
        spec, layout = self._spec, self._spec.preparation.layout
        new, vintages = self._reading.new_rows(data, join, self._past.rows, layout)
        self._check_columns(new, vintages)
        new = without_strays(new, self._past.rows, spec.preparation)
        arrival = taken_in(self._past, new, vintages, spec.preparation)
        if trust:
            spec, arrival = trusting(spec, arrival)
        if not arrival.count:
            return 0
        timeline = Timeline(arrival.rows, spec.preparation, arrival.vintages)
        replay = self._past.reopened(spec, timeline, changed=arrival.first_change, wanted=clock.FOREVER)
        self._warn_of_arrival(timeline, arrival)
        self._warn_of_gaps(new, arrival)
        self._past = self._past.taking_in(replay, arrival.rows, arrival.vintages, arrival.first_change)
        self._spec = spec
        return arrival.count

    def save(self, folder: Place) -> None:
        """Write the model to a folder or a URI, in one atomic step."""
        write_model(folder, StoredModel(self.kind, *stored.to_stored(self._reading, self._spec, self._past)))

    @classmethod
    def _from_stored(cls, settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Forecaster:
        return cls(*stored.from_stored(settings, arrays))

    def _issued(self, data: NewData | None, join: Paths, at: object, explains: bool) -> tuple[Replay, np.ndarray]:
        """A replay that nothing is kept of, and which of its rows were asked for."""
        spec = self._spec
        new, vintages = self._reading.new_rows(data, join, self._past.rows, spec.preparation.layout)
        if spec.preparation.layout.availability.has_leads:
            new = without_strays(new, self._past.rows, spec.preparation)
        arrival = taken_in(self._past, new, vintages, spec.preparation)
        order = issuing.order(spec, arrival, new, at)
        timeline = Timeline(order.rows, spec.preparation, arrival.vintages)
        replay = self._past.reopened(spec, timeline, changed=arrival.first_change, wanted=order.start, at=order.at)
        rows = order.among(replay, self._past.slots)
        replay.explains = explains
        run_chain(replay)
        self._warn_of_arrival(
            timeline, dataclasses.replace(arrival, changed=arrival.changed[arrival.changed < order.kept])
        )
        return replay, rows

    def _check_columns(self, new: pd.DataFrame, vintages: list[pd.DataFrame]) -> None:
        known = self._past.rows.columns
        if new.shape[1] == 1 + len(self._spec.preparation.sites) and not vintages:
            raise InputError(f"the data has none of the model's columns: {listing(known[1:])}. Check its header.")

    def _warn_of_gaps(self, new: pd.DataFrame, arrival: Arrival) -> None:
        layout = self._spec.preparation.layout
        rows = arrival.rows.iloc[arrival.changed].dropna(subset=layout.target)
        issued = [] if self._past.vintages is None else self._past.vintages.columns
        absent = [f"`{name}`" for name in rows if name not in new and name not in issued and rows[name].isna().any()]
        if absent:
            warn(f"The data has no {listing(absent)}. No fit reads a row until it has all its columns.")
        gap = rows[layout.time].min() - self.last_actual if len(rows) else pd.Timedelta(0)
        if gap > LONG_GAP + clock.duration(str(layout.step)):
            warn(f"The new actuals begin at {rows[layout.time].min()}, {gap.days} days on. Check their dates.")

    def _warn_of_arrival(self, timeline: Timeline, arrival: Arrival) -> None:
        spec, changed = self._spec, timeline.given[arrival.changed]
        warn_of_readings(timeline, timeline.suspects(changed), spec.tables.limits, changed)
        early = changed[timeline.ticks[changed] < spec.reopens_from]
        if len(early) and not spec.is_refitted:
            warn(
                f"{len(early):,} new or revised rows, from {timeline.times[early[0]]} on, lie before the test period. "
                "The fit and the errors that the intervals learnt there stay as they were: run the job again on the "
                "corrected data, or give it [refit]."
            )

    def _warn_of_absent_flags(self, replay: Replay, rows: np.ndarray) -> None:
        features = self._spec.preparation.features.values()
        for flag in {feature.column for feature in features if isinstance(feature, Holiday) and not feature.offset}:
            if flag and (
                count := np.isnan(replay.inputs.at(replay.inputs.sound, [flag], replay.asked.rows[rows])[flag]).sum()
            ):
                warn(f"{count:,} rows to forecast lack `{flag}`, so only the public calendar marks their holidays.")
