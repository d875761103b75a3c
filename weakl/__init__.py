"""Tune and run WeaKL forecasters. The names in `__all__` are stable; the modules below are private."""

import importlib
from typing import TYPE_CHECKING, Any

from weakl.errors import InputError, RunError, WeaklWarning
from weakl.version import __version__

if TYPE_CHECKING:
    from weakl.api import Run, add_features, load_run, read_table, run, simulated_load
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
    from weakl.data.features.past import Difference, Lag, Rolling, Smooth
    from weakl.data.features.stations import Stations
    from weakl.evaluation.bootstrap import bootstrap_errors, skill_score
    from weakl.forecast.estimators import CombinationModel, OnlineModel
    from weakl.forecast.forecaster import Forecaster
    from weakl.forecast.opening import load_model
    from weakl.models.additive.estimator import AdditiveModel
    from weakl.models.general.constraints import LinearConstraint, Transfer
    from weakl.models.general.differential import Differential
    from weakl.models.general.estimator import GeneralModel
    from weakl.models.hierarchy.estimator import HierarchicalModel
    from weakl.models.hierarchy.structure import Hierarchy
    from weakl.models.online.drift import Drift
    from weakl.runs.fleet.model import Fleet
    from weakl.terms import Categorical, Fourier, Linear

# Imported on first use, so that the command line starts without NumPy or pandas.
_HOMES = {
    "data.features.calendar": "Bridge Feast Holiday HolidayName SpecialDays TimeOfYear Weekday YearlySpan",
    "data.features.past": "Difference Lag Rolling Smooth",
    "data.features.stations": "Stations",
    "evaluation.bootstrap": "bootstrap_errors skill_score",
    "models.additive.estimator": "AdditiveModel",
    "models.general.constraints": "LinearConstraint Transfer",
    "models.general.differential": "Differential",
    "models.online.drift": "Drift",
    "models.general.estimator": "GeneralModel",
    "models.hierarchy.estimator": "HierarchicalModel",
    "models.hierarchy.structure": "Hierarchy",
    "forecast.estimators": "CombinationModel OnlineModel",
    "api": "Run add_features load_run read_table run simulated_load",
    "forecast.opening": "load_model",
    "forecast.forecaster": "Forecaster",
    "runs.fleet.model": "Fleet",
    "terms": "Categorical Fourier Linear",
}

__all__ = [
    "AdditiveModel", "Bridge", "Categorical", "CombinationModel", "Difference", "Differential", "Drift", "Feast",
    "Fleet", "Forecaster", "Fourier", "GeneralModel", "HierarchicalModel", "Hierarchy", "Holiday", "HolidayName",
    "InputError", "Lag", "Linear", "LinearConstraint", "OnlineModel", "Rolling", "Run", "RunError", "Smooth",
    "SpecialDays", "Stations", "TimeOfYear", "Transfer", "WeaklWarning", "Weekday", "YearlySpan", "__version__",
    "add_features", "bootstrap_errors", "load_model", "load_run", "read_table", "run", "simulated_load", "skill_score",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(importlib.import_module(f"weakl.{home}"), name)
    raise AttributeError(f"module 'weakl' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
