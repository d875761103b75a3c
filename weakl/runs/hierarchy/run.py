"""Run a hierarchy's plan: search and refit each method, then give its errors by level."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from weakl.chain.estimators.hierarchy import HierarchicalModel
from weakl.compute.search.box import Config, axis_name
from weakl.compute.search.joint_stages import RIDGE, TRANSFER, WEIGHTS, HierarchyStage, SplitPanel
from weakl.compute.search.search import gather
from weakl.compute.search.worker import Workspace
from weakl.fitting.results import Results
from weakl.numerics.evaluation.scorecard import PERSISTENCE, scorecard_by_level
from weakl.numerics.models.hierarchy.node_models import BASELINES
from weakl.numerics.models.hierarchy.structure import ALL_LEVELS
from weakl.runs.hierarchy.plan import HierarchyPlan
from weakl.runs.session import Session


def run_hierarchy(plan: HierarchyPlan, session: Session) -> dict[str, Any]:
    search = plan.job.search
    panel = session.pool("panel", ["all"], [SplitPanel(plan.panel, plan.rows.train, plan.rows.validation)])
    table = session.pool("table", ["all"], [plan.frame])
    sections = {}
    forecasts = {}
    models = {}
    for method, planned in plan.searches.items():
        assert isinstance(planned.stage, HierarchyStage)
        space = planned.stage.space
        winners = session.search(planned, panel, search)
        numbers = _numbers(plan, method, winners.shared)
        model = plan.model(method, terms=space.configured(winners.shared), **numbers)
        with session.doing("refits"):
            task = functools.partial(_refit, model=model, ticks=plan.panel.ticks[plan.rows.refitted])
            ((models[method], every_row),) = gather(table, task)
        forecasts[method] = every_row.reindex(plan.times[plan.rows.test]).to_numpy()
        sections[method] = {
            **winners.summary,
            "best": space.described(winners.shared) | numbers,
            "validation": {search.metric: {ALL_LEVELS: winners.summary["score"]}},
        }
    with session.doing("scoring"):
        results, cards = _scored(plan, forecasts)
    chosen = min(models, key=lambda method: sections[method]["score"])
    with session.doing("writing results"):
        results.write(session.folder.location)
        for method, model in models.items():
            model.save(session.folder.location / "models" / method)
        session.store_estimator(models[chosen].save)
    by_method = {method: section | cards[method] for method, section in sections.items()}
    return {"hierarchy": by_method, PERSISTENCE: cards[PERSISTENCE], "chosen": chosen}


def _refit(workspace: Workspace, model: HierarchicalModel, ticks: np.ndarray) -> tuple[HierarchicalModel, pd.DataFrame]:
    """Rows at other ticks still supply lags."""
    model = model._fit(workspace.data, ticks)
    return model, model.predict(workspace.data)


def _numbers(plan: HierarchyPlan, method: str, config: Config) -> dict[str, Any]:
    """The estimator's searched arguments, other than its terms."""
    numbers: dict[str, Any] = {"ridge": config[RIDGE]}
    if method not in BASELINES:
        numbers["weights"] = {level: config[axis_name(WEIGHTS, level)] for level in plan.hierarchy.levels}
    if method == "weakl_t":
        numbers["transfer"] = config[TRANSFER]
    return numbers


def _scored(plan: HierarchyPlan, by_method: dict[str, np.ndarray]) -> tuple[Results, dict[str, dict[str, Any]]]:
    """`by_method` has forecasts of shape (test rows, nodes)."""
    hierarchy = plan.hierarchy
    test = plan.rows.test
    values = plan.panel.values.T
    latest = pd.DataFrame(values).ffill().to_numpy()[np.flatnonzero(test) - 1]
    forecasts = by_method | {PERSISTENCE: latest}
    node_levels = np.array(hierarchy.node_levels)
    members = {level: node_levels == level for level in hierarchy.levels}
    members[ALL_LEVELS] = np.ones(len(node_levels), bool)
    labels = {"level": hierarchy.node_levels}
    results = Results.of_series(plan.times[test], hierarchy.nodes, values[test], forecasts, labels)
    return results, scorecard_by_level(values[test], forecasts, members, plan.job.evaluation)
