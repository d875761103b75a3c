"""Estimators that are refitted for every forecast: online WeaKL, and the combination of experts."""

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from weakl.chain.estimators.additive import AdditiveModel
from weakl.chain.estimators.base import NESTED, Estimator
from weakl.chain.estimators.given import check_slot_count, checked_split, kept, refuse_shared_columns, with_targets
from weakl.chain.forms import DRIFT_VALUES
from weakl.chain.inputs import Inputs
from weakl.chain.preparation import Preparation
from weakl.chain.refits import FitPeriods, Form
from weakl.chain.replay import Fits, Replay
from weakl.chain.rows import forecast_rows
from weakl.chain.sequence import run_chain
from weakl.chain.spec import FORECAST, MAIN, ModelSpec
from weakl.chain.timeline import Timeline
from weakl.data import clock, kept_rows
from weakl.data.cohort_rows import CohortRows
from weakl.data.columns import as_names, require_columns
from weakl.data.frames import Frame, Zone, zone_name
from weakl.data.layout import TIME_OF_DAY, Layout
from weakl.data.origins import refuse_unknown_inputs
from weakl.data.plain import plain
from weakl.data.slot_rows import split_rows
from weakl.errors import InputError, warn
from weakl.numerics.models.online.drift import (
    LEVEL,
    Adaptation,
    Drift,
    check_drift_width,
    check_drivers,
    default_period,
    default_window,
)
from weakl.numerics.models.online.expert_mean import ExpertMean
from weakl.numerics.models.slot_fits import Base, load_fits, paired, store_fits
from weakl.numerics.terms import as_terms
from weakl.numerics.terms.term import check_penalty
from weakl.settings import parse

_LEVEL_ALONE = (Drift(LEVEL),)


