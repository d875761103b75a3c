import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from weakl.data.columns import require_columns, require_frame
from weakl.data.layout import TIME_OF_DAY, Layout, Span
from weakl.data.slot_rows import split_rows
from weakl.errors import InputError, warn
from weakl.models.additive.fit import AdditiveFit
from weakl.models.additive.new_inputs import warn_of_constant_inputs, warn_of_new_inputs
from weakl.models.estimator import Estimator
from weakl.models.slot_fits import load_fits, paired, store_fits
from weakl.terms import Term, as_terms, term_from_dict


class AdditiveModel(Estimator):
    """Additive WeaKL: in each slot, minimise mean((Φθ - y)²) + Σ pⱼθⱼ².

    `split_by` is "time_of_day", a column, a list of those, or "none". `weight` names a column of row weights, and
    `exclude` lists [start, end) periods to leave out. Rows with a missing value are left out and counted.
    """

    kind = "additive"

    def __init__(
        self,
        terms: Term | Iterable[Term],
        *,
        target: str = "load",
        time: str = "time",
        split_by: str | tuple[str, ...] = TIME_OF_DAY,
        timezone: str | None = None,
        weight: str | None = None,
        exclude: Sequence[Span] = (),
    ) -> None:
        self.terms = terms
        self.target = target
        self.time = time
        self.split_by = split_by
        self.timezone = timezone
        self.weight = weight
        self.exclude = exclude

    def fit(self, frame: pd.DataFrame, y: ArrayLike | None = None) -> Self:
        """Fit on the frame's `target` column, or on `y`."""
        require_frame(frame)
        if y is not None:
            if np.shape(y) != (len(frame),):
                raise InputError(f"`y` has the shape {np.shape(y)}. Give one value per row: {len(frame):,}.")
            frame = frame.assign(**{self.target: np.asarray(y)})
        require_columns(frame, [self.target], "target")
        terms = as_terms(self.terms)
        if self.target in terms.inputs:
            raise InputError(f"a term reads the target `{self.target}` itself. Use a lag of it.")
        layout = self._layout(frame)
        slots = split_rows(frame, layout, terms.inputs)
        if not slots:
            raise InputError("the frame has no rows to fit.")
        incomplete = len(frame) - sum(int((~np.isnan(rows.target)).sum()) for rows in slots)
        if incomplete:
            warn(f"{incomplete:,} of {len(frame):,} rows have a missing value and were left out of the fit.")
        self._fits_ = {rows.label: AdditiveFit.of(terms, rows) for rows in slots}
        zone = layout.time and layout.times(frame).tz
        self._zone = str(zone) if zone else None
        warn_of_constant_inputs(self._fits_)
        return self

    @property
    def coefficients_(self) -> dict[str, np.ndarray]:
        """θ by slot: the intercept, then each term's columns."""
        self._require_fitted()
        return {label: fit.coefficients for label, fit in self._fits_.items()}

    def predict(self, frame: pd.DataFrame) -> pd.Series:
        """The forecast of each row; NaN where an input is missing."""
        return self.effects(frame).sum(axis=1, skipna=False).rename(self.target)

    def effects(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The intercept and each term's contribution, which add up to the forecast."""
        self._require_fitted()
        fitted = next(iter(self._fits_.values()))
        require_frame(frame)
        frame = frame.drop(columns=self.target, errors="ignore")
        layout = self._layout(frame)
        # The slots are those of the clock that the model was fitted on.
        if self._zone and layout.time and (times := layout.times(frame)).tz:
            frame = frame.assign(**{layout.time: times.tz_convert(self._zone)})
        pairs = paired(self._fits_, split_rows(frame, layout, fitted.design.terms.inputs))
        warn_of_new_inputs(pairs, self.time, "forecast")
        effects = np.full((len(frame), 1 + len(fitted.names)), np.nan)
        for fit, rows in pairs:
            effects[rows.positions] = np.column_stack([np.full(len(rows), fit.intercept), fit.effects(rows.columns)])
        return pd.DataFrame(effects, frame.index, ["intercept", *fitted.names])

    def _layout(self, frame: pd.DataFrame | None = None) -> Layout:
        layout = Layout(
            self.target, self.time, self.split_by, self.timezone, weight=self.weight, exclude=tuple(self.exclude)
        )
        if frame is None or layout.by_time_of_day or self.exclude or isinstance(frame.index, pd.DatetimeIndex):
            return layout
        has_times = self.time in frame and pd.api.types.is_datetime64_any_dtype(frame[self.time])
        return layout if has_times else dataclasses.replace(layout, time=None)

    def _to_stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        slots, arrays = store_fits(self._fits_)
        terms = [term.to_dict() for term in as_terms(self.terms)]
        return {
            "params": {**self.get_params(), "terms": terms, "exclude": self._layout().exclude},
            "slots": slots,
            "zone": self._zone,
        }, arrays

    @classmethod
    def _from_stored(cls, settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Self:
        params = dict(settings["params"])
        model = cls(as_terms(map(term_from_dict, params.pop("terms"))), **params)
        model._fits_, model._zone = load_fits(settings["slots"], arrays), settings["zone"]
        return model
