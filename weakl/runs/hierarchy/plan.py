"""Check a hierarchy's job against its data, and plan one search for each method."""

from typing import Any

import numpy as np
import pandas as pd

from weakl.chain.estimators.hierarchy import HierarchicalModel, fitted_rows
from weakl.compute.search.box import Box, axis_name
from weakl.compute.search.joint_stages import RIDGE, TRANSFER, WEIGHTS, HierarchyStage
from weakl.data import clock
from weakl.errors import InputError, listing, suggest
from weakl.fitting.inputs import build_term, checksum, member_dependencies, term_uses
from weakl.fitting.periods import describe_rows, refuse_zeros_under_mape, split_periods
from weakl.fitting.spaces import guessed_kinds, with_by_kinds
from weakl.job import options
from weakl.job.schema import Job, Method
from weakl.numerics.models.hierarchy.node_models import BOTTOM_ONLY, METHODS
from weakl.numerics.models.hierarchy.panel import lag_of
from weakl.numerics.terms import Terms
from weakl.runs.hierarchy.reading import read_hierarchy, read_series
from weakl.runs.plan import Plan
from weakl.storage.run_folder import ARITHMETIC, DATA_ROWS, fingerprint


class HierarchyPlan(Plan):
    """`space` has the terms as the job states them; each method's stage has them with their guesses made."""

    def __init__(self, job: Job, given: pd.DataFrame | None, most_configs: int) -> None:
        super().__init__(job, most_configs)
        assert job.hierarchy
        self.section = job.hierarchy
        groups = {name: group.penalty for name, group in job.groups.items()}
        self.space, term_grid = options.read_space(job.terms, "terms", build_term, groups)
        methods = self.section.methods or METHODS
        for method in methods:
            if method not in METHODS:
                raise InputError(f"hierarchy.methods: unknown method `{method}`. {suggest(method, METHODS)}")
        shared = [name for name in term_uses(self.space, "terms")[0] if not lag_of(name)]
        table = read_series(job, self.section, shared, given)
        self.frame = table.frame
        self.hierarchy = read_hierarchy(self.section, self.frame, [job.data.time_name, *shared])

        widest = self.model(methods[0], terms=self.space.members)
        self.panel = widest._panel(widest._plain(self.frame))
        self.times = clock.from_ticks(self.panel.ticks, self.frame[job.data.time_name].dt.tz)
        self.rows = split_periods(job, self.times, fitted_rows(self.panel, self.hierarchy, widest._formula()))
        validation = self.rows.validation
        refuse_zeros_under_mape(job, self.panel.values[:, validation], self.times[validation], "a series")

        self.data_bytes = self.panel.values.nbytes
        self.data = describe_rows(table.notes, self.times, self.rows.counts)
        self.data |= {"nodes": len(self.hierarchy.nodes), "levels": self.hierarchy.levels}
        dependencies = self._shared_dependencies()
        self.dependencies = {
            method: dependencies | {f"hierarchy.{method}.transfer_weights": self.shares(method)} for method in methods
        }
        for method in methods:
            self._plan_search(method, term_grid)
        every_value = [checksum(values) for values in (self.panel.values, *self.panel.inputs.values())]
        self.data_checksum = fingerprint(ARITHMETIC, every_value)

    def model(self, method: str, **settings: Any) -> HierarchicalModel:
        return HierarchicalModel(
            self.hierarchy,
            method,
            lags=self.section.lags,
            intercept=self.section.intercept,
            time=self.job.data.time_name,
            series=self.section.series,
            target=self.job.data.target,
            transfer_weights=self.shares(method),
            **settings,
        )

    def shares(self, method: str) -> dict[str, float] | None:
        table = getattr(self.section, method, None)
        return table and table.transfer_weights

    def _shared_dependencies(self) -> dict[str, Any]:
        panel = self.panel
        used = slice(0, np.flatnonzero(self.rows.validation)[-1] + 1)
        return {
            **self._common_dependencies(),
            **member_dependencies(self.space, "terms"),
            "the hierarchy": fingerprint(self.hierarchy.to_dict()),
            "hierarchy.lags": self.section.lags,
            "hierarchy.intercept": self.section.intercept,
            "the series": checksum(panel.values[:, used]),
            DATA_ROWS: checksum(panel.ticks[used]),
            **{f"column `{name}`": checksum(values[..., used]) for name, values in panel.inputs.items()},
        }

    def _plan_search(self, method: str, term_grid: Box) -> None:
        panel = self.panel
        train = self.rows.train
        inputs = Terms(self.space.members).inputs
        first_node = len(self.hierarchy.upper) if method in BOTTOM_ONLY else 0
        by_node = [panel.columns(node, inputs, train) for node in range(first_node, len(panel.values))]
        space = with_by_kinds(self.space, guessed_kinds(self.space, by_node))
        width = self.section.lags + sum(2 * getattr(term, "modes", 1) for term in space.members)
        stage = HierarchyStage(
            key=fingerprint(ARITHMETIC, method, self.dependencies[method]),
            hierarchy=self.hierarchy,
            method=method,
            formula=self.model(method, terms=space.members)._formula(),
            space=space,
            shares=self.shares(method),
            metric=self.job.search.metric,
            entries=len(panel.values) * int(train.sum()) * width,
        )
        axes = {RIDGE: options.WEIGHT.options(self.section.ridge, "hierarchy.ridge"), **term_grid.by_axis}
        if table := getattr(self.section, method, None):
            axes |= self._weight_axes(method, table)
        self._add_search(method, stage, Box.of(axes), slots=1)

    def _weight_axes(self, method: str, table: Method) -> dict[str, options.Options]:
        levels = self.hierarchy.levels
        where = f"hierarchy.{method}"
        given = table.weights or {}
        if isinstance(table.weights, list) and len(table.weights) != len(levels):
            raise InputError(f"{where}.weights: give one entry for each level, top first: {listing(levels)}.")
        if isinstance(given, list):
            given = dict(zip(levels, given, strict=True))
        for level in given:
            if level not in levels:
                raise InputError(f"{where}.weights: unknown level `{level}`. {suggest(level, levels)}")
        if method != "weakl_t" and (table.transfer is not None or table.transfer_weights):
            raise InputError(f"{where}: only weakl_t has a `transfer`. Remove it.")
        axes = {
            axis_name(WEIGHTS, level): options.WEIGHT.options(given.get(level, 1.0), f"{where}.weights.{level}")
            for level in levels
        }
        return axes | {TRANSFER: options.WEIGHT.options(table.transfer or 0.0, f"{where}.transfer")}
