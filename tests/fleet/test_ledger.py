"""Updates are numbered, and any one can be taken out: of one series and of a fleet."""

import json

import pandas as pd
import pytest

import weakl
from tests.fleet.service import END, assert_same, days, killed_at
from weakl.model import ledger

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")]


def test_a_row_that_a_later_file_repeats_outlasts_the_undo_of_the_first(fresh, tmp_path):
    used, expected = fresh.copy(tmp_path / "used"), fresh.copy(tmp_path / "expected")
    used.update(days(END, END + 2))
    for service in (used, expected):
        service.update(days(END, END + 3))
    assert used.undo(1) == 3
    assert used.model.history()["changed"].iloc[-1] == 0
    assert_same(used, expected)


def test_an_undo_takes_back_weeks_and_is_itself_undone(fresh, tmp_path):
    used, expected = fresh.copy(tmp_path / "used"), fresh.copy(tmp_path / "expected")
    for service in (used, expected):
        service.update(days(END, END + 40))
    used.undo()
    assert_same(used, fresh)
    with pytest.raises(weakl.InputError, match="1 is undone already, by 2"):
        used.undo(1)
    used.undo()
    assert_same(used, expected)
    assert used.model.history()["undone_by"].fillna(0).tolist() == [0, 3, 0]


def test_an_undone_revision_of_settled_rows_leaves_no_trace(fresh, tmp_path):
    used, expected = fresh.copy(tmp_path / "used"), fresh.copy(tmp_path / "expected")
    used.update(days(END - 20, END - 15, ["north"]).eval("load = 1.05 * load"))
    for service in (used, expected):
        service.update(days(END, END + 9))
    used.undo(1)
    assert_same(used, expected)


def test_a_whole_history_that_comes_every_day_is_not_kept_every_day(fresh, tmp_path):
    used = fresh.copy(tmp_path / "used")
    for day in range(1, 13):
        used.update(days(0, END + day))
    stored = pd.concat(pd.read_parquet(file) for file in (used.folder / "model").rglob("rows-*.parquet"))
    counts = stored[ledger.UPDATE].value_counts()
    assert counts[8] == 2 * (END + 8)
    assert counts[12] == 2 * ledger.MOST_COPIES


def test_a_dry_run_and_a_repeated_update_store_nothing(fresh, tmp_path):
    used = fresh.copy(tmp_path / "used")
    used.update(days(END, END + 1))
    before = used.files()
    assert used.update(days(END, END + 1)) is None
    found = used.model.update(used.own(days(END, END + 3, ["north", "new"])), dry_run=True)
    assert found["changed"].tolist() == [6, 4] if used.is_fleet else found == 4
    assert used.files() == before


def test_a_site_leaves_with_the_update_that_started_it_and_comes_back_with_it(fleet, fresh_fleet, tmp_path):
    expected, without = fresh_fleet.copy(tmp_path / "expected"), fresh_fleet.copy(tmp_path / "without")
    for service in (fleet, expected):
        service.update(days(END - 20, END, ["typo"]))
    for service in (fleet, expected, without):
        service.update(days(END, END + 1))
    fleet.undo(1)
    assert_same(fleet, without)
    fleet.undo()
    assert_same(fleet, expected)


def test_a_site_that_was_fitted_on_an_undone_update_is_fitted_again_when_it_would_have_been(
    fleet, fresh_fleet, tmp_path
):
    expected = fresh_fleet.copy(tmp_path / "expected")
    for first in range(END - 40, END, 10):
        rows = days(first, first + 10, ["young"])
        is_wrong = first == END - 30
        fleet.update(rows.eval("load = 1.2 * load") if is_wrong else rows)
        if not is_wrong:
            expected.update(rows)
    fleet.undo(2)
    assert fleet.model.site("young")._model.tuning.fitted_at == 4
    assert_same(fleet, expected, totals=False)
    fleet.undo(4)
    assert not fleet.model.site("young")._model.spec.forms


def test_the_next_update_clears_what_a_killed_one_left(fleet, fresh_fleet, tmp_path):
    expected = fresh_fleet.copy(tmp_path / "expected")
    with killed_at(6):
        fleet.update(days(END - 5, END + 1, ["north", "new"]))
    (fleet.folder / "model" / ".half.partial").touch()
    assert len(fleet.files()) > len(expected.files()) + 4
    for service in (fleet, expected):
        assert service.update(days(END, END + 1)) == 1
    assert len(fleet.files()) == len(expected.files())


def test_the_commands_list_updates_and_undo_them(fresh, tmp_path):
    used, file = fresh.copy(tmp_path / "used"), tmp_path / "yesterday.csv"
    used.own(days(END, END + 2, ["north"])).to_csv(file, index=False)

    command = used.command
    assert "would be new or changed" in command("update", "--data", file, "--dry-run")
    update = json.loads(command("update", "--data", file, "--trust", "--json"))
    assert (update["number"], update["changed"], update["late"]) == (1, 4, ["south"] * used.is_fleet)
    forecast = json.loads(command("forecast", "--out", tmp_path / "out.csv", "--json"))
    assert (forecast["rows"], forecast["late"]) == (len(pd.read_csv(tmp_path / "out.csv")), update["late"])
    assert any("temperature" in text for text in forecast["warnings"])
    assert "Undid 1" in command("undo")
    assert "yesterday.csv; trusted; undone by 2" in command("history")
    entries = json.loads(command("history", "--json"))["updates"]
    assert [(entry["number"], entry["undoes"]) for entry in entries] == [(1, None), (2, 1)]
