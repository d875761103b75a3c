"""One site's full report. What its model learnt is worked out again from that model, so no run need store it."""

import io
import tempfile
import types
from typing import Any, cast

import pandas as pd

from weakl.chain.replay import Replay
from weakl.chain.rows import forecast_rows
from weakl.chain.sequence import run_chain
from weakl.chain.spec import MAIN
from weakl.chain.timeline import Timeline
from weakl.errors import InputError, suggest
from weakl.fleet.splitting import site_name
from weakl.report.page import write_report
from weakl.runs.fleet.index import Index
from weakl.runs.fleet.site_job import SiteJob
from weakl.runs.fleet.site_model import SiteForecaster, open_site
from weakl.runs.periods import period_spans
from weakl.runs.progress import Observer, collected_warnings
from weakl.runs.series.effects import describe_learnt
from weakl.runs.series.plan import LoadPlan
from weakl.storage import run_folder
from weakl.storage.fleet_folder import SiteFiles, file_name
from weakl.storage.location import Location

REPORTS = "reports"


def write_site_report(folder: Location, site: str) -> Location:
    manifest, files = run_folder.read_manifest(folder), SiteFiles(folder, site_name(site))
    if "fleet" not in manifest["job"]:
        raise InputError(f"{folder} holds a run of one series. Leave out --site.")
    if not files.record.is_file():
        is_finished = (folder / run_folder.SUMMARY).is_file()
        advice = suggest(site, Index.read(folder / run_folder.MODEL).sites) if is_finished else "Wait for the run."
        raise InputError(f"{folder} has no backtest of the site `{site}`. {advice}")
    stored = files.record.read_json()
    record = stored["record"]
    model = open_site(files.model) if record["model"] == "fitted" else None
    if not isinstance(model, SiteForecaster):
        raise InputError(
            f"the site `{site}` is {record['status']} and has no fitted model to report: {record['reason']}."
        )
    notes = [f"This site is {record['status']}: {record['reason']}."] if record["reason"] else []
    summary = stored["summary"] | {
        "title": files.site,
        "warnings": [*notes, *record["warnings"]],
        "compute": {"engine": "fleet", "backend": "the fleet's", "retries": 0, "workers": []},
        "seconds": {"this site": record["seconds"]},
        "versions": {},
    }
    table = pd.read_parquet(io.BytesIO(files.table(run_folder.FORECASTS).read())).drop(columns="site")
    for name in table.select_dtypes("datetimetz"):
        table[name] = table[name].dt.tz_convert(record["zone"])
    with tempfile.TemporaryDirectory() as name:
        alone = Location.of(name)
        job = stored["job"] | {"title": files.site}
        (alone / run_folder.MANIFEST).write_json({"format": run_folder.FORMAT, "job": job, "searches": {}})
        (alone / run_folder.FORECASTS).write(table.to_parquet(index=False))
        (alone / run_folder.EFFECTS).write_json(_learnt(model, SiteJob(stored["job"])))
        page = write_report(alone, summary).read()
    report = folder / REPORTS / f"{file_name(files.site)}.html"
    report.write(page)
    return report


def _learnt(model: SiteForecaster, job: SiteJob) -> dict[str, Any]:
    spec = model.spec
    timeline = Timeline(model.rows, spec.preparation, model.vintages)
    start = spec.periods.validation[0]
    with collected_warnings(Observer()):
        replay = run_chain(Replay(spec=spec, timeline=timeline, asked=forecast_rows(timeline, start), since=start))
    plan = types.SimpleNamespace(
        periods=spec.periods,
        slots={MAIN: replay.inputs.slot_rows(spec.inputs(MAIN))},
        layout=timeline.layout,
        spans=period_spans(job.parse(), timeline.zone),
    )
    return describe_learnt(cast(LoadPlan, plan), replay)
