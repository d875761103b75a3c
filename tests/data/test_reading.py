import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest

from weakl import InputError, WeaklWarning, read_table
from weakl.reading import files, header

TIMES = pd.date_range("2022-01-10", periods=24 * 8, freq="h", unit="us")
CLEAN = pd.DataFrame(
    {"time": TIMES, "load": 1200.25 + 7.5 * np.arange(len(TIMES)), "température": np.arange(len(TIMES)) / 4 - 5}
)


def text(
    stamp="%Y-%m-%d %H:%M", number="{}".format, delimiter=",", header=("time", "load", "température"), frame=CLEAN
):
    rows = [
        [f"{time:{stamp}}" if isinstance(stamp, str) else stamp(time), *map(number, values)]
        for time, *values in frame.itertuples(index=False)
    ]
    return "".join(delimiter.join(row) + "\n" for row in [header, *rows])


def european(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("load.csv", content)
    return buffer.getvalue()


def workbook():
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer) as book:
        pd.DataFrame({"Notes": ["none", "at all"]}).to_excel(book, sheet_name="About", index=False)
        CLEAN.to_excel(book, sheet_name="Data", index=False, startrow=3, startcol=1)
    return buffer.getvalue()


def read(folder, content, **keys):
    (folder / "load.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(folder / "load.csv", **{"time": "time", "target": "load", "columns": [], **keys})


SAVED = {
    "bom": text().encode("utf-8-sig"),
    "utf-16": text(delimiter="\t").encode("utf-16"),
    "utf-16 without a mark": text().encode("utf-16-le"),
    "cp1252": text().encode("cp1252"),
    "mac": text().replace("\n", "\r").encode(),
    "a quote that is not closed": text().replace("1215.25", '"1215.25'),
    "semicolons and decimal commas": text(delimiter=";", number=european),
    "quoted thousands": text(number='"{:,.2f}"'.format),
    "spaced thousands": text(delimiter=";", number=lambda value: european(value).replace(".", "\u202f")),
    "titles, units, blanks and a footer": "Load export\nFrom:,2022-01-10\n\n"
    + text().replace("\n", "\n,[MW],[°C]\n\n", 1)
    + "\nTotal,12,3\nSource: us, 2022, and others, too\n",
    "header case and spaces": text(header=(" TIME", "Load ", "Température"), delimiter=" , "),
    "unsorted": text(frame=CLEAN.sample(frac=1, random_state=0)),
    "repeated rows and header": text() + text(frame=CLEAN[:5]),
    "day first": text("%d/%m/%Y %H:%M"),
    "month first, twelve hours": text("%m/%d/%Y %I:%M:%S %p"),
    "two-digit years": text("%d.%m.%y %H:%M"),
    "month names": text("%a %d-%b-%Y %H:%M"),
    "compact": text("%Y%m%d%H%M"),
    "intervals": text(lambda time: f"{time:%d.%m.%Y %H:%M} - {time + pd.Timedelta('1h'):%d.%m.%Y %H:%M}"),
    "24:00": text(lambda time: f"{time - pd.Timedelta('1h'):%Y-%m-%d} {time.hour or 24}:00"),
    "gzip": gzip.compress(text().encode()),
    "bzip2": bz2.compress(text().encode()),
    "xz": lzma.compress(text().encode()),
    "zip": zipped(text()),
    "parquet": CLEAN.to_parquet(),
    "parquet with a time index": CLEAN.set_index("time").to_parquet(),
    "excel": workbook(),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it_reads_as_the_clean_one(tmp_path, form):
    pd.testing.assert_frame_equal(read(tmp_path, SAVED[form], columns=["température"]), CLEAN)


@pytest.mark.parametrize(
    ("stamp", "name"),
    [("%d/%m/%Y,%H:%M", "clock"), ("%d/%m/%Y,%H", "hour"), (lambda time: f"{time:%d-%b-%Y},{time.hour + 1}", "period")],
)
@pytest.mark.parametrize("guessed", [False, True])
def test_a_time_in_two_columns(tmp_path, stamp, name, guessed):
    content = text(stamp, header=("day", name, "load", "température"))
    pd.testing.assert_frame_equal(
        read(tmp_path, content, time=None if guessed else ["day", name]), CLEAN[["time", "load"]]
    )


def test_marks_of_a_missing_value(tmp_path):
    marks = dict(zip(CLEAN["load"][1:], ["-", "ND", "N/A", "", "-999", "offline"], strict=False))
    found = read(tmp_path, text(number=lambda value: marks.get(value, str(value))), missing=[-999, "offline"])
    assert list(np.flatnonzero(found["load"].isna())) == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize(
    ("content", "message", "keys"),
    [
        (
            text("%d/%m/%Y %H:%M", frame=CLEAN[:48]),
            r"line 2: \"10/01/2022\" may be .* `date_order`",
            {"date_order": "dmy"},
        ),
        (
            text(delimiter=";", number=lambda value: f"{value:,.0f}"),
            r"line 2: in `load`, \"1,200\" .* `decimal`",
            {"decimal": "."},
        ),
        (
            text() + "2022-01-10 00:00,5,5\n",
            r"line 194: 2022-01-10 00:00:00 appears twice.*`duplicates`",
            {"duplicates": "first"},
        ),
        (
            text() + "2022-01-10 00:10,1200.25,5\n",
            r"line 194: .* between the data's steps of 1h.*`step`",
            {"step": "1h"},
        ),
    ],
)
def test_what_is_ambiguous_names_its_line_and_the_key_that_settles_it(tmp_path, content, message, keys):
    with pytest.raises(InputError, match=r"load\.csv, " + message):
        read(tmp_path, content)
    settled = read(tmp_path, content, **keys)
    assert (settled["time"][0], round(settled["load"][0])) == (TIMES[0], 1200)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text().replace("1215.25", "inf"), 'line 4: `load` is "inf", which is infinite'),
        (text().replace("1215.25", "12l5"), 'line 4: `load` is "12l5", which is not a number'),
        (text().replace("1215.25", "1215,25"), "line 4 has 4 cells, but the header has 3"),
        (text().replace("1215.25", '"1215,25"'), 'line 4: .* its decimal sign is "." elsewhere'),
        (text().replace("2022-01-10 02:00", "2022-02-30 02:00"), r'line 4: "2022-02-30" is not a date\. Correct it\.$'),
        (text().replace("2022-01-10 02:00", "2022-01-10 25:00"), 'line 4: "25:00" is not a clock time'),
        (text().replace("2022-01-10 02:00", ""), 'line 4: "" is not a date'),
        (text() + '2022-01-18 00:00,2640.25,"4', "line 194 ends in a number whose quote is not closed"),
        (text(header=("time", "laod", "x")), "no column `load`.*Did you mean `laod`"),
        (text(header=("time", "load", "load")), "columns 2 and 3 are both `load`"),
        ("time,load\n", "a header but no rows"),
        ("", "is empty"),
        (CLEAN.to_parquet()[:200], "damaged Parquet"),
        (gzip.compress(text().encode())[:200], "cannot be read"),
    ],
)
def test_a_faulty_file_is_refused_with_its_place(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_limits_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MOST_BYTES", 3000)
    with pytest.raises(InputError, match="holds more than"):
        read(tmp_path, gzip.compress(text().encode()))
    monkeypatch.setattr(header, "MOST_COLUMNS", 2)
    with pytest.raises(InputError, match="has 3 columns"):
        read(tmp_path, text(frame=CLEAN[:5]))


def test_one_file_of_a_glob_settles_the_dates_of_another(tmp_path):
    (tmp_path / "a.csv").write_text(text("%d/%m/%Y %H:%M", frame=CLEAN[:48]))
    (tmp_path / "b.csv").write_text(text("%d/%m/%Y %H:%M", frame=CLEAN[48:]))
    pd.testing.assert_frame_equal(read_table(tmp_path / "*.csv"), CLEAN)


def around(day):
    times = pd.date_range(f"{day} 00:00", periods=72, freq="h", tz="Europe/Paris", unit="us")
    return pd.DataFrame({"time": times, "load": np.arange(72.0)})


@pytest.mark.parametrize("day", ["2022-03-26", "2022-10-29"])
@pytest.mark.parametrize(
    ("stamp", "keys"),
    [
        ("%Y-%m-%d %H:%M", {}),
        (pd.Timestamp.isoformat, {}),
        (lambda time: f"{time.tz_convert('UTC'):%Y-%m-%d %H:%M}", {"file_timezone": "UTC"}),
        (lambda time: f"{time + pd.Timedelta('1h'):%Y-%m-%d %H:%M}", {"stamps": "end"}),
        (lambda time: f"{time:%Y-%m-%d} {time.hour + 1}:00", {"stamps": "end"}),
        (lambda time: str(int(time.timestamp())), {}),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_days_of_23_and_25_hours(tmp_path, day, stamp, keys, order):
    content = text(stamp, header=("time", "load"), frame=around(day)[::order])
    pd.testing.assert_frame_equal(read(tmp_path, content, timezone="Europe/Paris", **keys), around(day))


def test_local_times_without_their_zone_and_utc_taken_for_local(tmp_path):
    with pytest.raises(InputError, match=r"line 29: 2022-10-30 02:00:00 appears twice.*`timezone`"):
        read(tmp_path, text(header=("time", "load"), frame=around("2022-10-29")))
    padded = text(
        header=("time", "load"), frame=around("2022-03-26").assign(time=lambda own: own["time"].dt.tz_convert("UTC"))
    )
    with pytest.raises(InputError, match=r"line 29: .* does not exist in Europe/Paris.*`file_timezone`"):
        read(tmp_path, padded, timezone="Europe/Paris")
    with pytest.warns(WeaklWarning, match="1 such rows were dropped"):
        assert len(read(tmp_path, padded, timezone="Europe/Paris", skipped_times="drop")) == 71


def test_a_declared_step_resamples_and_leaves_a_partial_step_empty(tmp_path):
    found = read(tmp_path, text(frame=CLEAN[:-1]), step="1d", resample="sum")
    np.testing.assert_allclose(found["load"], [*CLEAN["load"].to_numpy().reshape(8, 24).sum(axis=1)[:-1], np.nan])
    short_day = read(
        tmp_path, text(header=("time", "load"), frame=around("2022-03-26")[:71]), timezone="Europe/Paris", step="1d"
    )
    assert list(short_day["load"]) == [11.5, 35, 58.5]


def test_coarser_weather_is_interpolated_but_never_across_a_gap(tmp_path):
    weather = CLEAN[["time", "température"]][::3].drop(index=[30, 33])
    (tmp_path / "weather.csv").write_text(text(header=("when", "temp"), frame=weather))
    found = read(tmp_path, text(), columns=["temp"], join={"path": str(tmp_path / "weather.csv")})["temp"]
    np.testing.assert_allclose(found[:28], CLEAN["température"][:28])
    assert list(np.flatnonzero(found.isna())) == list(range(30, 36))


def test_site_labels_stay_text(tmp_path):
    rows = "".join(f"{time},{site},1\n" for time in TIMES[:3] for site in ("NA", "ND", "007"))
    assert list(read(tmp_path, "time,site,load\n" + rows, sites=["site"])["site"][:3]) == ["007", "NA", "ND"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "target", "keys", "values", "mean"),
    [
        ("Native_Load_2019.xlsx", "COAST", {"timezone": "America/Chicago"}, 8760, 12_354.09),
        ("Historique_consommation_INST_2022.xls", "load", {}, 17_520, 51_408.88),
        ("eCO2mix_RTE_Ile-de-France_Annuel-Definitif_2015.xls", "Consommation", {}, 17_520, 8190.19),
        ("demanddata_2022.csv", "ND", {"timezone": "Europe/London"}, 17_520, 26_622.29),
        ("london_weather_2022.csv", "temperature_2m (°C)", {}, 8760, 11.964),
        ("entsoe_total_load_2022.csv", "Actual Total Load [MW] - BZN|FR", {}, 8738, 50_730.21),
        (
            "odre_eco2mix_national_2022-06_2022-12.csv",
            "Consommation (MW)",
            {"timezone": "Europe/Paris"},
            17_616,
            44_507.52,
        ),
    ],
)
def test_files_as_published(real_data, name, target, keys, values, mean):
    table = read_table(real_data / "as-published" / name, target=target, columns=[], **keys)
    assert table["time"].is_unique
    assert table[target].count() == values
    assert table[target].mean() == pytest.approx(mean, abs=0.005 if mean > 100 else 0.0005)


def test_compact_hours_are_not_unix_seconds(tmp_path):
    (tmp_path / "load.csv").write_text("time,load\n2021010122,1\n2021010123,2\n2021010200,3\n")
    assert list(read_table(tmp_path / "load.csv")["time"]) == list(
        pd.date_range("2021-01-01 22:00", periods=3, freq="h")
    )


@pytest.mark.parametrize(("days", "last"), [((1, 2), "2021-02-02 23:00"), ((1,), "2021-02-01 11:30")])
def test_each_file_has_its_own_period_length_unless_it_may_be_half_a_day(tmp_path, days, last):
    for name, month, own, count in (("a.csv", 1, (1, 2), 48), ("b.csv", 2, days, 24)):
        rows = [f"2021-{month:02}-{day:02},{period},1" for day in own for period in range(1, count + 1)]
        (tmp_path / name).write_text("\n".join(["date,period,load", *rows]))
    assert read_table(tmp_path / "*.csv", time=("date", "period"))["time"].max() == pd.Timestamp(last)


def test_accountants_negatives(tmp_path):
    (tmp_path / "load.csv").write_text("time;load\n2021-01-01;(1.234,5)\n2021-01-02;2,5-\n2021-01-03;3\n2021-01-04;-\n")
    np.testing.assert_array_equal(read_table(tmp_path / "load.csv")["load"], [-1234.5, -2.5, 3, np.nan])
