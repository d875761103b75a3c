"""A worker's passing fault, a lost lease, and a morning that is killed: none of them shows in the results."""

import dataclasses
import errno
import itertools
import json
import pickle

import numpy as np
import pandas as pd
import pytest

import weakl
from tests.fleet.fleets import run
from tests.fleet.service import END, FLEET, assert_same, days, killed_at
from weakl import InputError, RunError
from weakl.fleet.sums import WHOLE_FLEET, Sums
from weakl.runs.fleet import tasks, totals
from weakl.runtime.engine import ON_THIS_MACHINE
from weakl.runtime.tasks import Workers
from weakl.service.fleets import block_pool
from weakl.service.fleets.index import Block
from weakl.service.fleets.leftovers import MARK
from weakl.storage import lease
from weakl.storage.location import Location

pytestmark = pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")

FAULTS = [MemoryError(), OSError(errno.EIO, "Input/output error"), ValueError("a flipped bit")]
TOMORROW = days(END + 1, END + 3).drop(columns="load")


def failing(function, error, times):
    left = iter(range(times))

    def failing_at_first(*arguments, **named):
        if next(left, None) is not None:
            raise error
        return function(*arguments, **named)

    return failing_at_first


@pytest.mark.slow
@pytest.mark.parametrize("error", FAULTS, ids=repr)
def test_a_passing_fault_in_a_run_is_the_workers(fresh_fleet, tmp_path, monkeypatch, error):
    monkeypatch.setattr(tasks, "model_after", failing(tasks.model_after, error, 1))
    found, expected = run(FLEET, tmp_path, days(0, END), workers=2), weakl.load_run(fresh_fleet.folder)
    pd.testing.assert_frame_equal(found.forecasts, expected.forecasts, check_exact=True)
    assert sum(worker["faults"] for worker in found.summary["compute"]["workers"]) == 1


@pytest.mark.parametrize("error", FAULTS, ids=repr)
def test_a_passing_fault_in_a_morning_is_not_the_sites(fleet, monkeypatch, error):
    opened = Block.opened
    monkeypatch.setattr(Block, "opened", failing(opened, error, 2))
    assert fleet.model.update(days(END, END + 1))["changed"].tolist() == [2, 2]
    monkeypatch.setattr(Block, "opened", failing(opened, error, 2))
    assert fleet.model.forecast(TOMORROW)["quality"].tolist() == ["ok"] * 8
    monkeypatch.setattr(Block, "opened", failing(opened, error, 100))
    with pytest.raises(RunError, match="2 of 2 sites could not be forecast"):
        fleet.model.forecast(TOMORROW)


def test_a_worker_whose_driver_has_lost_the_lease_writes_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "TRUST_SECONDS", 0)
    driver = lease.Lease(Location.of(tmp_path), dict)
    with driver.held(), driver.beating():
        sent = pickle.dumps(dataclasses.replace(Location.of(tmp_path), guard=driver.check))
        on_worker = pickle.loads(sent)
        (on_worker / "first").write(b"")
        driver.check.file.delete()
        for change in ((on_worker / "first").delete, lambda: (on_worker / "second").write(b"")):
            with pytest.raises(RunError, match="another driver took over"):
                change()
    assert (tmp_path / "first").exists() and not (tmp_path / "second").exists()
    (tmp_path / lease.STATUS).unlink()
    with pytest.raises(InputError, match="a worker cannot see"):
        (pickle.loads(sent) / "second").write(b"")


def test_totals_have_the_same_bits_in_whatever_order_the_workers_finish(monkeypatch):
    monkeypatch.setattr(totals, "PARTS_A_TASK", 3)
    values, rows = np.random.default_rng(0).lognormal(0, 5, (11, 8, 6)), np.arange(6)
    parts = [Sums(np.array([rows, 0 * rows]), rows, {WHOLE_FLEET: own}) for own in values]
    each = Workers(ON_THIS_MACHINE)
    found, backwards = (
        totals._reduced(parts, order).by_total[WHOLE_FLEET]
        for order in (each, lambda task, requests: reversed(list(each(task, requests))))
    )
    np.testing.assert_array_equal(found, backwards)
    np.testing.assert_allclose(found, values.sum(axis=0), rtol=1e-14)


