"""A retune is a run with the periods moved forward, and it can be undone."""

import json
import tomllib

import numpy as np
import pandas as pd
import pytest

import weakl
from tests.fleet.fleets import in_order, run
from tests.fleet.service import END, Service, assert_same, days, killed_at, later_by
from tests.support import cli
from weakl.chain.preparation import Preparation
from weakl.chain.timeline import Timeline
from weakl.data.cohort_rows import CohortRows
from weakl.data.layout import Layout
from weakl.model import retuning

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")]

MOVED = {
    "train": ["2021-01-03", "2021-05-03"],
    "validation": ["2021-05-03", "2021-06-11"],
    "test": ["2021-06-11", "2021-07-20"],
}


def coming(service, first=200):
    return in_order(service.model.forecast(service.own(days(first, 210).drop(columns="load"))))


def test_it_gives_the_model_of_a_run_on_the_moved_periods_and_both_errors(fresh, used, tmp_path):
    expected, unmoved = fresh.copy(tmp_path / "expected"), fresh.copy(tmp_path / "unmoved")
    used.update(days(END, 200))
    before, found = coming(used), used.model.retune(dry_run=True)
    assert used.retune() == 2
    new = expected.run(days(0, 200), periods=MOVED).forecasts
    old = unmoved.run(days(0, 200), periods={"test": ["2021-04-25", "2021-07-20"]}).forecasts
    old = old.merge(new[[name for name in ("site", "issued", "time") if name in new]])
    pd.testing.assert_frame_equal(coming(used), coming(expected), rtol=1e-7)
    assert not np.allclose(before["forecast"], coming(used)["forecast"], rtol=1e-5)
    for column, table in (("old_mae", old), ("new_mae", new)):
        errors = (table["actual"] - table["forecast"]).abs().groupby(table.get("site", 0 * table.index))
        np.testing.assert_allclose(found[column], errors.mean(), rtol=1e-7)
        assert found["rows"].tolist() == errors.count().tolist()
    assert set(found["test_start"]) == {"2021-06-11"}


def test_its_undo_keeps_the_later_updates_and_is_itself_undone(fresh, used, tmp_path):
    without = fresh.copy(tmp_path / "without")
    for service in (used, without):
        service.update(days(END, 180))
    used.retune()
    for service in (used, without):
        service.update(days(170, 186).eval("load = 1.01 * load"))
    retuned = used.copy(tmp_path / "retuned")
    used.undo(2)
    assert_same(used, without, totals=False)
    used.undo()
    assert_same(used, retuned)


def test_the_undo_of_an_update_that_it_has_read_says_so_or_is_refused(used):
    used.update(days(END, 190))
    used.update(days(150, 152).eval("load = 1.1 * load"))
    used.retune()
    with pytest.warns(weakl.WeaklWarning, match="retune 3 chose"):
        used.undo(2)
    with pytest.raises(weakl.InputError, match="retune 3 was made for rows that would be gone"):
        used.undo(1)


def test_a_site_whose_new_model_is_clearly_worse_keeps_the_old_one(fleet, monkeypatch):
    fleet.update(days(END, 200))
    before, errors = coming(fleet), retuning.absolute_errors

    def worse_for_south(replay, rows):
        return errors(replay, rows) * (
            [[1], [5]] if replay.spec.periods.test_start > pd.Timestamp("2021-05-01").value // 1000 else 1
        )

    monkeypatch.setattr(retuning, "absolute_errors", worse_for_south)
    assert fleet.model.retune()["outcome"].tolist() == ["retuned", "kept"]
    is_same = np.isclose(before["forecast"], coming(fleet)["forecast"], rtol=1e-9)
    assert is_same.tolist() == (before["site"] == "south").tolist()


@pytest.mark.parametrize(
    ("factor", "noise", "outcome"), [(1.1, 0.01, "kept"), (1.03, 0.01, "retuned"), (1.1, 2, "retuned")]
)
def test_clearly_worse_is_both_large_and_beyond_the_days_noise(factor, noise, outcome):
    swings = noise * np.resize([1, -1], 30)
    found = retuning._comparison(np.full(30, 3.0), 3 * factor + swings, np.arange(30))
    assert found.outcome == outcome


@pytest.mark.parametrize(
    ("usual", "wild", "days", "outcome"), [(3, 12, 2, "kept"), (2, 30, 1, "kept"), (2.5, 8, 1, "retuned")]
)
def test_a_few_wild_days_are_not_excused_by_their_own_standard_error(usual, wild, days, outcome):
    errors = np.where(np.arange(30) < days, wild, float(usual))
    assert retuning._comparison(np.full(30, 3.0), errors, np.arange(30)).outcome == outcome


def test_a_load_of_bursts_keeps_the_model_that_has_its_energy():
    random, days = np.random.default_rng(0), np.arange(400)
    loads = np.array([0.1 + 50 * (random.random(400) < 0.25), 50 + random.normal(0, 5, 400)])
    rows = CohortRows.of(pd.DataFrame({"time": pd.date_range("2021-01-01", periods=400)}), loads)
    assert retuning._are_bursty(Timeline(rows, Preparation(layout=Layout("load", step="1d")))).tolist() == [True, False]
    of_idle, of_mean = np.abs(loads[0] - 0.1), np.abs(loads[0] - loads[0].mean())
    assert retuning._comparison(of_idle, of_mean, days).outcome == "kept"
    assert retuning._comparison(of_idle, of_mean, days, is_bursty=True).outcome == "retuned"
    assert retuning._comparison(of_mean, of_idle, days, is_bursty=True).outcome == "kept"


