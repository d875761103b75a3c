"""Tables of other libraries, Arrow dtypes and zone objects give what a plain pandas frame gives."""

import datetime
import decimal
import zoneinfo

import pandas as pd
import polars
import pyarrow as pa
import pytest
from dateutil import tz

import weakl
from weakl import InputError
from weakl.data.frames import as_frame, is_frame, zone_name

pytestmark = pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")

DATA = weakl.simulated_load(120, "6h")
DATA["time"] = DATA["time"].dt.tz_localize("Europe/Paris")
DATA["day"] = DATA["time"].dt.day_name()
FORMS = {
    "polars": polars.from_pandas,
    "lazy": lambda frame: polars.from_pandas(frame).lazy(),
    "pyarrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    "batch": lambda frame: pa.RecordBatch.from_pandas(frame, preserve_index=False),
    "arrow dtypes": lambda frame: pa.Table.from_pandas(frame).to_pandas(types_mapper=pd.ArrowDtype),
    "dateutil": lambda frame: frame.assign(time=frame["time"].dt.tz_convert("dateutil/Europe/Paris")),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_becomes_the_same_frame(form):
    given = FORMS[form](DATA)
    assert is_frame(given)
    pd.testing.assert_frame_equal(as_frame(given), DATA)


def test_dates_and_decimals_become_times_and_numbers():
    table = polars.DataFrame({"day": [datetime.date(2024, 1, 2), None], "load": [decimal.Decimal("1.5"), None]})
    expected = pd.DataFrame({"day": pd.to_datetime(["2024-01-02", None]).as_unit("us"), "load": [1.5, None]})
    pd.testing.assert_frame_equal(as_frame(table), expected)


@pytest.mark.parametrize(
    ("zone", "name"),
    [
        (zoneinfo.ZoneInfo("Asia/Tokyo"), "Asia/Tokyo"),
        (tz.gettz("America/New_York"), "America/New_York"),
        (tz.tzutc(), "UTC"),
        (tz.tzoffset("AEST", 36_000), "Etc/GMT-10"),
        (datetime.timezone(datetime.timedelta(hours=1), "CET"), "Etc/GMT-1"),
        (datetime.timezone(datetime.timedelta(hours=5.5)), "UTC+05:30"),
    ],
)
def test_a_zone_object_has_a_name(zone, name):
    assert zone_name(zone) == name


def test_a_zone_with_rules_but_no_name_gets_one_with_its_clock():
    named = zoneinfo.ZoneInfo(zone_name(tz.tzstr("CET-1CEST,M3.5.0,M10.5.0/3")))
    assert DATA["time"].dt.tz_convert(named).dt.hour.equals(DATA["time"].dt.hour)


def test_what_is_no_table_or_repeats_a_column_is_refused():
    assert not any(map(is_frame, ["load.csv", ["load.csv"], None, DATA["load"], polars.Series([1])]))
    with pytest.raises(InputError, match="several columns named `load`"):
        as_frame(DATA[["load", "load"]])
