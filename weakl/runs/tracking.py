"""Log a finished run to MLflow: its job, its winners, its errors and its report."""

import json
import os
import re
import time
from collections.abc import Iterator, Mapping
from typing import Any

from weakl.compute.runtime.connection import environment
from weakl.compute.runtime.stored_run import StoredRun
from weakl.errors import RunError
from weakl.job.file import flattened, job_text
from weakl.optional import require
from weakl.report import tables
from weakl.storage import run_folder
from weakl.storage.location import Location
from weakl.storage.uri import redact

RESULT_TAG = "weakl.result"
LONGEST_VALUE = 500


def log_run(folder: Location, tracking_uri: str | None, experiment: str) -> str:
    """Returns MLflow's id of the run. A result that the experiment already has is not logged again."""
    require("mlflow", "logging to MLflow")
    run = StoredRun(folder)
    job, summary = run.job, run.summary
    # MLflow reports its use to its makers unless it is told not to.
    with environment({"MLFLOW_DISABLE_TELEMETRY": os.environ.get("MLFLOW_DISABLE_TELEMETRY", "true")}):
        from mlflow import MlflowClient
        from mlflow.entities import Metric, Param
        from mlflow.exceptions import MlflowException

        now = round(1000 * time.time())
        parameters = [Param(_key(key), str(value)[:LONGEST_VALUE]) for key, value in _parameters(job, summary).items()]
        metrics = [Metric(_key(key), value, now, 0) for key, value in _metrics(summary)]
        result = run_folder.fingerprint(job, [(own.key, own.value) for own in [*parameters, *metrics]])
        try:
            client = MlflowClient(tracking_uri)
            found = client.get_experiment_by_name(experiment)
            number = found.experiment_id if found else client.create_experiment(experiment)
            wanted = f"tags.`{RESULT_TAG}` = '{result}' and attributes.status = 'FINISHED'"
            if earlier := client.search_runs([number], wanted):
                return earlier[0].info.run_id
            tags = {
                RESULT_TAG: result,
                "weakl.folder": str(folder),
                "weakl.version": summary["versions"]["weakl-sweep"],
            }
            logged = client.create_run(number, tags=tags, run_name=job.get("title") or folder.name).info.run_id
            client.log_batch(logged, metrics, parameters)
            client.log_text(logged, job_text(job), "job.toml")
            for name in (run_folder.SUMMARY, run_folder.REPORT):
                client.log_text(logged, (folder / name).read().decode(), name)
            client.set_terminated(logged)
        except MlflowException as error:
            address = tracking_uri or os.environ.get("MLFLOW_TRACKING_URI", "")
            reason = error.message.replace(address, redact(address)).strip().rstrip(".")
            raise RunError(f"MLflow did not take the run: {reason}. Check its tracking URI, and try again.") from None
    return logged


def _parameters(job: Mapping[str, Any], summary: Mapping[str, Any]) -> dict[str, Any]:
    winners = {
        name: section["best"] | {key: own for key, own in section.items() if key.endswith("_days")}
        for name, section in tables.searches(summary).items()
        if "best" in section
    }
    given = flattened({"winner": winners, "job": job})
    return {key: value if isinstance(value, str) else json.dumps(value) for key, value in given.items()}


def _metrics(summary: Mapping[str, Any]) -> Iterator[tuple[str, float]]:
    """Such as `additive.validation.rmse`. Those of the forecast to use also go without a prefix: `test.rmse`."""
    sections = {name: own for name, own in {**summary, **summary.get("hierarchy", {})}.items() if isinstance(own, dict)}
    scored = {
        name: {key: own[key] for key in ("validation", "test", "coverage", "pinball") if key in own}
        for name, own in sections.items()
    }
    for key, value in flattened(scored | scored.get(tables.final_forecast(summary), {})).items():
        if isinstance(value, int | float):
            yield key, value


def _key(name: str) -> str:
    """MLflow takes only some characters in a key. Others, as in a column's name, are spelt by their code."""
    return re.sub(r"[^\w. -]|\.(?=\.)", lambda match: f"_{ord(match[0]):x}_", name)[:250]
