"""The job of the general estimator: several outputs, and constraints whose penalties are searched too."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.columns import complete_rows, take, to_columns
from weakl.data.features import refuse_late_inputs
from weakl.data.features.feature import Series
from weakl.data.features.past import Lag
from weakl.data.layout import within
from weakl.errors import InputError, warn
from weakl.evaluation.metrics import errors_of
from weakl.evaluation.scorecard import PERSISTENCE, scorecard
from weakl.job import options
from weakl.job.schema import General, Job
from weakl.models.general.estimator import CONSTRAINTS, GeneralModel, GeneralSystem
from weakl.runs.inputs import job_features, member_facts, read_inputs, term_uses
from weakl.runs.plan import PERIODS, Plan, refuse_empty_periods, refuse_zeros_under_mape
from weakl.runs.session import Session
from weakl.search.box import Box, axis_name
from weakl.search.joint_stages import GeneralStage, SplitColumns
from weakl.search.search import gather
from weakl.search.worker import Workspace
from weakl.settings import parse_kind
from weakl.storage import run_folder
from weakl.storage.run_folder import fingerprint
from weakl.terms import Term, term_from_dict

NAME = "general"


class GeneralPlan(Plan):
    def __init__(self, job: Job, given: pd.DataFrame | None, most_configs: int) -> None:
        super().__init__(job, most_configs)
        section = job.general
        assert section
        if not section.outputs or not all(section.outputs.values()):
            raise InputError("general.outputs: give each output a table of terms, such as [general.outputs.north].")
        tables = {
            f"{output}.{name}": {"column": name, **term}
            for output, terms in section.outputs.items()
            for name, term in terms.items()
        }
        space, grid = options.read_space(
            tables, "general.outputs", _build_term, {name: own.penalty for name, own in job.groups.items()}
        )
        constraints, axes = _constraints(section)
        self.outputs = first, *others = list(section.outputs)
        layout = dataclasses.replace(
            job.layout(), target=first, observed=(*others, *job.data.observed), split_by="none"
        )
        uses, numeric = term_uses(space, "general.outputs")
        for name, key in uses.items():
            refuse_late_inputs([name], job_features(job), layout, key)
        self.inputs = read_inputs(job, layout, uses, {*numeric, *others}, given)
        frame = self.frame = self.inputs.frame
        self.times, columns = layout.times(frame), to_columns(frame, [*self.outputs, *uses])
        complete = complete_rows(columns, len(frame))
        if not complete.all():
            warn(f"{(~complete).sum():,} rows are left out for a missing value.")
        self.rows = {
            name: complete & layout.included(frame) & within(self.times, getattr(job.periods, name)) for name in PERIODS
        }
        refuse_empty_periods({name: int(rows.sum()) for name, rows in self.rows.items()}, job, self.times)
        self.refitted = self._known(self.rows["train"] | self.rows["validation"], "test")
        self.rows |= {
            "train": self._known(self.rows["train"], "validation"),
            "validation": self._known(self.rows["validation"], "test"),
        }
        counts = {name: int(rows.sum()) for name, rows in self.rows.items()}
        validation = self.rows["validation"]
        refuse_zeros_under_mape(job, frame[self.outputs].to_numpy()[validation].T, self.times[validation], "an output")
        self.split = SplitColumns(take(columns, self.rows["train"]), take(columns, validation))

        settings = {key: getattr(section, key) for key in ("loss_matrix", "penalty_matrix", "intercept")}
        facts = (
            self._common_facts()
            | member_facts(space, "general.outputs")
            | {f"general.{key}": value for key, value in settings.items()}
        )
        facts["general.constraints"] = [[name, own.to_dict() | {"penalty": None}] for name, own in constraints.items()]
        facts |= self.inputs.facts(
            columns, self.inputs.ticks(job.periods.train)[0], self.inputs.ticks(job.periods.validation)[1]
        )
        facts["the rows that are known in time"] = [counts["train"], counts["validation"]]
        self.facts, self.data_bytes = {NAME: facts}, int(frame.memory_usage().sum())
        self.data_checksum = fingerprint(self.inputs.facts(columns, None, clock.FOREVER))
        self.data = {
            "notes": self.inputs.table.notes,
            "rows": len(frame),
            "first": str(self.times[0]),
            "last": str(self.times[-1]),
        }
        self.data |= {"step": self.inputs.table.step, "period_rows": counts, "dropped_rows": int((~complete).sum())}
        members = {output: [f"{output}.{name}" for name in terms] for output, terms in section.outputs.items()}
        stage, grid = (
            GeneralStage(fingerprint(facts), space, members, constraints, settings, job.search.metric, 0),
            Box.of(grid.by_axis | axes),
        )
        try:
            widest = stage.model({axis: max(values) for axis, values in grid.by_axis.items()})
            system = GeneralSystem.of(widest, self.split.fitted)
            system.solve(widest)
        except InputError as error:
            raise InputError(f"general: {error}") from None
        self._add_search(NAME, dataclasses.replace(stage, size=system.coefficients.size), grid, 1)

    def _known(self, rows: np.ndarray, period: str) -> np.ndarray:
        """Those known at the period's first forecast, if the job says when that is issued."""
        if self.job.data.horizon or self.job.data.issue_time:
            known_until = self.inputs.layout.known_until(self.times[self.rows[period]]).min()
            rows = rows & (clock.ticks(self.times) <= known_until)
        if not rows.any():
            raise InputError(f"periods: no row of the period before `{period}` is known in time for it. Lengthen it.")
        return rows


