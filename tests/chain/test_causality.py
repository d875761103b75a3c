"""Whatever the job, nothing that an issue does not know can change it."""

import numpy as np
import pandas as pd
import pytest

from tests.chain import kit
from tests.support import run

RULES = [
    {"horizon": "1d"},
    {"horizon": "3d"},
    {"issue_time": "07:00"},
    {"issue_time": ["06:00", "13:00"]},
    {"issue_time": "06:00", "ahead": "3d", "delay": "7h"},
    {"issue_time": ["00:00", "12:00"], "ahead": "5d"},
]


def random_job(random, rule, is_sharp):
    def maybe(table):
        return table if random.random() < 0.6 else None

    has_kalman, has_leads = random.random() < 0.6, "ahead" in rule or isinstance(rule.get("issue_time"), list)
    return (kit.sharp_job if is_sharp else kit.full_job)(
        data=rule | (maybe({"transform": "log"}) or {}),
        search=maybe({}),
        screening=maybe({}),
        refit=maybe({"every": f"{random.integers(5, 30)}d"}),
        online=maybe({"forgetting": "10d"}),
        kalman=(maybe({"terms": ["temperature"]}) or {}) if has_kalman else None,
        lead_free={} if has_leads else maybe({}),
        blend=maybe({"weights": "online"}),
    )


def issue_times(table, rule):
    if "issued" in table:
        return table["issued"]
    if "horizon" in rule:  # The row a horizon back is known, once its step has ended.
        return table["time"] - pd.Timedelta(days=int(rule["horizon"][0])) + pd.Timedelta(hours=6)
    return table["time"].dt.normalize() - pd.Timedelta(days=1) + pd.Timedelta(f"{rule['issue_time']}:00")


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_changing_all_that_an_issue_does_not_know_leaves_it_as_it_was(seed, tmp_path):
    random = np.random.default_rng(seed)
    rule, has_vintages = RULES[seed % len(RULES)], seed >= len(RULES)
    job, data = random_job(random, rule, (seed + has_vintages) % 2), kit.data()
    data.loc[random.random(len(data)) < 0.02, "load"] = np.nan
    data.loc[random.random(len(data)) < 0.02, "temperature"] = np.nan
    data.loc[random.random(len(data)) < 0.005, "load"] *= 30 if "screening" in job else 1.3
    if seed % 3 == 0:
        data.loc[data["time"].between("2021-08-20", "2021-09-25"), "load"] *= 0.5
    data = data.drop(index=range(first := random.integers(900, 960), first + 9))
    archive = kit.vintages(kit.data(), "2021-07-10").sample(frac=0.9, random_state=seed)

    def forecasts(name, frame, issued):
        joined = kit.joining(job, issued, tmp_path / name, available_after="5h") if has_vintages else job
        return run(joined, tmp_path / name / "run", frame, workers=1).forecasts

    before = forecasts("before", data, archive)
    issued = issue_times(before, rule)
    moment = random.choice(issued[issued.between("2021-08-25", "2021-10-10")].unique())
    unknown = data["time"] + pd.Timedelta(hours=6) + pd.Timedelta(rule.get("delay", "0h")) > moment
    # Without vintages, the weather of a forecast's own time counts as known, and with `coming` that of its day.
    last = before["time"][issued == moment].max()
    later = data["time"].dt.normalize() > last if "coming" in job["terms"] else data["time"] > last
    later = unknown if has_vintages else later
    changed = data.assign(
        load=data["load"].mask(unknown, random.uniform(500, 2000, len(data))),
        temperature=data["temperature"].mask(later, random.normal(10, 5, len(data))),
    )
    unpublished = archive["issued"] + pd.Timedelta(hours=5) > moment
    after = forecasts("after", changed, archive.assign(temperature=archive["temperature"] + 4 * unpublished))

    keys = [key for key in ("time", "issued") if key in before]
    expected = before[issued <= moment].set_index(keys) if has_vintages else before[issued == moment].set_index(keys)
    found = after.set_index(keys).loc[expected.index]
    assert expected[kit.OUTPUTS].notna().all(axis=None)
    np.testing.assert_allclose(found[kit.OUTPUTS], expected[kit.OUTPUTS], rtol=1e-10)
    assert found["quality"].equals(expected["quality"])
    assert not np.allclose(after["forecast"][-20:], before["forecast"][-20:], rtol=1e-3)
