"""The model that a run stores: it forecasts from new rows, and takes in new actuals."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import pandas as pd

from weakl.chain.days import Ratings, has_days
from weakl.chain.history import is_checkpoint_due, settled_until
from weakl.chain.notices import describe_quality
from weakl.data import clock
from weakl.data.availability import length
from weakl.data.cohort_rows import CohortRows
from weakl.data.frames import as_sources
from weakl.errors import InputError, warn
from weakl.service import issuing, stored
from weakl.service.age import check_age
from weakl.service.archive import DAYS, FORECASTS, Archive
from weakl.service.backtested import Backtested
from weakl.service.cohort_model import CohortModel
from weakl.service.issuing import ForecastRequest, Issued
from weakl.service.journal import RETUNE, Entry, Journal, replaced_by_a_run
from weakl.service.merging import Merge, no_rows, rows_for
from weakl.service.new_rows import Joined, NewData
from weakl.service.rewriting import with_final_updates
from weakl.service.tunings import on_ledger, warn_of_retune
from weakl.storage.location import Location
from weakl.storage.model_file import Place, StoredModel, write_model

if TYPE_CHECKING:
    from weakl.service.monitor.monitoring import Monitoring
    from weakl.service.retuning import Comparison

MOST_DAYS_AHEAD = 400
WITHOUT_STRICT = "Supply or correct the inputs, or forecast without `strict`."
ONLY_A_FALLBACK = "it has only a fallback, not a fitted model. Forecast without `strict`."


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

    kind = stored.FORECASTER

    def __init__(self, model: CohortModel, folder: Location | None = None) -> None:
        self._model, self._folder = model, folder

    def __repr__(self) -> str:
        layout = self._model.layout
        return f"<forecaster of `{layout.target}` at a step of {layout.step}, with actuals up to {self.last_actual}>"

    def _stored_job(self) -> dict[str, Any]:
        if self._model.job is None:
            raise InputError("this model was stored without its job. Use its fleet's, or the job file of its run.")
        return self._model.job | self._model.service.to_stored()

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
            Raise `InputError` if the issue is older than this by the machine's clock, such as "18h".
        archive
            If the job has `[archive]`, keep the forecast in the folder from which the model was opened.

        Returns
        -------
        A row for each forecast. `forecast` is the one to use, and `quality` says what is amiss with it, if anything.
        """
        issued = self._checked(data, join, at, contributions, strict)
        table = self._dated(issued, at, max_age)
        if archive:
            self._archive(issued, table, at)
        return table

    def forecast_days(self, data: NewData | None = None, *, join: Joined = (), at: object = None) -> pd.DataFrame:
        """For each day of the same forecast: its peak, the peak's time and its energy, each with its quantiles.

        With `[ratings]`, it also has the trough, and the probability of passing each rating.
        """
        return self._days(self._issued(data, join, at, explains=False))

    def update(
        self, data: NewData | None = None, *, join: Joined = (), trust: bool = False, dry_run: bool = False
    ) -> int:
        """Take in new, late or revised rows, and return how many changed anything. Call `save` to keep them.

        `data` and `join` are as for `forecast`. With `trust`, these actuals are real whatever screening and the clock
        say of them. A `dry_run` gives the count and the warnings, and leaves the model as it is.
        """
        entry = Entry.of_update(self._next_number(), data, join, trust)
        merge = Merge.of(self._model, self._new_rows(data, join, entry), entry)
        count = int(merge.merged.counts[0])
        if not count:
            return 0
        for sentence in merge.describe()[0]:
            warn(sentence)
        if not dry_run:
            since, newest = self._model.checkpoint.since, int(merge.model.newest[0])
            since = settled_until(newest) if is_checkpoint_due(since, newest) else since
            self._keep(merge.model.settled(since), entry.with_counts([count]))
        return count

    def history(self) -> pd.DataFrame:
        """A row for each update, undo, retune and later run: its `number`, `kind`, `time`, `files` and `undone_by`."""
        return self._journal().table()

    def undo(self, number: int | None = None) -> int:
        """Take out an update or a retune, by default the last entry of `history`, as if it had never come.

        Returns the undo's own number: undoing that one brings the update back. Call `save` to keep either.
        """
        model, journal = self._model, self._journal()
        entry = journal.undo_of(number, self._next_number())
        toggled = journal.undone_batches ^ journal.with_entry(entry).undone_batches
        if toggled.isdisjoint(model.ledger.numbers()):
            raise replaced_by_a_run(entry)
        after = on_ledger(model, dataclasses.replace(model.ledger, undone=model.ledger.undone ^ toggled))
        since = min(model.checkpoint.since, settled_until(int(after.newest[0])))
        self._keep(after.settled(since), entry.with_counts(model.differences(after.rows)[0].tolist()))
        warn_of_retune(after, toggled)
        return entry.number

    def retune(self, *, dry_run: bool = False) -> pd.DataFrame:
        """Tune again on all the model's rows, with the job's periods moved forward. Call `save` to keep the result.

        A default model gains the terms that its history now supports. The old model stays if the new one is clearly
        worse, and after a `dry_run`. `undo` brings it back.

        Returns
        -------
        One row: the `outcome`, and `old_mae` and `new_mae` on the same `rows` from `test_start` on.
        """
        from weakl.service.retuning import comparison_table

        return comparison_table({"": self._retune(dry_run)[1]}).drop(columns="site")

    def _retune(self, dry_run: bool) -> tuple[int | None, Comparison]:
        from weakl.service.retuning import retuned_alone

        entry = dataclasses.replace(Entry.of_kind(self._next_number(), RETUNE), sites=1)
        new, comparison = retuned_alone(self._model, self._folder, entry)
        if new is None or dry_run:
            return None, comparison
        self._keep(new, entry)
        return entry.number, comparison

    def monitor(self, last: str | None = None) -> Monitoring:
        """Score the archived forecasts against the actuals that have come: all, or those of the `last` "91d", say.

        Returns
        -------
        An object with the tables `by_site`, `by_lead`, `by_week`, `alerts` and `risks`, and `save_page(path)`.
        """
        from weakl.service.monitor.sources import monitor_series

        return monitor_series(self._model, self._folder, last)

    def _days(self, issued: Issued) -> pd.DataFrame:
        return issued.days(None, Ratings(usual=self._model.service.usual_ratings).of([""]))

    def _archive(self, issued: Issued, table: pd.DataFrame, at: object) -> None:
        """Keep an issue that has been sent."""
        service = self._model.service
        if service.archive and self._folder:
            days = {DAYS: self._days(issued)} if service.usual_ratings and has_days(issued.replay) else {}
            Archive(self._folder).keep({FORECASTS: table, **days}, issued.known_until, at is not None, service.archive)

    def _journal(self) -> Journal:
        return Journal.read(self._model.journal)

    def _next_number(self) -> int:
        return 1 + max(self._journal().last, self._model.ledger.last)

    def _keep(self, model: CohortModel, entry: Entry) -> None:
        journal = self._journal().with_entry(entry)
        last = journal.due_to_be_final(model.service.history_limits.final_after)
        if last is not None:
            model, journal = with_final_updates(model, last), journal.final_until(last)
        self._model = dataclasses.replace(model, journal=journal.file())

    def save(self, folder: Place) -> None:
        """Write the model to a folder or a URI, in one atomic step."""
        stored.keep_unseen_updates(Location.of(folder), self._journal())
        write_model(folder, stored.to_stored(self._model, self.kind))

    @classmethod
    def _from_file(cls, model: StoredModel, folder: Location) -> Forecaster:
        return cls(stored.from_stored(model), folder)

    def _checked(self, data: NewData | None, join: Joined, at: object, explains: bool, strict: bool) -> Issued:
        """An issue, after the warnings about its inputs."""
        if strict and not self._model.spec.forms:
            raise InputError(ONLY_A_FALLBACK)
        issued = self._issued(data, join, at, explains)
        issued.warn_of_inputs()
        if self._model.spec.forms and (sentence := describe_quality(issued.replay, issued.wanted)[0]):
            if strict:
                raise InputError(f"{sentence} {WITHOUT_STRICT}")
            warn(f"{sentence} The column `quality` marks them.")
        return issued

    def _dated(self, issued: Issued, at: object, max_age: str | None) -> pd.DataFrame:
        """An issue's table, after the check of its age."""
        table = issued.table()
        check_age(table, str(self._model.layout.step), at is not None, max_age)
        return table

    def _issued(self, data: NewData | None, join: Joined, at: object, explains: bool) -> Issued:
        merge = Merge.of(self._model, self._new_rows(data, join, None), None)
        issued = Issued.of(merge.model, _request(merge, at), explains)
        for sentence in merge.describe_readings(issued.replay.timeline)[0]:
            warn(sentence)
        return issued

    def _new_rows(self, data: NewData | None, join: Joined, entry: Entry | None) -> CohortRows:
        model = self._model
        if data is None and not as_sources(join):
            return no_rows(model)
        table = model.reading.of_files(() if data is None else data, join, model.layout.step)
        return rows_for(model, table, CohortRows.of_series(table.frame, model.layout.target).loads, entry)


def _request(merge: Merge, at: object) -> ForecastRequest:
    model, new = merge.model, merge.new
    if at is None and not model.layout.availability.has_leads:
        listed = ~new.is_read & (new.ticks >= model.spec.reopens_from)
        if listed.any():
            return ForecastRequest.of_rows(merge.marks(listed))
        if model.recent.vintages is None:
            raise issuing.nothing_listed(model)
    request = ForecastRequest.at(
        model, int(issuing.newest_moments(model)[0]) if at is None else issuing.moment_of(at, model.zone)
    )
    if request.start - model.recent.ticks[-1] > length(f"{MOST_DAYS_AHEAD}d"):
        last = model.recent.times[-1]
        raise InputError(
            f"{at} lies more than {MOST_DAYS_AHEAD} days after the model's rows, which end at {last}. Update it."
        )
    return request
