"""Where the table lies in a file, and files that are no tables."""

import gzip
import io
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

import weakl
from tests.data.forms import HOUR, as_text, saved, series
from weakl import InputError, WeaklWarning, read_table
from weakl.reading import files

pytestmark = pytest.mark.filterwarnings("error::weakl.WeaklWarning")
CLEAN = series("2022-01-13", 3)
DAYS = pd.DataFrame(
    CLEAN["load"].to_numpy().reshape(3, 24), pd.Index(["13/01/2022", "14/01/2022", "15/01/2022"], name="Day")
)


def assert_clean(found):
    pd.testing.assert_frame_equal(found, CLEAN)


@pytest.mark.parametrize(
    "label",
    [
        "{:02}:00".format,
        lambda hour: f"{hour + 1}:00",
        lambda hour: f"{(hour + 1) % 24:02}:00:00",
        lambda hour: f"{hour:02}:00-{hour + 1:02}:00",
        lambda hour: f"{hour % 12 or 12}:00 {'AP'[hour // 12]}M",
        lambda hour: f"{hour}-{hour + 1}",
        lambda hour: f"Hora {hour + 1}",
        lambda hour: f"HE{hour + 1:02}",
        "hh_{}".format,
        lambda hour: f"{(hour + 1) % 12 or 12} {'AP'[(hour + 1) // 12 % 2]}M",
        lambda hour: f"{hour + 1:02}00",
        lambda hour: f"{hour + 1}시",
    ],
)
def test_one_row_a_day(tmp_path, label):
    assert_clean(read_table(saved(tmp_path, as_text(DAYS.rename(columns=label).reset_index(), [["Load, in MW"]]))))


def test_one_row_a_day_and_site_under_year_month_and_day(tmp_path):
    wide = DAYS.rename(columns=lambda hour: f"h{hour + 1}").assign(year=2022, month=1, day=[13, 14, 15])
    path = saved(tmp_path, pd.concat([wide.assign(zone="a"), wide.assign(zone="b")]))
    found = read_table(path, sites=["zone"], target="demand")
    assert_clean(found[found["zone"] == "b"][["time", "demand"]].set_axis(CLEAN.columns, axis=1).reset_index(drop=True))


def test_bare_numbers_are_hours_only_if_the_values_run_on(tmp_path):
    assert_clean(read_table(saved(tmp_path, DAYS.rename(columns=lambda hour: hour + 1).reset_index())))
    for levels in (100.0 * np.arange(24), np.random.default_rng(0).uniform(10, 900, 24)):
        meters = pd.DataFrame(levels + np.arange(3)[:, None], DAYS.index, range(1, 25))
        with pytest.warns(WeaklWarning, match='wide = "load"'):
            assert read_table(saved(tmp_path, meters.reset_index())).shape == (3, 25)


def test_numbered_series_stay_columns_and_a_bad_step_names_its_line(tmp_path):
    wide = DAYS.rename(columns=lambda hour: f"h{hour + 1}").reset_index()
    assert (
        len(read_table(saved(tmp_path, wide), target="h3")) == len(read_table(saved(tmp_path, wide), wide=False)) == 3
    )
    assert len(read_table(saved(tmp_path, wide.assign(Day=CLEAN["time"][:3])))) == 3
    assert len(read_table(saved(tmp_path, DAYS.add_prefix("zone_").reset_index()))) == 3
    assert_clean(read_table(saved(tmp_path, DAYS.add_prefix("kwh_").reset_index()), wide="load"))
    with pytest.raises(InputError, match='line 3: `load` is "x"'):
        read_table(saved(tmp_path, wide.assign(h7=[1, "x", 1])), target="load")


