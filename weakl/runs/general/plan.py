"""Check the job of the general estimator against its data, and plan its search."""

import dataclasses
from typing import Any

import pandas as pd

from weakl.chain.estimators.general import CONSTRAINTS, GeneralSystem
from weakl.compute.search.box import Box, axis_name
from weakl.compute.search.joint_stages import GeneralStage, SplitColumns
from weakl.compute.search.space import Space
from weakl.data import clock
from weakl.data.columns import Columns, complete_rows, take, to_columns
from weakl.data.features import refuse_late_inputs
from weakl.errors import InputError, warn
from weakl.fitting.inputs import JobData, job_features, member_dependencies, read_inputs, term_uses, wanted_columns
from weakl.fitting.periods import describe_rows, period_spans, refuse_zeros_under_mape, split_periods
from weakl.fitting.spaces import guessed_kinds, with_by_kinds
from weakl.job import options
from weakl.job.schema import General, Job
from weakl.numerics.models.general.constraints import Constraint
from weakl.numerics.terms import Term, term_from_dict
from weakl.runs.plan import Plan
from weakl.settings import parse_kind
from weakl.storage.run_folder import ARITHMETIC, fingerprint

NAME = "general"
TERMS_KEY = "general.outputs"
MODEL_SETTINGS = ("loss_matrix", "penalty_matrix", "intercept")


class GeneralPlan(Plan):
    """Several outputs, and constraints whose penalties are searched beside those of the terms."""

    def __init__(self, job: Job, given: pd.DataFrame | None, most_configs: int) -> None:
        super().__init__(job, most_configs)
        assert job.general
        self.section = job.general
        self.outputs = list(self.section.outputs)
        space, term_grid = _read_terms(self.section, job)
        constraints, constraint_axes = _read_constraints(self.section)

        self.inputs = self._read(space, given)
        self.frame = self.inputs.frame
        layout = self.inputs.layout
        self.times = layout.times(self.frame)
        columns = to_columns(self.frame, [*self.outputs, *term_uses(space, TERMS_KEY)[0]])
        complete = complete_rows(columns, len(self.frame))
        dropped = int((~complete).sum())
        if dropped:
            warn(f"{dropped:,} rows are left out for a missing value.")
        says_when = job.data.horizon or job.data.issue_time
        self.rows = split_periods(job, self.times, complete, layout.known_until if says_when else None)
        validation = self.rows.validation
        actual = self.frame[self.outputs].to_numpy()[validation].T
        refuse_zeros_under_mape(job, actual, self.times[validation], "an output")
        self.split = SplitColumns(take(columns, self.rows.train), take(columns, validation))

        kinds = guessed_kinds(space, [self.split.fitted])
        self.dependencies = {NAME: self._dependencies(space, constraints, columns)}
        self.data_bytes = int(self.frame.memory_usage().sum())
        self.data_checksum = fingerprint(ARITHMETIC, self.inputs.checksums(columns, None, clock.FOREVER))
        self.data = describe_rows(self.inputs.table.notes, self.times, self.rows.counts)
        self.data |= {"step": self.inputs.table.step, "dropped_rows": dropped}
        self._plan_search(with_by_kinds(space, kinds), constraints, Box.of(term_grid.by_axis | constraint_axes))

    def _read(self, space: Space, given: pd.DataFrame | None) -> JobData:
        job = self.job
        first, *others = self.outputs
        layout = dataclasses.replace(
            job.layout(), target=first, observed=(*others, *job.data.observed), split_by="none"
        )
        uses, numeric = term_uses(space, TERMS_KEY)
        for name, key in uses.items():
            refuse_late_inputs([name], job_features(job), layout, key)
        return read_inputs(job, layout, wanted_columns(job, layout, uses, {*numeric, *others}), given)

    def _dependencies(self, space: Space, constraints: dict[str, Constraint], columns: Columns) -> dict[str, Any]:
        spans = period_spans(self.job, self.times.tz)
        counts = self.rows.counts
        return {
            **self._common_dependencies(),
            **member_dependencies(space, TERMS_KEY),
            **{f"general.{key}": getattr(self.section, key) for key in MODEL_SETTINGS},
            "general.constraints": [
                [name, constraint.to_dict() | {"penalty": None}] for name, constraint in constraints.items()
            ],
            **self.inputs.checksums(columns, spans["train"][0], spans["validation"][1]),
            "the rows that are known in time": [counts["train"], counts["validation"]],
        }

    def _plan_search(self, space: Space, constraints: dict[str, Constraint], grid: Box) -> None:
        stage = GeneralStage(
            key=fingerprint(ARITHMETIC, self.dependencies[NAME]),
            space=space,
            outputs={output: [f"{output}.{name}" for name in terms] for output, terms in self.section.outputs.items()},
            constraints=constraints,
            settings={key: getattr(self.section, key) for key in MODEL_SETTINGS},
            metric=self.job.search.metric,
            size=0,
        )
        try:
            widest = stage.model({axis: max(values) for axis, values in grid.by_axis.items()})
            system = GeneralSystem.of(widest, self.split.fitted)
            system.solve(widest)
        except InputError as error:
            raise InputError(f"general: {error}") from None
        self._add_search(NAME, dataclasses.replace(stage, size=system.coefficients.size), grid, slots=1)


def _read_terms(section: General, job: Job) -> tuple[Space, Box]:
    if not section.outputs or not all(section.outputs.values()):
        raise InputError("general.outputs: give each output a table of terms, such as [general.outputs.north].")
    tables = {
        f"{output}.{name}": {"column": name, **term}
        for output, terms in section.outputs.items()
        for name, term in terms.items()
    }
    groups = {name: group.penalty for name, group in job.groups.items()}
    return options.read_space(tables, TERMS_KEY, _build_term, groups)


def _build_term(name: str, settings: dict[str, Any], where: str) -> Term:
    return term_from_dict({**settings, "name": name}, where)


def _read_constraints(section: General) -> tuple[dict[str, Constraint], dict[str, options.Options]]:
    """Each constraint at its largest penalty, and the axes of those penalties."""
    constraints = {}
    axes = {}
    for name, table in section.constraints.items():
        where = f"general.constraints.{name}"
        settings = dict(table)
        penalties: options.Options = ()
        if "penalty" in settings:
            penalties = options.CONSTRAINT_PENALTY.options(settings["penalty"], f"{where}.penalty")
            settings["penalty"] = max(penalties)
        constraints[name] = parse_kind(CONSTRAINTS, settings, where)
        axes[axis_name(name, "penalty")] = penalties or (constraints[name].penalty,)
    return constraints, axes
