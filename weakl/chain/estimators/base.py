"""scikit-learn's conventions, and saving, for every estimator. scikit-learn itself is imported only when it calls."""

import dataclasses
import functools
import inspect
import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from weakl.chain.estimators.given import given_rows, with_targets
from weakl.data.columns import to_columns
from weakl.data.frames import Frame, is_frame
from weakl.data.plain import plain
from weakl.errors import InputError, suggest, warn
from weakl.numerics.terms import Terms, scales
from weakl.storage.commits import Place
from weakl.storage.estimator_files import save_estimator

NESTED = "__"


class Estimator(ABC):
    """A constructor only stores its arguments; `fit` checks them and sets attributes that end in an underscore."""

    kind: ClassVar[str]
    """The estimator's name in a model file."""
    _estimator_type = "regressor"  # For scikit-learn before 1.6.

    @abstractmethod
    def predict(self, frame: Frame) -> pd.Series | pd.DataFrame: ...

    @abstractmethod
    def _targets(self) -> list[str]:
        """The columns that `y` stands for."""

    @abstractmethod
    def _to_stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The fitted estimator as settings and arrays."""

    @classmethod
    @abstractmethod
    def _from_stored(cls, settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Self: ...

    def score(self, frame: Frame, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None) -> float:
        """R² of `predict(frame)` against `y`, or against the frame's own targets; with several, their mean R².

        Rows without a forecast or an actual are left out, with a warning.
        """
        self._require_fitted()
        actual, forecast = self._actual_and_forecast(frame, y)
        weights = np.ones(len(actual))
        if sample_weight is not None:
            weights = with_targets(frame, sample_weight, ["weight"])["weight"].to_numpy(float)
        complete = ~np.isnan(actual - forecast).any(axis=1)
        if not complete.any():
            raise InputError("no row has both a forecast and an actual to score. Check for empty columns.")
        if not complete.all():
            warn(f"{(~complete).sum():,} of {len(actual):,} rows lack a forecast or an actual, and are not scored.")
        return _explained_share(actual[complete], forecast[complete], weights[complete])

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments and, if `deep`, those of an estimator among them, as `additive__terms`."""
        arguments = inspect.signature(type(self)).parameters.values()
        params = {each.name: getattr(self, each.name) for each in arguments if each.kind != each.VAR_KEYWORD}
        for name, value in list(params.items()):
            if deep and isinstance(value, Estimator):
                params |= {f"{name}{NESTED}{key}": inner for key, inner in value.get_params().items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Change arguments for the next `fit`.

        Two underscores reach into an estimator, or into a term, drift or output by its name:
        `additive__terms__temperature__penalty=1e-3`.
        """
        # Whole arguments go first, so that a nested one changes the new value.
        for key in sorted(params, key=lambda key: key.count(NESTED)):
            name, _, path = key.partition(NESTED)
            valid = self.get_params(deep=False)
            if name not in valid:
                raise InputError(f"{type(self).__name__} has no parameter `{name}`. {suggest(name, valid)}")
            setattr(self, name, _changed(valid[name], path, params[key]))
        return self

    def save(self, folder: Place) -> None:
        """Write the fitted model to a folder or a URI, for `weakl.load_model`."""
        self._require_fitted()
        settings, arrays = self._to_stored()
        save_estimator(folder, self.kind, _without_infinity(plain(settings)), arrays)

    def __repr__(self) -> str:
        arguments = (f"{name}={value!r}" for name, value in self.get_params(deep=False).items())
        return f"{type(self).__name__}({', '.join(arguments)})"

    def __sklearn_is_fitted__(self) -> bool:
        return any(name.endswith("_") for name in vars(self))

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, RegressorTags, Tags, TargetTags

        return Tags(
            estimator_type="regressor",
            target_tags=TargetTags(required=False),
            regressor_tags=RegressorTags(),
            input_tags=InputTags(allow_nan=True, categorical=True, string=True),
        )

    def _require_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():
            error = _not_fitted_error() if "sklearn" in sys.modules else InputError
            raise error(f"this {type(self).__name__} is not fitted yet. Call `fit` first.")

    def _note_columns(self, frame: pd.DataFrame, targets: Collection[str]) -> None:
        """The last step of a fit."""
        self.feature_names_in_ = np.array([name for name in frame.columns if name not in targets], dtype=object)
        self.n_features_in_ = len(self.feature_names_in_)

    def _rows_to_predict(self, data: object) -> pd.DataFrame:
        self._require_fitted()
        frame = given_rows(data)
        expected = getattr(self, "n_features_in_", frame.shape[1])
        if not is_frame(data) and frame.shape[1] != expected:
            raise InputError(
                f"X has {frame.shape[1]} features, but {type(self).__name__} is expecting {expected} features as "
                "input. Give the columns that it was fitted on."
            )
        return frame

    def _actual_and_forecast(self, data: Frame, y: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
        """Each of shape (rows, targets)."""
        forecast = self.predict(data).to_numpy()
        columns = to_columns(with_targets(data, y, self._targets()), self._targets())
        actual = np.column_stack([scales.numbers(columns, name) for name in columns])
        return actual, forecast.reshape(actual.shape)


@functools.cache
def _not_fitted_error() -> type[InputError]:
    """An error that both scikit-learn's users and ours catch."""
    from sklearn.exceptions import NotFittedError

    def reduced(error: InputError) -> tuple[type, tuple]:
        return InputError, error.args

    return type("NotFittedError", (InputError, NotFittedError), {"__reduce__": reduced})


def _explained_share(actual: np.ndarray, forecast: np.ndarray, weights: np.ndarray) -> float:
    """A target that never moves scores 1 if it is met exactly, and otherwise 0."""
    errors = weights @ (actual - forecast) ** 2
    spread = weights @ (actual - np.average(actual, axis=0, weights=weights)) ** 2
    return float(np.mean(1 - np.divide(errors, spread, out=np.sign(errors), where=spread > 0)))


def _changed(whole: Any, path: str, value: Any) -> Any:
    """`whole` with the part that `path` names replaced. Terms and drifts are values, so they are copied."""
    if not path:
        return value
    if isinstance(whole, Estimator):
        return whole.set_params(**{path: value})
    if dataclasses.is_dataclass(whole) and not isinstance(whole, type):
        settings = [field.name for field in dataclasses.fields(whole)]
        if path in settings:
            return dataclasses.replace(whole, **{path: value})
        if NESTED not in path:
            raise InputError(f"{type(whole).__name__} has no setting `{path}`. {suggest(path, settings)}")
    parts = _parts(whole)
    for name in sorted(parts, key=len, reverse=True):
        if path == name or path.startswith(name + NESTED):
            parts[name] = _changed(parts[name], path[len(name + NESTED) :], value)
            break
    else:
        first = path.partition(NESTED)[0]
        raise InputError(f"there is no `{first}` in this parameter. {suggest(first, parts)}")
    if isinstance(whole, Mapping):
        return parts
    if not isinstance(whole, Iterable):
        return parts[name]
    return Terms(parts.values()) if isinstance(whole, Terms) else list(parts.values())


def _parts(whole: Any) -> dict[str, Any]:
    """By name or, for what has none, by position."""
    if isinstance(whole, Mapping):
        return dict(whole)
    listed = whole if isinstance(whole, list | tuple) else [whole] if dataclasses.is_dataclass(whole) else []
    return {getattr(part, "name", str(position)): part for position, part in enumerate(listed)}


def _without_infinity(settings: Any) -> Any:
    """JSON has none. `float` and pydantic both read the text back."""
    if isinstance(settings, dict):
        return {key: _without_infinity(value) for key, value in settings.items()}
    if isinstance(settings, list):
        return [_without_infinity(value) for value in settings]
    return "inf" if settings == math.inf else settings
