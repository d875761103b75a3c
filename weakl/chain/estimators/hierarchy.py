import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from weakl.chain.estimators.base import Estimator
from weakl.chain.estimators.given import kept, refuse_shared_columns, with_targets
from weakl.data import clock, kept_rows
from weakl.data.columns import label, require_columns
from weakl.data.frames import Frame
from weakl.data.layout import Layout
from weakl.data.origins import refuse_unknown_inputs
from weakl.data.plain import plain
from weakl.data.text import TEXT
from weakl.errors import InputError, RunError, listing, suggest, warn
from weakl.limits import MOST_LAGS
from weakl.numerics.models.hierarchy.node_models import BASELINES, METHODS, NodeFormula, NodeModels
from weakl.numerics.models.hierarchy.panel import Panel, build_panel, lag_of
from weakl.numerics.models.hierarchy.reconciliation import Reconciler
from weakl.numerics.models.hierarchy.structure import Hierarchy
from weakl.numerics.terms import Term, Terms, as_terms, term_from_dict
from weakl.numerics.terms.coverage import warn_of_uncovered_rows
from weakl.numerics.terms.design import Design


class HierarchicalModel(Estimator):
    """One-step forecasts of every node of a hierarchy, each from its own past and from terms.

    "weakl_bu" fits the bottom series so that their sums minimise mean(‖Λ(SΦθ - Y)‖²) over all nodes. "weakl_t" also
    draws their coefficients together. "weakl_g" fits every node, and penalises sums that disagree, weighted by Γ.

    Parameters
    ----------
    hierarchy
        A `Hierarchy`.
    method
        "weakl_bu", "weakl_g" or "weakl_t", or a baseline: "bottom_up", "independent", "ols" or "mint".
    lags
        How many of its own earlier values each node reads, up to 2,000.
    terms
        Terms for every node. They may read other columns, and the node's `lag_1`, `lag_2` and so on.
    intercept
        Whether each node has one.
    ridge
        The penalty of the coefficients of `lags`, in the squared units of the series.
    weights
        The diagonal of Λ or Γ by level: a list, top first, or a dict. By default all are 1.
    transfer
        For "weakl_t": nλ, the weight of θ's squared distance from θᵢ ∝ αᵢ.
    transfer_weights
        α, for the series that take part in the transfer. By default all do, with 1.
    time
        The column of times.
    series, target
        For long data, the columns of the names and of the values. Wide data has a column for each bottom series.

    Attributes
    ----------
    coefficients_
        θ, with a row for each node that is fitted: the intercept, the lags, then each term's columns.

    Examples
    --------
    >>> import weakl
    >>> data = weakl.simulated_load(days=100, step="1d").eval("north = load / 3").rename(columns={"load": "south"})
    >>> hierarchy = weakl.Hierarchy.from_prefixes(["north", "south"], {})
    >>> forecasts = weakl.HierarchicalModel(hierarchy, lags=7).fit(data[:90]).predict(data[90:])
    >>> list(forecasts), len(forecasts)
    (['total', 'north', 'south'], 10)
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
        self.terms = kept(terms)
        self.intercept = intercept
        self.ridge = ridge
        self.weights = weights
        self.transfer = transfer
        self.transfer_weights = transfer_weights
        self.time = time
        self.series = series
        self.target = target

    def fit(self, frame: Frame, y: ArrayLike | None = None) -> Self:
        """Fit on the frame's series. `y` may stand for the `target` of long data, or for the columns of wide data."""
        formula = self._formula()
        frame = with_targets(frame, y, self._targets())
        for name in formula.inputs:
            if lag_of(name) and name in frame and name in Terms(formula.terms).inputs:
                warn(f"`{name}` means each node's own past, so the column of that name is not read. Rename it.")
        # Each row knows the one before it, also after a short month.
        gaps = np.diff(np.unique(clock.ticks(pd.DatetimeIndex(self._plain(frame)[self.time]))))
        step = clock.duration_text(pd.Timedelta(int(gaps.min()), "us")) if len(gaps) else None
        refuse_unknown_inputs(frame, formula.inputs, self._targets(), Layout("", self.time, horizon=step))
        self._fit(frame, None)
        self._note_columns(frame, self._targets())
        return self

    def _fit(self, frame: pd.DataFrame, ticks: np.ndarray | None) -> Self:
        """On the rows at `ticks`, which are known to be complete, or on all that are."""
        formula = self._formula()
        weights = self._level_weights()
        past = self._plain(frame)
        panel = self._panel(past)
        rows = fitted_rows(panel, self.hierarchy, formula) if ticks is None else np.isin(panel.ticks, ticks)
        nodes = NodeModels.learn(self.hierarchy, self.method, formula, panel, rows)
        if self.method in BASELINES:
            theta, reconciler = nodes.separate_fit(panel, rows)
        else:
            reconciler = None
            transfer = np.array([self.transfer], dtype=float)
            shares = plain(self.transfer_weights)
            theta = nodes.joint_fit(panel, rows, weights[:, None], transfer, shares, tolerance=1e-12)
        if np.isnan(theta).any():
            raise RunError(
                f"the solve of {self.method} did not converge. Bring the `weights` closer, or add a `ridge`."
            )
        self._nodes = nodes
        self._reconciler = reconciler
        self._history = past
        self.coefficients_ = theta[:, :, 0]
        return self

    def predict(self, frame: Frame) -> pd.DataFrame:
        """One row per time of the frame and one column per node; lags come from the frame and from the fitted rows."""
        panel, asked = self._with_history(self._rows_to_predict(frame))
        zone = self._history[self.time].dt.tz
        rows = asked & panel.has_inputs(self._nodes.formula.inputs)
        forecasts = np.full(panel.values.shape, np.nan)
        warn_of_uncovered_rows(self._nodes.term_inputs(panel, rows))
        features = self._nodes.features(panel, rows)
        forecasts[:, rows] = self._nodes.forecasts(features, self.coefficients_[:, :, None], self._reconciler)[:, :, 0]
        return pd.DataFrame(
            forecasts.T[asked], clock.from_ticks(panel.ticks[asked], zone).rename(self.time), self.hierarchy.nodes
        )

    def _with_history(self, frame: pd.DataFrame) -> tuple[Panel, np.ndarray]:
        """The fitted rows and the frame's, and which of them are the frame's."""
        new = self._plain(frame)
        panel = self._panel(kept_rows.merged(self._history, new, [self.time, *filter(None, [self.series])])[0])
        return panel, np.isin(panel.ticks, clock.ticks(pd.DatetimeIndex(new[self.time])))

    def _actual_and_forecast(self, data: Frame, y: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
        panel, asked = self._with_history(with_targets(data, y, self._targets()))
        return panel.values.T[asked], self.predict(data).to_numpy()

    def _targets(self) -> list[str]:
        return [self.target] if self.target else list(self.hierarchy.bottom)

    def _formula(self) -> NodeFormula:
        if not isinstance(self.hierarchy, Hierarchy):
            raise InputError("`hierarchy` must be a weakl.Hierarchy, such as one from `Hierarchy.from_prefixes`.")
        if self.method not in METHODS:
            raise InputError(f"unknown `method` {self.method!r}. {suggest(self.method, METHODS)}")
        if not isinstance(self.lags, Integral) or not 0 <= self.lags <= MOST_LAGS:
            raise InputError(f"`lags` must be a whole number from 0 to {MOST_LAGS:,}, not {self.lags!r}.")
        for name, value in (("ridge", self.ridge), ("transfer", self.transfer)):
            if not _is_weight(value):
                raise InputError(f"`{name}` must be one finite number, and cannot be negative. It is {value!r}.")
        refuse_shared_columns({"time": self.time, "series": self.series, "target": self._targets()})
        if not self.lags and not self.terms:
            raise InputError("a hierarchical model needs `lags`, `terms` or both.")
        if self.transfer and self.method != "weakl_t":
            raise InputError(f'`transfer` has no effect on {self.method}. Remove it, or use method "weakl_t".')
        for name in plain(self.transfer_weights) or ():
            if name not in self.hierarchy.bottom:
                advice = suggest(name, self.hierarchy.bottom)
                raise InputError(f"`transfer_weights` names `{name}`, which is no bottom series. {advice}")
        terms = as_terms(self.terms) if self.terms else ()
        for term in terms:
            if term.shape or set(self._targets()) & set(term.inputs):
                raise InputError(
                    f"`{term.name}` can neither have a `shape` nor read a series. For the past, use `lag_1`."
                )
        return NodeFormula(int(self.lags), tuple(terms), bool(self.intercept), float(self.ridge))

    def _level_weights(self) -> np.ndarray:
        levels = self.hierarchy.levels
        given = plain(self.weights)
        if isinstance(given, dict):
            for level in given:
                if level not in levels:
                    raise InputError(f"`weights` names the unknown level `{level}`. {suggest(level, levels)}")
            given = [given.get(level, 1.0) for level in levels]
        weights = [1.0] * len(levels) if given is None else given
        if not isinstance(weights, list) or len(weights) != len(levels) or not all(map(_is_weight, weights)):
            raise InputError(f"`weights` needs a number of zero or more for each level: {listing(levels)}.")
        return np.array(weights, dtype=float)

    def _plain(self, frame: pd.DataFrame) -> pd.DataFrame:
        if (self.series is None) != (self.target is None):
            raise InputError("long data needs both `series` and `target`; wide data needs neither.")
        inputs = [name for name in self._formula().inputs if not lag_of(name)]
        frame = Layout("", self.time, "none").with_time_column(frame)
        require_columns(frame, [*inputs, *filter(None, [self.series])])
        if self.series:
            frame = frame.assign(**{self.series: frame[self.series].map(label).astype(TEXT)})
        else:
            frame = frame.rename(columns=label)
        Layout("", self.time, self.series or "none").series(frame)  # Refuses repeated instants.
        values = [self.series, self.target] if self.series and self.target else self.hierarchy.bottom
        return kept_rows.plain(frame, self.time, [*values, *inputs])

    def _panel(self, frame: pd.DataFrame) -> Panel:
        return build_panel(frame, self.hierarchy, self.time, self.series, self.target, self._formula().inputs)

    def _to_stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        described, arrays = kept_rows.store_frame(self._history, self.time, "history")
        params = self.get_params() | {
            "hierarchy": self.hierarchy.to_dict(),
            "terms": [term.to_dict() for term in self._nodes.formula.terms],
            "weights": self._level_weights().tolist(),
        }
        if self._reconciler:
            arrays |= {"variances": self._reconciler.variances, "factors": self._reconciler.factors}
        states = [list(design.states) for design in self._nodes.designs]
        return {"params": params, "history": described, "states": states}, {
            "coefficients": self.coefficients_,
            **arrays,
        }

    @classmethod
    def _from_stored(cls, settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Self:
        params = dict(settings["params"])
        hierarchy = Hierarchy.from_dict(params.pop("hierarchy"))
        terms = Terms(map(term_from_dict, params.pop("terms")))
        model = cls(hierarchy, terms=terms, **params)
        designs = [Design(terms, tuple(states)) for states in settings["states"]]
        model._nodes = NodeModels(hierarchy, model.method, model._formula(), designs)
        model._reconciler = Reconciler(arrays["variances"], arrays["factors"]) if "variances" in arrays else None
        model._history = kept_rows.load_frame(settings["history"], arrays, "history")
        model.coefficients_ = arrays["coefficients"]
        return model


def _is_weight(value: object) -> bool:
    return isinstance(value, Real) and 0 <= float(value) < math.inf


def fitted_rows(panel: Panel, hierarchy: Hierarchy, formula: NodeFormula) -> np.ndarray:
    """The rows with every series and input. Series that are missing, have gaps or never move are named."""
    bottom = panel.values[len(hierarchy.upper) :]
    names = np.array(hierarchy.bottom)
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
