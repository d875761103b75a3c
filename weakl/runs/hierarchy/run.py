"""A hierarchy's job: one search per method, then each method's errors by level."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.columns import label
from weakl.data.layout import within
from weakl.data.reading.cells import read_cells
from weakl.data.reading.files import find_files
from weakl.data.reading.rows import Request
from weakl.data.reading.source import Format
from weakl.data.reading.table import Table, read_table
from weakl.data.reading.values import parse_values
from weakl.errors import InputError, listing, suggest
from weakl.evaluation.bootstrap import estimate, skill_of
from weakl.evaluation.metrics import row_losses
from weakl.evaluation.scorecard import LEVEL, PERSISTENCE, as_json
from weakl.job import options
from weakl.job.schema import HierarchySection, Job, Method
from weakl.models.hierarchy.estimator import HierarchicalModel, fitted_rows
from weakl.models.hierarchy.node_models import BASELINES, METHODS
from weakl.models.hierarchy.panel import lag_of
from weakl.models.hierarchy.structure import ALL_LEVELS, Hierarchy
from weakl.runs.inputs import build_term, checksum, member_facts, resolved_source, term_uses
from weakl.runs.plan import PERIODS, Plan, refuse_empty_periods, refuse_zeros_under_mape
from weakl.runs.session import Session
from weakl.search.box import Box, Config, axis_name
from weakl.search.joint_stages import RIDGE, TRANSFER, WEIGHTS, HierarchyStage, SplitPanel
from weakl.search.search import gather
from weakl.search.worker import Workspace
from weakl.storage import run_folder
from weakl.storage.location import Location
from weakl.storage.run_folder import fingerprint


class HierarchyPlan(Plan):
    def __init__(self, job: Job, given: pd.DataFrame | None, most_configs: int) -> None:
        super().__init__(job, most_configs)
        assert job.hierarchy
        section = self.section = job.hierarchy
        groups = {name: group.penalty for name, group in job.groups.items()}
        self.space, term_grid = options.read_space(job.terms, "terms", build_term, groups)
        methods = section.methods or METHODS
        for method in set(methods).difference(METHODS):
            raise InputError(f"hierarchy.methods: unknown method `{method}`. {suggest(method, METHODS)}")
        shared = [name for name in term_uses(self.space, "terms")[0] if not lag_of(name)]
        table = _read(job, section, shared, given)
        self.frame, self.hierarchy = table.frame, _hierarchy(section, table.frame, [job.data.time_name, *shared])

        widest = self.model(methods[0], terms=self.space.members)
        formula, panel = widest._formula(), widest._panel(widest._plain(self.frame))
        self.panel, self.times = panel, clock.from_ticks(panel.ticks, self.frame[job.data.time_name].dt.tz)
        complete = fitted_rows(panel, self.hierarchy, formula)
        for span in job.periods.exclude:
            complete &= ~within(self.times, span)
        self.rows = {name: complete & within(self.times, getattr(job.periods, name)) for name in PERIODS}
        counts = {name: int(rows.sum()) for name, rows in self.rows.items()}
        refuse_empty_periods(counts, job, self.times)
        validation = self.rows["validation"]
        refuse_zeros_under_mape(job, panel.values[:, validation], self.times[validation], "a series")

        used = slice(0, np.flatnonzero(validation)[-1] + 1)
        data = {"the series": checksum(panel.values[:, used]), run_folder.ROWS_FACT: checksum(panel.ticks[used])}
        data |= {f"column `{name}`": checksum(values[..., used]) for name, values in panel.inputs.items()}
        structure = {"the hierarchy": fingerprint(self.hierarchy.to_dict()), "hierarchy.lags": section.lags}
        facts = (
            self._common_facts()
            | member_facts(self.space, "terms")
            | structure
            | {"hierarchy.intercept": section.intercept}
            | data
        )
        self.facts, self.data_bytes = {}, panel.values.nbytes
        self.data_checksum = fingerprint([checksum(values) for values in (panel.values, *panel.inputs.values())])
        self.data = {
            "notes": table.notes,
            "rows": len(self.times),
            "first": str(self.times[0]),
            "last": str(self.times[-1]),
        }
        self.data |= {"nodes": len(self.hierarchy.nodes), "levels": self.hierarchy.levels, "period_rows": counts}
        width = section.lags + sum(2 * getattr(term, "modes", 1) for term in self.space.members)
        for method in methods:
            own = getattr(section, method, None)
            shares = own and own.transfer_weights
            self.model(method, terms=self.space.members, transfer_weights=shares)._formula()
            self.facts[method] = facts | {f"hierarchy.{method}.transfer_weights": shares}
            key, entries = fingerprint(method, self.facts[method]), len(panel.values) * counts["train"] * width
            stage = HierarchyStage(key, self.hierarchy, method, formula, self.space, shares, job.search.metric, entries)
            axes = {RIDGE: options.WEIGHT.options(section.ridge, "hierarchy.ridge"), **term_grid.by_axis}
            self._add_search(method, stage, Box.of({**axes, **(self._weight_axes(method, own) if own else {})}), 1)

    def model(self, method: str, **settings: Any) -> HierarchicalModel:
        section, data = self.section, self.job.data
        columns: dict[str, Any] = {"time": data.time_name, "series": section.series, "target": data.target}
        return HierarchicalModel(
            self.hierarchy, method, lags=section.lags, intercept=section.intercept, **columns, **settings
        )

    def _weight_axes(self, method: str, own: Method) -> dict[str, options.Options]:
        levels, where = self.hierarchy.levels, f"hierarchy.{method}"
        if isinstance(own.weights, list) and len(own.weights) != len(levels):
            raise InputError(f"{where}.weights: give one entry for each level, top first: {listing(levels)}.")
        given = dict(zip(levels, own.weights, strict=True)) if isinstance(own.weights, list) else own.weights or {}
        for level in set(given).difference(levels):
            raise InputError(f"{where}.weights: unknown level `{level}`. {suggest(level, levels)}")
        if method != "weakl_t" and (own.transfer is not None or own.transfer_weights):
            raise InputError(f"{where}: only weakl_t has a `transfer`. Remove it.")
        axes = {
            axis_name(WEIGHTS, level): options.WEIGHT.options(given.get(level, 1.0), f"{where}.weights.{level}")
            for level in levels
        }
        return axes | {TRANSFER: options.WEIGHT.options(own.transfer or 0.0, f"{where}.transfer")}


def run_hierarchy(plan: HierarchyPlan, session: Session) -> dict[str, Any]:
    job, hierarchy, panel, test = plan.job, plan.hierarchy, plan.panel, plan.rows["test"]
    pool = session.pool("panel", ["all"], [SplitPanel(panel, plan.rows["train"], plan.rows["validation"])])
    tables = session.pool("table", ["all"], [plan.frame])
    sections, forecasts, models = {}, {}, {}
    for method, planned in plan.searches.items():
        winners = session.search(planned, pool, job.search)
        settings, best = _settings(plan, method, winners.shared)
        fitted = plan.times[plan.rows["train"] | plan.rows["validation"]]
        with session.doing("refits"):
            task = functools.partial(_refit, model=plan.model(method, **settings), fitted=fitted)
            ((models[method], every),) = gather(tables, task)
        forecasts[method] = every.reindex(plan.times[test]).to_numpy().T
        validation = {job.search.metric: {ALL_LEVELS: winners.summary["score"]}}
        sections[method] = {**winners.summary, "best": best, "validation": validation}
    with session.doing("scoring"):
        forecasts[PERSISTENCE] = pd.DataFrame(panel.values).ffill(axis=1).to_numpy()[:, np.flatnonzero(test) - 1]
        for name, card in _cards(plan, forecasts).items():
            sections[name] = sections.get(name, {}) | card
    with session.doing("writing results"):
        columns = {"time": plan.times[test].repeat(len(panel.values)), "slot": hierarchy.nodes * test.sum()}
        columns |= {"level": hierarchy.node_levels * test.sum(), "actual": panel.values[:, test].T.ravel()}
        table = pd.DataFrame(columns | {name: values.T.ravel() for name, values in forecasts.items()})
        (session.folder.location / run_folder.FORECASTS).write(table.to_parquet(index=False))
        for method, model in models.items():
            model.save(session.folder.location / "models" / method)
        chosen = min(models, key=lambda method: sections[method]["score"])
        session.store_model(models[chosen].save)
    return {
        "hierarchy": {method: sections[method] for method in models},
        PERSISTENCE: sections[PERSISTENCE],
        "chosen": chosen,
    }


def _refit(
    workspace: Workspace, model: HierarchicalModel, fitted: pd.DatetimeIndex
) -> tuple[HierarchicalModel, pd.DataFrame]:
    """Rows outside `fitted` still supply lags."""
    model = model._fit(workspace.data, clock.ticks(fitted))
    return model, model.predict(workspace.data)


def _settings(plan: HierarchyPlan, method: str, config: Config) -> tuple[dict[str, Any], dict[str, Any]]:
    """The estimator's arguments, and the same for the summary."""
    numbers: dict[str, Any] = {"ridge": config[RIDGE]}
    if method not in BASELINES:
        numbers |= {"weights": {level: config[axis_name(WEIGHTS, level)] for level in plan.hierarchy.levels}}
        numbers |= {"transfer": config[TRANSFER]} if method == "weakl_t" else {}
    shares = getattr(getattr(plan.section, method, None), "transfer_weights", None)
    return {**numbers, "terms": plan.space.configured(config), "transfer_weights": shares}, {
        **plan.space.described(config),
        **numbers,
    }


