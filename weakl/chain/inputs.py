"""The chain's second step: the features, for the rows that are learnt from and for those that are forecast."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from weakl.chain.forecast_weather import foreseen_columns
from weakl.chain.timeline import Timeline
from weakl.data import features
from weakl.data.columns import Columns, at, is_missing, take
from weakl.data.slot_rows import SlotRows


class Inputs:
    """The features of a timeline from the position `first` on. All positions, in and out, are those of the timeline."""

    def __init__(self, timeline: Timeline, first: int = 0) -> None:
        self.timeline, self.first = timeline, first
        self.features = timeline.preparation.derived
        foreseen = take(foreseen_columns(timeline), slice(first, None))
        self.series = timeline.series_from(first, foreseen)
        self.screened = features.derive_columns(take(timeline.screened, slice(first, None)), self.features, self.series)
        self._present: dict[str, np.ndarray] = {}

    def roots(self, name: str) -> list[str]:
        """The columns whose gaps leave a gap in an input."""
        feature = self.features.get(name)
        if feature is None:
            return [name]
        return list(dict.fromkeys(root for column in feature.needed_inputs for root in self.roots(column)))

    def complete(self, names: Iterable[str]) -> np.ndarray:
        """Which rows of the timeline have all these inputs, with nothing substituted: by site, if any input is."""
        found = np.ones(len(self.timeline), bool)
        for name in sorted(names, key=lambda name: self.screened[name].ndim):
            if name not in self._present:
                present = ~is_missing(self.screened[name])
                self._present[name] = np.concatenate(
                    [np.zeros((*present.shape[:-1], self.first), bool), present], axis=-1
                )
            found = found & self._present[name]
        return found

    def shared(self, names: Iterable[str]) -> list[str]:
        """Those of some inputs that all sites share."""
        return [name for name in names if name not in self.timeline.preparation.by_site]

    @functools.cached_property
    def filled(self) -> Columns:
        """The features once every gap has its stand-in."""
        read = {root for name in self.features for root in self.roots(name)}
        pooled = {column for stations in self.timeline.preparation.pooled.values() for column in stations.inputs}
        flags = {column for feature in self.features.values() for column in feature.inputs} - read - pooled
        unfilled = {*self.timeline.preparation.forecasts.values(), *pooled} - read
        gapped = [
            name for name in self.timeline.screened if name not in unfilled and is_missing(self.screened[name]).any()
        ]
        stand_ins = {name: self.timeline.filled(name) for name in gapped}
        columns = self.replacing(
            self.screened, {name: values for name, values in stand_ins.items() if name not in flags}
        )
        return {**columns, **{name: stand_ins[name][self.first :] for name in flags.intersection(gapped)}}

    @property
    def for_fitting(self) -> Columns:
        """The values for complete rows. With screening, a mean over a gap includes stand-ins, and so stays level."""
        return self.filled if self.timeline.preparation.screening else self.screened

    def replacing(self, columns: Columns, changes: Mapping[str, np.ndarray]) -> Columns:
        """The columns with some replaced, and with the features that read those derived again."""
        changed = {**columns, **take(changes, slice(self.first, None))}
        return features.derive_columns(changed, features.downstream(self.features, changes), self.series)

    def at(self, columns: Columns, names: Iterable[str], rows: np.ndarray) -> dict[str, np.ndarray]:
        return {name: at(columns[name], rows - self.first) for name in names}

    def slot_rows(self, names: Sequence[str], since: int | None = None) -> list[SlotRows]:
        """By slot, the rows that have all shared inputs: all of them, or those from a tick on.

        An input that goes by site is NaN wherever that site lacks any.
        """
        chosen = self.complete(self.shared(names))
        if since is not None:
            chosen &= self.timeline.ticks >= since
        slots = (self.timeline.slot_rows(label, chosen) for label in self.timeline.slots)
        found = [dataclasses.replace(rows, columns=self.at(self.for_fitting, names, rows.positions)) for rows in slots]
        complete = self.complete(names)
        for rows in found if complete.ndim == 2 else ():
            lacking = np.nonzero(~at(complete, rows.positions))
            for values in (values for values in rows.columns.values() if values.ndim == 2):
                values[lacking] = np.nan
        return found
