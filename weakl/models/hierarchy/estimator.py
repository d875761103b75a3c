from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.columns import label, require_columns
from weakl.data.layout import Layout
from weakl.errors import InputError, RunError, listing, suggest, warn
from weakl.models import history
from weakl.models.estimator import Estimator
from weakl.models.hierarchy.node_models import BASELINES, METHODS, NodeFormula, NodeModels
from weakl.models.hierarchy.panel import Panel, build_panel, lag_of
from weakl.models.hierarchy.reconciliation import Reconciler
from weakl.models.hierarchy.structure import Hierarchy
from weakl.terms import Term, Terms, as_terms, term_from_dict
from weakl.terms.design import Design


class HierarchicalModel(Estimator):
    """One-step forecasts of every node of a hierarchy, from its own `lags` and from `terms`.

    `method` is "weakl_bu", "weakl_g" or "weakl_t", or a baseline: "bottom_up", "independent", "ols" or "mint".
    `weights` is the diagonal of Λ (of Γ for "weakl_g") by level, top first. "weakl_t" adds `transfer`, which is nλ,
    times the squared distance from θᵢ ∝ αᵢ; `transfer_weights` gives α for the series that take part (default: all, 1).
    Data is wide, or long if `series` and `target` name its columns. A term may read `lag_1`, `lag_2` and so on.
    """

    kind = "hierarchical"

    def __init__(
        self,
        hierarchy: Hierarchy,
        method: str = "weakl_bu",
        *,
        lags: int = 0,
        terms: Term | Iterable[Term] = (),
        intercept: bool = False,
        ridge: float = 0.0,
        weights: Sequence[float] | Mapping[str, float] | None = None,
        transfer: float = 0.0,
        transfer_weights: Mapping[str, float] | None = None,
        time: str = "time",
        series: str | None = None,
        target: str | None = None,
    ) -> None:
        self.hierarchy = hierarchy
        self.method = method
        self.lags = lags
        self.terms = terms
        self.intercept = intercept
        self.ridge = ridge
        self.weights = weights
        self.transfer = transfer
        self.transfer_weights = transfer_weights
        self.time = time
        self.series = series
        self.target = target

    def fit(self, frame: pd.DataFrame) -> Self:
        return self._fit(frame, None)

    def _fit(self, frame: pd.DataFrame, ticks: np.ndarray | None) -> Self:
        """On the rows at `ticks`, which are known to be complete, or on all that are."""
        formula, weights = self._formula(), self._level_weights()
        kept = self._plain(frame)
        panel = self._panel(kept)
        rows = fitted_rows(panel, self.hierarchy, formula) if ticks is None else np.isin(panel.ticks, ticks)
        nodes = NodeModels.learn(self.hierarchy, self.method, formula, panel, rows)
        if self.method in BASELINES:
            theta, reconciler = nodes.separate_fit(panel, rows)
        else:
            transfer, reconciler = np.array([self.transfer]), None
            theta = nodes.joint_fit(panel, rows, weights[:, None], transfer, self.transfer_weights, tolerance=1e-12)
        if np.isnan(theta).any():
            raise RunError(
                f"the solve of {self.method} did not converge. Bring the `weights` closer, or add a `ridge`."
            )
        self._nodes, self._reconciler, self._history, self.coefficients_ = nodes, reconciler, kept, theta[:, :, 0]
        return self

    def predict(self, frame: pd.DataFrame) -> pd.DataFrame:
        """One row per time of the frame and one column per node; lags come from the frame and from the fitted rows."""
        self._require_fitted()
        new = self._plain(frame)
        every = history.merged(self._history, new, [self.time, *filter(None, [self.series])])[0]
        panel, zone = self._panel(every), every[self.time].dt.tz
        asked = np.isin(panel.ticks, clock.ticks(pd.DatetimeIndex(new[self.time])))
        rows = asked & panel.has_inputs(self._nodes.formula.inputs)
        forecasts = np.full(panel.values.shape, np.nan)
        features = self._nodes.features(panel, rows)
        forecasts[:, rows] = self._nodes.forecasts(features, self.coefficients_[:, :, None], self._reconciler)[:, :, 0]
        return pd.DataFrame(
            forecasts.T[asked], clock.from_ticks(panel.ticks[asked], zone).rename(self.time), self.hierarchy.nodes
        )

    def _formula(self) -> NodeFormula:
        if self.method not in METHODS:
            raise InputError(f"unknown `method` {self.method!r}. {suggest(self.method, METHODS)}")
        if min(self.lags, self.ridge, self.transfer) < 0:
            raise InputError("`lags`, `ridge` and `transfer` cannot be negative.")
        if not self.lags and not self.terms:
            raise InputError("a hierarchical model needs `lags`, `terms` or both.")
        if self.transfer and self.method != "weakl_t":
            raise InputError(f'`transfer` has no effect on {self.method}. Remove it, or use method "weakl_t".')
        for name in set(self.transfer_weights or ()).difference(self.hierarchy.bottom):
            raise InputError(
                f"`transfer_weights` names `{name}`, which is no bottom series. {suggest(name, self.hierarchy.bottom)}"
            )
        terms = as_terms(self.terms) if self.terms else ()
        targets = {self.target} if self.target else set(self.hierarchy.bottom)
        for term in (term for term in terms if term.shape or targets & set(term.inputs)):
            raise InputError(f"`{term.name}` can neither have a `shape` nor read a series. For the past, use `lag_1`.")
        return NodeFormula(self.lags, tuple(terms), self.intercept, self.ridge)

    def _level_weights(self) -> np.ndarray:
        levels = self.hierarchy.levels
        if isinstance(self.weights, Mapping):
            for level in set(self.weights).difference(levels):
                raise InputError(f"`weights` names the unknown level `{level}`. {suggest(level, levels)}")
            weights = np.array([self.weights.get(level, 1.0) for level in levels], dtype=float)
        else:
            weights = np.ones(len(levels)) if self.weights is None else np.array(self.weights, dtype=float)
        if weights.shape != (len(levels),) or not (np.isfinite(weights) & (weights >= 0)).all():
            raise InputError(f"`weights` needs a number of zero or more for each level: {listing(levels)}.")
        return weights

    def _plain(self, frame: pd.DataFrame) -> pd.DataFrame:
        if (self.series is None) != (self.target is None):
            raise InputError("long data needs both `series` and `target`; wide data needs neither.")
        inputs = [name for name in self._formula().inputs if not lag_of(name)]
        frame = Layout("", self.time, "none").with_time_column(frame)
        require_columns(frame, [*inputs, *filter(None, [self.series])])
        if self.series:
            frame = frame.assign(**{self.series: frame[self.series].map(label).astype("str")})
        else:
            frame = frame.rename(columns=label)
        Layout("", self.time, self.series or "none").series(frame)  # Refuses repeated instants.
        values = [self.series, self.target] if self.series and self.target else self.hierarchy.bottom
        return history.plain(frame, self.time, [*values, *inputs])

    def _panel(self, frame: pd.DataFrame) -> Panel:
        return build_panel(frame, self.hierarchy, self.time, self.series, self.target, self._formula().inputs)

    def _to_stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        kept, arrays = history.store_frame(self._history, self.time, "history")
        params = self.get_params() | {
            "hierarchy": self.hierarchy.to_dict(),
            "terms": [term.to_dict() for term in self._nodes.formula.terms],
            "weights": self._level_weights().tolist(),
        }
        if self._reconciler:
            arrays |= {"variances": self._reconciler.variances, "factors": self._reconciler.factors}
        states = [list(design.states) for design in self._nodes.designs]
        return {"params": params, "history": kept, "states": states}, {"coefficients": self.coefficients_, **arrays}

    @classmethod
    def _from_stored(cls, settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Self:
        params = dict(settings["params"])
        hierarchy, terms = Hierarchy.from_dict(params.pop("hierarchy")), Terms(map(term_from_dict, params.pop("terms")))
        model = cls(hierarchy, terms=terms, **params)
        designs = [Design(terms, tuple(states)) for states in settings["states"]]
        model._nodes = NodeModels(hierarchy, model.method, model._formula(), designs)
        model._reconciler = Reconciler(arrays["variances"], arrays["factors"]) if "variances" in arrays else None
        model._history = history.load_frame(settings["history"], arrays, "history")
        model.coefficients_ = arrays["coefficients"]
        return model


def fitted_rows(panel: Panel, hierarchy: Hierarchy, formula: NodeFormula) -> np.ndarray:
    """The rows with every series and input. Series that are missing, have gaps or never move are named."""
    bottom, names = panel.values[len(hierarchy.upper) :], np.array(hierarchy.bottom)
    gaps = np.isnan(bottom)
    if gaps.all(axis=1).any():
        raise InputError(
            f"the series {listing(names[gaps.all(axis=1)])} have no value. Supply them, or leave them out."
        )
    rows = panel.is_complete(formula.inputs)
    if rows.sum() < 2:
        raise InputError(f"only {rows.sum()} rows have every series and its lags. Give more data, or fewer `lags`.")
    if gaps.any():
        warn(
            f"The series {listing(names[gaps.any(axis=1)])} have gaps, which leave {rows.sum():,} complete rows to fit."
        )
    constant = np.ptp(bottom[:, rows], axis=1) == 0
    if constant.any():
        warn(f"The series {listing(names[constant])} are constant or all zero on the fitted rows.")
    return rows
