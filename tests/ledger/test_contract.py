"""What holds for every model: one series or a fleet, on disk or on S3."""

import itertools
import warnings

import pandas as pd
import pytest

import weakl
from tests.fleet.service import ALONE, END, FLEET, Service, assert_same, days, killed_at
from tests.ledger.stored import FIRST, SECOND, THIRD, Stored, damage, kinds, lacks, lose, overtaken_by
from weakl import InputError, WeaklWarning
from weakl.model.index import Block

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")]
OTHER_TERMS = {"temperature": {"kind": "fourier", "modes": 2}}


def with_a_past(*services):
    """Updates, one of which is wrong and undone, and a retune."""
    for service in services:
        service.update(days(END, END + 40))
        service.update(days(END + 30, END + 35).eval("load = 1.1 * load"))
        service.undo()
        service.retune()
        service.update(days(END + 40, END + 41))


@pytest.mark.parametrize("harm", [damage, lose])
def test_every_file_but_the_ledger_and_the_tuning_is_rebuilt(used, expected, harm):
    with_a_past(used, expected)
    caches = used.caches()
    assert {file.name.partition("-")[0] for file in caches} >= {"model.json", "journal", "block", "state", "older"}
    for file in caches:
        content = file.read()
        harm(file)
        assert_same(used, expected, totals="sums" not in file.name and "totals" not in file.name)
        file.write(content)
    for file in caches:
        harm(file)
    with pytest.warns(WeaklWarning, match="rebuilt from the ledger"):
        assert kinds(used) == kinds(expected)
    for service in (used, expected):
        service.update(days(END + 41, END + 42))
        service.undo(4)
        service.undo(3)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(rebuilt|summed again)")
        assert_same(used, expected, totals=False)


def test_state_of_another_version_is_rebuilt(used, expected, monkeypatch):
    with_a_past(used, expected)
    monkeypatch.setattr("weakl.model.block_files.STATE_VERSION", 99)
    with pytest.warns(WeaklWarning, match="by another release, so its state is rebuilt"):
        found = used.model.forecast()
    monkeypatch.undo()
    pd.testing.assert_frame_equal(found, expected.model.forecast(), rtol=1e-7)


def test_a_lost_update_is_named_the_rest_is_kept_and_it_counts_again_when_it_is_back(used, expected):
    used.update(FIRST)
    used.update(SECOND)
    file = used.file("rows")
    content = file.read()
    used.update(THIRD)
    damage(file)
    for rows in (FIRST, THIRD, days(END + 11, END + 12)):
        expected.update(rows)
    with pytest.warns(WeaklWarning, match=rf"{file.name} is damaged.*without the rows of update 2"):
        used.update(days(END + 11, END + 12))
    assert_same(used, expected, totals=False)
    file.write(content)
    expected.update(SECOND)
    assert_same(used, expected, totals=False)


@pytest.mark.parametrize("stem", ["tuning", "rows"])
def test_after_a_lost_tuning_or_run_the_job_makes_it_again_with_all_updates(used, expected, stem):
    file = used.file(stem)
    for service in (used, expected):
        service.update(FIRST)
        service.update(SECOND.eval("load = 1.2 * load"))
        service.undo()
    for own in (file, used.file("state")):
        lose(own)
    with pytest.raises(InputError, match=rf"{file.name} is missing.*run the job again"):
        used.model.forecast()
    used.run(days(0, END))
    assert_same(used, expected, totals=False)
    for service in (used, expected):
        service.undo(3)
    assert_same(used, expected, totals=False)


def test_a_lost_record_costs_nothing_while_the_index_is_there(used, expected):
    for service in (used, expected):
        service.update(FIRST)
    for file in (file for file in used.model_files() if file.parent.name == "ledger"):
        damage(file)
    for service in (used, expected):
        service.update(SECOND)
        service.undo(1)
    assert_same(used, expected)


