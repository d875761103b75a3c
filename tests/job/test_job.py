import pytest

from tests.support import SMALL_JOB, run, small_data, small_job, write_job
from weakl import InputError
from weakl.job.file import JobFile


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("serch.metric='mae'", "unknown key `serch`. Did you mean `search`"),
        ("data.targt='load'", "data: unknown key `targt`. Did you mean `target`"),
        ("data.target='lod'", "data.target: there is no column `lod`.*Did you mean `load`"),
        ("data.time='tiem'", "no `time` column `tiem`. Did you mean `time`"),
        ("data.split_by='wekday'", "data.split_by: there is no column `wekday`.*Did you mean `weekday`"),
        ("data.timezone='Europe/Pariss'", "data.timezone: .*Did you mean `Europe/Paris`"),
        ("data.horizon='a day'", "data.horizon: 'a day' is not a duration"),
        ("data.horizon='2d'", "features.yesterday: `load` from 1d before is not yet known"),
        ("data.observed=['temperature']", "is not yet known when its row is forecast"),
        (
            "terms.temprature={kind='linear'}",
            "terms.temprature: there is no column `temprature`.*Did you mean `temperature`",
        ),
        ("terms.load={kind='linear'}", "terms.load: `load` is not yet known"),
        ("terms.smoothed.kind='furier'", "terms.smoothed: unknown kind `furier`. Did you mean `fourier`"),
        ("terms.smoothed.penalti=1", "terms.smoothed: unknown key `penalti`. Did you mean `penalty`"),
        ("terms.smoothed.penalty=0", "terms.smoothed.penalty: 0 is not a positive number"),
        ("terms.smoothed.penalty=[1, -1]", "terms.smoothed.penalty: -1 is not a positive number"),
        ("terms.smoothed.penalty=nan", "terms.smoothed.penalty: nan is not a number"),
        ("terms.smoothed.penalty=[]", "terms.smoothed.penalty: give from 1"),
        ("terms.smoothed.penalty={from=0, to=1, count=3}", "terms.smoothed.penalty: 0 is not a positive"),
        ("terms.smoothed.penalty={from=1, to=2, cont=3}", "unknown key `cont`. Did you mean `count`"),
        ("terms.smoothed.modes=[0, 2]", "terms.smoothed: the `modes`"),
        ("terms.smoothed.modes=5000", "the limit is 10,000"),
        ("terms.smoothed.group='wether'", "there is no group `wether`"),
        ("terms.weekday.modes=2", "terms.weekday: unknown key `modes`"),
        ("features.weekday.kind='weekdy'", "features.weekday: unknown kind `weekdy`. Did you mean `weekday`"),
        ("features.smoothed.column='smoothed'", "not defined above it"),
        (
            "periods.validation=['2021-06-01', '2021-08-15']",
            "periods: `validation` starts on 2021-06-01, before `train` ends",
        ),
        ("periods.test=['2021-09-01', '2021-09-01']", "periods.test: the period .* is empty"),
        ("periods.test=['2031-09-01', '2032-09-01']", "periods.test: no complete row"),
        ("periods.test=['01/09/2021', '2022-09-01']", "periods.test.0: '01/09/2021' is not a date"),
        ("periods.train=['2021-06-25', '2021-07-01']", r"too few complete rows in slot 00:00 \(6\)"),
        ("search.metric='rmse'", "search.metric: unknown value 'rmse'. Did you mean `mse`"),
        ("search.one_standard_error=true", "needs `folds`"),
        ("online.period='40d'", "online.period: .* must exceed `window`"),
        ("online.terms.temp={}", "online.terms.temp: there is no term `temp` to drift. Did you mean `temperature`"),
        ("online.validation=['2021-08-01', '2021-09-01']", "online.validation: it overlaps periods.test"),
        ("intervals.quantiles=[5, 95]", "intervals.quantiles.0: the value should be less than 1"),
        ("terms.smoothed.modes", "write a dotted key"),
    ],
)
def test_a_mistake_is_named_before_any_work(tmp_path, setting, message):
    with pytest.raises(InputError, match=message):
        run(SMALL_JOB, tmp_path / "run", settings=[setting])
    assert not (tmp_path / "run").exists()


def test_mape_on_zeros_is_named(tmp_path):
    data = small_data()
    data.loc[[750, 1000], "load"] = 0
    with pytest.raises(InputError, match="MAPE is undefined where the target is zero, as on 2021-07-07 12:00"):
        run(small_job(search={"metric": "mape"}), tmp_path, data)
    summary = run(SMALL_JOB, tmp_path, data).summary
    assert summary["online"]["test"]["mape"] is None and any(
        "MAPE is undefined" in warning for warning in summary["warnings"]
    )


def test_missing_values_and_excluded_periods_are_counted_and_reach_no_fit(tmp_path):
    data, job = small_data(), small_job(periods={"exclude": [["2021-07-10", "2021-07-13"]]})
    data.loc[[300, 301], "temperature"] = None
    found = run(job, tmp_path / "sound", data)
    assert (found.summary["data"]["dropped_rows"], found.summary["data"]["excluded_rows"]) == (2, 12)
    data.loc[data["time"].between("2021-07-10", "2021-07-11 18:00"), "load"] = 1e6
    assert run(job, tmp_path / "faulty", data).forecasts.equals(found.forecasts)


def test_paths_are_relative_to_the_file_and_settings_apply_in_order(tmp_path, monkeypatch):
    monkeypatch.chdir("/")
    job = JobFile.open(
        write_job(tmp_path), ["search.metric=mape", "search.metric=mae", 'terms."a.b".kind="linear"']
    ).parse()
    assert (job.data.path, job.search.metric, job.terms["a.b"]) == (
        str(tmp_path / "load.parquet"),
        "mae",
        {"kind": "linear"},
    )
    assert JobFile.open(tmp_path / "job.toml", data=["other.csv"]).parse().data.path == "/other.csv"
