"""What a run does with the retunes, the absent sites and the archive of the model that it replaces."""

import numpy as np
import pytest

import weakl
from tests.fleet.fleets import job, long, run, site
from tests.fleet.service import END, assert_same, days
from tests.ledger.stored import FIRST, SECOND, lacks
from weakl.runs.fleet import run as fleet_run
from weakl.runs.fleet.rounds import Rounds

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")]
PRICED = {
    "data": {"time": "time", "target": "load"},
    "periods": {
        "train": ["2021-01-01", "2021-04-01"],
        "validation": ["2021-04-01", "2021-05-01"],
        "test": ["2021-05-01", "2021-05-30"],
    },
    "terms": {"temperature": {"kind": "linear"}, "price": {"kind": "linear", "penalty": [1e-6, "off"]}},
    "refit": {"every": "30d"},
}


def priced(slopes):
    """A load that follows a price, by a slope that each day has."""
    data, random = weakl.simulated_load(len(slopes), "12h"), np.random.default_rng(0)
    price, noise = random.normal(0, 5, (2, len(data)))
    return data.assign(price=price, load=600 - 10 * data["temperature"] - np.repeat(slopes, 2) * price + noise)


def is_retuned(folder):
    model = weakl.load_model(folder)
    model = model.site("only") if isinstance(model, weakl.Fleet) else model
    return model._model.tuned_by > 0


@pytest.mark.parametrize("fleet", [{}, {"fleet": {"site": "site"}}], ids=["series", "fleet"])
@pytest.mark.parametrize("is_kept", [True, False])
def test_a_run_keeps_a_retune_only_while_it_is_better(tmp_path, fleet, is_kept):
    data = priced([0] * 150 + [8] * 290).assign(site="only")
    data.loc[200, "price"] = 2000  # So the run does without the price.
    data.loc[850, "price"] *= 1 if is_kept else 1e5  # A price that the load does not follow.
    model = run(PRICED | fleet, tmp_path, data[:300]).model
    model.update(data[300:800])
    assert model.retune()["outcome"].tolist() == ["retuned"]
    model.update(data[800:])
    model.save(tmp_path)
    run(PRICED | fleet, tmp_path, data)
    assert is_retuned(tmp_path) == is_kept
    assert is_kept or is_retuned(tmp_path / "earlier" / "1")


@pytest.fixture
def two(fresh_fleet, tmp_path):
    return fresh_fleet.copy(tmp_path / "used"), fresh_fleet.copy(tmp_path / "expected")


def test_a_site_that_returns_has_its_updates_and_the_undos_that_it_missed(two):
    for service in two:
        service.update(days(END, END + 9))
        service.update(days(END + 2, END + 4).eval("load = 1.1 * load"))
    used, expected = two
    used.run(days(0, END, ["south"]))
    assert used.model.sites == ["south"]
    for service in two:
        service.undo(2)
        service.update(days(END + 9, END + 10, ["south"]))
    used.run(days(0, END))
    assert_same(used, expected)


def test_a_site_that_an_update_started_again_gets_both_its_pasts(two):
    used, expected = two
    for service in two:
        service.update(days(END, END + 9))
    used.run(days(0, END, ["south"]))
    for service in two:
        service.update(days(END + 9, END + 11))
    used.run(days(0, END))
    assert_same(used, expected)


def test_only_the_site_in_another_unit_leaves_the_archive(two):
    used, _ = two
    used.run(days(0, END), archive={})
    used.model.forecast()
    used.run(days(0, END + 2).eval("load = load / (1 + 999 * (site == 'north'))"), archive={})
    assert used.model.monitor().by_site.query("rows > 0")["site"].tolist() == ["south"]
    assert list(used.folder.glob("earlier/*/model/archive/forecasts/*"))


def test_neither_a_part_of_a_fleet_nor_another_of_its_sites_is_saved_over_one(two, tmp_path):
    used, _ = two
    used.update(FIRST)
    used.model.site("north").save(tmp_path / "one")
    with pytest.raises(weakl.InputError, match="another run or site"):
        used.model.site("south").save(tmp_path / "one")
    used.run(days(0, END, ["south"]))
    (part,) = used.folder.glob("earlier/*/model")
    with pytest.raises(weakl.InputError, match="another folder"):
        weakl.load_model(part).save(used.folder)
    assert used.model.sites == ["south"]


def test_a_donor_that_is_updated_during_a_run_still_lends(tmp_path, monkeypatch):
    run(job(), tmp_path, site("old"))
    usual = Rounds._with_lenders

    def late(rounds, choices):
        weakl.load_model(tmp_path).update(site("old", first=150, last=151), workers=1)
        return usual(rounds, choices)

    monkeypatch.setattr(Rounds, "_with_lenders", late)
    done = weakl.run(job(), tmp_path, data=long(site("old"), site("young", 0.1, first=88)), workers=1)
    assert done.sites["status"].tolist() == ["ok", "borrowed"]


def test_a_site_that_is_renamed_during_a_run_keeps_its_updates(two, tmp_path, monkeypatch):
    used, table, usual = two[0], tmp_path / "sites.csv", fleet_run.hand_over
    table.write_text("site,formerly\nnorth,\nsouth,\n")
    used.run(days(0, END), fleet={"sites": str(table)})
    used.update(FIRST)

    def late(*arguments):
        table.write_text("site,formerly\nboreal,north\nsouth,\n")
        used.update(SECOND)
        usual(*arguments)

    monkeypatch.setattr(fleet_run, "hand_over", late)
    with pytest.raises(weakl.RunError, match="Run the job again"):
        used.run(days(0, END), fleet={"sites": str(table)})
    monkeypatch.undo()
    used.run(days(0, END), fleet={"sites": str(table)})
    assert used.model.sites == ["boreal", "south"] and lacks(used, FIRST) == lacks(used, SECOND) == 0
