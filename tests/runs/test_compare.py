import json

import numpy as np
import pytest

import weakl
from tests.fleet import fleets
from tests.fleet.service import END, FLEET, days
from tests.support import SMALL_JOB, cli, run, small_data, small_job

PLAIN = small_job(online=None)
TEST = SMALL_JOB["periods"]["test"]


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pair")
    return run(PLAIN, folder / "plain"), run(small_job(periods={"test": ["2021-08-25", TEST[1]]}), folder / "online")


@pytest.mark.parametrize(("metric", "power"), [("rmse", 2), ("mae", 1)])
def test_skill_is_measured_on_the_common_rows_and_errors_on_each_runs_own(pair, metric, power):
    table = weakl.compare([pair[0], pair[1].name], metric=metric)
    for own in pair:
        assert table.loc[own.name, "test_rmse"] == pytest.approx(own.summary["forecast"]["test"]["rmse"])
        assert table.loc[own.name, "validation_rmse"] == own.summary["forecast"]["validation"]["rmse"]
    common = [own.forecasts.query("time >= '2021-08-25'") for own in pair]
    first, second = ((abs(rows["actual"] - rows["forecast"]) ** power).mean() ** (1 / power) for rows in common)
    found = table.iloc[1]
    assert found["skill"] == pytest.approx(1 - second / first) and found["common_rows"] == len(common[0]) == 37 * 4
    assert found["skill_low"] < found["skill"] < found["skill_high"] and found["p_value"] < 0.01
    assert (
        "periods.test" in found["changes"] and "online.window" in found["changes"] and "terms.y" not in found["changes"]
    )
    assert weakl.compare(pair[::-1], metric=metric)["p_value"].iloc[1] > 0.9


def test_the_command_gives_the_same_numbers(pair):
    names, expected = [own.name for own in pair], weakl.compare(pair)
    rows = json.loads(cli("compare", *names, "--json").stdout)
    assert [row["run"] for row in rows] == names and rows[0]["p_value"] is None
    assert [rows[1][key] for key in ("test_rmse", "skill", "p_value")] == list(
        expected.iloc[1][["test_rmse", "skill", "p_value"]]
    )
    assert f"{expected['skill'].iloc[1]:.1%}" in cli("compare", *names).stdout


@pytest.mark.parametrize(
    ("job", "data", "message"),
    [
        (PLAIN, small_data().assign(load=lambda own: 1000 * own["load"]), "different actuals"),
        (
            small_job(
                online=None, periods={"validation": ["2021-07-01", "2021-08-01"], "test": ["2021-08-01", TEST[0]]}
            ),
            None,
            "no test row in common",
        ),
        (small_job(online=None, data={"timezone": "UTC"}), None, "has a time zone"),
    ],
)
def test_runs_that_cannot_be_compared_are_refused(pair, tmp_path, job, data, message):
    with pytest.raises(weakl.InputError, match=message):
        weakl.compare([pair[0], run(job, tmp_path, data)])


def test_a_validation_error_of_other_rows_is_left_out(pair, tmp_path):
    other = run(small_job(online=None, periods={"validation": ["2021-07-01", "2021-08-01"]}), tmp_path)
    with pytest.warns(weakl.WeaklWarning, match="validated on other rows"):
        assert weakl.compare([pair[0], other])["validation_rmse"].isna().tolist() == [False, True]


def test_revised_actuals_are_left_out(pair, tmp_path):
    data = small_data()
    data.loc[len(data) - 3 :, "load"] += 5
    with pytest.warns(weakl.WeaklWarning, match="different actuals on 3 "):
        table = weakl.compare([pair[0], run(PLAIN, tmp_path, data)])
    assert table["common_rows"].tolist() == [47 * 4, 47 * 4 - 3] and table["skill"].iloc[1] == pytest.approx(
        0, abs=1e-9
    )


@pytest.mark.slow
def test_runs_with_leads_meet_issue_by_issue_or_else_on_their_last_forecasts(pair, tmp_path):
    two, three = (
        run(small_job(online=None, data={"issue_time": "06:00", "ahead": ahead}), tmp_path / ahead)
        for ahead in ("2d", "3d")
    )
    table = weakl.compare([two, three, pair[0]])
    assert table["common_rows"].tolist() == [len(two.forecasts)] * 2 + [two.forecasts["time"].nunique()]


@pytest.mark.slow
def test_fleets_are_compared_site_by_site(pair, tmp_path):
    fleet = fleets.run(FLEET, tmp_path, days(0, END))
    table = weakl.compare([fleet, fleet])
    np.testing.assert_allclose(table["test_rmse"], fleet.summary["forecast"]["test"]["rmse"])
    assert table["common_rows"].tolist() == [fleet.summary["forecast"]["test_rows"]] * 2
    with pytest.raises(weakl.InputError, match="do not forecast the same series"):
        weakl.compare([pair[0], fleet])
