"""A series in a random form reads back as it was, or a message names the key that makes it so."""

import functools
import random
import warnings

import pandas as pd
import pytest

from tests.data import forms
from weakl import InputError, read_table

PLACES = [
    ("Europe/Paris", "CET/CEST", 1, ["2022-03-24", "2022-10-27", "2022-01-13"]),
    ("America/Chicago", "CPT", -6, ["2019-11-01", "2019-03-08", "2019-07-13"]),
    ("Australia/Sydney", "AEST/AEDT", 10, ["2023-03-30", "2023-09-28"]),
]
DATES = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d %b %Y", "%Y%m%d"]
WRITERS = [
    forms.as_text,
    functools.partial(forms.as_text, delimiter=";"),
    forms.as_workbook,
    forms.as_html,
    forms.as_json,
]


def written(draw):
    """The true table, its zone, a file of it, and the keys that the file leaves unsaid."""
    zone, label, offset, starts = draw.choice(PLACES)
    step = pd.Timedelta(draw.choice(["1h", "30min"]))
    table = forms.series(draw.choice(starts), 6, zone, step)
    date = draw.choice(DATES)
    unsaid = {"date_order": {"%d/%m/%Y": "dmy", "%m/%d/%Y": "mdy"}.get(date)}
    layout = draw.choice(["stamp", "stamp", "pair", "periods", "parts", "wide"])
    if layout in ("periods", "wide"):
        days = table["time"].dt.strftime(date)
        long = pd.DataFrame({"Date": days, "Period": days.groupby(days).cumcount() + 1, "load": table["load"]})
        if layout == "wide":
            long = long.pivot(index="Date", columns="Period", values="load").loc[days.unique()]
            long = (
                long.rename(columns=draw.choice(["h{}", "HE{:02}", "{}"]).format)
                .rename_axis(columns=None)
                .reset_index()
            )
        return table, zone, draw.choice(WRITERS)(long), unsaid

    clocks = [(zone, label), (f"Etc/GMT{-offset:+d}", f"UTC{offset:+d}"), ("UTC", "UTC")]
    clock, label = draw.choice(clocks)
    changes = table["time"].map(pd.Timestamp.utcoffset).nunique() > 1
    # Where no clock changes, nothing can show which one stamped the rows.
    where = draw.choice(["header", "preamble", *["nowhere"] * (clock == zone or (changes and clock != "UTC"))])
    ends = (
        draw.choice([None, "said", *["unsaid"] * (where != "nowhere" or clock == zone)]) if layout != "parts" else None
    )
    stamps = (table["time"] + step * int(bool(ends))).dt.tz_convert(clock)
    if ends == "unsaid" and stamps.iloc[-1].hour:
        ends = "said"
    unsaid |= {"stamps": "end" if ends == "unsaid" else None, "file_timezone": clock if where == "nowhere" else None}
    name = draw.choice(["Hour Ending", "INTERVAL_END", "Heure de fin"] if ends == "said" else ["Time", "Zeit"])
    name += f" ({label})" * (where == "header")
    if layout == "parts":
        columns = {part.title(): getattr(stamps.dt, part) for part in ("year", "month", "day", "hour", "minute")}
        where = "preamble" if where == "header" else where
    elif layout == "pair":
        columns = {"Date": stamps.dt.strftime(date), name: stamps.dt.strftime("%H:%M")}
    else:
        columns = {name: stamps.dt.strftime(f"{date} %H:%M")}
    statements = [[[f"All times are in {label}"]], [["meter", "lat", "long", "timezone"], ["A", "48", "2", label]]]
    preamble = draw.choice(statements) if where == "preamble" else draw.choice([[], [["Load report"]]])
    return table, zone, draw.choice(WRITERS)(pd.DataFrame({**columns, "load": table["load"]}), preamble), unsaid


def read(path, **keys):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            table, error = read_table(path, **keys), ""
        except InputError as refusal:
            table, error = None, str(refusal)
    return table, " ".join([error, *(str(warning.message) for warning in caught)])


@pytest.mark.parametrize("seed", range(80))
@pytest.mark.slow
def test_any_form_gives_the_table_or_names_the_key(tmp_path, seed):
    table, zone, content, unsaid = written(random.Random(seed))
    path = forms.saved(tmp_path, content)
    keys = {"timezone": zone}
    found, said = read(path, **keys)
    while found is None or not found.equals(table):
        named = {key: value for key, value in unsaid.items() if value and key not in keys and key in said}
        assert named, said
        keys |= named
        found, said = read(path, **keys)
