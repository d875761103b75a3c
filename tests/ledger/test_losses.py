"""Files of the ledger itself that are lost, alone or with the caches that would stand in for them."""

import warnings

import pandas as pd
import pytest

import weakl
from tests.fleet.service import END, assert_same, days, killed_at, later_by
from tests.ledger.stored import FIRST, SECOND, THIRD, Stored, damage, kinds, lacks, lose
from weakl import InputError, WeaklWarning
from weakl.storage.location import Location

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")]
WRONG = SECOND.eval("load = 1.2 * load")


def records(service):
    return [file for file in service.model_files() if file.parent.name == "ledger"]


def test_no_update_is_written_into_a_gap_of_the_ledger(used, expected):
    index = used.root / "model/model.json"
    stale = index.read()
    for service in (used, expected):
        service.update(FIRST)
        service.update(SECOND)
    index.write(stale)
    lose(records(used)[-2])
    for service in (used, expected):
        assert service.update(THIRD) == 3
    assert_same(used, expected)


def test_an_undo_outlives_its_record_and_the_journal(used, expected):
    for service in (used, expected):
        service.update(FIRST)
        service.update(WRONG)
        service.undo()
        service.update(THIRD)
    for file in (records(used)[-2], *used.caches()):
        lose(file)
    assert kinds(used) == kinds(expected)
    assert_same(used, expected, totals=False)


def test_the_loss_of_the_last_record_and_the_index_is_not_called_harmless(used):
    used.update(FIRST)
    used.update(SECOND)
    for file in (records(used)[-1], used.root / "model/model.json"):
        lose(file)
    with pytest.warns(WeaklWarning, match="A record may be lost too"):
        assert kinds(used) == ["update"]


@pytest.mark.parametrize(
    ("harm", "which"), [(damage, slice(-1, None)), (lose, slice(1)), (lose, slice(None))], ids=["last", "first", "all"]
)
def test_without_an_index_a_run_takes_the_updates_and_undos_from_the_blocks(used, expected, harm, which):
    for service in (used, expected):
        service.update(FIRST)
        service.update(WRONG)
        service.undo()
        service.update(THIRD)
    for file in (*records(used)[which], used.root / "model/model.json"):
        harm(file)
    with pytest.raises(InputError, match="a save would delete"):
        expected.model.save(used.root / "model")
    with pytest.warns(WeaklWarning, match="looks for the updates in their own files"):
        used.run(days(0, END))
    assert kinds(used) == [*kinds(expected), "run"]
    assert_same(used, expected, totals=False)
    for service in (used, expected):
        service.undo(3)
        service.update(days(END + 11, END + 12))
    assert_same(used, expected, totals=False)


def test_a_copy_that_is_not_finished_stores_nothing_and_serves_once_it_is(used, expected):
    for service in (used, expected):
        service.update(FIRST)
    late = {file: file.read() for file in (used.file("rows"), used.file("block-"))}
    for file in late:
        lose(file)
    with pytest.raises(InputError, match="and a file of its rows"):
        used.update(SECOND)
    for file, content in late.items():
        file.write(content)
    for service in (used, expected):
        service.update(SECOND)
    assert_same(used, expected)


def test_a_lost_update_stays_named_until_it_is_undone(used):
    used.update(FIRST)
    used.update(SECOND)
    lose(used.file("rows"))
    used.update(THIRD)
    with pytest.warns(WeaklWarning, match="rows of these updates: 2"):
        used.model.history()
    with pytest.warns(WeaklWarning, match="without the rows of update 2") as warned:
        used.run(days(0, END))
    assert not [own for own in warned if "Nothing is lost" in str(own.message)]
    used.undo(2)
    with warnings.catch_warnings(action="error"):
        used.model.history()


@pytest.mark.parametrize("then", ["nothing", "the manifest is lost", "a run"])
def test_a_save_sets_the_backup_of_a_lost_update_aside_once(used, place, then):
    used.update(FIRST)
    used.update(SECOND)
    used.model.save(place("backup"))
    damage(used.file("rows"))
    used.update(THIRD)
    assert not (used.root / "model/replaced").names()
    if then == "the manifest is lost":
        lose(used.file("block-"))
    if then == "a run":
        used.run(days(0, END + 1))
    with pytest.warns(WeaklWarning, match="rows that this model has lost, of these updates: 2"):
        used.model.save(place("backup"))
    used.update(days(END + 11, END + 12))
    used.model.save(place("backup"))
    (name,) = (Location.of(place("backup")) / "replaced").names()
    assert lacks(Stored(place, f"backup/replaced/{name}"), SECOND) == 0


