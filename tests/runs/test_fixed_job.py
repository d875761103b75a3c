"""A job that is written from a run's results gives that very configuration."""

import tomllib

import numpy as np
import pandas as pd
import pytest

import weakl
from tests.conftest import ROOT
from tests.support import SMALL_JOB, cli, run, small_data, small_job, write_job
from tests.test_docs import DOCS, blocks
from weakl.job.file import job_text

pytestmark = pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")
PERIODS = {key: SMALL_JOB[key] for key in ("data", "periods")}
DATA = small_data().assign(
    north=lambda own: 0.6 * own["load"], south=lambda own: 0.4 * own["load"] + own["temperature"]
)
JOBS = {
    "online": small_job(online={"window": None, "period": None, "forgetting": ["100h", "9d"], "intraday": True}),
    "ranges of days": small_job(online={"window": {"from": "20d", "to": "47d", "count": 4}, "period": None}),
    "groups and leads": small_job(
        data={"issue_time": "06:00", "ahead": "2d"},
        groups={"weather": {"penalty": {"from": 1e-5, "to": 1, "count": 40}}, "past": {"penalty": [1e-9, 1e-3]}},
        terms={name: {"kind": "fourier", "modes": [1, 4], "group": "weather"} for name in ("temperature", "smoothed")}
        | {"yesterday": {"kind": "linear", "group": "past"}},
    ),
    "gradient": small_job(terms={"temperature": {"kind": "fourier"}}, search={"strategy": "gradient", "starts": 1}),
    "evidence": small_job(search={"strategy": "evidence"}),
    "combination": PERIODS
    | {
        "features": {
            "yesterday": SMALL_JOB["features"]["yesterday"],
            "week": {"kind": "lag", "column": "load", "lag": "7d"},
        },
        "combination": {"experts": ["yesterday", "week"], "penalty": [1e-3, 1], "modes": [0, 1], "window": "40d"},
    },
    "general": {
        "data": {"time": "time"},
        "periods": SMALL_JOB["periods"],
        "general": {
            "outputs": {
                name: {"temperature": {"kind": "fourier", "modes": [1, 3], "penalty": [1e-6, 1e-2]}}
                for name in ("north", "south")
            }
        },
    },
}
JOBS = {name: weakl.settings.without_none(job) for name, job in JOBS.items()}


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    return weakl.run(write_job(folder), folder / "run")


@pytest.mark.parametrize("name", JOBS)
@pytest.mark.slow
def test_the_first_rank_repeats_the_runs_forecasts_without_a_search(name, tmp_path):
    found = run(JOBS[name], tmp_path / "sweep", DATA)
    job = found.fixed_job()
    assert tomllib.loads(job_text(job)) == job
    again = run(job, tmp_path / "fixed", DATA)
    assert [again.summary[stage]["configs"] for stage in found.stages] == [1] * len(found.stages)
    pd.testing.assert_frame_equal(again.forecasts, found.forecasts, rtol=1e-6)


@pytest.mark.slow
def test_a_hierarchys_job_keeps_one_method(tmp_path):
    methods = {"methods": ["ols", "weakl_t"], "weakl_t": {"weights": [[0.1, 1], 1], "transfer": [0, 1e4]}}
    section = {"prefixes": {}, "columns": ["north", "south"], "lags": 2, "ridge": [0, 1e-3], **methods}
    job = {"data": {"time": "time"}, "periods": SMALL_JOB["periods"], "hierarchy": section}
    found = run(job, tmp_path / "sweep", DATA)
    for method in found.stages:
        again = run(found.fixed_job(2, method), tmp_path / method, DATA)
        assert again.stages == [method]
        np.testing.assert_allclose(again.top()["score"], found.top(method)["score"][1], rtol=1e-7)
        assert found.fixed_job(row=found.top(method).iloc[1]) == found.fixed_job(2, method)
    with pytest.raises(weakl.InputError, match="one value for each axis of the ols search"):
        found.fixed_job(stage="ols", row=found.top("weakl_t").iloc[0])
    assert tomllib.loads(cli("job", found.name).stdout)["hierarchy"]["methods"] == [found.summary["chosen"]]