def test_an_update_that_is_killed_anywhere_is_stored_whole_or_not_at_all(used, expected, place):
    expected.update(FIRST)
    outcomes = set()
    for count in itertools.count():
        killed, has_ended = Stored.copy_of(used, place, str(count)), False
        with killed_at(count):
            has_ended = bool(killed.update(FIRST))
        outcomes.add((len(kinds(killed)), lacks(killed, FIRST) == 0))
        if has_ended:
            break
        killed.update(FIRST)
        killed.update(SECOND)
        assert kinds(killed) == ["update"] * 2
        assert sum(file.name.startswith(("state", "block-", "journal")) for file in killed.model_files()) == 3
    assert outcomes == {(0, False), (1, True)}
    assert_same(killed, expected)


@pytest.mark.parametrize("step", ["create", "write_json", "delete"], ids=["commit", "index", "cleanup"])
def test_two_updates_at_once_are_both_stored(used, expected, step, tmp_path):
    """The second comes before the first's commit, before it writes the index, or before it deletes the old files."""
    files = [tmp_path / f"{number}.csv" for number in range(3)]
    for file, rows in zip(files, (FIRST, SECOND, THIRD), strict=True):
        used.own(rows).to_csv(file, index=False)
        expected.update(rows)
    with overtaken_by(
        lambda: [
            used.command("update", "--data", file, status=status)
            for file, status in zip(files[1:], (3 * (step == "create"), 0), strict=True)
        ],
        step,
    ):
        used.command("update", "--data", files[0])
    assert sorted(used.model.history()["files"].str[0]) == [file.name for file in files]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(rebuilt|missing)")
        assert_same(used, expected)


def test_an_undo_that_is_overtaken_undoes_nothing(used):
    used.update(FIRST)
    with overtaken_by(lambda: used.update(SECOND)), pytest.raises(InputError, match="another command has changed"):
        used.command("undo")
    assert kinds(used) == ["update"] * 2 and lacks(used, pd.concat([FIRST, SECOND])) == 0


def test_a_run_that_is_overtaken_keeps_the_update(used, expected):
    used.update(FIRST)
    with overtaken_by(lambda: used.update(SECOND)):
        used.run(days(0, END), terms=OTHER_TERMS)
    expected.run(days(0, END), terms=OTHER_TERMS)
    for rows in (FIRST, SECOND):
        expected.update(rows)
    assert kinds(used) == ["update", "update", "run"]
    assert_same(used, expected)


def test_a_forecast_that_is_overtaken_is_made_again(used, expected, tmp_path):
    for service in (used, expected):
        service.update(FIRST)
    expected.update(days(END + 9, END + 20))
    expected.command("forecast", "--out", tmp_path / "expected.parquet")
    opened, waiting = Block.opened, [days(END + 9, END + 20)]

    def late(block, folder):
        if waiting:
            used.update(waiting.pop())
        return opened(block, folder)

    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(rebuilt|missing)")
        patch.setattr(Block, "opened", late)
        used.command("forecast", "--out", tmp_path / "found.parquet")
    pd.testing.assert_frame_equal(*(pd.read_parquet(tmp_path / f"{name}.parquet") for name in ("found", "expected")))


def test_a_save_adds_what_the_stored_ledger_lacks(used, expected, place):
    used.model.save(place("copy"))
    for service in (used, expected):
        service.update(FIRST)
        service.update(SECOND)
        service.undo(1)
    used.model.save(place("copy"))
    copy = Stored(place, "copy")
    lose(copy.root / "model.json")
    pd.testing.assert_frame_equal(copy.model.history(), used.model.history())
    assert_same(copy, expected)
    assert not (copy.root / "replaced").names()


def test_no_save_takes_an_update_out_of_service(used, expected):
    """Not an older copy, another model, another kind of model, or an estimator."""
    expected.update(SECOND)
    rows = days(0, END, ["north"])
    estimator = weakl.AdditiveModel(weakl.Linear("temperature")).fit(rows)
    site = used.model.site("north") if used.is_fleet else used.model
    used.update(FIRST)
    for model in (expected.model, site, estimator):
        for folder in (used.root, used.root / "model"):
            with pytest.raises(InputError, match="another folder"):
                model.save(folder)
    assert kinds(used) == ["update"] and lacks(used, FIRST) == 0


