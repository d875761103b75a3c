"""Put the model of one series into service, with all that the mornings have given the one before it."""

import contextlib
import dataclasses

from weakl.data import clock
from weakl.errors import InputError, warn
from weakl.fitting.site_job import shared_content
from weakl.job.schema import Job
from weakl.runs.reruns import warn_of_old_periods, warn_of_standing_revisions
from weakl.runs.session import Session
from weakl.service import rewriting, stored
from weakl.service.cohort_model import CohortModel
from weakl.service.journal import Journal
from weakl.service.loading import load_forecaster
from weakl.storage.location import Location
from weakl.storage.model_file import UnreadableFileError, read_model, write_model


def store_model(model: CohortModel, job: Job, session: Session) -> None:
    model = dataclasses.replace(model, job=shared_content(job), service=job.in_service())
    handed_over: list[tuple[CohortModel, CohortModel]] = []

    def save(folder: Location) -> None:
        old = _stored_model(folder)
        if old is None and _is_damaged(folder):
            warn("The earlier model is damaged, so the new one has none of its updates. What is left is in earlier/.")
        new = _with_updates(model, old) if old else model
        write_model(folder, stored.to_stored(new, stored.FORECASTER))
        if old:
            warn_of_old_periods(job, int(new.newest[0]), model.zone)
            handed_over.append((old, new))

    def refresh(folder: Location) -> None:
        """The model that stays takes the tables that change no forecast."""
        old = load_forecaster(folder)._model
        if old.service != model.service:
            errors = model.backtest_mae if old.backtest_mae is None else old.backtest_mae
            old = dataclasses.replace(old, job=model.job, service=model.service, backtest_mae=errors)
            write_model(folder, stored.to_stored(old, stored.FORECASTER))

    if (replaced := session.store_model(save, refresh)) and handed_over:
        _warn_of_lost_rows(*handed_over[0], replaced)


def _stored_model(folder: Location) -> CohortModel | None:
    with contextlib.suppress(InputError):  # There may be none, or one of another kind.
        return load_forecaster(folder)._model
    return None


def _is_damaged(folder: Location) -> bool:
    try:
        read_model(folder)
    except InputError as error:
        return isinstance(error, UnreadableFileError)
    return False


def _with_updates(model: CohortModel, old: CohortModel) -> CohortModel:
    if not rewriting.has_updates(old) or old.names != model.names:
        return model
    if not rewriting.continued_sites(model, old):
        warn(
            "The data is not that of the earlier model, so the new one has none of its updates. It is kept in earlier/."
        )
        return model
    journal = Journal.read(old.journal)
    entry = rewriting.run_entry(journal, old.ledger.last)
    (carried,) = rewriting.with_updates_of(model, [old], entry)
    warn_of_standing_revisions(rewriting.describe_carried(model, carried))
    journal = journal.with_entry(dataclasses.replace(entry, sites=1))
    return dataclasses.replace(carried.settled(model.checkpoint.since), journal=journal.file())


def _warn_of_lost_rows(old: CohortModel, new: CohortModel, replaced: Location) -> None:
    if (old.zone is None) == (new.zone is None) and old.last[0] > new.last[0]:
        theirs, ours = (clock.from_ticks(model.last, model.zone)[0] for model in (old, new))
        warn(
            f"The new model has actuals up to {ours}; the one it replaces, now in {replaced}, had them up to {theirs}. "
            "Give the rows in between to `weakl update`."
        )