ROWS = CLEAN.to_numpy()
TEXT = CLEAN.astype({"time": str})
FORMS = {
    "unnamed time": CLEAN.set_index("time").rename_axis(None).to_csv(),
    "a table above": "From,2022-01-13\nTo,2022-01-15\nid,x,y,z\n1,2,3,4\n" + CLEAN.to_csv(index=False),
    "a note beside": CLEAN.assign(**{"": ["See us", *[""] * 71]}).to_csv(index=False),
    "a note on one line": CLEAN.to_csv(index=False).replace("1001.5", "1001.5,checked"),
    "a row of units": CLEAN.to_csv(index=False).replace("\n", "\nUnit,MW\n", 1),
    "bare hours": CLEAN.to_csv(index=False, date_format="%Y-%m-%dT%H"),
    "spans of hours": ",Hours,load\n"
    + "".join(f"{at:%d-%m-%Y},{at:%H} - {at + HOUR:%H},{load}\n" for at, load in ROWS),
    "full-width digits": CLEAN.to_csv(index=False).replace("1001.5", "１００１．５"),
    "records": TEXT.to_json(orient="records"),
    "lines": TEXT.to_json(orient="records", lines=True),
    "split": TEXT.to_json(orient="split"),
    "by column": TEXT.set_index("time").to_json(),
    "lists": json.dumps({"units": {"load": "MW"}, "hourly": TEXT.to_dict("list")}),
    "Spanish": CLEAN.assign(time=CLEAN["time"].dt.strftime("jueves, %d de enero de %Y %H:%M")).to_csv(index=False),
    "Japanese": CLEAN.assign(time=CLEAN["time"].dt.strftime("%Y年%m月%d日 %H:%M")).to_csv(index=False),
    "Polish": CLEAN.assign(time=CLEAN["time"].dt.strftime("%d stycznia %Y %H:%M")).to_csv(index=False),
    "0100 to 2400": "date,hour,load\n" + "".join(f"{at:%Y%m%d},{at.hour}00,{load}\n" for at, load in ROWS),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_table_is_found(tmp_path, form):
    assert_clean(read_table(saved(tmp_path, FORMS[form].encode())))


@pytest.mark.parametrize("keys", [{}, {"time": "time", "columns": ["Net load"]}])
def test_files_of_one_source_may_spell_their_headers_differently(tmp_path, keys):
    saved(tmp_path, CLEAN[:24].set_axis(["time", "Net load"], axis=1), "1.csv")
    saved(tmp_path, CLEAN[24:48].set_axis(["Stamp", "NET_LOAD"], axis=1), "2.csv")
    saved(tmp_path, CLEAN[48:].assign(time=CLEAN["time"] + HOUR).set_axis(["HourEnding", "NetLoad"], axis=1), "3.csv")
    saved(tmp_path, CLEAN[:0], "4.csv")
    with pytest.warns(WeaklWarning, match="4.csv has a header but no rows"):
        assert_clean(read_table(tmp_path / "*.csv", **keys).rename(columns={"Net load": "load"}))


def test_a_step_that_changes(tmp_path):
    frame = pd.concat([series("2022-01-10", 3), series("2022-01-13", 3, step="15min")], ignore_index=True)
    lengths = np.where(frame.index < 72, HOUR, HOUR / 4)
    ends = frame.assign(time=frame["time"] + pd.to_timedelta(lengths))
    days = frame["time"].dt.date
    periods = pd.DataFrame({"date": days, "period": days.groupby(days).cumcount() + 1, "load": frame["load"]})
    for written, keys in ((ends, {"stamps": "end"}), (periods, {})):
        hourly = frame.resample("h", on="time").mean().reset_index()
        pd.testing.assert_frame_equal(read_table(saved(tmp_path, written), **keys), hourly)


@pytest.mark.parametrize("year", [1970, 2099])
def test_a_stray_stamp_is_left_out(tmp_path, year):
    path = saved(tmp_path, pd.concat([CLEAN, CLEAN[:1].assign(time=pd.Timestamp(year, 1, 1))]))
    with pytest.warns(WeaklWarning, match=f"line 74: {year}"):
        assert_clean(read_table(path))


@pytest.mark.parametrize(
    ("step", "lag", "rows"), [("7D", "latest", 1), ("MS", "latest", 1), ("ME", "365d", 12), ("MS", "30d", 1)]
)
def test_lags_of_weekly_and_monthly_rows(step, lag, rows):
    frame = series("2019-01-01", 900, step=step)
    lagged = weakl.add_features(frame, {"before": weakl.Lag("load", lag)})
    np.testing.assert_array_equal(lagged["before"], frame["load"].shift(rows))


def far_corner():
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(buffer)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: gzip.compress(b"2023-01-01,5\n" * 400_000), "unpacks to more than 100 times"),
        (far_corner, "spans over"),
        (lambda: b"," * 5_000_000, "a line of over"),
        (lambda: b"[" * 100_000, "JSON"),
        (lambda: b'{"time": 1}\n{"time": }\n', "line 2 is not valid JSON"),
        (lambda: b"\xd0\xcf\x11\xe0" + bytes(range(256)) * 8, "damaged workbook"),
    ],
)
def test_absurd_files_are_refused(tmp_path, monkeypatch, content, message):
    monkeypatch.setattr(files, "_HARMLESS_BYTES", 2**20)
    with pytest.raises(InputError, match=message):
        read_table(saved(tmp_path, content()))


def test_a_large_compressed_file_is_measured_and_then_read(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_HARMLESS_BYTES", 100)
    path = saved(tmp_path, gzip.compress(as_text(CLEAN)))
    assert_clean(read_table(path))
    monkeypatch.setattr(files, "_free_bytes", lambda: 1000)
    with pytest.raises(InputError, match="of memory are free"):
        read_table(path)
