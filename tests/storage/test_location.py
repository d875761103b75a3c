"""What a location does alike on a disk and in every object store."""

import bz2
import dataclasses
import gzip
import lzma
import pickle
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa
import pytest

import weakl
from tests.support import small_data
from weakl import InputError
from weakl.reading.files import find_files
from weakl.reading.fleet import streaming
from weakl.reading.source import Format
from weakl.storage.location import Location

NAMES = ["my data/é.csv", "NEM12#1#MDP.csv", "100%.csv", "a%20b.csv", "a+b.csv", "x=1/at@12:00.csv", "a[1]*.csv"]
TREE = ["a.csv", "b1.csv", ".hidden.csv", "2023/load.csv", "2024/load.csv", "2024/q/load.csv", ".old/load.csv"]


def test_files_are_written_read_listed_and_deleted(place):
    folder = Location.of(place("run"))
    assert (folder.names(), folder.files_below()) == ([], [])
    for name in ("a", "sub/b", "sub/empty", "../run2/c"):
        Location.of(place(f"run/{name}")).write(b"" if "empty" in name else b"0123456789")
    assert (folder.names(), folder.files_below()) == (["a", "sub"], ["a", "sub/b", "sub/empty"])
    assert [(folder / name).is_file() for name in ("a", "sub", "sub/empty", "no")] == [True, False, True, False]
    file = pickle.loads(pickle.dumps(folder / "a"))
    assert [file.read_range(*span) for span in [(2, 3), (8, 9), (12, 3), (2, 0)]] == [b"234", b"89", b"", b""]
    with file.open() as source:
        assert (source.size(), source.seek(7), source.read()) == (10, 7, b"789")
    file.delete()
    file.delete()
    for ask in (file.read, file.size, file.open, lambda: file.read_range(0, 1)):
        with pytest.raises(FileNotFoundError, match="run/a"):
            ask()
    folder.empty()
    assert folder.parent.files_below() == ["run2/c"]


def test_of_writers_that_create_one_file_together_exactly_one_succeeds(place):
    file, start = Location.of(place("model/1.json")), threading.Barrier(6)

    def create(number):
        start.wait()
        try:
            return file.create(bytes([number]) * 1000) or [number]
        except FileExistsError:
            return []

    file.parent.require_conditional_writes()
    with ThreadPoolExecutor(6) as threads:
        (winner,) = [number for won in threads.map(create, range(6)) for number in won]
    with pytest.raises(FileExistsError, match=r"model/1\.json"):
        file.create(file.read())
    assert (file.read(), file.parent.files_below()) == (bytes([winner]) * 1000, ["1.json"])


def test_the_guard_is_asked_before_every_change(place):
    def refuse():
        raise weakl.RunError("stop")

    (file := Location.of(place("run/a"))).write(b"old")
    folder = dataclasses.replace(file.parent, guard=refuse)
    guarded, new = folder / "a", folder / "b"
    for change in (lambda: guarded.write(b""), lambda: new.create(b""), guarded.delete, folder.empty):
        with pytest.raises(weakl.RunError, match="stop"):
            change()
    assert (folder.names(), file.read()) == (["a"], b"old")


def test_any_name_is_taken_as_it_is_written(place):
    folder = Location.of(place("data"))
    for name in NAMES:
        (folder / name).write(name.encode())
    assert folder.files_below() == sorted(NAMES)
    assert [file.read().decode() for file in find_files(place(f"data/{name}") for name in NAMES)] == NAMES