def test_a_file_from_a_saved_copy_restores_a_lost_update(used, expected, place):
    for service in (used, expected):
        service.update(FIRST)
        service.update(SECOND)
    used.model.save(backup := Location.of(place("backup")))
    lose(file := used.file("rows"))
    for service in (used, expected):
        service.update(THIRD)
    (path,) = [path for path in backup.files_below() if path.endswith(file.name.rpartition("-")[2])]
    assert (backup / path).name != file.name
    (file.parent / (backup / path).name).write((backup / path).read())
    assert_same(used, expected, totals=False)


def test_a_model_that_was_saved_once_and_lost_its_index_keeps_its_updates(used, expected, place):
    expected.update(FIRST)
    (used.root / "model").empty()
    expected.model.save(used.root / "model")
    for file in (*records(used), used.root / "model/model.json"):
        lose(file)
    used.run(days(0, END))
    assert_same(used, expected, totals=False)


def test_a_first_save_that_is_killed_anywhere_can_be_repeated(used, place):
    used.update(FIRST)
    for count in range(12):
        with killed_at(count):
            used.model.save(place(f"{count}/model"))
        used.model.save(place(f"{count}/model"))
        assert lacks(Stored(place, str(count)), FIRST) == 0


def test_a_run_without_an_index_names_what_it_cannot_take_and_keeps_final_updates_final(
    fresh_fleet, tmp_path, monkeypatch
):
    used, history = fresh_fleet.copy(tmp_path / "used"), {"updates": "10d"}
    used.run(days(0, END), history=history)
    used.update(FIRST)
    used.update(SECOND)
    later_by(monkeypatch, 30)
    used.update(days(END - 5, END + 10, ["new"]))
    used.update(THIRD)
    max(used.folder.glob("model/blocks/north-*/rows-0*")).unlink()
    for path in ("model.json", "ledger/00000001.parquet"):
        (used.folder / "model" / path).unlink()
    with pytest.warns(WeaklWarning) as warned:
        used.run(days(0, END), history=history)
    told = " ".join(str(own.message) for own in warned)
    assert "rows of these updates: 4." in told and "earlier model of new wait" in told
    assert used.model.history()["is_final"].tolist()[:3] == [True, True, False]


def test_a_lost_file_of_updates_that_only_wait_stops_nothing(used, expected):
    used.update(FIRST)
    tuning = used.file("tuning")
    for service in (used, expected):
        service.run(days(0, END).eval("load = load / 1000"))
    lose(tuning)
    assert_same(used, expected)
    used.run(days(0, END + 1).eval("load = load / 1000"))
    assert used.model.forecast()["forecast"].max() < 10


def test_a_lost_file_of_an_undone_site_stops_no_undo_and_no_save(fresh_fleet, tmp_path):
    used = fresh_fleet.copy(tmp_path / "used")
    used.update(days(END, END + 3, ["north", "typo"]))
    used.undo()
    used.update(FIRST)
    next(used.folder.glob("model/blocks/typo-*/rows-*")).unlink()
    assert used.undo() == 4
    used.model.save(tmp_path / "copy")
    pd.testing.assert_frame_equal(weakl.load_model(tmp_path / "copy").forecast(), fresh_fleet.model.forecast())


def test_a_started_site_that_lost_its_tuning_can_be_started_again_after_a_run(fresh_fleet, tmp_path):
    used, rows = fresh_fleet.copy(tmp_path / "used"), days(END - 5, END + 3, ["new"])
    used.update(rows)
    next(used.folder.glob("model/blocks/new-*/tuning-*")).unlink()
    with pytest.warns(WeaklWarning, match="What is left of the earlier model of new"):
        used.run(days(0, END))
    assert list(used.folder.glob("earlier/damaged/new-*/rows-*"))
    used.update(rows)
    assert set(used.model.forecast()["site"]) == {"new", "north", "south"}
