"""Workers split a file in spans, and each site gets the very cells and lines that one reader would give it."""

import pickle

import numpy as np
import pandas as pd
import pytest

from weakl import InputError, WeaklWarning
from weakl.compute.runtime.engine import Compute
from weakl.compute.runtime.tasks import Workers
from weakl.job.schema import Data
from weakl.reading.cells import read_cells
from weakl.reading.fleet import shares, shuffle, spool, streaming
from weakl.reading.fleet.settings import FleetSection
from weakl.reading.fleet.splitting import Splitter, in_bucket_order
from weakl.storage.location import Location

NOTES = ["", "fine", "two\nlines", "a, b\n2021-01-01,s1,3,x\n", 'a 6" pipe', "\n\n"]


@pytest.fixture(autouse=True)
def small_spans(monkeypatch):
    monkeypatch.setattr(streaming, "BLOCK_BYTES", 1500)
    monkeypatch.setattr(streaming, "BLOCK_CELLS", 200)
    monkeypatch.setattr(spool, "MOST_HELD_BYTES", 20_000)
    monkeypatch.setattr(shuffle, "MOST_MERGED", 3)
    monkeypatch.setattr(shuffle, "MERGED_BYTES", 15_000)


def in_time_order(sites, hours):
    times = pd.date_range("2021-01-01", periods=hours, freq="h").repeat(sites)
    names = [f"s{number}" for number in range(sites)] * hours
    return pd.DataFrame({"time": times, "site": names, "load": np.arange(sites * hours) / 4})


def split_of(file, each=None, store=None, fleet=None, **keys):
    each = each or Workers(Compute(engine="inline", device="cpu", workers=1))
    store = store or spool.Spool(Location.of(file.parent / "spool"))
    source = Data(path=str(file), time="time", target="load", **keys)
    return Splitter(fleet=fleet or FleetSection(), target="load", spool=store, each=each).split(source), source


def assert_as_one_reader(file, split, source):
    whole = read_cells(Location.of(file), source, None).frame
    assert split.sizes == whole["site"].value_counts().to_dict()
    for sites in (split.names[:1], split.names[1:]):
        for own in split.share(sites).cells([source], "load"):
            ((cells,),) = own.opened()
            expected = whole[whole["site"] == own.name].drop(columns="site")
            pd.testing.assert_frame_equal(cells.frame, expected, check_index_type=False)


@pytest.mark.parametrize("seed", range(8))
def test_spans_of_text_with_quoted_line_breaks(tmp_path, seed):
    random, data = np.random.default_rng(seed), in_time_order(5, 70)
    data.insert(seed % 4, "note", random.choice(NOTES, len(data)))
    text = "An export\n" * (seed % 3) + data.to_csv(index=False, lineterminator=["\n", "\r\n"][seed // 4])
    (file := tmp_path / "load.csv").write_bytes(text.encode()[: -(seed % 2) or None])
    split, source = split_of(file)
    assert len(split.files[0, 0].skipped) > 8
    assert_as_one_reader(file, split, source)


def test_a_quoted_cell_that_looks_like_rows_invents_no_site(tmp_path):
    data = in_time_order(5, 30).assign(note="\n".join(["2021-01-01,ghost,1,x"] * 8) + "\nend")
    data.to_csv(file := tmp_path / "load.csv", index=False)
    with pytest.warns(WeaklWarning, match="so one worker splits it"):
        assert_as_one_reader(file, *split_of(file))


def test_row_groups_of_parquet(tmp_path):
    data = in_time_order(5, 70).assign(count=lambda own: pd.array(own.index, "Int64"))
    data.to_parquet(file := tmp_path / "load.parquet", row_group_size=30)
    assert_as_one_reader(file, *split_of(file))


def test_a_fault_in_a_later_span_has_the_files_own_line(tmp_path):
    lines = in_time_order(5, 70).to_csv(index=False).splitlines()
    lines[199], lines[299] = lines[199].rpartition(",")[0], f"{lines[299]},5"
    (file := tmp_path / "load.csv").write_text("\n".join(lines))
    with pytest.warns(WeaklWarning, match="line 200 has fewer"), pytest.raises(InputError, match="line 300 has 4"):
        split_of(file)


def test_the_driver_holds_no_rows_and_a_tasks_share_does_not_grow_with_the_fleet(tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "MOST_HELD_BYTES", 2000)
    monkeypatch.setattr(streaming, "BLOCK_BYTES", 6000)
    sizes = []
    for sites in (10, 80):
        in_time_order(sites, 40).to_csv(file := tmp_path / "load.csv", index=False)
        split, _ = split_of(file)
        assert not any(bundle.whole.content for bundle in split.bundles)
        share = split.share(["s1"])
        assert len(share.packets) <= shuffle.FEW_BUNDLES
        sizes.append(len(pickle.dumps(share)))
    assert sizes[1] < 1.2 * sizes[0]


def test_what_a_mornings_tasks_carry_grows_as_the_fleet_does(tmp_path, monkeypatch):
    monkeypatch.setattr(streaming, "BLOCK_BYTES", 2**24)
    carried = []
    for sites in (1024, 4096):
        in_time_order(sites, 24).to_csv(file := tmp_path / "load.csv", index=False)
        split, _ = split_of(file, store=spool.Spool(None, spool.buckets_for(sites)))
        carried.append(sum(len(packet.content) for site in split.names for packet in split.share([site]).packets))
    assert carried[1] < 4.5 * carried[0]


def test_a_file_that_the_workers_do_not_have_is_split_by_the_driver(tmp_path):
    def elsewhere(task, requests, costs=None):
        """Their host has an older file at that path."""
        content = file.read_bytes()
        file.write_bytes(content[:-100])
        found = list(Workers(Compute(engine="inline", device="cpu", workers=1))(task, requests))
        file.write_bytes(content)
        return iter(found)

    in_time_order(5, 70).to_csv(file := tmp_path / "load.csv", index=False)
    with pytest.warns(WeaklWarning, match="The workers cannot see .*load.csv, so it is split on one core"):
        assert_as_one_reader(file, *split_of(file, elsewhere))


@pytest.mark.parametrize("layout", ["by time", "by site", "wide"])
def test_a_task_of_scattered_sites_does_not_hold_their_neighbours(tmp_path, monkeypatch, layout):
    data, fleet = in_time_order(60, 20), FleetSection(columns="s*") if layout == "wide" else FleetSection()
    wide = data.pivot(index="time", columns="site", values="load")
    written = {"by time": data, "by site": data.sort_values(["site", "time"]), "wide": wide.reset_index()}[layout]
    written.to_csv(file := tmp_path / "load.csv", index=False)
    split, source = split_of(file, store=spool.Spool(Location.of(tmp_path / "spool"), buckets=3), fleet=fleet)
    stacked, held = shares._stacked, []

    def counted(tables):
        held.extend(len(table) * sum(name in ["load", *wide] for name in table.column_names) for table in tables)
        return stacked(tables)

    monkeypatch.setattr(shares, "_stacked", counted)
    sites = in_bucket_order(split.names)[::20]
    for own in split.share(sites).cells([source], "load"):
        ((cells,),) = own.opened()
        assert cells.frame["load"].astype(float).tolist() == wide[own.name].tolist()
    assert 3 * 20 <= sum(held) <= 2 * 3 * 20