def test_replaced_results_keep_their_ranks_and_an_unfinished_run_says_so(tmp_path):
    narrow = run(small_job(terms={"smoothed": {"kind": "linear"}}, online=None), tmp_path)
    expected = narrow.fixed_job(3)
    temperature = SMALL_JOB["terms"]["temperature"] | {"modes": [1, 2, 3]}
    wide = run(small_job(terms={"smoothed": {"kind": "linear"}, "temperature": temperature}, online=None), tmp_path)
    assert weakl.load_run(tmp_path / "earlier/1").fixed_job(3) == expected
    (tmp_path / "summary.json").unlink()
    with pytest.warns(weakl.WeaklWarning, match="only those so far"):
        wide.fixed_job()


def test_any_rank_and_any_row_gives_its_own_score(sweep, tmp_path):
    top, online = sweep.top(count=100), sweep.scores("online")
    cases = [({"rank": 7}, top["score"][6]), ({"rank": np.int64(24)}, top["score"][23])]
    cases += [({"stage": "online", "row": online.iloc[4]}, online["score"][4])]
    for number, (choice, score) in enumerate(cases):
        again = weakl.run(sweep.fixed_job(**choice), tmp_path / str(number))
        assert again.top(choice.get("stage"))["score"].tolist() == [pytest.approx(score, rel=1e-9)]
    assert sweep.job == weakl.load_run(sweep.name).job and sweep.job["terms"] == SMALL_JOB["terms"]


def test_ranks_go_on_beyond_the_best_hundred(tmp_path):
    terms = {"temperature": {"kind": "fourier", "modes": 2, "penalty": {"from": 1e-5, "to": 1, "count": 40}}}
    found = run(small_job(terms=terms, online=None), tmp_path)
    worst = found.scores().sort_values("score").iloc[-1]
    assert found.fixed_job(120) == found.fixed_job(row=worst)


def test_the_other_stages_keep_the_winner_that_the_run_chose(tmp_path):
    terms = {"temperature": {"kind": "fourier", "modes": [2, 3], "penalty": {"from": 1e-4, "to": 1, "count": 30}}}
    found = run(small_job(terms=terms, search={"folds": 3, "one_standard_error": True}), tmp_path)
    terms, best = found.fixed_job(stage="online")["terms"], found.summary["additive"]["best"]
    assert terms != found.fixed_job()["terms"]
    for name in ("temperature", "smoothed"):
        assert (terms[name]["penalty"], terms[name]["modes"]) == (best[name]["penalty"], best[name]["modes"])


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"rank": 0}, "counts from 1"),
        ({"rank": 25}, "ranks 24 configurations"),
        ({"stage": "onlin"}, "Did you mean `online`"),
        ({"row": {"level.penalty": 1.0}}, "one value for each axis of the additive search"),
    ],
)
def test_what_is_refused(sweep, choice, message):
    with pytest.raises(weakl.InputError, match=message):
        sweep.fixed_job(**choice)


def test_the_command_writes_a_job_and_replaces_no_file(sweep, tmp_path):
    cli("job", sweep.name, "--rank", 2, "--out", tmp_path / "job.toml")
    assert "exists" in cli("job", sweep.name, "--out", tmp_path / "job.toml", status=2).stderr
    assert tomllib.loads((tmp_path / "job.toml").read_text()) == sweep.fixed_job(2)


def test_every_example_of_a_job_survives_being_written():
    texts = [*blocks(DOCS / "job-file.md", "toml"), *(file.read_text() for file in (ROOT / "jobs").glob("*.toml"))]
    for job in map(tomllib.loads, texts):
        assert tomllib.loads(job_text(job)) == job


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_run_of_each_released_format_gives_its_job(version):
    (manifest, *_) = sorted((ROOT / "tests/fixtures" / f"format-{version}").rglob("run.json"))
    old = weakl.load_run(manifest.parent)
    plan = weakl.job.file.JobFile.open(old.fixed_job()).parse()
    assert plan.periods == weakl.job.file.JobFile.open(old.job).parse().periods
    assert weakl.compare([old, old])["skill"].tolist() == [0, 0]
