"""What a fleet's job would do: each site's likely status, its cohorts and their cost, and one site in full."""

import tempfile
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from weakl.compute.runtime.engine import ON_THIS_MACHINE
from weakl.compute.runtime.tasks import Workers
from weakl.data.fleet import status
from weakl.errors import InputError
from weakl.fitting.inputs import JobData, layout_on
from weakl.fitting.survey import Survey
from weakl.reading.fleet.spool import Spool
from weakl.runs.fleet.plan import FleetPlan
from weakl.runs.fleet.surveying import SurveyedFleet
from weakl.runs.plan import Plan
from weakl.runs.series.plan import SeriesPlan
from weakl.storage.location import Location

MOST_EXAMPLES, MOST_COHORTS = 5, 20


def describe_fleet_plan(plan: FleetPlan, describe: Callable[[Plan], dict[str, Any]]) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        with Workers(ON_THIS_MACHINE) as each:
            fleet = SurveyedFleet(plan, plan.split(Spool(Location.of(folder)), each), each)
        fleet.settle_layout()
        surveys = list(fleet.surveys.values())
        usual = [survey for survey in surveys if _status(survey)[0] == status.OK]
        if not usual:
            raise InputError(f"no site can be fitted. {surveys[0].site}: {_status(surveys[0])[1]}")
        example, site_plan = _example(fleet, usual)

    cohorts = fleet.cohorts(
        {survey.site: survey.choices[0] for survey in surveys if survey.choices and survey.choices[0].is_fitted}
    )
    described = describe(site_plan)
    for search in described["searches"].values():
        search["core_seconds"] *= len(cohorts)
    is_dead = status.have_died([survey.last_change for survey in surveys])
    statuses = {
        own.site: (status.DEAD, own.death) if dead else _status(own) for own, dead in zip(surveys, is_dead, strict=True)
    }
    section = {
        "sites": len(surveys),
        "statuses": Counter(found for found, _ in statuses.values()),
        "odd": [
            {"site": site, "status": found, "reason": reason}
            for site, (found, reason) in statuses.items()
            if found != status.OK
        ],
        "example": example,
        "cohorts": len(cohorts),
        "cohort_sizes": sorted((len(cohort.sites) for cohort in cohorts), reverse=True)[:MOST_COHORTS],
        "not_shared": site_plan.model_plan.model.obstacle_to_sharing
        if plan.fleet.cohorts
        else "the job does not set `fleet.cohorts`",
        "core_seconds": sum(cohort.seconds(len(block)) for cohort in cohorts for block in cohort.blocks(cohort.sites))
        + sum(search["core_seconds"] for search in described["searches"].values()),
    }
    return described | {"fleet": section}


def _status(survey: Survey) -> tuple[str, str]:
    if survey.problem:
        return survey.problem
    choice = survey.choices[0]
    return "late" if choice.status == status.OK and choice.periods else choice.status, choice.reason


def _example(fleet: SurveyedFleet, surveys: Sequence[Survey]) -> tuple[str, SeriesPlan]:
    refusals = []
    for survey in surveys[:MOST_EXAMPLES]:
        try:
            job, surveyor = survey.kind.job(fleet.plan.content), fleet.surveyor([survey.site])
            (cells,) = surveyor.cells(fleet.split.share([survey.site]))
            model, table = job.model, surveyor.table_of(job, False, cells.opened())
            layout = layout_on(model.layout, table.step, table.frame[model.layout.time].dt.tz)
            return survey.site, SeriesPlan(
                job.job, JobData(table, layout, model.features, model.wanted.request), fleet.plan.most_configs
            )
        except InputError as error:
            refusals.append(f"site {survey.site}: {error}")
    raise InputError(refusals[0])