def test_a_model_without_updates_that_a_save_replaces_is_kept(used, fresh, tmp_path):
    job = (FLEET if used.is_fleet else ALONE) | {"terms": OTHER_TERMS}
    weakl.run(job, tmp_path / "other", data=used.own(days(0, END)), workers=1)
    expected = Service(tmp_path / "other")
    with pytest.warns(WeaklWarning, match="held another model. That is now in"):
        expected.model.save(used.root)
    assert_same(used, expected)
    (name,) = (used.root / "model/replaced").names()
    assert_same(Stored(used.place, f"used/model/replaced/{name}"), fresh)


def test_a_run_on_the_same_data_keeps_a_retune(used, expected):
    with_a_past(used, expected)
    used.run(days(0, END + 1))
    assert_same(used, expected, totals=False)
    for service in (used, expected):
        service.undo(4)
    assert_same(used, expected, totals=False)


def test_updates_that_a_run_in_another_unit_set_aside_come_back_with_the_right_one(used, expected):
    for service in (used, expected):
        service.run(days(0, END), archive={})
        service.model.forecast()
        service.update(FIRST)
    with pytest.warns(WeaklWarning, match="not that of the earlier model.* its archive"):
        used.run(days(0, END).eval("load = load / 1000"), archive={})
    assert used.model.monitor().issued["issues"] == 0 and lacks(used, FIRST.eval("load = load / 1000"))
    assert (
        weakl.load_model(used.root / "earlier" / max((used.root / "earlier").names())).monitor().issued["issues"] == 1
    )
    used.run(days(0, END), archive={})
    assert_same(used, expected, totals=False)


def test_a_model_that_was_loaded_before_a_run_cannot_take_that_run_back(used, expected):
    used.update(FIRST)
    used.model.save(used.place("stale"))
    stale = Stored(used.place, "stale")
    used.run(days(0, END).eval("load = load / 1000"))
    stale.update(SECOND)
    with pytest.raises(InputError, match="from another run"):
        stale.model.save(used.root)


def test_a_job_of_another_kind_needs_overwrite_to_replace_a_model_with_updates(used):
    used.update(FIRST)
    job, rows = (ALONE, days(0, END, ["north"])) if used.is_fleet else (FLEET, days(0, END))
    with pytest.raises(InputError, match="another kind, which has had updates"):
        weakl.run(job, used.folder, data=rows, workers=1)
    assert kinds(used) == ["update"] and len(used.model.backtest)
    with pytest.warns(WeaklWarning, match="of another kind. It is now in"):
        weakl.run(job, used.folder, data=rows, workers=1, overwrite=True)
    assert lacks(Stored(used.place, "used/earlier/1"), FIRST) == 0


def test_a_run_says_which_readings_of_updates_it_replaces_and_how_to_go_back(used, expected):
    for service in (used, expected):
        service.update(FIRST)
    count = len(used.own(SECOND))
    with pytest.warns(WeaklWarning, match=f"other values for {count} readings.*give their files to `weakl update`"):
        used.run(pd.concat([days(0, END), days(END, END + 1).eval("load = 1.1 * load")]))
    assert used.model.history()["changed"].iloc[-1] == count
    used.update(FIRST)
    assert_same(used, expected, totals=False)


def test_a_run_says_why_the_updates_wait_and_so_does_the_history(used):
    used.update(FIRST)
    with pytest.warns(WeaklWarning, match="since the time zone has changed"):
        used.run(days(0, END), data={"timezone": "UTC"})
    with pytest.warns(WeaklWarning, match="has set aside the earlier updates"):
        used.model.history()


def test_a_save_after_a_run_stores_that_run(used, place):
    used.model.save(place("copy"))
    used.run(days(0, END + 10))
    used.model.save(place("copy"))
    assert_same(Stored(place, "copy"), used)
