"""A file reads the same in blocks as at once, and for a fleet as for a series."""

import bz2
import gzip
import io
import random
import zipfile

import pandas as pd
import pytest

from tests.fleet.test_splitting import in_time_order, split_of
from weakl import InputError, read_table
from weakl.errors import held_warnings
from weakl.job.schema import Data
from weakl.reading import cells as reading
from weakl.reading import decoding, files
from weakl.reading.fleet import spool, streaming
from weakl.reading.marks import declared_marks
from weakl.storage.location import Location

NOTES = ["two\nlines", "a, b; c", 'a 6" pipe', "\n\n", "x\n" * 40, "2021-01-01\n2021-01-02"]
STRAYS = ['"swapped', '"swapped, again; twice', '"', '6"', '"see "log"']


def zipped(content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("load.csv", content)
    return buffer.getvalue()


def awkward(seed):
    """A file's bytes, each site's loads as they are written, and the start of the refusal that is due, if any."""
    draw = random.Random(seed)

    def maybe(share=0.3):
        return draw.random() < share

    delimiter, quotes_all, has_strays, has_notes = draw.choice(",;\t"), maybe(), maybe(0.5), maybe(0.5)
    names = {"time": "time", "site": "site", "load": "load", "note": "Note\n(free text)" if maybe() else "note"}
    names |= {"zone": "Time zone"} if maybe() else {}
    order = draw.sample(list(names), len(names))

    def line(row):
        def cell(text):
            is_quoted = quotes_all or any(mark in text for mark in f'{delimiter}"\n')
            return '"' + text.replace('"', '""') + '"' if is_quoted else text

        return delimiter.join(row.get("stray") or cell(row[key]) if key == "note" else cell(row[key]) for key in order)

    accents_from, late_zone = draw.choice([0, 260, 1000]), draw.choice(["EST", "EDT", "Europe/Paris"])
    lines = ["Export of loads", "Missing value:" + delimiter + "-999", ""][: draw.randrange(4)]
    lines.append(line(names))
    loads, refusal, is_broken = {}, None, maybe(0.15)
    for number, time in enumerate(pd.date_range("2021-01-01", periods=100, freq="h").repeat(3)):
        row = {
            "time": str(time),
            "site": ["north", "south", "Orléans" if number >= accents_from else "east"][number % 3],
            "load": str(number / 4).replace(".", "," if delimiter == ";" else "."),
            "note": draw.choice(NOTES) if has_notes and not has_strays and maybe(0.1) else "ok",
            "zone": "EST" if number < 250 else late_zone,
            "stray": draw.choice(STRAYS) if has_strays and maybe(0.04) else None,
        }
        loads.setdefault(row["site"], []).append(row["load"])
        if is_broken and number == 270 and order[0] == "time":
            refusal = f"line {1 + sum(own.count(chr(10)) + 1 for own in lines)} has"
            lines.append(line(row | {"stray": None, "note": "ok"}) + delimiter + "7")
        else:
            lines.append(line(row) + (delimiter * 2 + "checked" if maybe(0.01) and not row["stray"] else ""))
        lines += [""] if maybe(0.01) else [line(names)] if maybe(0.003) else []
    lines += ["", "End of report", f"Source: us{delimiter} and others"][: draw.randrange(4)]
    text = "\n".join(lines).replace("\n", draw.choice(["\n", "\n", "\r\n", "\r"])) + "\n" * maybe(0.7)
    content = text.encode(draw.choice(["utf-8", "utf-8", "utf-8-sig", "cp1252", "cp1252", "utf-16"]))
    return draw.choice([bytes] * 5 + [gzip.compress, bz2.compress, zipped])(content), loads, refusal


def by_site(file):
    split, source = split_of(file, store=spool.Spool(None, 2))
    return {own.name: own.opened()[0][0] for own in split.share(split.names).cells([source], "load")}


def outcome(read):
    with held_warnings():
        try:
            return read()
        except InputError as error:
            return str(error)


@pytest.mark.parametrize("seed", range(60))
def test_an_awkward_file_gives_the_same_cells_or_refusal_in_blocks_of_any_size(tmp_path, monkeypatch, seed):
    content, loads, refusal = awkward(seed)
    (file := tmp_path / "load.csv").write_bytes(content)
    whole = outcome(lambda: reading.read_cells(Location.of(file), Data(), None, ["time", "site", "load"]))
    assert refusal in whole if refusal else not isinstance(whole, str), whole
    for size in (2**24, 700 + 37 * seed):
        monkeypatch.setattr(streaming, "BLOCK_BYTES", size)
        found = outcome(lambda: by_site(file))
        if refusal:
            assert found == whole
            continue
        assert {site: own.frame["load"].tolist() for site, own in found.items()} == loads
        for site, own in found.items():
            expected = whole.frame[whole.frame["site"] == site].drop(columns="site")
            pd.testing.assert_frame_equal(own.frame, expected)
            for name in ("header", "preamble", "sample", "delimiter", "guessed_encoding", "description"):
                assert getattr(own, name) == getattr(whole, name)


def long_text():
    return in_time_order(3, 200).to_csv(index=False)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    ("fault", "encoding", "message"),
    [(b"," * 3000, None, "line 500 is a line of over 2,000"), (b"\xe9", "utf-8", "line 500 is not text in utf-8")],
)
def test_a_late_fault_is_refused_alike(tmp_path, monkeypatch, pack, fault, encoding, message):
    monkeypatch.setattr(decoding, "LONGEST_LINE", 2000)
    monkeypatch.setattr(streaming, "BLOCK_BYTES", 1500)
    lines = long_text().encode().split(b"\n")
    lines[499] += fault
    (file := tmp_path / "load.csv").write_bytes(pack(b"\n".join(lines)))
    with pytest.raises(InputError, match=message):
        read_table(file, sites="site", encoding=encoding)
    with pytest.raises(InputError, match=message):
        split_of(file, encoding=encoding)


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, zipped])
def test_a_file_that_unpacks_too_far_is_refused_before_its_rows_are_read(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(files, "_HARMLESS_BYTES", 2**18)
    monkeypatch.setattr(streaming, "BLOCK_BYTES", 2**15)
    (file := tmp_path / "load.csv").write_bytes(pack(b"time,site,load\n" + b"2021-01-01,a,5\n" * 2**15))
    with pytest.raises(InputError, match="unpacks to more than 100 times"):
        next(streaming.cell_blocks(Location.of(file), Data(), ["load"]))


def test_spans_that_guess_different_encodings_give_way_to_one_reader(tmp_path, monkeypatch):
    monkeypatch.setattr(streaming, "BLOCK_BYTES", 1500)
    monkeypatch.setattr(decoding, "_BYTES_AFTER", 100)
    lines = long_text().encode().split(b"\n")
    lines[400], lines[550] = (lines[400].replace(b"s0", "Sète".encode(own)) for own in ("utf-8", "cp1252"))
    (file := tmp_path / "load.csv").write_bytes(b"\n".join(lines))
    whole = reading.read_cells(Location.of(file), Data(), None).frame
    assert set(outcome(lambda: by_site(file))) == set(whole["site"]) == {"s0", "s1", "s2", "Sète", r"S\xe8te"}


@pytest.mark.parametrize(("first", "mark"), [("time", "-999"), ("site", "-999"), ("time", "9999")])
def test_a_footer_that_declares_a_mark_reaches_each_site(tmp_path, monkeypatch, first, mark):
    monkeypatch.setattr(streaming, "BLOCK_BYTES", 1500)
    rows = in_time_order(2, 40).set_index(first)
    (file := tmp_path / "load.csv").write_text(f"{rows.to_csv()}{mark} = missing\n")
    assert [declared_marks(cells, {}) for cells in outcome(lambda: by_site(file)).values()] == [[float(mark)]] * 2


def test_units_and_footers_are_no_sites_and_give_no_warning(tmp_path):
    rows = in_time_order(2, 5)[["site", "time", "load"]].to_csv(index=False).replace("\n", "\n,,kW\n", 1)
    (file := tmp_path / "load.csv").write_text(rows + "late,,1\n" * 4 + "Total,,11.25\nExported on 1 May 2021\n")
    with held_warnings() as warned:
        assert list(by_site(file)) == ["late", "s0", "s1"]
    assert not warned
