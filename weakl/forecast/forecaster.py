"""The model that a run stores: it forecasts from new rows, and takes in new actuals."""

from __future__ import annotations

import dataclasses
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from weakl.data import clock, features
from weakl.data.columns import is_missing, to_columns
from weakl.data.features.calendar import Holiday
from weakl.data.features.feature import Feature
from weakl.data.layout import Layout
from weakl.data.reading.rows import Request
from weakl.data.reading.source import MainSource
from weakl.data.slot_rows import SlotRows, split_rows
from weakl.errors import InputError, listing, warn
from weakl.evaluation.intervals import Intervals
from weakl.forecast import ledger as books
from weakl.forecast.new_rows import NewData, Paths, Reading, belonging
from weakl.models import history
from weakl.models.additive.fit import AdditiveFit
from weakl.models.additive.new_inputs import warn_of_new_inputs
from weakl.models.online.drift import Adaptation, replay_slot
from weakl.models.slot_fits import Base, load_fits, paired, store_fits
from weakl.settings import parse, parse_kind
from weakl.storage.model_file import Place, StoredModel, write_model


@dataclass(eq=False, repr=False)
class Forecaster:
    """Get one from `weakl.load_model`.

    It keeps the rows that its features and online refits look back on and, beside them, a ledger of its forecasts.
    New or revised rows reopen the ledger from the earliest of them, so the result never depends on their order.
    """

    _reading: Reading
    _layout: Layout
    _features: dict[str, Feature]
    _inputs: list[str]
    _bases: Mapping[str, Base]
    _adaptations: Mapping[str | None, Adaptation]
    _intraday_penalty: float
    _intervals: Intervals | None
    _start: int
    _history: pd.DataFrame
    _ledger: pd.DataFrame

    kind = "forecaster"

    @property
    def last_actual(self) -> pd.Timestamp:
        """The time of the newest target that the model has."""
        return self._history[self._layout.time][self._history[self._layout.target].notna()].max()

    def forecast(self, data: NewData, *, join: Paths = (), contributions: bool = False) -> pd.DataFrame:
        """Forecast the rows of `data` whose target is empty. Its other rows are used, but not kept: see `update`.

        `join` gives a new file for each source that the job joined. `contributions` adds the parts of each forecast.
        """
        layout, new = self._layout, self._read(data, join)
        wanted = new[layout.target].isna().to_numpy() if layout.target in new else np.ones(len(new), bool)
        wanted = wanted & (clock.ticks(layout.times(new)) >= self._start)
        if not wanted.any():
            start = clock.from_ticks(np.array([self._start]), self._history[layout.time].dt.tz)[0]
            raise InputError(
                f"no row from {start} on has an empty `{layout.target}`. Add the rows to forecast, and leave it empty."
            )
        rows, ledger, positions, _ = self._taking_in(new)
        positions = np.sort(positions[wanted])
        frame = self._with_features(rows, int(clock.ticks(layout.times(rows))[positions[0]])).loc[positions]
        self._refuse_or_count_gaps(frame)
        self._warn_of_absent_flags(frame)
        pairs = paired(self._bases, split_rows(frame, layout, self._inputs))
        warn_of_new_inputs(
            [(base, own) for base, own in pairs if isinstance(base, AdditiveFit)], layout.time, "forecast"
        )
        tables = [self._table(base, own, frame, ledger, contributions) for base, own in pairs]
        return pd.concat(tables).sort_index().reset_index(drop=True)

    def update(self, data: NewData, *, join: Paths = ()) -> int:
        """Take in new, late or revised rows, and return how many changed anything. Call `save` to keep them."""
        new = self._read(data, join)
        if new.shape[1] == 1 + len(self._layout.site_columns):
            raise InputError(
                f"the data has none of the model's columns: {listing(self._history.columns[1:])}. Check its header."
            )
        absent = [name for name in self._history if name not in new]
        if absent:
            warn(
                f"The data has no {listing(f'`{name}`' for name in absent)}. "
                "A row counts only once it has all its columns."
            )
        self._history, self._ledger, _, changed = self._taking_in(new)
        return changed

    def save(self, folder: Place) -> None:
        """Write the model, in one atomic step."""
        slots, arrays = store_fits(self._bases)
        kept, kept_arrays = history.store_frame(self._history, str(self._layout.time), "history")
        reading = self._reading
        settings = {
            "source": reading.source.model_dump(mode="json", exclude_defaults=True),
            "habits": reading.habits,
            "request": dataclasses.asdict(reading.request),
            "layout": dataclasses.asdict(self._layout),
            "features": [[name, feature.to_dict()] for name, feature in self._features.items()],
            "inputs": self._inputs,
            "adaptations": [[label, own.to_dict()] for label, own in self._adaptations.items()],
            "intraday_penalty": None if self._intraday_penalty == math.inf else self._intraday_penalty,
            "intervals": self._intervals and self._intervals.model_dump(mode="json"),
            "start": self._start,
            "history": kept,
            "slots": slots,
        }
        write_model(
            folder, StoredModel(self.kind, settings, {**arrays, **kept_arrays, "ledger": self._ledger.to_numpy()})
        )

    @classmethod
    def _from_stored(cls, settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Forecaster:
        intervals = settings["intervals"] and parse(Intervals, settings["intervals"])
        return cls(
            Reading(parse(MainSource, settings["source"]), settings["habits"], Request(**settings["request"])),
            parse(Layout, settings["layout"]),
            {name: parse_kind(features.KINDS, feature) for name, feature in settings["features"]},
            settings["inputs"],
            load_fits(settings["slots"], arrays),
            {label: Adaptation.from_dict(own) for label, own in settings["adaptations"]},
            settings["intraday_penalty"] or math.inf,
            intervals,
            settings["start"],
            history.load_frame(settings["history"], arrays, "history"),
            pd.DataFrame(arrays["ledger"], columns=books.empty_ledger(0, intervals).columns),
        )

    def _read(self, data: NewData, join: Paths) -> pd.DataFrame:
        layout = self._layout
        new = history.plain(self._reading.read(data, join, layout.step), str(layout.time), list(self._history.columns))
        if layout.timezone and new[layout.time].dt.tz is None:
            new = layout.with_time_column(new)
        return belonging(new, self._history, layout, self._reading.request.sites)

    def _taking_in(self, new: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray, int]:
        """All rows, their ledger, where the new rows went, and how many of them changed anything."""
        layout, keys = self._layout, [str(self._layout.time), *self._reading.request.sites]
        rows, old, positions = history.merged(self._history, new, keys)
        before = self._history.set_axis(old).reindex(rows.index)
        differs = (rows != before) & rows.notna()
        changed = differs.any(axis=1).to_numpy()
        ledger, ticks = self._ledger.set_axis(old).reindex(rows.index), clock.ticks(layout.times(rows))
        if not changed.any():
            return rows, ledger, positions, 0
        since = max(self._start, int(ticks[changed].min()))
        frame = self._with_features(rows, since)
        reopened = np.full((len(rows), 2), np.nan)
        for base, own in paired(self._bases, split_rows(frame, layout, self._inputs)):
            wanted = own.ticks >= since
            replay = replay_slot(base, self._adaptations, own, wanted)
            reopened[frame.index[own.positions[wanted]]] = np.column_stack([replay.base, replay.forecast])
        ledger.loc[ticks >= since, [books.BASE, books.REFITTED]] = reopened[ticks >= since]
        with_slots = rows if set(layout.site_columns) <= set(rows) else self._with_features(rows, int(ticks[0]))
        ledger = books.completed(with_slots, ledger, layout, self._intraday_penalty, self._intervals, since)
        return rows, ledger, positions, int(differs.drop(columns=keys).any(axis=1).sum())

    def _with_features(self, rows: pd.DataFrame, since: int) -> pd.DataFrame:
        """The rows that the forecasts from the tick `since` on depend on."""
        recent = rows[
            clock.ticks(self._layout.times(rows)) >= since - look_back(self._layout, self._features, self._adaptations)
        ]
        return features.derive(
            recent, self._features, dataclasses.replace(self._layout, split_by=tuple(self._reading.request.sites))
        )

    def _refuse_or_count_gaps(self, frame: pd.DataFrame) -> None:
        gaps = {name: is_missing(values) for name, values in to_columns(frame, self._inputs).items()}
        lacking = np.logical_or.reduce(list(gaps.values()))
        if not lacking.any():
            return
        names = listing((f"`{name}`" for name in +Counter({name: rows.sum() for name, rows in gaps.items()})), 5)
        message = (
            f"{lacking.sum():,} of {len(frame):,} rows cannot be forecast, first "
            f"{frame[self._layout.time][lacking].iloc[0]}: "
            f"they lack {names}. Supply those columns, and the actuals that lags look back on (the model has them to "
            f"{self.last_actual})."
        )
        if lacking.all():
            raise InputError(message)
        warn(message)

    def _warn_of_absent_flags(self, frame: pd.DataFrame) -> None:
        for flag in {own.column for own in self._features.values() if isinstance(own, Holiday) and not own.offset}:
            if flag and (count := frame[flag].isna().sum()):
                warn(f"{count:,} rows to forecast lack `{flag}`, so only the public calendar marks their holidays.")

    def _table(
        self, base: Base, rows: SlotRows, frame: pd.DataFrame, ledger: pd.DataFrame, contributions: bool
    ) -> pd.DataFrame:
        layout, own = self._layout, frame.iloc[rows.positions]
        booked = ledger.loc[own.index]
        table = {"time": own[layout.time], "slot": rows.label, **{name: own[name] for name in layout.site_columns}}
        is_additive = isinstance(base, AdditiveFit)
        table |= {"forecast": booked[books.FORECAST], "additive" if is_additive else "mean": booked[books.BASE]}
        if self._adaptations:
            table["online" if is_additive else "combination"] = booked[books.FORECAST]
        table |= {name: booked[name] for name in (self._intervals.names if self._intervals else [])}
        if contributions:
            table |= {
                "intercept": base.intercept,
                **{
                    f"effect_{name}": values
                    for name, values in zip(base.names, base.effects(rows.columns).T, strict=True)
                },
            }
            table |= {"online_correction": booked[books.REFITTED] - booked[books.BASE]} if self._adaptations else {}
            table |= (
                {"intraday_correction": booked[books.FORECAST] - booked[books.REFITTED]}
                if self._intraday_penalty < math.inf
                else {}
            )
        return pd.DataFrame(table)


def look_back(layout: Layout, derived: Mapping[str, Feature], adaptations: Mapping[str | None, Adaptation]) -> int:
    """How many ticks of history a forecast depends on."""
    window = max((own.window for own in adaptations.values()), default=0)
    days = window + clock.duration_days(layout.horizon or "2d") + features.reach(derived, layout) / clock.DAY + 2
    return math.ceil(days * clock.TICKS_PER_DAY)
