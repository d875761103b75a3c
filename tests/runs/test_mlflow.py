"""Logging to a real MLflow store on the disk."""

import os
import sys
import tomllib
from pathlib import Path

import pytest

import weakl
from tests.support import SMALL_JOB, cli, run, small_data, small_job

pytestmark = pytest.mark.slow


def test_a_run_is_logged_once_with_its_job_winner_errors_and_report(tmp_path, monkeypatch):
    odd = "T (°C) [50%]"
    job = small_job(terms={odd: SMALL_JOB["terms"]["temperature"]})
    found = run(job, tmp_path / "run", small_data().assign(**{odd: lambda own: own["temperature"] ** 2}))
    uri = f"sqlite:///{tmp_path}/mlflow.db"
    monkeypatch.chdir(tmp_path)
    shown = cli("mlflow", found.name, "--tracking-uri", uri, "--experiment", "loads", cwd=tmp_path).stdout
    import mlflow

    def client_without_telemetry(*arguments):
        assert os.environ["MLFLOW_DISABLE_TELEMETRY"] == "true"
        return client_of(*arguments)

    client_of = mlflow.MlflowClient
    monkeypatch.setattr(mlflow, "MlflowClient", client_without_telemetry)
    number = found.log_to_mlflow(uri, "loads")
    assert number in shown
    client = client_of(uri)
    (logged,) = client.search_runs([client.get_experiment_by_name("loads").experiment_id])
    summary, data = found.summary, logged.data
    assert (logged.info.run_id, logged.info.status) == (number, "FINISHED")
    assert data.metrics["test.rmse"] == summary["forecast"]["test"]["rmse"]
    assert data.metrics["additive.validation.mae"] == summary["additive"]["validation"]["mae"]
    assert float(data.params["winner.online.level.penalty"]) == summary["online"]["best"]["level"]["penalty"]
    assert data.params["job.online.window"] == "40d"
    files = Path(client.download_artifacts(number, "", str(tmp_path)))
    assert tomllib.loads((files / "job.toml").read_text()) == found.job
    assert (files / "report.html").read_bytes() == (tmp_path / "run/report.html").read_bytes()
    with pytest.raises(weakl.RunError, match="MLflow did not take the run"):
        found.log_to_mlflow("nonsense://store")
    monkeypatch.setitem(sys.modules, "mlflow", None)
    with pytest.raises(weakl.InputError, match=r"pip install .*mlflow-skinny"):
        found.log_to_mlflow(uri)
