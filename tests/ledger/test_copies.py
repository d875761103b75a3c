"""Copies of a model in memory, its files' permissions, and a store that is away."""

import copy
import gc
import os
import pickle

import joblib
import pandas as pd
import pytest

import weakl
from tests.conftest import ROOT
from tests.fleet.service import ALONE, END, FLEET, days
from tests.ledger.stored import Stored
from tests.storage.mock_cloud import error, serving

pytestmark = pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")


def memory_mapped(model, folder):
    joblib.dump(model, folder / "model.joblib")
    return joblib.load(folder / "model.joblib", mmap_mode="r")


COPIES = {
    "pickled": lambda model, _: pickle.loads(pickle.dumps(model)),
    "deep": lambda model, _: copy.deepcopy(model),
    "memory-mapped": memory_mapped,
}


@pytest.mark.slow
@pytest.mark.parametrize("how", COPIES)
def test_a_copy_outlives_its_original_and_changes_by_itself(fresh, how, tmp_path):
    model = weakl.fit(fresh.own(days(0, END)), job=FLEET if fresh.is_fleet else ALONE, workers=1)
    model.update(fresh.own(days(END, END + 1)))
    before, other = model.forecast(), COPIES[how](model, tmp_path)
    other.update(fresh.own(days(END + 1, END + 20)))
    pd.testing.assert_frame_equal(model.forecast(), before)
    del model
    gc.collect()
    other.undo()
    pd.testing.assert_frame_equal(other.forecast(), before, rtol=1e-7)
    assert len(other.backtest)


def test_a_stored_fleet_is_pickled_by_its_folder_and_says_how_to_get_a_copy(fresh_fleet):
    fleet = fresh_fleet.model
    assert repr(pickle.loads(pickle.dumps(fleet))) == repr(fleet)
    with pytest.raises(weakl.InputError, match="`save` the fleet"):
        copy.deepcopy(fleet)


@pytest.mark.parametrize("how", COPIES)
@pytest.mark.parametrize("name", ["additive", "online", "combination", "general"])
def test_a_copy_of_an_estimator_predicts(how, name, tmp_path):
    folder = ROOT / "tests/fixtures/format-4"
    model, rows = weakl.load_model(folder / "models" / name), pd.read_parquet(folder / "data.parquet")[-2:]
    assert COPIES[how](model, tmp_path).predict(rows).to_numpy().tolist() == model.predict(rows).to_numpy().tolist()


@pytest.mark.slow
def test_a_private_model_stays_private(fresh, tmp_path):
    used, before = fresh.copy(tmp_path / "used"), os.umask(0o022)
    for path in used.folder.rglob("*"):
        path.chmod(0o700 if path.is_dir() else 0o600)
    try:
        used.update(days(END, END + 9))
        used.run(days(0, END + 1), archive={})
        used.model.forecast()
        used.command("monitor")
    finally:
        os.umask(before)
    assert not [path for path in used.folder.rglob("*") if path.is_file() and path.stat().st_mode & 0o077]


def test_a_store_that_is_away_does_not_cost_the_forecast(fresh_series, tmp_path):
    used = fresh_series.copy(tmp_path / "used")
    used.run(days(0, END), archive={})
    with serving("s3") as cloud:
        model = Stored.copy_of(used, cloud.uri, "used").model
        cloud.fault = lambda request: error(503, "SlowDown")
        with pytest.warns(weakl.WeaklWarning, match="not archived"):
            assert len(model.forecast()) == 4
        cloud.fault = lambda request: error(503, "SlowDown") if request.method == "PUT" else None
        flags = ["--out", tmp_path / "out.csv", "--storage-wait", 0.1]
        assert "Wrote 4" in Stored(cloud.uri, "used").command("forecast", *flags)


def test_a_pickle_has_no_secret_of_its_uri(fresh):
    with serving("s3") as cloud:
        uri = Stored.copy_of(fresh, cloud.uri, "used").folder.replace("//", "//KEY:TOPSECRET@", 1)
        pickled = pickle.dumps([weakl.load_model(uri), weakl.load_run(uri)])
        assert b"TOPSECRET" not in pickled
        model, run = pickle.loads(pickled)
        pd.testing.assert_frame_equal(model.backtest, run.forecasts)
