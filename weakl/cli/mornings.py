"""The commands of every morning."""

from typing import Annotated, Any

from typer import Option

from weakl.cli import outcomes
from weakl.cli.flags import AsJson, ModelPath, NewData, NewJoin, on_any_engine, print_json
from weakl.errors import InputError, warn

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
    no_archive: Annotated[bool, Option("--no-archive", help="Do not keep this forecast for `monitor`.")] = False,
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
    from weakl.service import files as daily
    from weakl.service.loading import load_forecaster

    paths = {"--out": out, "--days": days, "--totals": totals, "--total-days": total_days}
    files = daily.output_files(
        {flag: path for flag, path in paths.items() if path is not None}, [*(data or []), *(join or [])]
    )
    file, days_file = files["--out"], files.get("--days")
    fleet_flags = {"--site": site, "--totals": totals, "--total-days": total_days, "--workers": compute.get("workers")}
    with Terminal().watching() as warned:
        if is_fleet(model, fleet_flags, compute):
            from weakl.cli.fleets import forecast_fleet

            forecast_fleet(
                model,
                files,
                warned if as_json else None,
                data=data or None,
                join=join or [],
                sites=site or [],
                at=at,
                contributions=contributions,
                strict=strict,
                max_age=max_age,
                archive=not no_archive,
                **compute,
            )
            return
        forecaster = load_forecaster(model)
        issue = forecaster._checked(data or None, join or [], at, contributions, strict)
        table, by_day = forecaster._dated(issue, at, max_age), forecaster._days(issue) if days_file else None
        daily.write_table(table, file)
        if days_file:
            daily.write_table(by_day, days_file)
        if not no_archive:
            forecaster._archive(issue, table, at)
    if as_json:
        print_json(outcomes.of_forecast(table, files) | outcomes.of_sites(warned))
    else:
        print(outcomes.forecast_line(table, file))


@on_any_engine
def update(
    model: ModelPath,
    data: NewData = None,
    join: NewJoin = None,
    trust: Annotated[bool, Option("--trust", help="These actuals are real, whatever screening says.")] = False,
    dry_run: Annotated[bool, Option("--dry-run", help="Say what would change, and store nothing.")] = False,
    site: Sites = None,
    table: Annotated[str | None, Option(metavar="FILE", help="A fleet's table of sites, if it has moved.")] = None,
    as_json: AsJson = False,
    *,
    compute: dict[str, Any],
) -> None:
    """Take new, late or revised actuals and weather into a model."""
    from weakl.cli.display import Terminal
    from weakl.service.files import update_model

    if not data and not join and not table:
        raise InputError("give the new rows with --data, or new weather with --join.")
    with Terminal().watching() as warned:
        if is_fleet(model, {"--site": site, "--table": table, "--workers": compute.get("workers")}, compute):
            from weakl.cli.fleets import update_fleet

            options = {"join": join or [], "sites": site or [], "trust": trust, "dry_run": dry_run, **compute}
            update_fleet(model, data or [], warned if as_json else None, table=table, **options)
            return
        changed, last, number = update_model(model, data or [], join or [], trust, dry_run)
    if as_json:
        print_json(outcomes.of_update(number, changed, last, dry_run) | outcomes.of_sites(warned))
    else:
        print(outcomes.update_line(number, f"{changed:,} rows", f"The model has actuals up to {last}.", dry_run))


def is_fleet(model: str, fleet_flags: dict[str, object], compute: dict[str, Any]) -> bool:
    """One series is one task, which this process does whatever the engine."""
    from weakl.runtime.engine import inside_ray_job
    from weakl.storage.model_file import model_kind

    if model_kind(model) == "fleet":
        return True
    if (compute.get("address") or compute.get("engine") in ("ray", "dask")) and not inside_ray_job():
        warn(f"{model} holds one series, which is served here, without the cluster.")
    if given := [flag for flag, value in fleet_flags.items() if value]:
        raise InputError(f"{model} holds the model of one series, and {given[0]} is for a fleet. Leave it out.")
    return False
