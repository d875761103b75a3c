"""Check the job of one series against its data, and plan its searches."""

import dataclasses
from typing import Any

import pandas as pd

from weakl.chain.spec import MAIN
from weakl.compute.search.load_stages import LoadStage
from weakl.data import clock
from weakl.data.cohort_rows import CohortRows
from weakl.data.features import upstream
from weakl.data.quality.screening import describe_suspects
from weakl.errors import warn
from weakl.fitting.inputs import JobData, member_dependencies, read_inputs
from weakl.fitting.job_model import JobModel
from weakl.fitting.plan import ModelPlan
from weakl.fitting.preparation import table_rows
from weakl.fitting.search_plan import SEARCH_OF_FORM, SearchPlan
from weakl.job.schema import Job
from weakl.runs.plan import Plan
from weakl.runs.series.keys import score_key
from weakl.storage.run_folder import fingerprint


class SeriesPlan(Plan):
    """A cohort of one, whose scores are kept in the run folder. `read` is its table as it was read."""

    def __init__(self, job: Job, given: pd.DataFrame | JobData | None, most_configs: int) -> None:
        super().__init__(job, most_configs)
        model = JobModel(job)
        self.read = given if isinstance(given, JobData) else read_inputs(job, model.layout, model.wanted, given)
        table, self.layout = self.read.table, self.read.layout
        rows, strays = table_rows(model, table, CohortRows.of_series(table.frame, self.layout.target).loads)
        self.model_plan = ModelPlan(model, rows, self.layout)
        self.suspects = pd.concat([self.model_plan.timeline.suspects(), *strays], ignore_index=True)
        for sentence in [*self.model_plan.notices()[0], *(describe_suspects(strays[0]) if strays else ())]:
            warn(sentence)

        self.search_plan = SearchPlan(self.model_plan, most_configs)
        self.searches = self.search_plan.searches
        self.dependencies = {}
        self._name_dependencies()
        self.data_checksum = fingerprint(self._checksums(None, None, clock.FOREVER), *self._vintage_checksums())
        self.data_bytes = sum(values.nbytes for values in self.model_plan.inputs.screened.values())
        self.data = self.model_plan.describe(table.notes, self.suspects)
        if self.search_plan.widths:
            self.data["columns"] = next(iter(self.search_plan.widths.values()))

    def _name_dependencies(self) -> None:
        """Also gives each form's search its key. Those of the later searches follow from its winner."""
        model, periods = self.model_plan.model, self.model_plan.spec.periods
        for form, (space, _) in model.spaces.items():
            if planned := self.searches.get(SEARCH_OF_FORM[form]):
                assert isinstance(planned.stage, LoadStage)
                self.searches[planned.name] = planned.with_stage(
                    key=score_key(planned.stage, self.search_plan.slots[form])
                )
                on_data = self._dependencies(form, periods.train[0], periods.validation[1])
                self.dependencies[planned.name] = on_data | member_dependencies(space, "terms")
        if model.online and model.online_table:
            name, end = model.online_name, max(self.search_plan.online_validation[1], periods.validation[1])
            on_drifts = member_dependencies(model.online[0], f"{name}.terms")
            self.dependencies[name] = (
                self._dependencies(MAIN, None, end) | on_drifts | {f"{name}.validation": model.online_table.validation}
            )

    def _dependencies(self, form: str, start: int | None, end: int) -> dict[str, Any]:
        """What a search depends on, by the names under which a change is reported. Its key does not rely on them."""
        job, layout = self.job, self.layout
        settings = dataclasses.asdict(layout) | {"horizon": layout.horizon or (None if layout.issue_time else "1d")}
        keys = ("target", "split_by", "timezone", "horizon", "issue_time", "step", "weight")
        timing = {"search.folds": job.search.folds, "the start of periods.test": job.periods.test[0]}
        optional = {f"data.{key}": getattr(job.data, key) for key in ("ahead", "delay", "transform")}
        tables = {"screening": job.screening, "refit": job.refit}
        optional |= {name: table.model_dump(mode="json") for name, table in tables.items() if table}
        inputs = self.model_plan.model.form_inputs[form]
        columns = [layout.target, *inputs, *layout.site_columns, *filter(None, [layout.weight])]
        found = self._common_dependencies() | timing | {f"data.{key}": settings[key] for key in keys}
        return found | {name: value for name, value in optional.items() if value} | self._checksums(columns, start, end)

    def _checksums(self, names: list[str] | None, start: int | None, end: int) -> dict[str, Any]:
        if not self.job.screening and not any(found.any() for found in self.model_plan.timeline.verdicts.values()):
            return self.read.checksums(names or self.read.frame.columns, start, end)
        # Screening reads all earlier rows, and the features follow from what it lets through.
        rows = self.model_plan.rows
        frame = rows.frame.assign(**{self.layout.target: rows.loads[0]})[list(self.read.table.frame)]
        used = upstream(self.read.features, names or [*frame, *self.read.features])
        features = {f"features.{name}": table for name, table in self.job.features.items() if name in used}
        calendar = {f"data.{key}": getattr(self.layout, key) for key in ("country", "region")}
        return features | calendar | self.read.checksums([name for name in frame if name in used], None, end, frame)

    def _vintage_checksums(self) -> list[int]:
        vintages = self.model_plan.rows.vintages
        return [] if vintages is None else [int(pd.util.hash_pandas_object(vintages).sum())]
