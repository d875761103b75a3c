"""Nothing that an issue does not know can change a fleet's forecasts, its totals or its peaks."""

import numpy as np
import pandas as pd
import pytest

from tests.chain import kit
from tests.fleet.fleets import long, run

pytestmark = pytest.mark.slow

STATIONS = ["coast", "hills"]
RULES = [{"issue_time": "07:00"}, {"issue_time": "06:00", "ahead": "3d", "delay": "7h"}]
MOMENTS = ["2021-10-29", "2021-10-31"]
"""Their issues cover All Saints' Day."""


def random_fleet(random):
    """Two sites at each station, a young one, and one that has only the fallback."""
    series = kit.data(313)
    series = series.assign(coast=series["temperature"], hills=series["temperature"] + random.normal(0, 4, len(series)))
    sites = []
    for name, first_day in {"a": 0, "b": 0, "c": 0, "d": 0, "young": 190, "newborn": 290}.items():
        load = series["load"] - 15 * series[STATIONS[name in "cd"]] + random.normal(0, 5, len(series))
        load[random.random(len(load)) < 0.02] = np.nan
        load[random.random(len(load)) < 0.005] *= 30
        sites.append(series.assign(site=name, load=load * random.uniform(0.1, 10))[4 * first_day :])
    return long(*sites).drop(columns="temperature")


@pytest.mark.parametrize("cohorts", [True, False])
@pytest.mark.parametrize("seed", range(len(RULES)))
def test_changing_all_that_an_issue_does_not_know_leaves_it_as_it_was(seed, cohorts, tmp_path):
    random, rule = np.random.default_rng(seed), RULES[seed]
    job = kit.full_job(data=rule, terms={"holiday": {"kind": "linear"}}, fleet={"cohorts": cohorts})
    job["features"] = {"temperature": {"kind": "stations", "columns": STATIONS}} | job["features"]
    data, moment = random_fleet(random), pd.Timestamp(f"{MOMENTS[not seed]} {rule['issue_time']}")
    unknown = data["time"] + pd.Timedelta(hours=6) + pd.Timedelta(rule.get("delay", "0h")) > moment
    # The weather of a forecast's own time counts as known.
    last = moment + pd.Timedelta(days=3) if "ahead" in rule else moment.normalize() + pd.Timedelta(hours=42)
    changed = data.assign(
        load=data["load"].mask(unknown, data["load"] * random.uniform(0.9, 1.1, len(data))),
        **{name: data[name].mask(data["time"] > last, 25 - data[name]) for name in STATIONS},
    )
    before, after = run(job, tmp_path / "before", data), run(job, tmp_path / "after", changed)
    assert set(before.sites["status"]) == {"ok", "borrowed", "short"}

    for name in ("forecasts", "totals", "days", "total_days"):
        tables = [pd.read_parquet(tmp_path / folder / f"{name}.parquet") for folder in ("before", "after")]
        keys = [key for key in ("site", "issued", "time", "date") if key in tables[0]]
        expected, found = (table.sort_values(keys, ignore_index=True) for table in tables)
        is_issued = expected["issued"] <= moment if "issued" in keys else expected["time"] <= last
        outputs = expected.filter(regex=r"^(forecast|peak|energy|(peak_|energy_)?q\d\d)$").columns
        assert len(outputs) >= 4 and is_issued.sum() > 50
        np.testing.assert_allclose(found[outputs][is_issued], expected[outputs][is_issued], rtol=1e-10)
        assert not np.allclose(found[outputs][~is_issued], expected[outputs][~is_issued], rtol=1e-3)
    assert after.totals["sites"].max() == 6
