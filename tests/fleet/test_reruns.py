"""Running a job again keeps what the mornings have given its model."""

import pandas as pd
import pytest

import weakl
from tests.fleet.service import END, assert_same, days

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")]

OTHER_TERMS = {"temperature": {"kind": "fourier", "modes": 2}}


def loads(service, first, last):
    model = service.model.site("north") if service.is_fleet else service.model
    return model._model.rows.loads[0, 2 * first : 2 * last].tolist()


def test_the_new_model_has_the_updates_their_trust_and_their_undos(fresh, used, tmp_path):
    expected = fresh.copy(tmp_path / "expected")
    expected.run(days(0, END), terms=OTHER_TERMS)
    for service in (used, expected):
        service.update(days(END, END + 20))
        service.update(days(END - 20, END - 18).eval("load = 10 * load"), trust=True)
        service.update(days(END + 3, END + 5).eval("load = 1.2 * load"))
        service.undo()
    with pytest.warns(weakl.WeaklWarning, match="stay as an update had revised them"):
        used.run(days(0, END), terms=OTHER_TERMS)
    assert used.model.history()["kind"].tolist() == ["update"] * 3 + ["undo", "run"]
    assert_same(used, expected)
    with pytest.raises(weakl.InputError, match="5 is a run"):
        used.undo()
    for service in (used, expected):
        service.undo(2)
        service.undo(4)
    assert_same(used, expected)


def test_a_value_that_the_model_never_had_is_a_correction_and_an_old_one_is_not(used):
    used.update(days(END, END + 4))
    used.update(revised := days(END, END + 1).eval("load = 1.1 * load"))
    corrected = days(END + 1, END + 2).eval("load = 0.9 * load")
    used.run(pd.concat([days(0, END + 1), corrected]))
    parts = [revised, corrected, days(END + 2, END + 4)]
    assert loads(used, END, END + 4) == pd.concat(parts).query("site == 'north'")["load"].tolist()


def test_data_in_other_units_gets_none_of_the_updates(used):
    used.update(days(END, END + 4))
    with pytest.warns(weakl.WeaklWarning, match="The data is not that of the earlier model"):
        used.run(days(0, END).eval("load = load / 1000"))
    assert loads(used, END, END + 4) == []
    assert list((used.folder / "earlier").rglob("rows-*.parquet"))


def test_a_run_on_much_later_data_says_that_its_periods_are_old(used):
    with pytest.warns(weakl.WeaklWarning, match="periods end 49 days before the newest actual.*weakl retune"):
        used.run(days(0, 200))


def test_a_site_whose_updates_had_other_weather_keeps_it(fleet, fresh_fleet, tmp_path):
    expected = fresh_fleet.copy(tmp_path / "expected")
    expected.run(days(0, END), terms=OTHER_TERMS)
    for service in (fleet, expected):
        service.update(days(END, END + 9).eval("temperature = temperature + 3 * (site == 'south')"))
    fleet.run(days(0, END), terms=OTHER_TERMS)
    assert len(fleet.model._index.blocks) == 2
    assert_same(fleet, expected)


def test_a_started_site_joins_its_cohort_stays_while_it_lives_and_goes_once_it_is_long_silent(fleet):
    fleet.update(days(0, END, ["found"]))
    fleet.update(days(END, END + 1, ["slip"]))
    fleet.update(days(END, END + 32, ["north", "south", "found", "new"]))
    fleet.run(days(0, END + 30, ["north", "south", "found"]))
    assert fleet.model.sites == ["found", "new", "north", "south"]
    blocks = fleet.model._index.blocks
    assert sorted(block.sites for block in blocks) == [("found", "north", "south"), ("new",)]
    assert fleet.model.site("found").last_actual == days(END, END + 32)["time"].max()


def test_a_run_on_the_right_values_mends_one_on_wrong_ones(used):
    used.update(days(END, END + 2))
    wrong = pd.concat([days(0, END + 1), days(END + 1, END + 2).eval("load = 1.3 * load")])
    for data, terms in ((wrong, {}), (wrong, OTHER_TERMS), (days(0, END + 2), {})):
        used.run(data, terms=terms)
        assert loads(used, END, END + 2) == data.query("site == 'north'")["load"].tolist()[-4:]


def test_zeros_do_not_hide_another_unit(used):
    def solar(first, last):
        return days(first, last).eval("load = load * (time.dt.hour == 12)")

    used.run(solar(0, END), terms=OTHER_TERMS)
    used.update(solar(END, END + 2))
    with pytest.warns(weakl.WeaklWarning, match="The data is not that of the earlier model"):
        used.run(solar(0, END).eval("load = load / 1000"))


def test_a_retune_that_a_run_has_replaced_cannot_be_undone(used, recwarn):
    used.update(days(END, 200))
    used.retune()
    used.run(days(0, END + 1), terms=OTHER_TERMS)
    assert weakl.load_model(used.folder / "earlier" / "1").history()["kind"].tolist() == ["update", "retune"]
    with pytest.raises(weakl.InputError, match="a later run has replaced or set aside all that 2 did"):
        used.undo(2)
    used.undo(1)
    assert not [warning for warning in recwarn if "retune 2" in str(warning.message)]
