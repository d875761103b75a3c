"""What a model in service can show of the run that made it."""

from __future__ import annotations

import copy
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from weakl.errors import InputError
from weakl.storage import run_folder
from weakl.storage.location import Location

if TYPE_CHECKING:
    from weakl.api.serving import Service
    from weakl.compute.runtime.stored_run import StoredRun


@dataclass(frozen=True)
class KeptResults:
    """Those of a run whose folder is gone."""

    summary: dict[str, Any]
    forecasts: pd.DataFrame


class Backtested:
    """The model of a load run, of one series or of a fleet. `weakl.fit` hands it its `_results` and its `_choices`."""

    _service: Service
    _run_folder: Location | None
    _results: KeptResults | None = None
    _choices: Mapping[str, str] | None = None

    @property
    def backtest(self) -> pd.DataFrame:
        """The test rows of its run, with their actuals and each forecast."""
        return self._results.forecasts.copy() if self._results else self._run().forecasts

    @functools.cached_property
    def job(self) -> dict[str, Any]:
        """Its job without the data's paths. Editing it changes no model: give it to `weakl.fit` or `weakl.run`."""
        return _without_empty_keys(copy.deepcopy(self._stored_job()))

    def __str__(self) -> str:
        from weakl.report.model_card import as_text

        return as_text(repr(self), self._choices or {}, self._summary())

    def _repr_html_(self) -> str:
        from weakl.report.model_card import as_html

        return as_html(repr(self), self._choices or {}, self._summary())

    def _stored_job(self) -> dict[str, Any]:
        index = self._service.model.index
        if not index.content:
            raise InputError("this model was stored without its job. Use its fleet's, or the job file of its run.")
        return index.content | index.service.to_stored()

    @staticmethod
    def _run_folder_of(folder: Location | None) -> Location | None:
        return folder.parent if folder and folder.name == run_folder.MODEL else None

    def _summary(self) -> Mapping[str, Any] | None:
        if self._results:
            return self._results.summary
        return self._run().summary if self._has_run() else None

    def _has_run(self) -> bool:
        return bool(self._run_folder and (self._run_folder / run_folder.SUMMARY).is_file())

    def _run(self) -> StoredRun:
        from weakl.compute.runtime.stored_run import StoredRun

        if not (self._run_folder and self._has_run()):
            raise InputError(
                "a backtest lies in a finished run's folder, and this model was not opened from one. "
                "To keep both, give `weakl.fit` a folder as `out`."
            )
        return StoredRun(self._run_folder)


def _without_empty_keys(table: Any) -> Any:
    """As a job file would have it."""
    if not isinstance(table, dict):
        return table
    return {
        key: _without_empty_keys(own) for key, own in table.items() if own is not None and (key, own) != ("join", [])
    }
