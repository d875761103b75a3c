"""The commands of every morning."""

from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from weakl.cli import outcomes
from weakl.cli.flags import AsJson, ModelPath, NewData, NewJoin, exit_if, on_any_engine, print_json
from weakl.errors import InputError, warn

if TYPE_CHECKING:
    from weakl.api.serving import Service

Sites = Annotated[list[str] | None, Option(metavar="NAME", help="Only this site of a fleet. May repeat.")]


@on_any_engine
def forecast(
    model: ModelPath,
    out: Annotated[str, Option(metavar="FILE", help="A .csv, .tsv or .parquet file.")],
    data: NewData = None,
    join: NewJoin = None,
    contributions: Annotated[bool, Option("--contributions", help="Add each term's part of the forecast.")] = False,
    at: Annotated[
        str | None, Option(metavar="TIME", help="Issue as of this local time, from what was known by then.")
    ] = None,
    days: Annotated[str | None, Option(metavar="FILE", help="Also write each day's peak and energy here.")] = None,
    strict: Annotated[bool, Option("--strict", help="Exit with 2 unless every `quality` is ok.")] = False,
    max_age: Annotated[
        str | None, Option(metavar="DURATION", help="Exit with 2 rather than write an older issue, such as 18h.")
    ] = None,
    no_archive: Annotated[
        bool, Option("--no-archive", help="A trial: neither `monitor` nor the intervals learn from it.")
    ] = False,
    site: Sites = None,
    totals: Annotated[str | None, Option(metavar="FILE", help="Also write a fleet's totals here.")] = None,
    total_days: Annotated[
        str | None, Option(metavar="FILE", help="Also write each day's peak and energy of those totals here.")
    ] = None,
    as_json: AsJson = False,
    *,
    compute: dict[str, Any],
) -> None:
    """Forecast the rows whose target is still empty or, for a model with `ahead`, the next issue."""
    from weakl.cli.display import Terminal
    from weakl.cli.output_files import output_files, write_table
    from weakl.data.quality.stamps import late_sites
    from weakl.model.forecasting import ForecastOptions

    paths = {"--out": out, "--days": days, "--totals": totals, "--total-days": total_days}
    files = output_files(
        {flag: path for flag, path in paths.items() if path is not None}, [*(data or []), *(join or [])]
    )
    options = ForecastOptions(
        contributions=contributions,
        strict=strict,
        days=bool(days or total_days),
        totals=bool(totals or total_days),
        max_age=max_age,
        archive=not no_archive,
        is_sent=not no_archive,
    )
    with Terminal().watching() as warned:
        service = opened(model, compute, {"--site": site, "--totals": totals, "--total-days": total_days})
        issue = service.issue(data or None, join or [], site or [], at, options, compute)
        table, reports = issue.forecasts, issue.reports
        made = {"--out": table, "--days": issue.days, "--totals": issue.totals, "--total-days": issue.total_days}
        # The files are written even if too many sites then count as failed.
        for flag, file in files.items():
            write_table(made[flag], file)
        service.archive(issue, at)
        if as_json:
            late = late_sites({site: own.newest for site, own in reports.items() if own.newest is not None})
            print_json(outcomes.of_forecast(table, files) | outcomes.of_sites(warned, reports, late))
        else:
            print(outcomes.forecast_line(table, files["--out"], service.model.index.is_series))
        service.judge(reports, "forecast")
    exit_if(issue.needs_a_look)


@on_any_engine
def update(
    model: ModelPath,
    data: NewData = None,
    join: NewJoin = None,
    trust: Annotated[
        bool, Option("--trust", help="These actuals are real. Without any data: let in the rows that were last held.")
    ] = False,
    held: Annotated[int | None, Option(metavar="NUMBER", help="With --trust: let in what this update held.")] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Say what would change, and store nothing.")] = False,
    site: Sites = None,
    table: Annotated[str | None, Option(metavar="FILE", help="A fleet's table of sites, if it has moved.")] = None,
    as_json: AsJson = False,
    *,
    compute: dict[str, Any],
) -> None:
    """Take new, late or revised actuals and weather into a model."""
    from weakl.cli.display import Terminal
    from weakl.cli.printing import print_lines

    if not data and not join and not table and not trust and held is None:
        raise InputError("give the new rows with --data, or new weather with --join.")
    with Terminal().watching() as warned:
        service = opened(model, compute, {"--site": site, "--table": table})
        done = service.update(
            data or None, join or [], compute, sites=site or [], trust=trust, held=held, dry_run=dry_run, table=table
        )
        is_series = service.model.index.is_series
        # A fleet's JSON names the sites that failed. Of one series, the error says it all.
        if as_json and not (is_series and any(own.problem for own in done.reports.values())):
            print_json(outcomes.of_update(done, dry_run) | outcomes.of_sites(warned, done.reports, done.late))
        service.judge(done.reports, "updated")
        if not as_json:
            print_lines([outcomes.update_line(done, is_series, dry_run)])
    exit_if(any(own.needs_a_look for own in done.reports.values()))


def opened(model: str, compute: dict[str, Any], fleet_flags: dict[str, object] | None = None) -> "Service":
    """A stored model, once the flags are found to suit it."""
    from weakl.api.serving import Service
    from weakl.compute.runtime.engine import inside_ray_job

    service = Service.of(model)
    if not service.model.index.is_series:
        return service
    if (compute.get("address") or compute.get("engine") in ("ray", "dask")) and not inside_ray_job():
        warn(f"{service.folder} holds one series, which is served here, without the cluster.")
    flags = {} if fleet_flags is None else fleet_flags | {"--workers": compute.get("workers")}
    if given := [flag for flag, value in flags.items() if value]:
        raise InputError(
            f"{service.folder} holds the model of one series, and {given[0]} is for a fleet. Leave it out."
        )
    return service
