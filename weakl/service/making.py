"""The model that a backtest leaves."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from weakl.chain.replay import Replay
from weakl.data.features import upstream
from weakl.data.reading.source import DetectedFormat
from weakl.fitting.inputs import used_features
from weakl.fitting.plan import ModelPlan
from weakl.service.cohort_model import CohortModel
from weakl.service.new_rows import Reading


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
    return CohortModel.of_backtest(reading, spec, names, rows, replay, plan.checkpoint)
