"""Remember how `add_features` made each column, so that an estimator can tell what it would not know in time.

The record travels in the frame's `attrs`, as text.
"""

import dataclasses
import json
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.availability import length
from weakl.data.features.feature import Feature, Series
from weakl.data.features.past import Lag
from weakl.data.features.regression import Regression
from weakl.data.layout import Layout
from weakl.errors import InputError, listing

ATTRIBUTE = "weakl_features"


@dataclass(frozen=True)
class Origin:
    """What a feature reads, its `lag` or its `lookahead` in ticks, and what `add_features` was told of the data."""

    inputs: list[str]
    lag: str | None
    observed: list[str]
    timing: dict[str, Any]
    lookahead: int = 0

    @property
    def layout(self) -> Layout:
        return Layout("", **self.timing)

    def reads_at(self, times: pd.DatetimeIndex) -> np.ndarray:
        """The latest tick of its inputs on which each row depends."""
        if self.lag is None:
            return clock.ticks(times) + self.lookahead
        return Lag("", self.lag).wanted(Series(times, self.layout, frozenset()))


def record_origins(frame: pd.DataFrame, features: Mapping[str, Feature], layout: Layout) -> None:
    timing = {key: getattr(layout, key) for key in ("time", "horizon", "issue_time", "step")}
    origins, observed = _read_origins(frame), list(layout.observed)
    if any(layout.target in feature.inputs for feature in features.values()):  # Otherwise it may be just the default.
        observed.append(layout.target)
    for name, feature in features.items():
        # A name that is used again no longer means what the earlier features read.
        origins = {other: origin for other, origin in origins.items() if name not in origin.inputs}
        inputs = list(feature.inputs)
        if isinstance(feature, Regression):  # It learns from its column only as far as that is known.
            inputs[0] = f"{name}: known {feature.column}"
            origins[inputs[0]] = Origin([feature.column], "newest", observed, timing)
        lag = feature.lag if isinstance(feature, Lag) else None
        origins[name] = Origin(inputs, lag, observed, timing, feature.lookahead)
    frame.attrs[ATTRIBUTE] = json.dumps({name: dataclasses.asdict(origin) for name, origin in origins.items()})


def refuse_unknown_inputs(
    frame: pd.DataFrame, inputs: Iterable[str], targets: Collection[str], layout: Layout | None = None
) -> None:
    """Refuse the inputs that hold a target, or an observed column, from later than a forecast can know it.

    `layout` says when the model's forecasts are issued. Without one, each feature's own horizon holds.
    """
    origins = _read_origins(frame)
    observed = {*targets, *(name for origin in origins.values() for name in origin.observed)}
    unknown = [name for name in dict.fromkeys(inputs) if _is_unknown(frame, name, origins, observed, layout)]
    if unknown:
        rule = ""
        if layout:
            rule = f" (issue_time {layout.issue_time})" if layout.issue_time else f" (horizon {layout.horizon or '1d'})"
        raise InputError(
            f"{listing(f'`{name}`' for name in unknown)}: not yet known when the row is forecast{rule}, so errors "
            "would look better than they can be in use. Give `add_features` the model's target and horizon, and use "
            'a `Lag` of "latest". A column that you have shifted yourself needs a new name.'
        )


def _read_origins(frame: pd.DataFrame) -> dict[str, Origin]:
    return {name: Origin(**stored) for name, stored in json.loads(frame.attrs.get(ATTRIBUTE, "{}")).items()}


def _is_unknown(
    frame: pd.DataFrame, name: str, origins: Mapping[str, Origin], observed: Collection[str], layout: Layout | None
) -> bool:
    paths = _paths(name, origins, observed)
    if any(not path for path in paths):
        return True
    if not paths or frame.empty:
        return False
    layout = layout or origins[name].layout
    has_times = layout.time in frame or isinstance(frame.index, pd.DatetimeIndex)
    if not has_times:  # Then a lag cannot be judged.
        return False
    times = layout.times(frame).unique().sort_values()
    ticks = clock.ticks(times)
    for path in paths:
        read = ticks
        for origin in path:
            read = _row_starts(origin.reads_at(clock.from_ticks(read, times.tz)), ticks, origin.layout.step)
        if ((read >= ticks[0]) & (read > layout.known_until(times))).any():
            return True
    return False


def _row_starts(instants: np.ndarray, ticks: np.ndarray, step: str | None) -> np.ndarray:
    """The start of the row that holds each instant. The frame, with its `ticks`, may no longer have that row."""
    span = length(step or "1s")
    nearest = ticks[(np.searchsorted(ticks, instants, side="right") - 1).clip(0)]
    if span < clock.TICKS_PER_DAY:
        return instants - (instants - nearest) % span
    return np.where((nearest <= instants) & (instants - nearest < span), nearest, instants)


def _paths(name: str, origins: Mapping[str, Origin], observed: Collection[str]) -> list[list[Origin]]:
    """For each way from a column back to an observed one, the features on the way that read other rows."""
    if name in observed:
        return [[]]
    if name not in origins:
        return []
    origin = origins[name]
    paths: list[list[Origin]] = []
    for column in origin.inputs:
        paths += [path for path in _paths(column, origins, observed) if path not in paths]
    return [[origin, *path] for path in paths] if origin.lag or origin.lookahead else paths
