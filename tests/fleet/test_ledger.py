"""Updates are numbered, and any one can be taken out: of one series and of a fleet."""

import contextlib
import json

import numpy as np
import pandas as pd
import pytest

import weakl
from tests.fleet.fleets import site
from tests.fleet.service import END, assert_same, days, killed_at, later_by
from weakl.service import ledger

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")]


def random_rows(random, day):
    """Good, overlapping, late, revised, misdated, wrong, or with a new site."""
    kind, first = random.integers(8), random.integers(100, day)
    if kind < 3:
        return days(day - random.integers(3), day + random.integers(1, 9))
    if kind == 3:
        return days(day + 1, day + 3, ["north"])
    if kind == 4:
        return days(first, first + 2).eval(f"load = load * {random.uniform(0.9, 1.1)}")
    if kind == 5:
        return days(day, day + 2).assign(time=lambda rows: rows["time"] - pd.Timedelta(days=60))
    if kind == 6:
        return days(day - 2, day + 1, ["north", "new"])
    return days(day, day + 2).eval("load = 1000 * load")


@pytest.mark.parametrize("seed", range(3))
def test_any_sequence_of_updates_undos_and_kills_ends_in_the_model_of_its_surviving_batches(
    fresh, seed, tmp_path, monkeypatch
):
    monkeypatch.setattr(ledger, "MOST_SINGLES", 4)
    random, used, given, day = np.random.default_rng(seed), fresh.copy(tmp_path / "used"), {}, END
    if seed == 2:
        used.run(days(0, END), history={"updates": "2d"})
    for _ in range(14):
        later_by(monkeypatch, 2)
        history = used.model.history()
        standing = history["number"][history["undone_by"].isna()].tolist()
        rows, trust = random_rows(random, day), bool(random.random() < 0.2)
        with killed_at(random.integers(1, 9)) if random.random() < 0.25 else contextlib.nullcontext():
            if standing and random.random() < 0.35:
                with contextlib.suppress(weakl.InputError):  # It may be final, or a later undo may do the same.
                    used.undo(int(random.choice(standing)))
            else:
                used.update(rows, trust=trust)
        for number in used.model.history()[len(history) :].query("kind == 'update'")["number"]:
            given[number] = rows, trust
            day = max(day, (rows["time"].max() - pd.Timestamp("2021-01-01")).days + 1)
    expected, history = fresh.copy(tmp_path / "expected"), used.model.history()
    assert history["undone_by"].notna().any()
    for number in history.query("kind == 'update' and undone_by.isna()")["number"]:
        expected.update(given[number][0], trust=given[number][1])
    assert_same(used, expected)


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
    assert fleet.model.site("young")._model.fitted_at == 4
    assert_same(fleet, expected, totals=False)
    fleet.undo(4)
    assert not fleet.model.site("young")._model.spec.forms


def test_a_site_in_a_folder_of_its_own_keeps_its_own_updates_through_the_fleets_undo(fleet, fresh_fleet, tmp_path):
    expected, revised = fresh_fleet.copy(tmp_path / "expected"), site("north", 1.4, END - 2, END).drop(columns="site")
    for service in (fleet, expected):
        folder = service.model.site_folder("north")
        model = weakl.load_model(folder)
        model.update(revised)
        model.save(folder)
    assert fleet.update(days(END, END + 1)) == 1
    fleet.undo()
    assert_same(fleet, expected)


def test_the_next_update_clears_what_a_killed_one_left(fleet, fresh_fleet, tmp_path):
    expected = fresh_fleet.copy(tmp_path / "expected")
    with killed_at(7):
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
