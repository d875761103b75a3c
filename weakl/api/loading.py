"""Open a stored model of any kind."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, TypeAlias, TypeVar, overload

from weakl.api.forecaster import Forecaster
from weakl.api.serving import Service
from weakl.errors import InputError
from weakl.migrate.models import estimator_of, kind_of, model_of
from weakl.storage.commits import Place, stored_commit
from weakl.storage.location import Location

if TYPE_CHECKING:
    from weakl.chain.estimators.additive import AdditiveModel
    from weakl.chain.estimators.general import GeneralModel
    from weakl.chain.estimators.hierarchy import HierarchicalModel
    from weakl.chain.estimators.online import CombinationModel, OnlineModel

RunModel: TypeAlias = "Forecaster | GeneralModel | HierarchicalModel"
"""What a run stores."""
Model: TypeAlias = "RunModel | AdditiveModel | OnlineModel | CombinationModel"
Expected = TypeVar("Expected")

# By name, so that a morning's command imports only the class that it opens.
_CLASSES = {
    "forecaster": "api.forecaster.Forecaster",
    "fleet": "api.fleet.Fleet",
    "additive": "chain.estimators.additive.AdditiveModel",
    "online": "chain.estimators.online.OnlineModel",
    "combination": "chain.estimators.online.CombinationModel",
    "general": "chain.estimators.general.GeneralModel",
    "hierarchical": "chain.estimators.hierarchy.HierarchicalModel",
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
    commit = stored_commit(folder)
    kind = kind_of(commit)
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
        return found(commit.folder)
    if found is Forecaster:
        return Forecaster(Service(Service(model_of(commit)).in_memory(), commit.folder))
    return found._from_stored(*estimator_of(commit))
