"""From bytes to cells: encodings, stray quotes, files that are no tables, and the odd records of NEM12 and Excel."""

import io
import tarfile
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900

from weakl import InputError, read_table
from weakl.reading.request import Request
from weakl.reading.source import MainSource
from weakl.reading.table import read_table as read_source

TIMES = pd.date_range("2023-03-01", periods=30, freq="h")
LOADS = [100.5 + number for number in range(30)]


def saved(folder, content):
    (folder / "data").write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / "data"


def table(name="load"):
    return f"time;{name}\n" + "".join(f"{time};{load}\n" for time, load in zip(TIMES, LOADS, strict=True))


WESTERN = ["Température (°C)", "Débit (m³/h)", "Umidità", "Größe", "Preço €", "T°", "Strøm – total"]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        *((name, "cp1252") for name in WESTERN),
        *(("Spotřeba 上", own) for own in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
        ("当日実績(万kW)", "cp932"),
        ("Κατανάλωση", "cp1253"),
    ],
)
def test_a_header_is_found_without_a_stated_encoding(tmp_path, name, encoding):
    assert read_table(saved(tmp_path, table(name).encode(encoding)), target=name)[name].tolist() == LOADS


@pytest.mark.parametrize(
    ("name", "encoding"), [("Spotřeba", "cp1250"), ("Нагрузка, кВт", "cp1251"), ("Température", "mac_roman")]
)
def test_a_misread_header_asks_for_the_encoding_that_then_reads_it(tmp_path, name, encoding):
    file = saved(tmp_path, table(name).encode(encoding))
    for wrong in (None, "cp850"):
        with pytest.raises(InputError, match="`encoding`"):
            read_table(file, time="time", target=name, columns=[], encoding=wrong)
    assert read_table(file, time="time", target=name, encoding=encoding)[name].tolist() == LOADS


def test_a_misread_column_that_may_be_absent_does_not_count_as_absent(tmp_path):
    source = MainSource(path=str(saved(tmp_path, table("Oblačnost").encode("cp1250"))), time="time")
    with pytest.raises(InputError, match=r"no column `Oblačnost`.*`encoding`"):
        read_source(source, Request(["Oblačnost"], optional=["Oblačnost"]))


def test_files_that_were_pasted_together_with_their_marks(tmp_path):
    header, *rows = table().splitlines(keepends=True)
    content = b"".join("".join([header, *own]).encode("utf-8-sig") for own in (rows[:9], rows[9:]))
    assert read_table(saved(tmp_path, content))["load"].tolist() == LOADS


@pytest.mark.parametrize("layout", ["{time},{load},{note}", "{time},{note},{load}", '"{time}",{note},"{load}"'])
@pytest.mark.parametrize(
    "notes",
    [
        {0: '"swapped'},
        {25: '"swapped, twice'},
        {29: '"swapped'},
        {3: '"swapped', 9: '"again'},
        {3: '"swapped', 9: 'pipe of 6"'},
        {3: '"swapped', 9: '"well, quoted"', 12: '""'},
        {3: '"swapped', 9: '"two\nlines"'},
        {4: '"', 5: '"', 6: '"'},
        {4: '"' + "a long story\n" * 50 + '"'},
    ],
)
def test_no_quote_takes_a_row_away(tmp_path, layout, notes):
    rows = [layout.format(time=time, load=LOADS[at], note=notes.get(at, "ok")) for at, time in enumerate(TIMES)]
    file = saved(tmp_path, "\n".join([layout.format(time="time", load="load", note="note"), *rows, ""]))
    assert read_table(file, time="time", target="load", columns=[])["load"].tolist() == LOADS


@pytest.mark.parametrize(
    "text", ['"Export\n' + table(), table('"load'), table('"load"').replace("time", '"Title\ntime')]
)
def test_a_stray_quote_in_a_title_or_the_header(tmp_path, text):
    assert read_table(saved(tmp_path, text), time="time", target="load")["load"].tolist() == LOADS


def test_a_header_with_many_wrapped_names(tmp_path):
    wide = pd.DataFrame({f"Meter\n{number}": LOADS for number in range(60)}, TIMES.rename("time"))
    assert read_table(saved(tmp_path, wide.to_csv()), target="Meter 59", columns=[])["Meter 59"].tolist() == LOADS


