"""scikit-learn's habits, and saving, for every estimator."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np

from weakl.errors import InputError, suggest
from weakl.storage.model_file import Place, StoredModel, write_model


class Estimator(ABC):
    """A constructor only stores its arguments; `fit` checks them and sets attributes that end in an underscore."""

    kind: ClassVar[str]
    """The estimator's name in a model file."""

    @abstractmethod
    def _to_stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The fitted estimator as JSON and arrays."""

    @classmethod
    @abstractmethod
    def _from_stored(cls, settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Self: ...

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def set_params(self, **params: Any) -> Self:
        valid = self.get_params()
        for name, value in params.items():
            if name not in valid:
                raise InputError(f"{type(self).__name__} has no parameter `{name}`. {suggest(name, valid)}")
            setattr(self, name, value)
        return self

    def save(self, folder: Place) -> None:
        """Write the fitted model to a folder or a URI, for `weakl.load_model`."""
        self._require_fitted()
        write_model(folder, StoredModel(self.kind, *self._to_stored()))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in self.get_params().items())})"

    def _is_fitted(self) -> bool:
        return any(name.endswith("_") for name in vars(self))

    def _require_fitted(self) -> None:
        if not self._is_fitted():
            raise InputError(f"this {type(self).__name__} is not fitted yet. Call `fit` first.")