@pytest.fixture
def apart(fleet):
    """Its sites have folders of their own, as all of the first fleets' do."""
    for site in fleet.model.sites:
        fleet.model.site_folder(site)
    return fleet


@pytest.mark.slow
def test_an_update_of_sites_in_their_own_folders_is_seen_whole_or_not_at_all(apart, tmp_path):
    def total(service):
        return service.model.forecast_totals(TOMORROW, at="2021-05-12")["forecast"].tolist()

    rows, whole = days(END, END + 1).eval("load = 1.03 * load"), apart.copy(tmp_path / "whole")
    whole.update(rows)
    states, seen = [total(apart), total(whole)], set()
    for count in itertools.count(1, 2):
        killed, has_ended = apart.copy(tmp_path / str(count)), False
        with killed_at(count):
            has_ended = bool(killed.update(rows))
        seen.add(states.index(total(killed)))
        killed.update(rows)
        assert total(killed) == states[1] and len(killed.model.history()) == 1
        own = weakl.load_model(killed.folder / "model" / "sites" / Block.apart("south").name)
        assert own.last_actual == rows["time"].max()
        if has_ended:
            break
    assert seen == {0, 1}
    assert_same(killed, whole)


def test_a_forecast_that_an_update_overtakes_is_made_again(apart, monkeypatch):
    opened, updates = Block.opened, [days(END, END + 1).eval("load = 1.03 * load")]

    def overtaken(block, models):
        if block.sites == ("south",) and updates:
            apart.update(updates.pop())
        return opened(block, models)

    monkeypatch.setattr(Block, "opened", overtaken)
    found = apart.model.forecast_totals(TOMORROW, at="2021-05-12")
    pd.testing.assert_frame_equal(found, apart.model.forecast_totals(TOMORROW, at="2021-05-12"), check_exact=True)


def test_a_second_save_keeps_the_sites_in_their_own_folders(apart, tmp_path):
    apart.update(days(END, END + 1))
    for _ in range(2):
        apart.model.save(tmp_path / "copy")
    pd.testing.assert_frame_equal(
        weakl.load_model(tmp_path / "copy").forecast(TOMORROW), apart.model.forecast(TOMORROW)
    )


def test_a_fit_that_does_not_converge_is_its_sites_own_fault(fleet, monkeypatch):
    monkeypatch.setattr(Block, "opened", failing(Block.opened, RunError("it did not converge"), 100))
    with pytest.raises(RunError, match=r"2 of 2 sites could not be updated.*did not converge"):
        fleet.model.update(days(END, END + 1))


def test_workers_that_have_a_copy_of_the_model_change_nothing(fleet, tmp_path, monkeypatch):
    def on_a_copy(workspace_task):
        def task(work, workspace):
            sent = pickle.dumps(workspace.data).replace(b"/used/", b"/copy/")
            return workspace_task(work, dataclasses.replace(workspace, data=pickle.loads(sent)))

        return task

    copy = fleet.copy(tmp_path / "copy")
    before = fleet.files(), copy.files()
    monkeypatch.setattr(block_pool, "_run", on_a_copy(block_pool._run))
    with pytest.raises(InputError, match="a worker cannot see"):
        fleet.model.update(days(END, END + 1))
    written = ({file: own for file, own in service.files().items() if file.name != MARK} for service in (fleet, copy))
    assert tuple(written) == before


@pytest.mark.parametrize("command", [["update", "--data", "new.csv"], ["forecast", "--out", "week.csv"], ["monitor"]])
def test_one_series_refuses_workers(fresh_series, command):
    with pytest.raises(InputError, match="--workers is for a fleet"):
        fresh_series.command(*command, "--workers", 2)


def test_one_series_says_in_its_json_that_it_was_served_without_the_cluster(fresh_series, tmp_path):
    days(END, END + 1, ["north"]).drop(columns="site").to_csv(file := tmp_path / "new.csv", index=False)
    printed = json.loads(fresh_series.command("update", "--data", file, "--dry-run", "--engine", "dask", "--json"))
    assert any("without the cluster" in warning for warning in printed["warnings"])
