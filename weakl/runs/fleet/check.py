"""What a fleet's job would do: each site's likely status, and one site in full."""

import functools
import tempfile
from collections import Counter
from collections.abc import Callable
from typing import Any

from weakl.errors import InputError
from weakl.fleet.spool import Spool
from weakl.runs.fleet import standing
from weakl.runs.fleet.crew import morning_crew
from weakl.runs.fleet.modelling import Site
from weakl.runs.fleet.morning_tasks import Answer, Errand
from weakl.runs.fleet.plan import FleetPlan
from weakl.runs.plan import Plan
from weakl.runs.series.plan import LoadPlan
from weakl.search.worker import Workspace
from weakl.storage.location import Location

MOST_EXAMPLES = 5


def describe_fleet_plan(plan: FleetPlan, describe: Callable[[Plan], dict[str, Any]]) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        split = plan.split(Spool(Location.of(folder)))
        errands = {
            name: Errand(
                site=name,
                share=split.share(name),
                facts=plan.table.of(name),
                content=plan.content,
                models=Location.of(folder),
                usual=None,
            )
            for name in split.names
        }
        with morning_crew(len(errands), None) as crew:
            task = functools.partial(_look_at, borrows=plan.fleet.borrow)
            answers = sorted(crew(task, list(errands.values())), key=lambda answer: answer.site)
        sound = [errands[answer.site] for answer in answers if answer.event == standing.OK]
        if not sound:
            raise InputError(f"no site can be fitted. {answers[0].site}: {answers[0].problem}")
        example, site_plan = _example(sound, plan.most_configs)
    described = describe(site_plan)
    for search in described["searches"].values():
        search["core_seconds"] *= len(sound)
    statuses = [answer.event or standing.FAILED for answer in answers]
    odd = [
        {"site": answer.site, "status": status, "reason": answer.problem}
        for answer, status in zip(answers, statuses, strict=True)
        if status != standing.OK
    ]
    return described | {"fleet": {"sites": len(answers), "statuses": Counter(statuses), "odd": odd, "example": example}}


def _look_at(errand: Errand, workspace: Callable[[], Workspace], *, borrows: bool) -> Answer:
    try:
        site = Site(job=errand.job, rows=errand.rows(), workspace=workspace, most_configs=0)
        periods = site.job.parse().periods
        status, reason = site.readings.obstacle(periods) or (standing.OK, "")
    except InputError as error:
        return Answer(errand.site, event=standing.FAILED, problem=str(error))
    if status == standing.OK and not site.readings.fill(periods) and (own := site.own_periods):
        status = "late" if not own.is_young else standing.BORROWED if borrows else standing.SHORT
        reason = f"it has {own.days_before_test} days of readings before its test period"
    return Answer(errand.site, event=status, problem=reason or None)


def _example(errands: list[Errand], most_configs: int) -> tuple[str, LoadPlan]:
    refusals = []
    for errand in errands[:MOST_EXAMPLES]:
        try:
            return errand.site, LoadPlan(errand.job.parse(errand.rows()), None, most_configs)
        except InputError as error:
            refusals.append(f"site {errand.site}: {error}")
    raise InputError(refusals[0])
