"""No kind of job, and no key, gets round what is known when."""

import pytest

from tests.support import run, small_data, small_job
from weakl import InputError

DATA = small_data().assign(high=lambda own: own["load"] > 1000, other=lambda own: own["load"] / 2)
NO_MODEL = {"terms": None, "online": None, "features": None}
HIERARCHY = {"hierarchy": {"columns": ["load", "other"], "prefixes": {}, "lags": 1}}


def hierarchy(data, **tables):
    return small_job(**NO_MODEL) | HIERARCHY | {"data": {"time": "time", **data}} | tables


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (small_job(data={"split_by": "high", "observed": ["high"]}), "data.split_by: `high` is not yet known"),
        (small_job(data={"target": "time"}), "is the time column"),
        (
            small_job(data={"horizon": "50d"}, features={"yesterday": {"kind": "lag", "column": "load"}}),
            "periods.validation: it has 0 complete rows that are known",
        ),
        (hierarchy({"horizon": "7d"}), "one step ahead"),
        (hierarchy({}, terms={"other": {"kind": "linear"}}), "nor read a series"),
    ],
)
def test_refusals(tmp_path, job, message):
    with pytest.raises(InputError, match=message):
        run(job, tmp_path, DATA)


def test_a_lag_that_a_coming_clock_change_would_cut_is_refused_now(tmp_path):
    summer = DATA[DATA["time"] > "2021-04-01"]
    with pytest.raises(InputError, match=r"features.yesterday: .* not yet known when 2022-03-2"):
        run(small_job(data={"timezone": "Europe/Paris", "horizon": "24h"}), tmp_path, summer)


def test_a_general_model_is_fitted_on_what_its_first_forecast_knows(tmp_path):
    general = {"outputs": {"load": {"temperature": {"kind": "linear"}}}}
    job = small_job(**NO_MODEL, data={"horizon": "7d"}, general=general)

    def first_forecast(changed_from):
        changed = DATA.assign(load=DATA["load"] + 500 * (DATA["time"] >= changed_from))
        return run(job, tmp_path / changed_from, changed).forecasts["general"][0]

    assert first_forecast("2021-08-09") == first_forecast("2022-01-01") != first_forecast("2021-08-08")
