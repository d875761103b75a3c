import json
import os
import pty
import subprocess
import sys

import pytest

import weakl
from tests.runtime.faults import SLOW_JOB
from tests.support import cli, command, small_data, summary_of, write_job


def test_help_and_version_import_nothing_heavy():
    imported = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "weakl", "--help"], capture_output=True, text=True
    ).stderr
    assert "typer" in imported and not {"numpy", "pandas", "torch", "ray", "pydantic"} & set(imported.split())
    assert cli("--version").stdout.split() == ["weakl-sweep", weakl.__version__]


def test_every_exported_name_exists():
    assert all(getattr(weakl, name) for name in weakl.__all__)


def test_results_go_to_standard_output_and_the_rest_to_standard_error(tmp_path):
    small_data().to_csv(tmp_path / "load.csv", index=False)
    done = cli(
        "run",
        write_job(tmp_path),
        "--out",
        "run",
        "--data",
        "load.csv",
        "--set",
        "terms.smoothed.penalty=[0.1, 1]",
        cwd=tmp_path,
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
    )
    assert "Test RMSE" in done.stdout and "Warning" not in done.stdout
    assert "additive: 16 scored" in done.stderr and "\x1b" not in done.stdout + done.stderr
    section = summary_of(tmp_path / "run")["additive"]
    assert {"configs", "evaluated", "failed", "search_seconds", "best", "validation", "test"} <= set(section)


@pytest.mark.slow
def test_bad_input_exits_2_with_one_line(tmp_path):
    job = write_job(tmp_path)
    for arguments in (
        ["run", job, "--out", tmp_path / "run", "--set", "data.targt='x'"],
        ["run", tmp_path / "absent.toml", "--out", tmp_path / "run"],
        ["run", tmp_path / "load.parquet", "--out", tmp_path / "run"],
        ["run", job, "--out", job],
        ["run", job, "--out", tmp_path / "run", "--workers", 0],
        ["status", tmp_path],
        ["report", tmp_path],
        ["forecast", tmp_path, "--data", job, "--out", "out.csv"],
        ["fetch", "frence"],
    ):
        done = cli(*arguments, status=2)
        assert done.stderr.startswith("Error: ") and done.stderr.count("\n") == 1 and not done.stdout


@pytest.mark.slow
def test_check_shows_the_data_its_gaps_and_the_cost(tmp_path):
    job = write_job(tmp_path, data=small_data().drop(index=range(100, 107)))
    found = json.loads(cli("check", job, "--json").stdout)
    assert found["gaps"]["longest"] == [{"steps": 7, "after": "2021-01-25 18:00:00", "before": "2021-01-27 18:00:00"}]
    assert found["searches"]["additive"]["configs"] == 24
    assert all(
        text in cli("check", job).stdout
        for text in ("7 steps between", "Expected time", "Expected memory", "temperature")
    )


def test_a_terminal_gets_a_bar_with_rate_and_time_left(tmp_path):
    reader, writer = pty.openpty()
    arguments = command("run", write_job(tmp_path, SLOW_JOB, small_data("3h")), "--out", tmp_path / "run")
    with subprocess.Popen(
        arguments, stdout=subprocess.DEVNULL, stderr=writer, env=os.environ | {"TERM": "xterm", "COLUMNS": "120"}
    ):
        os.close(writer)
        shown = b""
        try:
            while chunk := os.read(reader, 65536):
                shown += chunk
        except OSError:  # How Linux reports the end of a terminal.
            pass
    assert all(text in shown.decode() for text in ("━", "of 331,776", "/s", "left"))


def test_reading_a_run_or_serving_a_model_imports_no_sparse_algebra():
    script = "import sys, weakl.api.functions, weakl.api.forecaster; print('scipy.sparse' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "False\n"