def test_a_site_that_has_grown_up_gets_a_model_of_its_own_and_loses_it_with_the_undo(fleet, fresh_fleet, tmp_path):
    def is_borrowing(service):
        return hasattr(service.model.site("young")._model.spec.forms["main"], "priors")

    without = fresh_fleet.copy(tmp_path / "without")
    for service in (fleet, without):
        service.update(days(55, END, ["young"]))
        service.update(days(END, 200, ["north", "south", "young"]))
    assert is_borrowing(fleet)
    assert fleet.model.retune()["status"].tolist() == ["ok"] * 3
    assert not is_borrowing(fleet)
    fleet.undo()
    assert_same(fleet, without, totals=False)


def test_a_killed_retune_leaves_the_old_model(fresh, used, tmp_path):
    expected = fresh.copy(tmp_path / "expected")
    for service in (used, expected):
        service.update(days(END, 200))
    with killed_at(3):
        used.retune()
    assert_same(used, expected)
    assert json.loads(used.command("retune", "--json"))["number"] == 2
    assert "This is retune 3. To go back, undo 3." in used.command("retune")
    assert "retune" in used.command("history")


def test_a_default_model_gains_the_terms_of_its_longer_history_and_keeps_the_users_changes(tmp_path):
    data = weakl.simulated_load(1500, "12h")
    data[:300].to_csv(tmp_path / "short.csv", index=False)
    cli("init", tmp_path / "short.csv", "--country", "FR", "--out", tmp_path / "job.toml")
    job = tomllib.loads((tmp_path / "job.toml").read_text())
    del job["terms"]["temp_last_week"]
    job["terms"]["temp_max"]["modes"] = 1
    model = run(job, tmp_path / "run", data[:300]).model
    before = {term.name: term for term in model._model.spec.forms["main"].terms[None]}
    model.update(data[300:])
    (found,) = model.retune().to_dict("records")
    terms = {term.name: term for term in model._model.spec.forms["main"].terms[None]}
    assert terms.keys() > before.keys()
    assert ("temp_last_week" in terms, terms["temp_max"].modes) == (False, 1)
    assert found["new_terms"] == len(terms.keys() - before.keys())


def test_old_updates_become_final_without_changing_the_model(fresh, used, tmp_path, monkeypatch):
    used.run(days(0, END), history={"updates": "30d"})
    expected = fresh.copy(tmp_path / "expected")
    for service in (used, expected):
        service.update(days(END, END + 9))
        service.update(days(END, END + 2).eval("load = 1.2 * load"), trust=True)
        service.update(days(END + 3, END + 5).eval("load = 2 * load"))
        service.undo()
    later_by(monkeypatch, 40)
    for service in (used, expected):
        service.update(days(END + 9, END + 10))
    assert used.model.history()["is_final"].tolist() == [True] * 4 + [False]
    stored = pd.concat(pd.read_parquet(file) for file in (used.folder / "model").rglob("rows-*.parquet"))
    assert stored["weakl_update"].value_counts().to_dict() == {0: 2 * END, 2: 18, 5: 2}
    assert_same(used, expected)
    with pytest.raises(weakl.InputError, match="is final"):
        used.undo(2)
    for service in (used, expected):
        service.undo(5)
    assert_same(used, expected)


def test_an_update_stays_while_a_young_undo_could_bring_it_back(used, monkeypatch):
    used.run(days(0, END), history={"updates": "30d"})
    used.update(days(END, END + 1))
    used.update(days(END + 1, END + 2))
    later_by(monkeypatch, 40)
    used.undo(2)
    assert used.model.history()["is_final"].tolist() == [True, False, False]
    used.undo()
    assert used.model.history()["changed"].iloc[-1] == 2 * (1 + used.is_fleet)


def test_rows_beyond_the_limit_go_with_a_retune_and_are_deleted_once_that_is_final(used, tmp_path, monkeypatch):
    def first_stored():
        return min(
            pd.read_parquet(file)["time"].min()
            for file in (used.folder / "model").rglob("rows-*.parquet")
            if len(pd.read_parquet(file))
        )

    used.run(days(0, END), history={"rows": "150d", "updates": "30d"})
    used.update(days(END, 200))
    used.retune()
    expected = Service(used.copy(tmp_path / "expected").folder)
    expected.update(days(200, 201))
    assert first_stored() == pd.Timestamp("2021-01-01")
    later_by(monkeypatch, 40)
    used.update(days(200, 201))
    assert first_stored() == pd.Timestamp("2021-02-20")
    assert_same(used, expected)


def test_what_was_undone_stays_out_once_it_is_final(fleet, tmp_path, monkeypatch):
    fleet.run(days(0, END), history={"updates": "30d"})
    expected = fleet.copy(tmp_path / "expected")
    fleet.update(days(END - 3, END, ["north", "typo"]).eval("load = 1.2 * load"))
    fleet.undo()
    later_by(monkeypatch, 20)
    fleet.update(days(END, END + 1))
    fleet.undo()
    later_by(monkeypatch, 20)
    for service in (fleet, expected):
        service.update(days(END, END + 2))
        service.update(days(END + 2, END + 3))
        service.undo()
    assert fleet.model.history()["is_final"].sum() == 2
    assert_same(fleet, expected)
