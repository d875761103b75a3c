"""Run the general estimator's plan: search, refit, and write the results."""

import functools
import math
from typing import Any

import numpy as np

from weakl.chain.estimators.general import GeneralModel
from weakl.compute.search.box import Config, axis_name
from weakl.compute.search.joint_stages import GeneralStage
from weakl.compute.search.search import gather
from weakl.compute.search.worker import Workspace
from weakl.fitting.results import Results, naive_forecasts
from weakl.numerics.evaluation.metrics import errors_of
from weakl.runs.general.plan import NAME, GeneralPlan
from weakl.runs.session import Session


def run_general(plan: GeneralPlan, session: Session) -> dict[str, Any]:
    planned = plan.searches[NAME]
    stage = planned.stage
    assert isinstance(stage, GeneralStage)
    winners = session.search(planned, session.pool("columns", ["all"], [plan.split]), plan.job.search)
    table = session.pool("table", ["all"], [plan.frame])
    refit = functools.partial(_refit, stage=stage, config=winners.shared)
    with session.doing("refits"):
        (on_train,) = gather(table, functools.partial(refit, rows=plan.rows.train))
        (model,) = gather(table, functools.partial(refit, rows=plan.rows.refitted))
    with session.doing("scoring"):
        validation = plan.frame[plan.rows.validation]
        errors = errors_of(validation[plan.outputs].to_numpy().ravel(), on_train.predict(validation).to_numpy().ravel())
        results = _test_results(plan, model)
        cards = results.cards(plan.job.evaluation)
    with session.doing("writing results"):
        results.write(session.folder.location)
        session.store_estimator(model.save)
    section = {**winners.summary, "best": _described(stage, winners.shared), "validation": errors, **cards[NAME]}
    return cards | {NAME: section}


def _refit(workspace: Workspace, stage: GeneralStage, config: Config, rows: np.ndarray) -> GeneralModel:
    return stage.model(config).fit(workspace.data[rows])


def _test_results(plan: GeneralPlan, model: GeneralModel) -> Results:
    test = plan.rows.test
    actual = plan.frame[plan.outputs].to_numpy()
    forecasts = {NAME: model.predict(plan.frame[test]).to_numpy()}
    for name, values in naive_forecasts(actual.T, plan.times, plan.inputs.layout).items():
        forecasts[name] = values.T[test]
    return Results.of_series(plan.times[test], plan.outputs, actual[test], forecasts)


def _described(stage: GeneralStage, config: Config) -> dict[str, Any]:
    described = stage.space.described(config)
    for name in stage.constraints:
        penalty = config[axis_name(name, "penalty")]
        described[name] = {"penalty": "exact" if penalty == math.inf else penalty}
    return described