def _cards(plan: HierarchyPlan, forecasts: dict[str, np.ndarray]) -> dict[str, dict[str, Any]]:
    """Mean errors over the test rows, summed over each level's nodes."""
    actual, levels = plan.panel.values[:, plan.rows["test"]], [*plan.hierarchy.levels, ALL_LEVELS]
    members = np.array([[level in (own, ALL_LEVELS) for own in plan.hierarchy.node_levels] for level in levels])
    keys = [(name, metric) for name in forecasts for metric in ("mse", "mae")]
    by_row = np.concatenate([members @ row_losses(metric, actual, forecasts[name]) for name, metric in keys]).T
    means = plan.job.evaluation.sums(by_row, np.arange(len(by_row))).reshape(-1, len(keys), len(levels)) / len(by_row)
    draws = dict(zip(keys, means.transpose(1, 2, 0), strict=True))
    cards: dict[str, dict[str, Any]] = {name: {"test": {}, "uncertainty": {}} for name in forecasts}
    for (name, metric), by_level in draws.items():
        cards[name]["test"][metric] = {level: float(own[0]) for level, own in zip(levels, by_level, strict=True)}
        cards[name]["uncertainty"][metric] = {
            level: as_json(estimate(own, LEVEL)) for level, own in zip(levels, by_level, strict=True)
        }
        if name != PERSISTENCE:
            cards[name].setdefault("skill", {})[metric] = as_json(
                skill_of(by_level[-1], draws[PERSISTENCE, metric][-1], LEVEL)
            )
    return cards


