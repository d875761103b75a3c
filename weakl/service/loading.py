"""Open a stored model of any kind."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, TypeAlias, TypeVar, overload

from weakl.errors import InputError
from weakl.service.forecaster import Forecaster
from weakl.storage.location import Location
from weakl.storage.model_file import Place, model_folder, model_kind, read_model

if TYPE_CHECKING:
    from weakl.estimators.additive import AdditiveModel
    from weakl.estimators.general import GeneralModel
    from weakl.estimators.hierarchy import HierarchicalModel
    from weakl.estimators.online import CombinationModel, OnlineModel

RunModel: TypeAlias = "Forecaster | GeneralModel | HierarchicalModel"
"""What a run stores."""
Model: TypeAlias = "RunModel | AdditiveModel | OnlineModel | CombinationModel"
Expected = TypeVar("Expected")

# By name, so that a morning's command imports only the class that it opens.
_CLASSES = {
    "forecaster": "service.forecaster.Forecaster",
    "fleet": "service.fleet.Fleet",
    "fallback": "service.forecaster.Forecaster",
    "additive": "estimators.additive.AdditiveModel",
    "online": "estimators.online.OnlineModel",
    "combination": "estimators.online.CombinationModel",
    "general": "estimators.general.GeneralModel",
    "hierarchical": "estimators.hierarchy.HierarchicalModel",
}


@overload
def load_model(folder: Place) -> Model: ...
@overload
def load_model(folder: Place, expected: type[Expected]) -> Expected: ...
def load_model(folder: Place, expected: type = object) -> object:
    """Open a run's model, or an estimator that was saved with `save`. No code in the folder is run.

    Parameters
    ----------
    folder
        A path or a URI: the model's folder, or the run folder that holds it.
    expected
        The class that the model must have. Any other is refused, and type checkers then know the result.

    Returns
    -------
    The `Forecaster` of a load run, the `Fleet` of a fleet's, or else the estimator, fitted as it was saved.

    Examples
    --------
    >>> import weakl
    >>> data = weakl.simulated_load(days=60, step="6h")
    >>> weakl.AdditiveModel(weakl.Linear("temperature")).fit(data).save("model")
    >>> len(weakl.load_model("model", weakl.AdditiveModel).predict(data))
    240
    """
    kind = model_kind(folder)
    if kind not in _CLASSES:
        raise InputError(
            f"{Location.of(folder)} holds a model of kind `{kind}`, from a newer release. Upgrade weakl-sweep."
        )
    module, _, name = _CLASSES[kind].rpartition(".")
    found = getattr(importlib.import_module(f"weakl.{module}"), name)
    if not issubclass(found, expected):
        raise InputError(
            f"{Location.of(folder)} holds a model of the class {name}, not {expected.__name__}. Give another folder."
        )
    if kind == "fleet":  # Its sites stay in their folders.
        return found(folder)
    stored = read_model(folder)
    if found is Forecaster:
        return found._from_file(stored, model_folder(folder))
    return found._from_stored(stored.settings, stored.arrays)


def load_forecaster(folder: Place) -> Forecaster:
    model = load_model(folder)
    if not isinstance(model, Forecaster):
        raise InputError(
            f"{Location.of(folder)} holds a {type(model).__name__}. Use it from Python: "
            "weakl.load_model(…).predict(frame)."
        )
    return model
