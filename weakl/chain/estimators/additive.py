import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from weakl.chain.estimators.base import Estimator
from weakl.chain.estimators.given import (
    check_slot_count,
    checked_periods,
    checked_split,
    kept,
    refuse_shared_columns,
    with_targets,
)
from weakl.data.columns import require_columns
from weakl.data.frames import Frame, Zone, zone_name
from weakl.data.layout import TIME_OF_DAY, Layout, Span
from weakl.data.origins import refuse_unknown_inputs
from weakl.data.slot_rows import split_rows
from weakl.errors import InputError, warn
from weakl.numerics.models.additive.evidence import tuned_terms
from weakl.numerics.models.additive.fit import AdditiveFit
from weakl.numerics.models.additive.new_inputs import NewInputs, warn_of_constant_inputs
from weakl.numerics.models.slot_fits import load_fits, paired, store_fits
from weakl.numerics.terms import Term, as_terms, term_from_dict


class AdditiveModel(Estimator):
    """Additive WeaKL: in each slot, minimise mean((Φθ - y)²) + Σ pⱼθⱼ².

    Φ holds an intercept and the columns of the terms, and p their penalties. Rows with a missing value are left out
    of the fit, and counted in a warning.

    Parameters
    ----------
    terms
        One term, or several added with `+`.
    target
        The column to forecast.
    time
        The column of times. A `DatetimeIndex` serves where there is none.
    split_by
        What makes a slot, which is fitted by itself: "time_of_day", a column, a list of those, or "none".
    timezone
        The local clock, as a name or a zone object. By default it is that of the times.
    weight
        A column of row weights.
    exclude
        Periods to leave out of the fit, each [start, end) on the local clock.
    strategy
        "fixed" takes the terms' penalties as they are. "evidence" tunes one for each term by REML, pooled over the
        slots, and holds no rows out.
    robust
        Give outliers less weight, by Huber's rule.

    Attributes
    ----------
    coefficients_
        θ by slot: the intercept, then each term's columns.
    penalties_
        The penalty that each term was fitted with.

    Examples
    --------
    >>> import weakl
    >>> data = weakl.simulated_load(days=200, step="6h")
    >>> model = weakl.AdditiveModel(weakl.Fourier("temperature", modes=3)).fit(data)
    >>> list(model.coefficients_)
    ['00:00', '06:00', '12:00', '18:00']
    >>> list(model.effects(data))
    ['intercept', 'temperature']
    >>> model.score(data) > 0.8
    True
    """

    kind = "additive"

    def __init__(
        self,
        terms: Term | Iterable[Term],
        *,
        target: str = "load",
        time: str = "time",
        split_by: str | tuple[str, ...] = TIME_OF_DAY,
        timezone: Zone | None = None,
        weight: str | None = None,
        exclude: Sequence[Span] = (),
        strategy: Literal["fixed", "evidence"] = "fixed",
        robust: bool = False,
    ) -> None:
        self.terms = kept(terms)
        self.target = target
        self.time = time
        self.split_by = split_by
        self.timezone = timezone
        self.weight = weight
        self.exclude = kept(exclude)
        self.strategy = strategy
        self.robust = robust

    def fit(self, frame: Frame, y: ArrayLike | None = None) -> Self:
        """Fit on the frame's `target` column, or on `y`. A Series is paired with the rows by label."""
        frame = self._rows_to_fit(frame, y)
        refuse_unknown_inputs(frame, self._inputs(), [self.target])
        return self._fit(frame)

    def _rows_to_fit(self, data: Frame, y: ArrayLike | None) -> pd.DataFrame:
        sites = self._layout().site_columns
        refuse_shared_columns({"target": self.target, "time": self.time, "split_by": sites})
        if self.target in as_terms(self.terms).inputs:
            raise InputError(f"a term reads the target `{self.target}` itself. Use a lag of it.")
        frame = with_targets(data, y, [self.target])
        require_columns(frame, [self.target], "target")
        return frame

    def _fit(self, frame: pd.DataFrame) -> Self:
        terms = as_terms(self.terms)
        layout = self._layout(frame)
        check_slot_count(frame, layout)
        slots = split_rows(frame, layout, terms.inputs)
        if not slots:
            raise InputError("the frame has no rows to fit.")
        incomplete = len(frame) - sum(int((~np.isnan(rows.target)).sum()) for rows in slots)
        if incomplete:
            warn(f"{incomplete:,} of {len(frame):,} rows have a missing value and were left out of the fit.")
        if self.strategy not in ("fixed", "evidence"):
            raise InputError(f'`strategy` must be "fixed" or "evidence", not {self.strategy!r}.')
        if self.strategy == "evidence":
            terms = tuned_terms(terms, slots, bool(self.robust))
        self._fits_ = {rows.label: AdditiveFit.of(terms, rows, bool(self.robust)) for rows in slots}
        zone = layout.time and layout.times(frame).tz
        self._zone = str(zone) if zone else None
        warn_of_constant_inputs({label: fit.design for label, fit in self._fits_.items()})
        self._note_columns(frame, [self.target])
        return self

    @property
    def coefficients_(self) -> dict[str, np.ndarray]:
        """θ by slot: the intercept, then each term's columns."""
        self._require_fitted()
        return {label: fit.coefficients for label, fit in self._fits_.items()}

    @property
    def penalties_(self) -> dict[str, float]:
        """The penalty that each term was fitted with."""
        self._require_fitted()
        return {term.name: term.penalty for term in next(iter(self._fits_.values())).design.terms}

    def predict(self, frame: Frame) -> pd.Series:
        """The forecast of each row; NaN where an input is missing."""
        return self._effects(frame).sum(axis=1, skipna=False).rename(self.target)

    def effects(self, frame: Frame) -> pd.DataFrame:
        """The intercept and each term's contribution, which add up to the forecast."""
        effects = self._effects(frame)
        if not effects.columns.is_unique:
            raise InputError("a term is named `intercept`, as the first column of the effects is. Give it a `name`.")
        return effects

    def _effects(self, data: Frame) -> pd.DataFrame:
        frame = self._rows_to_predict(data).drop(columns=self.target, errors="ignore")
        fitted = next(iter(self._fits_.values()))
        layout = self._layout(frame)
        # The slots are those of the clock that the model was fitted on.
        if self._zone and layout.time and (times := layout.times(frame)).tz:
            frame = frame.assign(**{layout.time: times.tz_convert(self._zone)})
        pairs = paired(self._fits_, split_rows(frame, layout, fitted.design.terms.inputs))
        NewInputs().add(pairs, self.time).warn("forecast")
        effects = np.full((len(frame), 1 + len(fitted.names)), np.nan)
        for fit, rows in pairs:
            effects[rows.positions] = np.column_stack([np.full(len(rows), fit.intercept), fit.effects(rows.columns)])
        return pd.DataFrame(effects, frame.index, ["intercept", *fitted.names])

    def _targets(self) -> list[str]:
        return [self.target]

    def _inputs(self) -> list[str]:
        return [*as_terms(self.terms).inputs, *self._layout().site_columns]

    def _layout(self, frame: pd.DataFrame | None = None) -> Layout:
        layout = Layout(
            target=self.target,
            time=self.time,
            split_by=checked_split(self.split_by),
            timezone=zone_name(self.timezone),
            weight=self.weight,
            exclude=checked_periods(self.exclude),
        )
        if frame is None or layout.by_time_of_day or layout.exclude or isinstance(frame.index, pd.DatetimeIndex):
            return layout
        has_times = self.time in frame and pd.api.types.is_datetime64_any_dtype(frame[self.time])
        return layout if has_times else dataclasses.replace(layout, time=None)

    def _to_stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        slots, arrays = store_fits(self._fits_)
        terms = [term.to_dict() for term in as_terms(self.terms)]
        params = self.get_params() | {"terms": terms, "exclude": self._layout().exclude}
        return {"params": params, "slots": slots, "zone": self._zone}, arrays

    @classmethod
    def _from_stored(cls, settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Self:
        params = dict(settings["params"])
        model = cls(as_terms(map(term_from_dict, params.pop("terms"))), **params)
        model._fits_ = load_fits(settings["slots"], arrays)
        model._zone = settings["zone"]
        return model
