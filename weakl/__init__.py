"""Tune and run WeaKL forecasters. The names in `__all__` are stable; the modules below are private."""

import importlib
from typing import TYPE_CHECKING, Any

from weakl.errors import InputError, RunError, WeaklWarning
from weakl.version import __version__

if TYPE_CHECKING:
    from weakl.api.fleet import Fleet
    from weakl.api.forecaster import Forecaster
    from weakl.api.functions import Run, add_features, compare, load_run, read_table, run, simulated_load
    from weakl.api.loading import load_model
    from weakl.api.quick import fit, plot
    from weakl.chain.estimators.additive import AdditiveModel
    from weakl.chain.estimators.general import GeneralModel
    from weakl.chain.estimators.hierarchy import HierarchicalModel
    from weakl.chain.estimators.online import CombinationModel, OnlineModel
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
    from weakl.numerics.evaluation.bootstrap import bootstrap_errors, skill_score
    from weakl.numerics.models.general.constraints import LinearConstraint, Transfer
    from weakl.numerics.models.general.differential import Differential
    from weakl.numerics.models.hierarchy.structure import Hierarchy
    from weakl.numerics.models.online.drift import Drift
    from weakl.numerics.terms import Categorical, Fourier, Linear

# Imported on first use, so that the command line starts without NumPy or pandas.
_HOMES = {
    "data.features.calendar": "Bridge Feast Holiday HolidayName SpecialDays TimeOfYear Weekday YearlySpan",
    "data.features.past": "Difference Lag Rolling Smooth",
    "data.features.coming": "Coming",
    "data.features.regression": "Regression",
    "data.features.stations": "Departure Stations",
    "numerics.evaluation.bootstrap": "bootstrap_errors skill_score",
    "chain.estimators.additive": "AdditiveModel",
    "numerics.models.general.constraints": "LinearConstraint Transfer",
    "numerics.models.general.differential": "Differential",
    "numerics.models.online.drift": "Drift",
    "chain.estimators.general": "GeneralModel",
    "chain.estimators.hierarchy": "HierarchicalModel",
    "numerics.models.hierarchy.structure": "Hierarchy",
    "chain.estimators.online": "CombinationModel OnlineModel",
    "api.functions": "Run add_features compare load_run read_table run simulated_load",
    "api.quick": "fit plot",
    "api.loading": "load_model",
    "api.forecaster": "Forecaster",
    "api.fleet": "Fleet",
    "numerics.terms": "Categorical Fourier Linear",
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