def run_general(plan: GeneralPlan, session: Session) -> dict[str, Any]:
    planned, frame, outputs = plan.searches[NAME], plan.frame, plan.outputs
    assert isinstance(planned.stage, GeneralStage)
    winners = session.search(planned, session.pool("columns", ["all"], [plan.split]), plan.job.search)
    tables, train, validation, test = session.pool("table", ["all"], [frame]), *plan.rows.values()
    with session.doing("refits"):
        tasks = (
            functools.partial(_refit, stage=planned.stage, config=winners.shared, rows=rows)
            for rows in (train, plan.refitted)
        )
        (on_train,), (model,) = (gather(tables, task) for task in tasks)
    with session.doing("scoring"):
        series = Series(plan.times, plan.inputs.layout, frozenset())
        persistence = np.column_stack([Lag(name).values(series, frame[name].to_numpy()) for name in outputs])
        forecasts = {NAME: model.predict(frame[test]).to_numpy().ravel(), PERSISTENCE: persistence[test].ravel()}
        times, actual = plan.times[test].repeat(len(outputs)), frame[outputs][test].to_numpy().ravel()
        cards = scorecard(
            actual, forecasts, clock.ticks(clock.wall_clock(times)) // clock.TICKS_PER_DAY, plan.job.evaluation
        )
    with session.doing("writing results"):
        table = pd.DataFrame({"time": times, "slot": outputs * test.sum(), "actual": actual, **forecasts})
        (session.folder.location / run_folder.FORECASTS).write(table.to_parquet(index=False))
        session.store_model(model.save)
    penalties = {name: winners.shared[axis_name(name, "penalty")] for name in planned.stage.constraints}
    best = planned.stage.space.described(winners.shared) | {
        name: {"penalty": "exact" if np.isinf(own) else own} for name, own in penalties.items()
    }
    errors = errors_of(
        frame[outputs][validation].to_numpy().ravel(), on_train.predict(frame[validation]).to_numpy().ravel()
    )
    return cards | {NAME: {**winners.summary, "best": best, "validation": errors, **cards[NAME]}}


def _refit(workspace: Workspace, stage: GeneralStage, config: dict[str, float], rows: np.ndarray) -> GeneralModel:
    return stage.model(config).fit(workspace.data[rows])


def _build_term(name: str, settings: dict[str, Any], where: str) -> Term:
    return term_from_dict({**settings, "name": name}, where)


def _constraints(section: General) -> tuple[dict[str, Any], dict[str, options.Options]]:
    constraints, axes = {}, {}
    for name, table in section.constraints.items():
        where, settings = f"general.constraints.{name}", dict(table)
        given = (
            options.CONSTRAINT_PENALTY.options(settings["penalty"], f"{where}.penalty") if "penalty" in settings else ()
        )
        constraints[name] = parse_kind(CONSTRAINTS, settings | ({"penalty": max(given)} if given else {}), where)
        axes[axis_name(name, "penalty")] = given or (constraints[name].penalty,)
    return constraints, axes