@pytest.mark.parametrize(
    ("pattern", "matched"),
    [
        ("*", ["a.csv", "b1.csv"]),
        ("?.csv", ["a.csv"]),
        ("a.cs?", ["a.csv"]),
        (".*.csv", [".hidden.csv"]),
        ("[!a][0-9].csv", ["b1.csv"]),
        ("*/load.csv", ["2023/load.csv", "2024/load.csv"]),
        ("202?/*/*.csv", ["2024/q/load.csv"]),
        ("**/a.csv", ["a.csv"]),
        ("**/load.csv", ["2023/load.csv", "2024/load.csv", "2024/q/load.csv"]),
        ("2024/**", ["2024/load.csv", "2024/q/load.csv"]),
        ("2024/", ["2024/load.csv", "2024/q/load.csv"]),
    ],
)
def test_globs(place, pattern, matched):
    for name in TREE:
        Location.of(place(name)).write(name.encode())
    assert [file.read().decode() for file in find_files([place(pattern)])] == matched
    with pytest.raises(InputError, match="no such file"):
        find_files([place(f"absent/{pattern}")])


@pytest.mark.parametrize(
    "pack", [gzip.compress, bz2.compress, lzma.compress, lambda text: pa.compress(text, "zstd", asbytes=True)]
)
def test_a_compressed_file_is_streamed(place, monkeypatch, pack):
    monkeypatch.setattr(streaming, "BLOCK_BYTES", 4000)
    (file := Location.of(place("load"))).write(pack(small_data().to_csv(index=False).encode()))
    rows = [len(cells.frame) for cells in streaming.cell_blocks(file, Format(), ["load"])]
    assert len(rows) > 1 and sum(rows) == len(small_data())


@pytest.mark.slow
def test_a_model_is_saved_and_loaded(place):
    data = weakl.simulated_load(60, "6h")
    model = weakl.AdditiveModel(weakl.Fourier("temperature", modes=2)).fit(data)
    model.save(place("model"))
    model.save(place("model"))
    assert list(weakl.load_model(place("model")).predict(data)) == list(model.predict(data))


def test_places_differ_by_endpoint_and_bucket_but_not_by_credentials():
    place = Location.of("s3://bucket/run?endpoint_override=127.0.0.1:1")
    same = Location.of("s3://key:secret@bucket/run/?endpoint_override=127.0.0.1:1&allow_delayed_open=false")
    assert place.is_same_as(same) and len({place, same}) == 1
    for other in ("s3://bucket/run?endpoint_override=127.0.0.1:2", "s3://other/run?endpoint_override=127.0.0.1:1"):
        assert not place.is_same_as(Location.of(other))
    assert not place.is_same_as(Location.of("/bucket/run"))


@pytest.mark.parametrize(
    "uri",
    [
        "abfs://box@account.dfs.core.windows.net/run",
        "abfss://account.blob.core.windows.net/box/run?sig=1",
        "abfs://account@box/run",
    ],
)
def test_each_form_of_an_azure_uri_names_the_same_place(uri):
    place = Location.of(uri)
    assert (place.store.account.name, place.path) == ("account", "box/run")


@pytest.mark.parametrize(
    ("uri", "remedy"),
    [
        ("hdfs://host/run", "use s3://, gs:// or abfs://"),
        ("s3://", "names no bucket"),
        ("s3://bucket/run?endpoint=host", "`endpoint` is not known.*endpoint_override"),
        ("s3://bucket/run?endpoint_override=host&scheme=ftp", "scheme=http"),
        ("s3://key@bucket/run", "set credentials in the environment"),
        ("abfs://box/run", "names no account"),
        ("file://run/model", "three slashes"),
    ],
)
def test_a_uri_that_cannot_work_is_refused(uri, remedy):
    with pytest.raises(InputError, match=remedy):
        Location.of(uri)


def test_a_file_uri_is_a_local_path(tmp_path):
    path = tmp_path / "my data#1"
    assert Location.of(path.as_uri()) == Location.of(f"file://{path}") == Location.of(path)


def test_local_work_imports_no_client(tmp_path):
    script = f"""
import sys
from weakl.storage.location import Location
Location.of({str(tmp_path / "file")!r}).create(b"")
assert not {{"obstore", "botocore", "tenacity", "pyarrow.fs"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