def _read(job: Job, section: HierarchySection, shared: list[str], given: pd.DataFrame | None) -> Table:
    if (section.series is None) != (job.data.target is None):
        raise InputError("hierarchy.series: long data needs both it and data.target; wide data needs neither.")
    if section.series and job.data.target:
        labels = [section.series, *(section.labels or ())]
        request = Request(
            [*labels, job.data.target, *shared], job.data.target, [section.series], [job.data.target], labels
        )
    else:
        request = Request([*section.columns, *shared] if section.columns else None, numeric=section.columns or ())
    return read_table(resolved_source(job.data, given), request, given)


def _hierarchy(section: HierarchySection, frame: pd.DataFrame, others: list[str]) -> Hierarchy:
    if sum(form is not None for form in (section.prefixes, section.labels, section.matrix)) != 1:
        raise InputError("hierarchy: give exactly one of `prefixes`, `labels` and `matrix`.")
    if section.matrix:
        return _read_matrix(find_files([section.matrix])[0])
    if section.labels is not None:
        if not section.series:
            raise InputError(
                "hierarchy.labels: label columns need long data. Name the column of the series with `series`."
            )
        return Hierarchy.from_labels(frame, section.labels, section.series)
    wide = section.columns or [name for name in frame if name not in others]
    names = frame[section.series].map(label).unique() if section.series else wide
    return Hierarchy.from_prefixes(names, section.prefixes or {})


def _read_matrix(file: Location) -> Hierarchy:
    """The first column names the nodes, an optional `level` column their levels, and the others the bottom series."""
    cells = read_cells(file, Format(), None)
    first, *others = cells.frame.columns
    if not cells.header[0].strip():
        raise InputError(f"{file}: the column of the nodes has no header. Name it, for example `node`.")
    series = [name for name in others if name != "level"]
    table = (
        parse_values(cells, list(cells.frame), Format(), {}, series, [first, "level"])
        .set_index(first)
        .rename(index=label)
    )
    return Hierarchy.from_matrix(table[series], table["level"].to_dict() if "level" in table else None)