class _Refitted(Estimator):
    """`predict` uses the rows given to `fit` and the frame's own targets, each only from when it is known."""

    window: str | None
    period: str | None
    forgetting: str | None
    horizon: str | None
    issue_time: str | None

    _bases_: Mapping[str, Base]

    @abstractmethod
    def _inputs(self) -> list[str]: ...

    @abstractmethod
    def _drifts(self) -> tuple[Drift, ...]: ...

    def _keep(self, frame: pd.DataFrame, layout: Layout) -> pd.DataFrame:
        """Settle the layout and the adaptation, and keep the frame as history."""
        require_columns(frame, [layout.target], "target")
        timing = {"horizon": plain(self.horizon), "issue_time": plain(self.issue_time)}
        layout = dataclasses.replace(layout, **timing).with_step_of(frame)
        check_slot_count(frame, layout)
        layout.series(frame)  # Refuses repeated instants.
        adaptation = self._checked_adaptation()
        check_drift_width(adaptation.drifts, rows=len(frame) // len(layout.slots(frame)))
        refuse_unknown_inputs(frame, [*self._inputs(), *layout.site_columns], [layout.target], layout)
        self._adaptation = adaptation
        self._layout = layout
        self._history = self._plain(frame)
        return self._history

    def _checked_adaptation(self) -> Adaptation:
        half_life = _days(self.forgetting) or math.inf
        window = _days(self.window) or default_window(half_life)
        return Adaptation(self._drifts(), window, _days(self.period) or default_period(window), half_life)

    def _targets(self) -> list[str]:
        return [self._layout.target]

    def _plain(self, frame: pd.DataFrame) -> pd.DataFrame:
        layout = self._layout
        frame = layout.with_time_column(frame)
        require_columns(frame, [*self._inputs(), *layout.site_columns])
        names = [layout.target, *layout.site_columns, *self._inputs(), *filter(None, [layout.weight])]
        return kept_rows.plain(frame, str(layout.time), names)

    def _replay(self, frame: pd.DataFrame, intraday_penalty: float | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Each row's forecast, and its hₗ(t)."""
        layout = self._layout
        every, _, asked = kept_rows.merged(self._history, self._plain(frame), [str(layout.time), *layout.site_columns])
        inputs, sites = self._inputs(), tuple(layout.site_columns)
        paired(self._bases_, split_rows(every.iloc[asked], layout, inputs))  # Refuses a slot that was not fitted.
        given = CohortRows.of_series(every, layout.target)
        timeline = Timeline(given, Preparation(layout=layout, sites=sites).open_for_all(given))
        start = int(timeline.ticks[0])
        spec = ModelSpec(
            preparation=timeline.preparation,
            periods=FitPeriods(train=(start, start), validation=(start, start), test_start=start),
            forms={MAIN: Form.of_fits(self._bases_)},
            adaptations={None: self._adaptation},
            intraday_penalty=intraday_penalty or math.inf,
        )
        wanted = np.isin(np.arange(len(timeline)), timeline.given[asked])
        if intraday_penalty:  # It learns from the errors of all forecasts since the fit.
            wanted |= timeline.times > self._history[layout.time].max()
        # A job would substitute what is missing, and mark it. Here there is no column for the mark.
        all_inputs, rows = Inputs(timeline), forecast_rows(timeline, start)
        is_fitted = np.isin(list(timeline.slots), list(self._bases_))[timeline.slot_numbers]
        rows = rows[(wanted & is_fitted & all_inputs.complete(inputs))[rows.positions]]
        fits: Fits = {MAIN: {label: {start: base} for label, base in self._bases_.items()}}
        replay = run_chain(
            Replay(spec=spec, timeline=timeline, rows=rows, since=start, fits=fits, all_inputs=all_inputs)
        )
        found = np.full((len(timeline), 1 + len(self._adaptation.drifts)), np.nan)
        if len(rows):
            found[rows.positions] = np.column_stack([replay.record[FORECAST][0], replay.details[DRIFT_VALUES][0]])
        found = found[timeline.given[asked]]
        return found[:, 0], found[:, 1:]

    def _stored_with(self, params: dict[str, Any]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        slots, arrays = store_fits(self._bases_)
        described, history_arrays = kept_rows.store_frame(self._history, str(self._layout.time), "history")
        settings = {
            "params": params,
            "slots": slots,
            "history": described,
            "layout": dataclasses.asdict(self._layout),
            "adaptation": self._adaptation.to_dict(),
        }
        return settings, arrays | history_arrays

    def _restore(self, settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Self:
        self._adaptation = Adaptation.from_dict(settings["adaptation"])
        self._layout = parse(Layout, settings["layout"])
        self._history = kept_rows.load_frame(settings["history"], arrays, "history")
        self._bases_ = load_fits(settings["slots"], arrays)
        return self


class OnlineModel(_Refitted):
    """Online WeaKL: an additive model, whose residual is fitted again for every forecast by h₀(t) + Σ hₗ(t)·gₗ.

    Each h is a `Drift`, and gₗ is the standardised effect of a term. `predict` learns from the rows given to `fit`,
    and from the targets in its own frame, each only from when it is known.

    Parameters
    ----------
    additive
        The `AdditiveModel` to correct. A copy of it is fitted, and its target, clock and slots hold here too.
    drifts
        One `Drift` or several; by default the level alone.
    window
        How far back each refit looks. By default it is ten half-lives of `forgetting`, or else "730d".
    period
        The period of the drifts' basis. It must exceed `window`, and is twice that by default.
    forgetting
        The half-life of a row's weight, such as "30d". By default all rows of the window count alike.
    horizon
        How long before its time a row is forecast; "1d" by default.
    issue_time
        In place of `horizon`: the clock time, such as "08:00", at which all of the next day is forecast.
    intraday
        The penalty of a correction by the latest known day of errors. It is off by default.
    **nested
        The `additive__…` entries of `get_params`, so that those can be passed back. `set_params` changes them.

    Attributes
    ----------
    additive_
        The fitted copy of `additive`.

    Examples
    --------
    >>> import weakl
    >>> data = weakl.simulated_load(days=400, step="1d")
    >>> past, future = data[:300], data[300:]
    >>> additive = weakl.AdditiveModel(weakl.Fourier("temperature", modes=3))
    >>> model = weakl.OnlineModel(additive, weakl.Drift("level", modes=0), window="14d").fit(past)
    >>> model.score(future) > model.additive_.score(future)
    True
    """

    kind = "online"

    def __init__(
        self,
        additive: AdditiveModel,
        drifts: Drift | Iterable[Drift] = _LEVEL_ALONE,
        *,
        window: str | None = None,
        period: str | None = None,
        forgetting: str | None = None,
        horizon: str | None = None,
        issue_time: str | None = None,
        intraday: float | None = None,
        **nested: Any,
    ) -> None:
        _check_nested(additive, nested)
        self.additive = additive
        self.drifts = kept(drifts)
        self.window = window
        self.period = period
        self.forgetting = forgetting
        self.horizon = horizon
        self.issue_time = issue_time
        self.intraday = intraday

    def fit(self, frame: Frame, y: ArrayLike | None = None) -> Self:
        """Fit a copy of the additive model on the frame's target or on `y`, and keep the rows."""
        if not isinstance(self.additive, AdditiveModel):
            raise InputError("an online model corrects an additive one. Give it weakl.AdditiveModel(terms).")
        check_drivers(self._drifts(), [term.name for term in as_terms(self.additive.terms)])
        if self.intraday is not None:
            check_penalty(self.intraday, "intraday")
        additive = AdditiveModel(**self.additive.get_params())
        frame = additive._rows_to_fit(frame, y)
        self._keep(frame, additive._layout())
        self.additive_ = additive._fit(frame)
        self._bases_ = additive._fits_
        self._note_columns(frame, [additive.target])
        return self

    def predict(self, frame: Frame) -> pd.Series:
        """The forecast of each row; NaN where an input is missing."""
        frame = self._rows_to_predict(frame)
        return pd.Series(self._replay(frame, plain(self.intraday))[0], frame.index, name=self._layout.target)

    def drift_values(self, frame: Frame) -> pd.DataFrame:
        """Each hₗ(t) as it stood for each row's forecast, in the target's units."""
        frame = self._rows_to_predict(frame)
        return pd.DataFrame(self._replay(frame)[1], frame.index, [drift.name for drift in self._adaptation.drifts])

    def _inputs(self) -> list[str]:
        return as_terms(self.additive.terms).inputs

    def _drifts(self) -> tuple[Drift, ...]:
        drifts = (self.drifts,) if isinstance(self.drifts, Drift) else tuple(self.drifts)
        if not all(isinstance(drift, Drift) for drift in drifts):
            raise InputError('`drifts` must list drifts, such as [weakl.Drift("level")].')
        names = [drift.name for drift in drifts]
        for name in names:
            if names.count(name) > 1:
                raise InputError(f"two drifts are named `{name}`. Rename one, and say what it follows with `terms`.")
        return drifts

    def _to_stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        params = {name: value for name, value in self.get_params(deep=False).items() if name != "drifts"}
        return self._stored_with({**params, "additive": self.additive_._to_stored()[0]["params"]})

    @classmethod
    def _from_stored(cls, settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Self:
        params = dict(settings["params"])
        params["intraday"] = params["intraday"] and float(params["intraday"])
        stored = {"params": params.pop("additive"), "slots": settings["slots"], "zone": settings["history"]["zone"]}
        additive = AdditiveModel._from_stored(stored, arrays)
        model = cls(additive, Adaptation.from_dict(settings["adaptation"]).drifts, **params)
        model.additive_ = additive
        return model._restore(settings, arrays)


class CombinationModel(_Refitted):
    """A combination of p forecasts, Σ (1/p + hₗ(t))·Ŷₗ, with each hₗ fitted again for every row as in `OnlineModel`.

    Parameters
    ----------
    experts
        The columns that hold the forecasts Ŷₗ: two or more.
    target, time, split_by, timezone
        As for `AdditiveModel`.
    modes, smoothness
        Those of each hₗ, as for `Drift`.
    penalty
        One number, or a dict by expert. The experts are scaled by their root mean square, so it has no unit.
    window
        How far back each refit looks. By default it is ten half-lives of `forgetting`, or else "730d".
    period
        The period of the drifts' basis. It must exceed `window`, and is twice that by default.
    forgetting
        The half-life of a row's weight, such as "30d". By default all rows of the window count alike.
    horizon
        How long before its time a row is forecast; "1d" by default.
    issue_time
        In place of `horizon`: the clock time, such as "08:00", at which all of the next day is forecast.

    Examples
    --------
    >>> import weakl
    >>> data = weakl.simulated_load(days=200, step="1d")
    >>> data = data.assign(good=data["load"].round(-1), poor=data["load"].round(-3))
    >>> model = weakl.CombinationModel(["good", "poor"], modes=0, window="60d").fit(data[:100])
    >>> round(float(model.weights(data[100:])["good"].mean()), 1)
    1.0
    """

    kind = "combination"

    def __init__(
        self,
        experts: Sequence[str],
        *,
        target: str = "load",
        time: str = "time",
        split_by: str | tuple[str, ...] = TIME_OF_DAY,
        timezone: Zone | None = None,
        modes: int = 5,
        penalty: float | Mapping[str, float] = 1e-6,
        smoothness: float = 2.0,
        window: str | None = None,
        period: str | None = None,
        forgetting: str | None = None,
        horizon: str | None = None,
        issue_time: str | None = None,
    ) -> None:
        self.experts = kept(experts)
        self.target = target
        self.time = time
        self.split_by = split_by
        self.timezone = timezone
        self.modes = modes
        self.penalty = penalty
        self.smoothness = smoothness
        self.window = window
        self.period = period
        self.forgetting = forgetting
        self.horizon = horizon
        self.issue_time = issue_time

    def fit(self, frame: Frame, y: ArrayLike | None = None) -> Self:
        """Learn the experts' scale, and keep the rows. The target is the frame's, or `y`."""
        experts = self._inputs()
        if len(set(experts)) < max(2, len(experts)) or self.target in experts:
            raise InputError("`experts` must name two or more different columns, and not the target.")
        layout = Layout(self.target, self.time, checked_split(self.split_by), zone_name(self.timezone))
        refuse_shared_columns(
            {"target": self.target, "time": self.time, "split_by": layout.site_columns, "experts": experts}
        )
        frame = with_targets(frame, y, [self.target])
        slots = split_rows(self._keep(frame, layout), self._layout, experts)
        self._bases_ = {rows.label: ExpertMean.of(experts, rows) for rows in slots}
        self._note_columns(frame, [self.target])
        return self

    def predict(self, frame: Frame) -> pd.Series:
        """The combined forecast of each row; NaN where an expert is missing."""
        frame = self._rows_to_predict(frame)
        return pd.Series(self._replay(frame)[0], frame.index, name=self.target)

    def weights(self, frame: Frame) -> pd.DataFrame:
        """The weight of each expert in each row's forecast."""
        frame = self._rows_to_predict(frame)
        experts = self._inputs()
        values = self._replay(frame)[1]
        # The slots are those of the clock that the model was fitted on.
        zone = self._history[self.time].dt.tz
        local = frame.assign(**{self.time: self._layout.times(frame).tz_convert(zone)}) if zone else frame
        for base, rows in paired(self._bases_, split_rows(local, self._layout, experts)):
            assert isinstance(base, ExpertMean)
            values[rows.positions] /= base.unit
        return pd.DataFrame(values + 1 / len(experts), frame.index, experts)

    def _inputs(self) -> list[str]:
        return list(as_names(plain(self.experts)))

    def _drifts(self) -> tuple[Drift, ...]:
        experts = self._inputs()
        penalty = plain(self.penalty)
        by_expert = penalty if isinstance(penalty, dict) else dict.fromkeys(experts, penalty)
        if set(by_expert) != set(experts):
            raise InputError("a table of `penalty` must name each expert, and nothing else.")
        return tuple(
            Drift(name, modes=self.modes, penalty=by_expert[name], smoothness=plain(self.smoothness), terms=(name,))
            for name in experts
        )

    def _to_stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        return self._stored_with({**self.get_params(), "experts": self._inputs()})

    @classmethod
    def _from_stored(cls, settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Self:
        params = dict(settings["params"])
        stored = params.pop("penalty")
        penalty = {name: float(value) for name, value in stored.items()} if isinstance(stored, dict) else float(stored)
        return cls(penalty=penalty, **params)._restore(settings, arrays)


def _days(duration: object) -> float | None:
    return clock.duration_days(plain(duration)) if duration else None


def _check_nested(additive: AdditiveModel, nested: Mapping[str, Any]) -> None:
    for key, value in nested.items():
        prefix, _, name = key.partition(NESTED)
        if prefix != "additive" or not name:
            raise TypeError(f"OnlineModel got an unexpected keyword argument {key!r}")
        if repr(getattr(additive, name, None)) != repr(value):
            warn(f"`{key}` differs from what `additive` holds, which is used. To change it, call `set_params`.")
