"""Estimators that are refitted for every forecast: online WeaKL, and the combination of experts."""

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.columns import require_columns
from weakl.data.layout import TIME_OF_DAY, Layout
from weakl.data.slot_rows import split_rows
from weakl.errors import InputError
from weakl.models import history
from weakl.models.additive.estimator import AdditiveModel
from weakl.models.estimator import Estimator
from weakl.models.online import intraday
from weakl.models.online.drift import LEVEL, Adaptation, Drift, check_drivers, default_window
from weakl.models.online.expert_mean import ExpertMean
from weakl.models.slot_fits import Base, load_fits, paired, store_fits
from weakl.settings import parse
from weakl.terms import as_terms
from weakl.terms.term import check_penalty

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
        half_life = clock.duration_days(self.forgetting) if self.forgetting else math.inf
        window = clock.duration_days(self.window) if self.window else default_window(half_life)
        adaptation = Adaptation(
            self._drifts(), window, clock.duration_days(self.period) if self.period else 2 * window, half_life
        )
        layout = dataclasses.replace(layout, horizon=self.horizon, issue_time=self.issue_time).with_step_of(frame)
        layout.series(frame)  # Refuses repeated instants.
        self._adaptation, self._layout = adaptation, layout
        self._history = self._plain(frame)
        return self._history

    def _plain(self, frame: pd.DataFrame) -> pd.DataFrame:
        layout = self._layout
        frame = layout.with_time_column(frame)
        require_columns(frame, [*self._inputs(), *layout.site_columns])
        names = [layout.target, *layout.site_columns, *self._inputs(), *filter(None, [layout.weight])]
        return history.plain(frame, str(layout.time), names)

    def _replay(self, frame: pd.DataFrame, intraday_penalty: float | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Each row's forecast, and its hₗ(t)."""
        self._require_fitted()
        layout = self._layout
        every, _, asked = history.merged(self._history, self._plain(frame), [str(layout.time), *layout.site_columns])
        forecast, values = np.full(len(every), np.nan), np.full((len(every), len(self._adaptation.drifts)), np.nan)
        # The intraday correction learns from the errors of all forecasts since the fit.
        wanted = np.isin(np.arange(len(every)), asked)
        if intraday_penalty:
            wanted |= (every[layout.time] > self._history[layout.time].max()).to_numpy()
        for base, rows in paired(self._bases_, split_rows(every, layout, self._inputs())):
            own = wanted[rows.positions]
            replay = self._adaptation.replay(base, rows, own)
            forecast[rows.positions[own]], values[rows.positions[own]] = replay.forecast, replay.values
        if intraday_penalty and wanted.any():
            forecast = intraday.corrected(
                every, forecast, layout, intraday_penalty, clock.ticks(layout.times(every))[0]
            )
        return forecast[asked], values[asked]

    def _stored_with(self, params: dict[str, Any]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        slots, arrays = store_fits(self._bases_)
        kept, kept_arrays = history.store_frame(self._history, str(self._layout.time), "history")
        layout, adaptation = dataclasses.asdict(self._layout), self._adaptation.to_dict()
        settings = {"params": params, "slots": slots, "history": kept, "layout": layout, "adaptation": adaptation}
        return settings, arrays | kept_arrays

    def _restore(self, settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Self:
        self._adaptation, self._layout = Adaptation.from_dict(settings["adaptation"]), parse(Layout, settings["layout"])
        self._history = history.load_frame(settings["history"], arrays, "history")
        self._bases_ = load_fits(settings["slots"], arrays)
        return self


class OnlineModel(_Refitted):
    """Online WeaKL: an additive model whose residual is fitted by h₀(t) + Σ hₗ(t)·gₗ on the last `window`.

    `forgetting` is a half-life. The target is known after `horizon` (by default "1d"), or up to `issue_time` on the
    day before. `intraday` is the penalty of the intraday correction, which is off by default.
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
    ) -> None:
        self.additive = additive
        self.drifts = drifts
        self.window = window
        self.period = period
        self.forgetting = forgetting
        self.horizon = horizon
        self.issue_time = issue_time
        self.intraday = intraday

    def fit(self, frame: pd.DataFrame) -> Self:
        """Fit a copy of the additive model, as `additive_`, and keep the rows."""
        if not isinstance(self.additive, AdditiveModel):
            raise InputError("an online model corrects an additive one. Give it weakl.AdditiveModel(terms).")
        check_drivers(self._drifts(), [term.name for term in as_terms(self.additive.terms)])
        if self.intraday is not None:
            check_penalty(self.intraday, "intraday")
        self._keep(frame, self.additive._layout())
        self.additive_ = AdditiveModel(**self.additive.get_params()).fit(frame)
        self._bases_ = self.additive_._fits_
        return self

    def predict(self, frame: pd.DataFrame) -> pd.Series:
        return pd.Series(self._replay(frame, self.intraday)[0], frame.index, name=self._layout.target)

    def drift_values(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Each hₗ(t) as it stood for each row's forecast, in the target's units."""
        return pd.DataFrame(self._replay(frame)[1], frame.index, [drift.name for drift in self._adaptation.drifts])

    def _inputs(self) -> list[str]:
        return as_terms(self.additive.terms).inputs

    def _drifts(self) -> tuple[Drift, ...]:
        drifts = (self.drifts,) if isinstance(self.drifts, Drift) else tuple(self.drifts)
        if not all(isinstance(drift, Drift) for drift in drifts):
            raise InputError('`drifts` must list drifts, such as [weakl.Drift("level")].')
        return drifts

    def _to_stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        params = {name: value for name, value in self.get_params().items() if name != "drifts"}
        return self._stored_with({**params, "additive": self.additive_._to_stored()[0]["params"]})

    @classmethod
    def _from_stored(cls, settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Self:
        params = dict(settings["params"])
        stored = {"params": params.pop("additive"), "slots": settings["slots"], "zone": settings["history"]["zone"]}
        additive = AdditiveModel._from_stored(stored, arrays)
        model = cls(additive, Adaptation.from_dict(settings["adaptation"]).drifts, **params)
        model.additive_ = additive
        return model._restore(settings, arrays)


class CombinationModel(_Refitted):
    """Σ (1/p + hₗ(t))·Ŷₗ over p expert columns, with each hₗ refitted online as in `OnlineModel`.

    `penalty` is one number or a table by expert. It applies to experts divided by their root mean square.
    """

    kind = "combination"

    def __init__(
        self,
        experts: Sequence[str],
        *,
        target: str = "load",
        time: str = "time",
        split_by: str | tuple[str, ...] = TIME_OF_DAY,
        timezone: str | None = None,
        modes: int = 5,
        penalty: float | Mapping[str, float] = 1e-6,
        smoothness: float = 2.0,
        window: str | None = None,
        period: str | None = None,
        forgetting: str | None = None,
        horizon: str | None = None,
        issue_time: str | None = None,
    ) -> None:
        self.experts = experts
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

    def fit(self, frame: pd.DataFrame) -> Self:
        if len(set(self.experts)) < max(2, len(self.experts)) or self.target in self.experts:
            raise InputError("`experts` must name two or more different columns, and not the target.")
        kept = self._keep(frame, Layout(self.target, self.time, self.split_by, self.timezone))
        self._bases_ = {
            rows.label: ExpertMean.of(self.experts, rows) for rows in split_rows(kept, self._layout, self.experts)
        }
        return self

    def predict(self, frame: pd.DataFrame) -> pd.Series:
        return pd.Series(self._replay(frame)[0], frame.index, name=self.target)

    def weights(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The weight of each expert in each row's forecast."""
        values = self._replay(frame)[1]
        for base, rows in paired(self._bases_, split_rows(frame, self._layout, self.experts)):
            assert isinstance(base, ExpertMean)
            values[rows.positions] /= base.unit
        return pd.DataFrame(values + 1 / len(self.experts), frame.index, list(self.experts))

    def _inputs(self) -> list[str]:
        return list(self.experts)

    def _drifts(self) -> tuple[Drift, ...]:
        by_expert = self.penalty if isinstance(self.penalty, Mapping) else dict.fromkeys(self.experts, self.penalty)
        if set(by_expert) != set(self.experts):
            raise InputError("a table of `penalty` must name each expert, and nothing else.")
        return tuple(
            Drift(name, modes=self.modes, penalty=by_expert[name], smoothness=self.smoothness, terms=(name,))
            for name in self.experts
        )

    def _to_stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        return self._stored_with({**self.get_params(), "experts": list(self.experts)})

    @classmethod
    def _from_stored(cls, settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Self:
        return cls(**settings["params"])._restore(settings, arrays)
