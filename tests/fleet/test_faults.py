"""A worker's passing fault, a lost lease, and a morning that is killed: none of them shows in the results."""

import dataclasses
import errno
import json
import pickle

import numpy as np
import pandas as pd
import pytest

import weakl
from tests.fleet.fleets import run
from tests.fleet.service import END, FLEET, days
from weakl import InputError, RunError
from weakl.chain.sums import WHOLE_FLEET, Sums
from weakl.compute.runtime.engine import ON_THIS_MACHINE
from weakl.compute.runtime.tasks import Workers
from weakl.model import pool
from weakl.model.index import Block
from weakl.runs.fleet import tasks, totals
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
    monkeypatch.setattr(tasks, "fit_sites", failing(tasks.fit_sites, error, 1))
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


def test_a_fit_that_does_not_converge_is_its_sites_own_fault(fleet, monkeypatch):
    monkeypatch.setattr(Block, "opened", failing(Block.opened, RunError("it did not converge"), 100))
    with pytest.raises(RunError, match=r"2 of 2 sites could not be updated.*did not converge"):
        fleet.model.update(days(END, END + 1))


def test_what_workers_write_to_a_copy_of_the_model_is_never_committed(fleet, tmp_path, monkeypatch):
    def on_a_copy(work, kind, workspace, run=pool._run):
        sent = pickle.dumps(workspace.data).replace(b"/used/", b"/copy/")
        return run(work, kind, dataclasses.replace(workspace, data=pickle.loads(sent)))

    copy, before = fleet.copy(tmp_path / "copy"), fleet.files()
    monkeypatch.setattr(pool, "_run", on_a_copy)
    with pytest.raises(InputError, match="a worker cannot see"):
        fleet.model.update(days(END, END + 1))
    assert fleet.files() == before and copy.model.history().empty


@pytest.mark.parametrize("command", [["update", "--data", "new.csv"], ["forecast", "--out", "week.csv"], ["monitor"]])
def test_one_series_refuses_workers(fresh_series, command):
    with pytest.raises(InputError, match="--workers is for a fleet"):
        fresh_series.command(*command, "--workers", 2)


def test_one_series_says_in_its_json_that_it_was_served_without_the_cluster(fresh_series, tmp_path):
    days(END, END + 1, ["north"]).drop(columns="site").to_csv(file := tmp_path / "new.csv", index=False)
    printed = json.loads(fresh_series.command("update", "--data", file, "--dry-run", "--engine", "dask", "--json"))
    assert any("without the cluster" in warning for warning in printed["warnings"])
