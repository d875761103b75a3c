"""A default job of format 2 grows with its history. The fixtures are jobs that its `init` wrote."""

import copy
import tomllib

import pytest

from tests.conftest import ROOT
from tests.support import small_job
from weakl.fitting.site_job import SiteJob
from weakl.migrate.jobs import current_job

STEP = "12h"


def written(history):
    return tomllib.loads((ROOT / "tests" / "fixtures" / "init-2" / f"{history}.toml").read_text())


def grown(job, days):
    found = SiteJob(current_job(job, STEP)).grown(days, STEP)
    assert found.model
    return found.content


def test_a_short_job_grows_into_the_one_for_a_year():
    found, expected = grown(written("short"), 441), current_job(written("year"), STEP)
    for table in ("features", "terms", "lead_free", "intervals"):
        assert found[table] == expected[table]
    assert found["terms"]["season"]["needs"] == found["lead_free"]["terms"]["trend"]["needs"] == "350d"


@pytest.mark.parametrize("history", ["short", "year"])
def test_the_yearly_terms_grow_on_with_a_long_history(history):
    terms = grown(written(history), 1200)["terms"]
    assert terms["season"]["modes"] == 20 and "year_end_by_day" in terms


def test_changes_to_yearly_terms_stay():
    job = written("year")
    del job["terms"]["season_by_day"]
    job["terms"]["season"]["modes"] = 3
    terms = grown(job, 1200)["terms"]
    assert terms["season"] == job["terms"]["season"] | {"needs": "350d"}
    assert "season_by_day" not in terms


def test_a_short_job_gains_nothing_that_its_user_has_ruled_out():
    job = written("short")
    del job["features"]["day_type"], job["lead_free"]
    job["terms"] = {name: term for name, term in job["terms"].items() if term.get("by") != "day_type"}
    job["intervals"]["hard_days"] = ["bridge_day"]
    given = copy.deepcopy(job)
    found = current_job(job, STEP)
    assert SiteJob(found).model and job == given
    assert "season" in found["terms"] and "season_by_day" not in found["terms"]
    assert "lead_free" not in found and found["intervals"] == job["intervals"]


def test_any_other_job_stays_as_it_is():
    todays = current_job(written("short"), STEP)
    del todays["terms"]["season"]
    for job in (small_job(), todays):
        assert current_job(copy.deepcopy(job), STEP) == job
