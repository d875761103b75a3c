"""The settings of formats 2 and 3 become today's."""

import json

import pandas as pd
import pytest

from tests.conftest import ROOT
from weakl.chain.stored import spec_from_stored, spec_to_stored
from weakl.migrate.settings import current_settings

TICKS = [pd.Timestamp(day).value // 1000 for day in ("2021-06-01", "2021-09-10")]


@pytest.mark.parametrize(("version", "follows_breaks"), [(2, False), (3, True)])
def test_old_settings_get_every_key_and_a_calendar(version, follows_breaks):
    text = (ROOT / "tests" / "fixtures" / f"format-{version}" / "models" / "week" / "model.json").read_text()
    old = json.loads(text)["settings"]
    current = current_settings(old, *TICKS)
    assert old == json.loads(text)["settings"] and current["request"] == old["request"]
    assert not {"follows_day_errors", "hard_share"} & set(current)
    spec = spec_from_stored(current, {})
    assert spec.preparation.screening.breaks is follows_breaks
    assert current["screening"] == spec_to_stored(spec)[0]["screening"]
    (entry,) = current["calendar"]
    assert (entry["tables"]["numbers"]["first_year"], entry["tables"]["numbers"]["last_year"]) == (2020, 2036)
    assert current_settings(current, 0, 0) == current
