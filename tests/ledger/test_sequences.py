"""Whatever befalls a model, it ends as the model of the updates that its history says have survived."""

import contextlib
import os

import numpy as np
import pandas as pd
import pytest

import weakl
from tests.fleet.service import END, assert_same, days, killed_at, later_by
from tests.ledger.stored import Stored, damage, lose, overtaken_by
from weakl.model import ledger

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")]
SEEDS = range(int(os.environ.get("WEAKL_SEEDS", 3)))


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


class Mornings:
    """Gives each update a file of its own, by which the history names it."""

    def __init__(self, used, random, folder):
        self.used, self.random, self.folder, self.given = used, random, folder, {}

    @property
    def day(self):
        stored = [self.given[files[0]][0] for files in self.used.model.history().query("kind == 'update'")["files"]]
        return max([END, *((rows["time"].max() - pd.Timestamp("2021-01-01")).days + 1 for rows in stored)])

    def update(self):
        name, rows, trust = f"{len(self.given)}.parquet", random_rows(self.random, self.day), self.random.random() < 0.2
        self.given[name] = rows, trust
        self.used.own(rows).to_parquet(self.folder / name)
        self.used.command("update", "--data", self.folder / name, *["--trust"] * trust)

    def undo(self):
        history = self.used.model.history().query("undone_by.isna() and kind != 'run'")
        with contextlib.suppress(weakl.InputError):  # It may be final, or a later undo may do the same.
            self.used.command("undo", *self.random.permutation(history["number"].tolist())[:1])


@pytest.mark.parametrize("seed", SEEDS)
def test_any_sequence_of_updates_undos_kills_losses_saves_runs_and_writers(used, expected, seed, tmp_path, monkeypatch):
    monkeypatch.setattr(ledger, "MOST_SINGLES", 4)
    random = np.random.default_rng(seed)
    mornings, tables = Mornings(used, random, tmp_path), {"history": {"updates": "2d"}} if seed % 3 == 2 else {}
    used.run(days(0, END), **tables)
    used.model.save(used.place("copy"))

    def rerun():
        used.run(days(0, END).eval(f"temperature = temperature + 1e-12 * {random.integers(3)}"), **tables)

    def save_an_old_copy():
        with contextlib.suppress(weakl.InputError):
            Stored(used.place, "copy").model.save(used.root)
        used.model.save(used.place("copy"))

    def two_writers():
        with overtaken_by(mornings.update, random.choice(["create", "write_json", "delete"])):
            mornings.update()

    steps = [*[mornings.update] * 6, *[mornings.undo] * 4, rerun, save_an_old_copy, two_writers, two_writers]
    for step in random.permutation(np.array(steps)):
        later_by(monkeypatch, 2)
        for file in used.caches() if random.random() < 0.4 else ():
            if random.random() < 0.4:
                random.choice([damage, lose])(file)
        with killed_at(random.integers(1, 9)) if random.random() < 0.25 else contextlib.nullcontext():
            step()

    history = used.model.history()
    assert history["undone_by"].notna().any()
    for files in history.query("kind == 'update' and undone_by.isna()")["files"]:
        rows, trust = mornings.given[files[0]]
        expected.update(rows, trust=trust)
    assert_same(used, expected)
