"""The first write to a model of an earlier format, when it is a run, or is killed, or meets damage."""

import json
import shutil

import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import weakl
from tests.conftest import ROOT
from tests.fleet.service import END, assert_same, days, killed_at
from tests.ledger.stored import damage
from weakl.migrate import format3
from weakl.storage.location import Location

pytestmark = pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")


def copy_of(name, tmp_path):
    return shutil.copytree(ROOT / "tests/fixtures" / name, tmp_path / name)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["default-fleet-3", "default-fleet-2"])
def test_a_run_as_the_first_write_keeps_every_row_and_revision(name, tmp_path):
    root = copy_of(name, tmp_path)
    given = pd.read_csv(root / "given.csv.gz")
    given.to_csv(root / "given.csv", index=False)

    def lacked():
        return weakl.load_model(root / "run").update(root / "given.csv", dry_run=True, workers=1)["changed"].tolist()

    assert set(before := lacked()) == {0}
    weakl.run(root / "job.toml", root / "run", workers=1)
    assert lacked() == before


@pytest.mark.parametrize(("name", "site"), [("default-fleet-3", "east"), ("default-fleet-2", "north")])
def test_a_site_of_an_earlier_fleet_is_not_written_by_itself(name, site, tmp_path):
    (folder,) = copy_of(name, tmp_path).glob(f"run/model/sites/{site}-*")
    with pytest.raises(weakl.InputError, match="is one site of a fleet"):
        weakl.load_model(folder).save(folder)


def test_an_earlier_format_is_rebuilt_on_one_thread(monkeypatch):
    seen, rebuilt = set(), format3.rebuilt

    def watched(*arguments, **keywords):
        seen.update(pool["num_threads"] for pool in threadpool_info())
        return rebuilt(*arguments, **keywords)

    monkeypatch.setattr(format3, "rebuilt", watched)
    with threadpool_limits(2):
        weakl.load_model(ROOT / "tests/fixtures/default-series-3/run")
    assert seen == {1}


def test_damaged_weather_forecasts_cost_no_load(tmp_path):
    folder = copy_of("default-series-3", tmp_path) / "run/model"
    before = weakl.load_model(folder)._model.rows.loads
    batches = json.loads((folder / "model.json").read_text())["settings"]["ledger"]
    damage(Location.of(folder / next(issued for first, _, _, issued in batches if first and issued)))
    weakl.load_model(folder).save(folder)
    assert weakl.load_model(folder)._model.rows.loads.tobytes() == before.tobytes()


@pytest.mark.slow
def test_a_site_that_cannot_be_read_is_not_left_behind(tmp_path):
    root = copy_of("default-fleet-2", tmp_path)
    (file,) = root.glob("run/model/sites/north-*/arrays-*")
    before, content = weakl.load_model(root / "run").site("north").last_actual, file.read_bytes()
    file.unlink()
    with pytest.raises((weakl.InputError, weakl.RunError), match="nothing was stored"):
        weakl.load_model(root / "run").update(root / "new/day.csv", workers=1)
    file.write_bytes(content)
    assert weakl.load_model(root / "run").site("north").last_actual == before


@pytest.mark.slow
@pytest.mark.parametrize("name", ["default-series-3", "default-fleet-3", "default-fleet-2"])
def test_the_first_write_to_an_earlier_format_may_be_killed_anywhere(name, tmp_path):
    def state(folder):
        model = weakl.load_model(folder / "run")
        return model.history()["number"].tolist(), model.forecast(coming, archive=False)

    original = ROOT / "tests/fixtures" / name
    coming = min(original.glob("new/coming-*.csv"), key=lambda file: int(file.stem.partition("-")[2]), default=None)
    numbers, table = state(original)
    for count in (0, 3, 9, 27, 81, 999):
        folder = shutil.copytree(original, tmp_path / str(count))
        with killed_at(count):
            service = weakl.load_model(folder / "run")._service
            service.change_index() if service.model.folder else service.save(folder / "run")
        found_numbers, found_table = state(folder)
        assert found_numbers == numbers
        pd.testing.assert_frame_equal(found_table, table, rtol=1e-9)
    assert not [
        path for path in (folder / "run/model").rglob("*") if path.name.startswith(("deep", "origin", "model-"))
    ]


@pytest.mark.parametrize("stem", ["state", "deep", "journal"])
def test_an_earlier_format_outlives_a_damaged_cache(stem, tmp_path):
    original = ROOT / "tests/fixtures/default-series-3/run"
    folder = shutil.copytree(original, tmp_path / "run")
    damage(Location.of(next((folder / "model").glob(f"{stem}-*"))))
    found, expected = (weakl.load_model(own).forecast(archive=False) for own in (folder, original))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-7)


@pytest.mark.slow
def test_a_run_keeps_what_is_left_of_an_earlier_format_without_its_manifest(fresh, tmp_path):
    used = fresh.copy(tmp_path / "used")
    shutil.rmtree(used.folder / "model")
    old = shutil.copytree(ROOT / "tests/fixtures/default-series-3/run/model", used.folder / "model")
    (old / "model.json").unlink()
    names = {file.name for file in old.glob("rows-*")}
    with pytest.raises(weakl.InputError, match="a save would delete"):
        fresh.model.save(old)
    with pytest.warns(weakl.WeaklWarning, match="model.json is missing.*What is left is in"):
        used.run(days(0, END))
    assert names == {file.name for file in used.folder.glob("earlier/*/model/rows-*")}
    assert_same(used, fresh)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["default-series-2", "default-series-3", "default-fleet-2", "default-fleet-3"])
def test_an_earlier_format_is_saved_over_its_own_backup(name, tmp_path):
    root = copy_of(name, tmp_path)
    backup, model = shutil.copytree(root / "run/model", root / "backup"), weakl.load_model(root / "run")
    model.save(backup)
    pd.testing.assert_frame_equal(weakl.load_model(backup).history(), model.history())
    assert not (backup / "replaced").exists()
