"""The commands that come before a run."""

import itertools
import shlex
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from weakl.cli.flags import AsJson, DataOverride, JobPath, MostConfigs, Settings, print_json
from weakl.errors import InputError
from weakl.limits import MOST_CONFIGS


def init(
    data: Annotated[list[str], Argument(metavar="DATA...", help="The load file, several, or a glob.")],
    out: Annotated[str, Option(metavar="FILE", help="The job file to write.")] = "job.toml",
    time: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="The time column. Repeat for a date and a clock.")
    ] = None,
    target: Annotated[str | None, Option(metavar="COLUMN", help="The column to forecast.")] = None,
    temperature: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="A temperature column. Repeat for several stations.")
    ] = None,
    irradiance: Annotated[list[str] | None, Option(metavar="COLUMN", help="An irradiance column. May repeat.")] = None,
    cloud: Annotated[list[str] | None, Option(metavar="COLUMN", help="A cloud cover column. May repeat.")] = None,
    wind: Annotated[list[str] | None, Option(metavar="COLUMN", help="A wind speed column. May repeat.")] = None,
    humidity: Annotated[list[str] | None, Option(metavar="COLUMN", help="A humidity column. May repeat.")] = None,
    inputs: Annotated[
        list[str] | None,
        Option("--input", metavar="COLUMN", help="A column known ahead, such as a price or a forecast. May repeat."),
    ] = None,
    no_weather: Annotated[bool, Option("--no-weather", help="Take no weather but the columns named here.")] = False,
    timezone: Annotated[str | None, Option(metavar="ZONE", help="The local zone, such as Europe/Paris.")] = None,
    country: Annotated[str | None, Option(metavar="CODE", help="For public holidays, such as FR.")] = None,
    region: Annotated[str | None, Option(metavar="CODE", help="A state or region, such as VIC.")] = None,
    join: Annotated[
        list[str] | None, Option(metavar="PATH", help="A weather file to join on time. May repeat.")
    ] = None,
    join_timezone: Annotated[
        list[str] | None, Option(metavar="ZONE", help="The zone of their stamps, if another: one, or one for each.")
    ] = None,
    settings: Settings = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an existing job file.")] = False,
) -> None:
    """Write a commented job file with a default load model."""
    from weakl.cli.display import Terminal
    from weakl.cli.printing import printable
    from weakl.job.starter import write_starter_job
    from weakl.job.weather import Weather
    from weakl.storage.uri import is_uri, redact

    if is_uri(out):
        raise InputError(
            f"--out {redact(out)} is a URI, and `init` writes a local file. Give a path, and copy the job."
        )
    known = {
        "time": time[0] if time and len(time) == 1 else time,
        "target": target,
        "timezone": timezone,
        "country": country,
        "region": region,
    }
    joined = _joined_sources(join or [], join_timezone or [])
    keys = {key: value for key, value in {**known, "join": joined[0] if len(joined) == 1 else joined}.items() if value}
    named = Weather(*(tuple(columns or ()) for columns in (temperature, irradiance, cloud, wind, humidity)))
    with Terminal().watching():
        choices = write_starter_job(
            data,
            Path(out),
            keys,
            settings or [],
            weather=named,
            inputs=inputs or (),
            guess_weather=not no_weather,
            overwrite=overwrite,
        )
    print(f"Wrote {out}", *(printable(f"  {name}: {value}") for name, value in choices.items()), sep="\n")
    print(f"Next: weakl check {shlex.quote(out)}, then weakl run {shlex.quote(out)} --out runs/first")


def _joined_sources(paths: list[str], zones: list[str]) -> list[dict[str, str]]:
    """Their tables in the job. A setting may yet give the path."""
    if len(zones) > 1 and len(zones) != len(paths):
        raise InputError(f"--join-timezone is given {len(zones)} times. Give it once, or once for each --join.")
    tables = [{"path": path} for path in paths] or [{} for _ in zones]
    for table, zone in zip(tables, itertools.cycle(zones)):
        table["file_timezone"] = zone
    return tables


def check(
    job: JobPath,
    data: DataOverride = None,
    settings: Settings = None,
    max_configs: MostConfigs = MOST_CONFIGS,
    as_json: AsJson = False,
) -> None:
    """Show how the data is read and what a run would take, without searching."""
    from weakl.cli.display import Terminal
    from weakl.cli.printing import print_check
    from weakl.job.file import JobFile
    from weakl.runs.check import describe_plan
    from weakl.runs.run import plan_job

    with Terminal().watching():
        described = describe_plan(plan_job(JobFile.open(job, settings or [], data or []), None, max_configs)[0])
    if "fleet" in described and not as_json:
        from weakl.cli.fleets import print_fleet_check

        print_fleet_check(described)
    print_json(described) if as_json else print_check(described)


def fetch(name: Annotated[str, Argument(metavar="NAME", help="france: the paper's French table.")]) -> None:
    """Download a data set into the cache, and print its path."""
    from weakl.data import datasets

    print(datasets.fetch(name))


def compile_kernels() -> None:
    """Compile all kernels now, as for an image whose cache will be read-only. Prints the cache's folder."""
    from weakl.cache import cache_folder
    from weakl.numerics.linalg.kernels import load_all

    folder = cache_folder("kernel")
    load_all()
    print(folder)
