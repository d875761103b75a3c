import tomllib

import numpy as np
import pandas as pd
import pytest

import weakl
from tests.support import cli, run
from weakl import InputError
from weakl.job.file import JobFile
from weakl.job.starter import write_starter_job
from weakl.runs.run import plan_job

pytestmark = pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")


def init(folder, data, *settings, **keys):
    data.to_csv(folder / "export.csv", index=False)
    write_starter_job([str(folder / "export.csv")], folder / "job.toml", keys, settings)
    return tomllib.loads((folder / "job.toml").read_text()), plan_job(JobFile.open(folder / "job.toml"))[0]


def test_the_model_shrinks_with_the_history(tmp_path_factory):
    jobs = [init(tmp_path_factory.mktemp("job"), weakl.simulated_load(days, "6h")) for days in (100, 800, 2200)]
    assert [job["terms"]["season"]["needs"] for job, _ in jobs] == ["350d"] * 3
    assert jobs[0][1].data["columns"] < jobs[1][1].data["columns"] < jobs[2][1].data["columns"]
    assert jobs[2][0]["periods"]["test"] == ["2026-01-10", "2027-01-10"]


def test_awkward_names_sites_and_daily_rows(tmp_path):
    names = {"time": "Day", "load": 'Demand "net" [MW]', "temperature": "Temp. (°C)\\"}
    data = weakl.simulated_load(400, "1d").rename(columns=names).assign(**{"Load forecast": 1.0})
    job, _ = init(tmp_path, pd.concat([data.assign(zone="a"), data.assign(zone="b")]))
    assert (job["data"]["target"], job["data"]["path"], job["fleet"]["site"]) == (names["load"], "export.csv", "zone")
    assert names["temperature"] in job["terms"]


@pytest.mark.parametrize(
    "setting", ["data.issue_time='08:00'", "data.horizon='3d'", "data.horizon='1h'", "data.horizon='10d'"]
)
@pytest.mark.slow
def test_the_model_fits_any_rule_of_availability(tmp_path, setting):
    _, plan = init(tmp_path, weakl.simulated_load(200, "1h").drop(columns="temperature"), setting)
    assert plan.data["period_rows"]["test"] == 40 * 24


def test_what_cannot_be_guessed_is_asked_for_and_no_job_is_overwritten(tmp_path):
    data = weakl.simulated_load(100, "1d")
    with pytest.raises(InputError, match=r"which of x, y is the load\? Name it with --target"):
        init(tmp_path, data.rename(columns={"load": "x"}).assign(y=1))
    with pytest.raises(InputError, match="needs 42"):
        init(tmp_path, data[:20])
    init(tmp_path, data)
    with pytest.raises(InputError, match="already exists"):
        init(tmp_path, data)


@pytest.mark.parametrize(("share", "resample"), [(1, None), (0.25, "sum")])
def test_a_step_that_changes_is_brought_to_the_coarser(tmp_path, share, resample):
    hours, quarters = weakl.simulated_load(30, "1h"), weakl.simulated_load(60, "15min")[30 * 96 :]
    job, plan = init(tmp_path, pd.concat([hours, quarters.assign(load=share * quarters["load"])]))
    assert (job["data"]["step"], job["data"].get("resample"), plan.data["rows"]) == ("1h", resample, 60 * 24)


def test_a_stray_stamp_does_not_set_the_periods(tmp_path_factory):
    data = weakl.simulated_load(100, "1d")
    stray = pd.concat([data, data[:1].assign(time=data["time"].max() + pd.Timedelta(days=200))])
    assert (
        init(tmp_path_factory.mktemp("a"), stray)[0]["periods"]
        == init(tmp_path_factory.mktemp("b"), data)[0]["periods"]
    )


def test_the_region_comes_from_the_zone_or_what_it_would_add_is_named(tmp_path):
    job, _ = init(tmp_path, weakl.simulated_load(100, "1d"), country="AU", timezone="Australia/Melbourne")
    assert job["data"]["region"] == "VIC"
    keys = {"country": "GB", "timezone": "Europe/London"}
    chosen = write_starter_job([str(tmp_path / "export.csv")], tmp_path / "other.toml", keys)
    assert "Easter Monday" in chosen["region"] and "ENG" in chosen["region"]


@pytest.mark.slow
def test_the_yearly_terms_join_in_once_a_refit_has_a_year(tmp_path):
    data = pd.DataFrame({"time": pd.date_range("2021-01-01", periods=800)})
    random, days = np.random.default_rng(0), np.arange(800)
    data = data.assign(
        temperature=random.normal(10, 3, 800), load=500 + 100 * np.sin(days / 58.13) + random.normal(0, 3, 800)
    )
    job, _ = init(tmp_path, data[:330])
    model = run(job, tmp_path / "run", data[:330]).model

    def effect_of_the_season(row):
        model.update(data[:row])
        return model.forecast(data[row : row + 1].drop(columns="load"), contributions=True)["effect_season"].item()

    assert effect_of_the_season(335) == 0
    assert effect_of_the_season(460) > 1 and effect_of_the_season(640) < -1


@pytest.mark.slow
def test_inputs_get_terms_and_are_not_screened(tmp_path):
    random, data = np.random.default_rng(0), weakl.simulated_load(110, "6h")
    data = data.assign(price=random.lognormal(3, 0.6, len(data)), shift=random.choice(["full", "half"], len(data)))
    data["load"] += 200 * (data["shift"] == "full") - 2 * data["price"]
    data.loc[300, ["price", "load"]] += [400, -800]
    data.to_csv(tmp_path / "load.csv", index=False)
    errors = []
    for flags in ([], ["--input", "price", "--input", "shift"]):
        cli("init", tmp_path / "load.csv", "--out", tmp_path / "job.toml", "--overwrite", *flags)
        found = run(tmp_path / "job.toml", tmp_path / str(len(flags)), data)
        errors.append(found.summary["forecast"]["test"]["mae"])
    assert errors[1] < 0.4 * errors[0] and "price" not in found.model.suspects["column"].tolist()


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ("load", "is the load"),
        ("flat", "is constant"),
        ("prize", "price"),
        ("cost", "without a unit"),
        ("typo", "not a number"),
    ],
)
def test_an_input_that_cannot_serve_is_refused(tmp_path, column, message):
    texts = {"cost": [f"{number} EUR" for number in range(100)], "typo": [*range(99), "l00"]}
    weakl.simulated_load(100, "1d").assign(flat=1.0, price=np.arange(100), **texts).to_csv(
        tmp_path / "load.csv", index=False
    )
    with pytest.raises(InputError, match=message):
        write_starter_job([str(tmp_path / "load.csv")], tmp_path / "job.toml", {"target": "load"}, inputs=[column])
