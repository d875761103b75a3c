"""The model that a backtest leaves."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from weakl.chain.outputs import published
from weakl.chain.replay import Replay
from weakl.data.availability import length
from weakl.data.columns import at
from weakl.data.features import upstream
from weakl.data.reading.source import DetectedFormat
from weakl.fitting.backtest import lead_days
from weakl.fitting.inputs import used_features
from weakl.fitting.plan import ModelPlan
from weakl.service.cohort_model import CohortModel
from weakl.service.new_rows import Reading

FEWEST_TEST_DAYS = 7


def model_after(
    plan: ModelPlan, replay: Replay, names: Sequence[str], detected_format: list[DetectedFormat]
) -> CohortModel:
    """A fitted model keeps only the columns and features that its forecasts need. A fallback keeps all."""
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
    columns = [layout.target, *rows.frame.columns[1:]]
    reading = Reading.of(plan.job.data, detected_format, request, columns)
    spec = dataclasses.replace(spec, preparation=preparation)
    model = CohortModel.of_backtest(reading, spec, names, rows, replay, plan.checkpoint)
    return dataclasses.replace(model, backtest_mae=_backtest_mae(plan, replay))


def in_place_of(old: CohortModel, new: CohortModel) -> CohortModel:
    """A model that was made from an old one's rows goes on with its ledger, and reads its files as before."""
    columns = new.recent.columns if new.spec.forms else None
    return dataclasses.replace(
        new,
        reading=Reading(old.reading.source, old.reading.detected_format, new.reading.request),
        ledger=dataclasses.replace(old.ledger, columns=columns),
        **{name: getattr(old, name) for name in ("tunings", "tuned_by", "journal", "job", "service")},
    )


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
