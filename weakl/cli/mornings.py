"""The commands of every morning."""

from typing import Annotated

from typer import Option

from weakl.cli.flags import ModelPath, NewData, NewJoin
from weakl.errors import InputError


def forecast(
    model: ModelPath,
    data: NewData,
    out: Annotated[str, Option(metavar="FILE", help="A .csv, .tsv or .parquet file.")],
    join: NewJoin = None,
    contributions: Annotated[bool, Option("--contributions", help="Add each term's part of the forecast.")] = False,
) -> None:
    """Forecast the rows whose target is still empty."""
    from weakl.cli.display import Terminal
    from weakl.forecast import daily
    from weakl.storage.location import Location

    file = Location.of(out)
    daily.table_format(file)
    if file.path in (Location.of(path).path for path in [*data, *(join or [])]):
        raise InputError(f"--out {file} would replace the data. Choose another name.")
    with Terminal().watching():
        table = daily.load_forecaster(model).forecast(data, join=join or [], contributions=contributions)
    daily.write_table(table, file)
    print(f"Wrote {len(table):,} forecasts, {table['time'].min()} to {table['time'].max()}, to {file}")


def update(model: ModelPath, data: NewData, join: NewJoin = None) -> None:
    """Take new, late or revised actuals into a model."""
    from weakl.cli.display import Terminal
    from weakl.forecast.daily import update_model

    with Terminal().watching():
        changed, last = update_model(model, data, join or [])
    print(f"{changed:,} rows were new or changed. The model has actuals up to {last}.")
