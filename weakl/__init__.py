"""Tune and run WeaKL forecasters. The names in `__all__` are stable; the modules below are private."""

import importlib
from typing import TYPE_CHECKING, Any

from weakl.errors import InputError, RunError, WeaklWarning
from weakl.version import __version__

if TYPE_CHECKING:
    from weakl.api import Run, add_features, compare, load_run, read_table, run, simulated_load
    from weakl.data.features.calendar import (
        Bridge,
        Feast,
        Holiday,
        HolidayName,
        SpecialDays,
        TimeOfYear,
        Weekday,
        YearlySpan,
    )
    from weakl.data.features.coming import Coming
    from weakl.data.features.past import Difference, Lag, Rolling, Smooth
    from weakl.data.features.regression import Regression
    from weakl.data.features.stations import Departure, Stations
    from weakl.estimators.additive import AdditiveModel
    from weakl.estimators.general import GeneralModel
    from weakl.estimators.hierarchy import HierarchicalModel
    from weakl.estimators.online import CombinationModel, OnlineModel
    from weakl.evaluation.bootstrap import bootstrap_errors, skill_score
    from weakl.models.general.constraints import LinearConstraint, Transfer
    from weakl.models.general.differential import Differential
    from weakl.models.hierarchy.structure import Hierarchy
    from weakl.models.online.drift import Drift
    from weakl.quick import fit, plot
    from weakl.service.fleet import Fleet
    from weakl.service.forecaster import Forecaster
    from weakl.service.loading import load_model
    from weakl.terms import Categorical, Fourier, Linear

# Imported on first use, so that the command line starts without NumPy or pandas.
_HOMES = {
    "data.features.calendar": "Bridge Feast Holiday HolidayName SpecialDays TimeOfYear Weekday YearlySpan",
    "data.features.past": "Difference Lag Rolling Smooth",
    "data.features.coming": "Coming",
    "data.features.regression": "Regression",
    "data.features.stations": "Departure Stations",
    "evaluation.bootstrap": "bootstrap_errors skill_score",
    "estimators.additive": "AdditiveModel",
    "models.general.constraints": "LinearConstraint Transfer",
    "models.general.differential": "Differential",
    "models.online.drift": "Drift",
    "estimators.general": "GeneralModel",
    "estimators.hierarchy": "HierarchicalModel",
    "models.hierarchy.structure": "Hierarchy",
    "estimators.online": "CombinationModel OnlineModel",
    "api": "Run add_features compare load_run read_table run simulated_load",
    "quick": "fit plot",
    "service.loading": "load_model",
    "service.forecaster": "Forecaster",
    "service.fleet": "Fleet",
    "terms": "Categorical Fourier Linear",
}

__all__ = [
    "AdditiveModel", "Bridge", "Categorical", "CombinationModel", "Coming", "Departure", "Difference", "Differential",
    "Drift", "Feast", "Fleet", "Forecaster", "Fourier", "GeneralModel", "HierarchicalModel", "Hierarchy", "Holiday",
    "HolidayName", "InputError", "Lag", "Linear", "LinearConstraint", "OnlineModel", "Regression", "Rolling", "Run",
    "RunError", "Smooth", "SpecialDays", "Stations", "TimeOfYear", "Transfer", "WeaklWarning", "Weekday", "YearlySpan",
    "__version__", "add_features", "bootstrap_errors", "compare", "fit", "load_model", "load_run", "plot",
    "read_table", "run", "simulated_load", "skill_score",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(importlib.import_module(f"weakl.{home}"), name)
    raise AttributeError(f"module 'weakl' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
