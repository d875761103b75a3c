"""The one way to fit sites, for a run, a retune or a promotion, and the model that it leaves."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from weakl.chain.history import History
from weakl.chain.outputs import published
from weakl.chain.replay import Replay
from weakl.chain.spec import MAIN
from weakl.compute.search.worker import Workspace
from weakl.data.availability import length
from weakl.data.columns import at
from weakl.data.features import upstream
from weakl.data.fleet.cohorts import NamedRows
from weakl.data.fleet.status import Choice
from weakl.fitting.backtest import lead_days
from weakl.fitting.borrowing import Donor
from weakl.fitting.cohort import CohortJob
from weakl.fitting.inputs import used_features
from weakl.fitting.plan import ModelPlan
from weakl.fitting.searches import InProcess
from weakl.fitting.site_job import SiteJob
from weakl.fitting.tuning import TunedSpec
from weakl.model.block_model import BlockModel
from weakl.model.ledger import Ledger
from weakl.model.new_rows import Reading
from weakl.model.tuning import FALLBACK, FULL, YOUNG, KeptTuning, Tuning
from weakl.reading.source import DetectedFormat

FEWEST_TEST_DAYS = 7


@dataclass(frozen=True)
class FittedSites:
    """The backtest of the sites with these `names`, by their `choice` and their own `job`."""

    names: list[str]
    choice: Choice
    job: SiteJob
    plan: ModelPlan
    tuned: TunedSpec
    replay: Replay

    def model(self, detected_format: list[DetectedFormat]) -> BlockModel:
        return model_after(self.plan, self.replay, self.names, detected_format, rank_of(self.choice))


def fit_sites(
    cohort: CohortJob,
    part: NamedRows,
    workspace: Workspace | None,
    refused: dict[str, str],
    tuned: TunedSpec | None = None,
    donors: Sequence[Donor] = (),
) -> FittedSites:
    """Tune some sites, unless their cohort is `tuned` already, and backtest them.

    Sites whose rows do not suffice are left out, and go into `refused`. If that is all, it raises `InputError`.
    """
    part, job, plan = cohort.plan_without_refused(part, refused)
    tuned, replay = cohort.backtest(plan, InProcess(workspace) if workspace else None, tuned, donors)
    return FittedSites(part.names, cohort.choice, job, plan, tuned, replay)


def rank_of(choice: Choice) -> int:
    return YOUNG if choice.is_young else FULL if choice.is_fitted else FALLBACK


def model_after(
    plan: ModelPlan, replay: Replay, names: Sequence[str], detected_format: list[DetectedFormat], rank: int = FULL
) -> BlockModel:
    """The model that a backtest leaves. A fitted one keeps only the columns and features that its forecasts need."""
    spec, rows, request = replay.spec, plan.rows, plan.model.wanted.request
    preparation, layout = spec.preparation, spec.preparation.layout
    if spec.forms:
        read = plan.model.read_by_chain | upstream(preparation.features, layout.site_columns)
        screened = (preparation.screening and preparation.screening.columns) or ()
        rows = rows.with_columns({str(layout.weight), *read, *screened, *preparation.forecasts})
        preparation = dataclasses.replace(preparation, features=used_features(preparation.features, read))
    else:
        absent = [name for name in request.numeric if name not in (*rows.frame, layout.target)]
        rows = dataclasses.replace(rows, frame=rows.frame.assign(**dict.fromkeys(absent, np.nan)))
    tuning = Tuning(
        sites=tuple(names),
        rank=rank,
        spec=dataclasses.replace(spec, preparation=preparation),
        reading=Reading.of(plan.job.data, detected_format, request, [layout.target, *rows.frame.columns[1:]]),
        columns=rows.columns,
        register=rows.register.rule if rows.register else None,
        slots=tuple(replay.fits[MAIN]) if spec.forms else None,
        backtest_mae=_backtest_mae(plan, replay),
    )
    kept = KeptTuning.of(tuning, History.final_part(replay))
    return BlockModel.of(Ledger.of(names, rows, preparation.sites), [kept], 0, rows).after_backtest(
        replay, plan.checkpoint
    )


def in_place_of(old: BlockModel, new: BlockModel, number: int, **changes: Any) -> BlockModel:
    """A model that was fitted on an old one's rows goes on with its ledger, and reads its files as before.

    Its tuning gets a `number`, and any other `changes`.
    """
    reading = Reading(old.reading.source, old.reading.detected_format, new.reading.request)
    changes = {"first_row": old.ledger.first_row, **changes}
    tuning = dataclasses.replace(new.tuning, number=number, reading=reading, **changes)
    kept = KeptTuning.of(tuning, new.kept_tuning.final_fits)
    tunings = sorted([*(own for own in old.tunings if own.number != number), kept], key=lambda own: own.number)
    ledger = dataclasses.replace(old.ledger, columns=tuning.columns, first_row=tuning.first_row)
    return dataclasses.replace(new, ledger=ledger, tunings=tuple(tunings), tuned_by=number)


def absolute_errors(replay: Replay, rows: np.ndarray) -> np.ndarray:
    """(sites, some forecast rows), with NaN where there is no sound actual."""
    return np.abs(replay.spec.preparation.restored(at(replay.actual, rows)) - published(replay, rows))


def _backtest_mae(plan: ModelPlan, replay: Replay) -> np.ndarray:
    """(sites, 1 + days ahead). A site with few test rows has none."""
    (start, end), layout = plan.spans["test"], replay.timeline.layout
    rows = (replay.rows.opens >= start) & (replay.ticks < end)
    errors, ticks = absolute_errors(replay, rows), replay.ticks[rows]
    chosen = [np.ones(len(ticks), bool)]
    if layout.availability.has_leads:
        days = lead_days((ticks - replay.rows.issued[rows]) / length("1h"), layout.ahead)
        chosen += [days == day for day in range(1, days.max(initial=0) + 1)]
    sums, counts = (np.array([at(values, own).sum(axis=1) for own in chosen]).T for values in _known(errors))
    is_enough = counts[:, :1] * replay.timeline.step >= FEWEST_TEST_DAYS * length("1d") * max(1, len(chosen) - 1)
    return np.where(is_enough & (counts > 0), sums / counts.clip(1), np.nan)


def _known(errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The errors with 0 for a missing one, and where they are there."""
    is_known = ~np.isnan(errors)
    return np.where(is_known, errors, 0), is_known
