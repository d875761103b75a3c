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
        (datetime.timezone(datetime.timedelta(hours=-3.5)), "UTC-03:30"),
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


@pytest.mark.parametrize("form", FORMS)
def test_every_form_goes_into_features_and_estimators(form, tmp_path):
    convert = FORMS[form]
    features = {"yesterday": weakl.Lag("load", "1d")}
    frame = weakl.add_features(DATA, features)
    pd.testing.assert_frame_equal(weakl.add_features(convert(DATA), features), frame)
    terms = weakl.Linear("yesterday") + weakl.Categorical("day")
    models = [
        weakl.AdditiveModel(terms),
        weakl.OnlineModel(weakl.AdditiveModel(terms), window="20d"),
        weakl.CombinationModel(["yesterday", "temperature"], window="20d"),
        weakl.GeneralModel({"load": terms}),
        weakl.HierarchicalModel(weakl.Hierarchy.from_prefixes(["load", "temperature"], {}), lags=1),
    ]
    winter = frame[4:300].reset_index(drop=True)
    for model in models:
        expected = model.fit(winter).predict(winter)
        model.fit(convert(winter)).save(tmp_path)
        assert weakl.load_model(tmp_path).predict(convert(winter)).equals(expected)


def test_a_hierarchy_is_read_from_tables_without_an_index():
    labels = polars.DataFrame({"meter": ["Aa", "Ab", "Ba"], "state": ["A", "A", "B"]})
    expected = weakl.Hierarchy.from_prefixes(labels["meter"], {"state": 1})
    assert weakl.Hierarchy.from_labels(labels, ["state"], "meter") == expected
    matrix = pa.table({"node": ["total", "A", "B"], "Aa": [1, 1, 0], "Ab": [1, 1, 0], "Ba": [1, 0, 1]})
    assert weakl.Hierarchy.from_matrix(matrix, {"A": "state", "B": "state"}) == expected


def test_series_are_paired_by_label():
    load = DATA["load"]
    shuffled = (load + 1).sample(frac=1, random_state=0)
    assert weakl.bootstrap_errors(load, shuffled, block=4, resamples=2)["rmse"].value == pytest.approx(1)
    assert weakl.skill_score(load, shuffled, (load + 4)[::-1], block=4, resamples=2).value == pytest.approx(0.75)
    with pytest.raises(InputError, match="lacks the labels 0"):
        weakl.bootstrap_errors(load[:-1], load[1:], block=4)

    model = weakl.AdditiveModel(weakl.Linear("temperature"))
    rows = DATA.drop(columns="load")[10:]
    expected = model.fit(rows, load[10:].to_numpy() + 1).predict(rows)
    assert model.fit(rows, shuffled).predict(rows).equals(expected)
    with pytest.warns(weakl.WeaklWarning, match="paired by position"):
        assert model.fit(rows, load[10:].reset_index(drop=True) + 1).predict(rows).equals(expected)