def document():
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("[Content_Types].xml", "")
        archive.writestr("word/document.xml", "")
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ('<?xml version="1.0"?>\n<feed>\n<value start="1">5</value>\n</feed>', "is XML"),
        ("<DataSet><Table><time>2023-03-01</time></Table></DataSet>".encode("utf-16"), "is XML"),
        ('<rows><row time="2023-03-01" load="5"/></rows>', "is XML"),
        ("<!DOCTYPE html><html><body>Please sign in</body></html>", "is a web page"),
        (b"%PDF-1.7\n%\xe2\xe3\n1 0 obj\n", "is a PDF"),
        (b"\x89HDF\r\n\x1a\n\0\0", "NetCDF or HDF5"),
        (tarfile.TarInfo("load.csv").tobuf(), "is a tar archive"),
        (document(), "Word"),
        (np.random.default_rng(0).bytes(5000), "is not text"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 20 else "",
)
def test_a_file_that_is_no_table_is_called_what_it_is(tmp_path, content, name):
    with pytest.raises(InputError, match=name):
        read_table(saved(tmp_path, content))


def test_names_in_angle_brackets_are_no_xml(tmp_path):
    file = saved(tmp_path, table("<LOAD>").replace("time", "<DATE>"))
    assert read_table(file, time="<DATE>")["<LOAD>"].tolist() == LOADS


@pytest.mark.parametrize("epoch", [CALENDAR_WINDOWS_1900, CALENDAR_MAC_1904])
@pytest.mark.parametrize("midnight", [1, 1 + 1e-12])
def test_a_time_cell_of_one_is_the_end_of_its_day(tmp_path, epoch, midnight):
    book = openpyxl.Workbook()
    book.epoch = epoch
    book.active.append(["day", "clock", "load"])
    for time, load in zip(TIMES, LOADS, strict=True):
        book.active.append([time.date(), midnight if time.hour == 23 else (time.hour + 1) / 24, load])
        book.active.cell(book.active.max_row, 2).number_format = "hh:mm"
    book.save(tmp_path / "load.xlsx")
    found = read_table(tmp_path / "load.xlsx", time=["day", "clock"], target="load", stamps="end")
    assert found["time"].tolist() == list(TIMES) and found["load"].tolist() == LOADS


def channel(suffix, meter, first, last, minutes=30):
    """Three days at 2 kW, which are null but from one hour to another."""
    lines = [f"200,TEST000001,E1E2B1,1,{suffix},N1,{meter},kWh,{minutes},"]
    for day in range(3):
        is_read = [first <= 24 * day + at / 60 < last for at in range(0, 1440, minutes)]
        lines.append(f"300,2023040{day + 1},{','.join(str(own * minutes / 30) for own in is_read)},V,,,,")
        lines += [f"400,{at},{at},{'A' if own else 'N'},," for at, own in enumerate(is_read, 1)]
    return lines


@pytest.mark.parametrize(
    ("channels", "loads"),
    [
        ([("E1", "old", 0, 34), ("E2", "new", 34, 72)], [1] * 144),
        ([("E2", "new", 34, 72, 15), ("E1", "old", 0, 34)], [1] * 144),
        ([("E1", "old", 0, 34), ("E1", "new", 34, 72, 15)], [1] * 144),
        ([("E1", "old", 0, 34), ("E2", "new", 36, 72)], [1] * 68 + [np.nan] * 4 + [1] * 72),
        ([("E1", "old", 0, 34), ("E2", "old", 0, 34), ("E3", "new", 34, 72)], [2] * 68 + [1] * 76),
        ([("E1", "old", 0, 34), ("E2", "new", 34, 72), ("B1", "new", 34, 72)], [1] * 68 + [0] * 76),
        ([("E1", "one", 0, 72), ("E2", "one", 0, 34)], [2] * 68 + [np.nan] * 76),
        ([("E1", "one", 3, 72), ("E2", "one", 0, 70)], [np.nan] * 6 + [2] * 134 + [np.nan] * 4),
        ([("E1", "one", 0, 72), ("E1", "other", 0, 72)], [1] * 144),
    ],
)
def test_nem12_nulls_are_zero_around_a_meter_change_and_gaps_elsewhere(tmp_path, channels, loads):
    lines = ["100,NEM12,202304110600,FROM,TO", *(line for own in channels for line in channel(*own)), "900"]
    found = read_table(saved(tmp_path, "\n".join(lines)))
    np.testing.assert_allclose(found["import"] - found["export"], loads)
