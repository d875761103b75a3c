"""One site's full report. It is worked out again from the site's model, so no run need store it."""

from typing import Any

import numpy as np

from weakl.compute.runtime.stored_run import StoredRun
from weakl.data import clock
from weakl.data.quality.screening import grouped_suspects
from weakl.errors import InputError, held_warnings, suggest
from weakl.fitting.backtest import Backtest
from weakl.fitting.effects import describe_learnt
from weakl.fitting.periods import describe_rows, period_spans
from weakl.fitting.site_job import SiteJob
from weakl.migrate.models import first_fleets_searches, open_model
from weakl.model.block_model import BlockModel
from weakl.reading.fleet.names import site_name
from weakl.report.page import SeriesContent, series_page
from weakl.runs.fleet.records import stored_records
from weakl.storage import run_folder
from weakl.storage.fleet_folder import file_name
from weakl.storage.location import Location

REPORTS = "reports"


def write_site_report(folder: Location, site: str) -> Location:
    site, models = site_name(site), folder / run_folder.MODEL
    if "fleet" not in run_folder.read_manifest(folder)["job"]:
        raise InputError(f"{folder} holds a run of one series. Leave out --site.")
    sites = StoredRun(folder).sites.set_index("site")
    if site not in sites.index:
        raise InputError(f"{folder} has no backtest of the site `{site}`. {suggest(site, sites.index)}")
    fleet = open_model(models)
    row, block = sites.loc[site], fleet.index.serving.get(site)
    if row["model"] != "fitted" or block is None:
        raise InputError(f"the site `{site}` is {row['status']} and has no fitted model to report: {row['reason']}.")

    content, searched = _job_and_searches(folder, site)
    model = fleet.checked(block.only([site])).opened(fleet.folder).as_run()
    if model.tuned_by:
        raise InputError(
            f"the site `{site}` no longer has the run's tuning, since [history] has dropped it. See `weakl monitor`."
        )
    with held_warnings():
        summary, backtest = _backtest(model, SiteJob(content), searched)
    notes = [f"This site is {row['status']}: {row['reason']}."] if row["reason"] else []
    summary |= {
        "title": site,
        "warnings": [*notes, *row["warnings"].splitlines()],
        "compute": {"engine": "fleet", "backend": "the fleet's", "retries": 0, "workers": []},
        "seconds": {"this site": row["seconds"]},
        "versions": {},
    }
    shown = SeriesContent.of_results(summary, backtest.table(), describe_learnt(backtest.replay, backtest.span))
    report = folder / REPORTS / f"{file_name(site)}.html"
    report.write(series_page(site, content, shown))
    return report


def _job_and_searches(folder: Location, site: str) -> tuple[dict[str, Any], dict[str, Any]]:
    for record in stored_records(folder):
        if site in record.results:
            return record.job, record.sections
    if found := first_fleets_searches(folder, site):
        return found
    raise InputError(f"{folder} has lost the record of the site `{site}`. Run the job again.")


def _backtest(model: BlockModel, site_job: SiteJob, searched: dict[str, Any]) -> tuple[dict[str, Any], Backtest]:
    """The model keeps only the columns that its forecasts read, so others flag no days here."""
    kept = {*model.recent.frame, *model.spec.preparation.features}
    job = site_job.changed(
        evaluation={"without": [name for name in site_job.job.evaluation.without if name in kept]}
    ).job
    spans, layout = period_spans(job, model.zone), model.layout
    replay = model.replayed(clock.BEGINNING, min(spans["test"][1], int(model.last[0]) + 1))
    backtest, timeline = Backtest(job, replay), replay.timeline
    has_actual = ~np.isnan(timeline.target[0])
    counts = {
        name: int((has_actual & (timeline.ticks >= start) & (timeline.ticks < end)).sum())
        for name, (start, end) in spans.items()
    }
    data = describe_rows([], timeline.times, counts) | {
        "target": layout.target,
        "step": layout.step,
        "timezone": layout.timezone,
    }
    data |= {"slots": len(timeline.slots), "suspect": grouped_suspects(timeline.suspects())}
    return backtest.sections(searched) | {"data": data}, backtest
