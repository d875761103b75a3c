"""An earlier run folder takes its own job again, and no other."""

import json
import shutil

import pytest

from tests.conftest import ROOT
from tests.support import run, small_job, stored_table
from weakl import InputError
from weakl.migrate.run_folders import current_manifest
from weakl.storage import run_folder

FIXTURES = ROOT / "tests" / "fixtures"


def test_every_stored_manifest_gets_the_present_format():
    for file in FIXTURES.rglob("run.json"):
        found = current_manifest(json.loads(file.read_text()))
        assert found["format"] == run_folder.FORMAT and found["dependencies"] and "facts" not in found
        assert current_manifest(found) == found


def test_keys_of_screening_that_were_not_listed_come_from_the_job(tmp_path):
    job = small_job(screening={"breaks": False, "temperatures": ["temperature"]}, online=None)
    run(job, tmp_path)
    manifest = json.loads((tmp_path / "run.json").read_text())
    earlier = json.loads(json.dumps(manifest)) | {"format": 3}
    earlier["facts"] = earlier.pop("dependencies")
    for key in job["screening"]:
        del earlier["facts"]["additive"]["screening"][key]
    assert current_manifest(earlier) == manifest


def test_a_change_to_such_a_key_is_named(tmp_path):
    stored = shutil.copytree(FIXTURES / "screened-2", tmp_path / "copy")
    job = json.loads((stored / "job.json").read_text()) | {"screening": {"breaks": False}}
    with pytest.raises(InputError, match="a change to screening"):
        run(job, stored / "run", stored_table(stored / "data.parquet")[:-1])
