"""`weakl.fit` and `weakl.plot`."""

import gc
import json
import pickle
import tempfile
import tomllib

import numpy as np
import pandas as pd
import polars
import pyarrow as pa
import pytest

import weakl
from tests.support import run
from weakl import InputError, WeaklWarning
from weakl.job.starter import write_starter_job

pytestmark = pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")

ONE = weakl.simulated_load(64, "12h")
TWO = pd.concat(
    [ONE.assign(site="<b>north"), ONE.assign(site="south", load=weakl.simulated_load(64, "12h", 1)["load"])]
)


def parts(data):
    """The history, the next day, and the two days after it without their load."""
    day = (data["time"] - ONE["time"][0]).dt.days
    return data[day < 61], data[day == 61], data[day > 61].drop(columns="load")


@pytest.fixture
def temporary(tmp_path, monkeypatch):
    """The working folder, which is also that of temporary files."""
    (folder := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.chdir(folder)
    return folder


@pytest.fixture(scope="module")
def fleet():
    return weakl.fit(
        parts(TWO)[0],
        ahead="2d",
        workers=1,
        sites=pd.DataFrame({"site": ["south"], "district": ["hills"]}),
        totals=["district"],
    )


@pytest.mark.parametrize(("data", "kind"), [(ONE, weakl.Forecaster), (TWO, weakl.Fleet)])
def test_it_gives_the_numbers_of_the_commands_and_leaves_no_file(tmp_path, temporary, data, kind):
    past, day, coming = parts(data)
    past.to_parquet(tmp_path / "load.parquet", index=False)
    write_starter_job([str(tmp_path / "load.parquet")], tmp_path / "job.toml", {"country": "FR", "ahead": "2d"})
    expected = weakl.run(tmp_path / "job.toml", tmp_path / "run", workers=1)
    model = weakl.fit(past, country="FR", ahead=pd.Timedelta(days=2), workers=1)
    assert type(model) is kind
    pd.testing.assert_frame_equal(model.backtest, expected.forecasts, check_exact=True)
    pd.testing.assert_frame_equal(expected.model.backtest, expected.forecasts)
    written = tomllib.loads((tmp_path / "job.toml").read_text())
    del written["data"]["path"]
    assert model.job == written

    for own in (model, stored := expected.model):
        own.update(day)
    model.save(tmp_path / "saved")
    del model, own
    gc.collect()
    assert not list(temporary.iterdir())
    saved = weakl.load_model(tmp_path / "saved")
    pd.testing.assert_frame_equal(saved.forecast(coming), stored.forecast(coming), check_exact=True)
    pd.testing.assert_frame_equal(run(saved.job, tmp_path / "again", past, workers=1).forecasts, expected.forecasts)
    with pytest.raises(InputError, match=r"give `weakl\.fit` a folder as `out`"):
        _ = saved.backtest


@pytest.mark.parametrize("convert", [polars.from_pandas, pa.Table.from_pandas, lambda own: own.set_index("ds")])
def test_other_tables_and_the_names_of_other_libraries(convert, recwarn):
    data = ONE.rename(columns={"time": "ds", "load": "y"}).assign(unique_id="only")
    model = weakl.fit(convert(data), settings=["intervals.quantiles=[0.2, 0.8]"])
    assert isinstance(model, weakl.Forecaster) and model.job["data"]["target"] == "y" and "q20" in model.backtest
    assert not [own for own in recwarn if "not used" in str(own.message)]


def test_its_job_can_be_edited_and_its_weather_may_be_a_table(tmp_path):
    past, _, coming = parts(ONE.assign(price=np.arange(len(ONE)) % 5.5))
    weather = ONE[["time", "temperature"]]
    with pytest.warns(WeaklWarning, match=r"not used: price. If one is known ahead, give `input=`"):
        model = weakl.fit(past.drop(columns="temperature"), join=weather)
    assert model.job["data"]["join"] == {"time": "time"}
    model.job["terms"]["price"] = {"kind": "linear"}
    other = weakl.fit(past.drop(columns="temperature"), job=model.job, join=weather, out=tmp_path)
    found = other.forecast(coming.drop(columns="temperature"), join=weather, contributions=True)
    assert {"effect_price", "effect_temperature"} <= set(found) and (tmp_path / "report.html").is_file()
    with pytest.raises(InputError, match="Give its table or its file as `join`"):
        weakl.fit(past, job=model.job)


@pytest.mark.parametrize(
    ("data", "keys", "message"),
    [
        (ONE.assign(demand=1.0), {}, r"Name it with `target=`\. If each is a site, give columns='\*'"),
        (ONE, {"contry": "FR"}, "Did you mean `country`"),
        (ONE, {"input": "load", "target": "load"}, "`input=`: `load` is the load"),
        (ONE.to_numpy(), {}, "Give a pandas DataFrame"),
        (ONE[:0], {}, "no rows"),
    ],
)
def test_questions_name_keywords(temporary, data, keys, message):
    with pytest.raises(InputError, match=message):
        weakl.fit(data, **keys)
    assert not list(temporary.iterdir())


def test_a_temporary_fleet_goes_on_where_it_is_saved(tmp_path, recwarn):
    past, day, coming = parts(TWO)
    fleet = weakl.fit(past, workers=1, sites=pd.DataFrame({"site": ["south", "<b>north"], "import_rating": [9, 9]}))
    fleet.forecast(day.drop(columns="load"))
    fleet.save(tmp_path)
    fleet.update(day)
    saved = weakl.load_model(tmp_path)
    assert saved.history()["number"].tolist() == [1] and list((tmp_path / "archive" / "forecasts").iterdir())
    pd.testing.assert_frame_equal(saved.forecast(coming), fleet.forecast(coming))
    assert len(fleet.backtest) and not [own for own in recwarn if "table of sites" in str(own.message)]


def test_the_display_has_the_guesses_and_the_errors_as_text(fleet):
    page, mae = fleet._repr_html_(), fleet._summary()["totals"][0]["test"]["mae"]
    assert "&lt;b&gt;north" in page and "<b>north" not in page
    for text in (page, str(fleet)):
        assert all(part in text for part in ("fleet of 2 sites", "temperature", "district: hills", f"{mae:.1f}"[:-2]))


def test_the_plot_has_the_tables_numbers(fleet):
    def drawn(table, name, **options):
        figure = weakl.plot(table, **options)
        json.loads(figure.to_json())
        return [own.text for own in figure.layout.annotations], [own.y for own in figure.data if own.name == name]

    forecasts = fleet.forecast(parts(TWO)[1].drop(columns="load"))
    titles, curves = drawn(forecasts, "forecast")
    assert titles == ["&lt;b&gt;north", "south"] and not drawn(forecasts, "actual")[1]
    np.testing.assert_allclose(np.concatenate(curves), forecasts["forecast"], rtol=1e-4)
    actuals = fleet.backtest.query("site == 'south'").groupby("time")["actual"].first()
    np.testing.assert_allclose(drawn(fleet, "actual", sites="south")[1], [actuals], rtol=1e-4)
    assert set(drawn(fleet.backtest_totals, "forecast")[0]) == {"all", "hills", "(none)"}
    with pytest.raises(InputError, match="Did you mean `south`"):
        weakl.plot(forecasts, sites="soth")


@pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")
def test_columns_may_be_labelled_by_numbers_and_a_model_may_go_to_another_process():
    data = weakl.simulated_load(days=60, step="6h")
    wide = data.rename(columns={"load": 101}).join(2 * data["load"].rename(102))
    fleet = weakl.fit(wide[:-4], columns=[101, 102], workers=1)
    model, coming = fleet.site("102"), data[-4:].drop(columns="load")
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(model)).forecast(coming), model.forecast(coming))
