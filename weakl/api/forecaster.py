"""The model that a run stores: it forecasts from new rows, and takes in new actuals."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import pandas as pd

from weakl.api.backtested import Backtested
from weakl.api.serving import Service
from weakl.data import clock
from weakl.model.block_model import BlockModel
from weakl.model.forecasting import ForecastOptions
from weakl.model.index import ONLY_SITE
from weakl.model.new_rows import Joined, NewData
from weakl.storage.commits import Place

if TYPE_CHECKING:
    from weakl.model.monitor.monitoring import Monitoring


class Forecaster(Backtested):
    """The model of a load run, for every morning. Get one from `weakl.fit`, `weakl.load_model` or `Run.model`.

    It keeps your rows, and runs the same chain as the backtest from where the last morning left off. Late or revised
    rows open the past again, so the result never depends on the order in which they came.

    Examples
    --------
    >>> import weakl
    >>> data = weakl.simulated_load(days=100, step="6h")
    >>> periods = {"train": ["2021-01-01", "2021-03-01"], "validation": ["2021-03-01", "2021-03-20"],
    ...            "test": ["2021-03-20", "2021-04-01"]}
    >>> job = {"data": {"time": "time", "target": "load"}, "periods": periods,
    ...        "terms": {"temperature": {"kind": "linear"}}, "online": {}}
    >>> model = weakl.run(job, "run", data=data[:-8]).model
    >>> model.update(data[-8:-4])
    4
    >>> model.forecast(data[-4:].drop(columns="load"))["quality"].tolist()
    ['ok', 'ok', 'ok', 'ok']
    >>> model.save("run/model")
    """

    def __init__(self, service: Service) -> None:
        """Its model is in memory."""
        self._service, self._run_folder = service, self._run_folder_of(service.folder)

    @property
    def _model(self) -> BlockModel:
        return self._service.model.index.blocks[0].opened(None)

    def __getstate__(self) -> dict[str, Any]:
        """A copy has no secret of the URI from which the model was opened."""
        folder = self._service.folder and self._service.folder.without_secrets()
        service = Service(self._service.model, folder)
        service.sent = self._service.sent
        return vars(self) | {"_service": service, "_run_folder": self._run_folder and self._run_folder_of(folder)}

    def __repr__(self) -> str:
        layout = self._model.layout
        return f"<forecaster of `{layout.target}` at a step of {layout.step}, with actuals up to {self.last_actual}>"

    @property
    def last_actual(self) -> pd.Timestamp:
        """The time of the newest target that the model has."""
        return clock.from_ticks(self._model.last, self._model.zone)[0]

    @property
    def suspects(self) -> pd.DataFrame:
        """The readings that screening has set aside: `time`, `column`, `value` and `reason`."""
        return self._model.timeline_from(clock.BEGINNING).suspects()

    def forecast(
        self,
        data: NewData | None = None,
        *,
        join: Joined = (),
        contributions: bool = False,
        at: object = None,
        strict: bool = False,
        max_age: str | None = None,
        archive: bool = True,
    ) -> pd.DataFrame:
        """Forecast the rows of `data` whose target is empty or, for a model with `ahead`, a whole issue.

        Parameters
        ----------
        data
            New rows, as a table or as files in the form of the job's data. They are used, but not kept: see `update`.
        join
            A new file or table for each source that the job joined.
        contributions
            Add columns with the parts of each forecast, which sum to it.
        at
            Issue as of this time on the local clock, from what was known by then. A model with `ahead` otherwise
            issues as of its newest data.
        strict
            Raise `InputError` if the `quality` of any forecast is not "ok".
        max_age
            Raise `InputError` if the issue is older than this by the machine's clock, such as "18h". Without it, a
            model in live service issues for now, however old its actuals are.
        archive
            Count it as sent: the intervals will learn from it and, if the job has `[archive]`, it is kept in the folder
            from which the model was opened. Turn this off for a trial.

        Returns
        -------
        A row for each forecast. `forecast` is the one to use, and `quality` says what is amiss with it, if anything.
        """
        options = ForecastOptions(
            contributions=contributions, strict=strict, max_age=max_age, archive=archive, is_sent=archive
        )
        return self._service.forecast(data, join, (), at, options, {}).forecasts

    def forecast_days(
        self,
        data: NewData | None = None,
        *,
        join: Joined = (),
        at: object = None,
        max_age: str | None = None,
        archive: bool = True,
    ) -> pd.DataFrame:
        """For each day of the same forecast: its peak, the peak's time and its energy, each with its quantiles.

        With `[ratings]`, it also has the trough, and the probability of passing each rating.
        """
        return self._service.forecast(
            data, join, (), at, ForecastOptions(days=True, max_age=max_age, is_sent=archive), {}
        ).days

    def update(
        self,
        data: NewData | None = None,
        *,
        join: Joined = (),
        trust: bool = False,
        held: int | None = None,
        dry_run: bool = False,
    ) -> int:
        """Take in new, late or revised rows, and return how many changed anything. Call `save` to keep them.

        `data` and `join` are as for `forecast`. Rows that are in doubt are held, with a warning. With `trust`, the
        actuals are real whatever speaks against them. Without any data, it lets in the rows that the last update held,
        or the update with the number `held`. A `dry_run` gives the count and the warnings, and changes nothing.
        """
        with self._changing() as service:
            done = service.update(data, join, {}, trust=trust, held=held, dry_run=dry_run)
            service.judge(done.reports, "updated")
        return done.reports[ONLY_SITE].changed if done.reports else 0

    def history(self) -> pd.DataFrame:
        """A row for each update, undo, retune and later run: its `number`, `kind`, `files`, `undone_by` and `held`."""
        return self._service.model.history_table()

    def undo(self, number: int | None = None) -> int:
        """Take out an update or a retune, by default the last entry of `history`, as if it had never come.

        Returns the undo's own number: undoing that one brings the update back. Call `save` to keep either.
        """
        with self._changing() as service:
            return service.undo(number, {}).number

    def retune(self, *, dry_run: bool = False) -> pd.DataFrame:
        """Tune again on all the model's rows, with the job's periods moved forward. Call `save` to keep the result.

        A default model gains the terms that its history now supports. The old model stays if the new one is clearly
        worse, and after a `dry_run`. `undo` brings it back.

        Returns
        -------
        One row: the `outcome`, and `old_mae` and `new_mae` on the same `rows` from `test_start` on.
        """
        from weakl.model.retuning import comparison_table

        return comparison_table(self._service.retune(dry_run, {})[1]).drop(columns="site")

    def monitor(self, last: str | None = None) -> Monitoring:
        """Score the archived forecasts against the actuals that have come: all, or those of the `last` "91d", say.

        Returns
        -------
        An object with the tables `by_site`, `by_lead`, `by_week`, `alerts` and `risks`, and `save_page(path)`.
        """
        return self._service.monitor(last, {})

    def save(self, folder: Place) -> None:
        """Store the model in a folder or at a URI, in one step. It refuses to replace updates that it lacks."""
        self._service.save(folder)

    @contextlib.contextmanager
    def _changing(self) -> Iterator[Service]:
        """A warning may be turned into an error, which must leave the model as it was."""
        changed = copy.copy(self._service)
        yield changed
        self._service = changed
