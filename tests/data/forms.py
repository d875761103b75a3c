"""One series, written as operators write theirs."""

import io
import json

import numpy as np
import pandas as pd

HOUR = pd.Timedelta("1h").as_unit("us")


def series(start, days, zone=None, step="h"):
    """Whole local days. No two loads are equal, so a row in the wrong place shows."""
    end = pd.Timestamp(start) + pd.Timedelta(days=days)
    times = pd.date_range(start, end, freq=step, tz=zone, inclusive="left", unit="us")
    return pd.DataFrame({"time": times, "load": 1000.5 + np.arange(len(times))})


def with_daily_shape(frame):
    """A morning and an evening peak, on the local clock."""
    hours = frame["time"].dt.hour + frame["time"].dt.minute / 60
    noise = np.random.default_rng(0).normal(0, 8, len(frame))
    return frame.assign(
        load=900 + 200 * np.exp(-((hours - 8) ** 2) / 4) + 300 * np.exp(-((hours - 19) ** 2) / 6) + noise
    )


def as_text(frame, preamble=(), delimiter=","):
    lines = "".join(delimiter.join(row) + "\n" for row in preamble)
    return (lines + frame.to_csv(index=False, sep=delimiter, decimal="," if delimiter == ";" else ".")).encode()


def as_workbook(frame, preamble=()):
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer) as book:
        notes = [["Version", "Date"], [1, "2020-01-01"], [2, "2021-01-01"]]
        pd.DataFrame(notes).to_excel(book, sheet_name="Read me", index=False, header=False)
        pd.DataFrame(list(preamble)).to_excel(book, sheet_name="Data", index=False, header=False)
        frame.to_excel(book, sheet_name="Data", index=False, startrow=len(preamble) + 1)
        book.sheets["Data"].cell(len(preamble) + 4, frame.shape[1] + 1, "Checked twice")
    return buffer.getvalue()


def as_html(frame, preamble=()):
    rows = "".join(f"<tr><td>{'</td><td>'.join(row)}</td></tr>" for row in preamble)
    return f"<html><table>{rows}</table>{frame.to_html(index=False, na_rep='')}</html>".encode()


def as_json(frame, preamble=()):
    beside = dict(zip(*preamble, strict=True)) if len(preamble) == 2 else {"note": " ".join(map(" ".join, preamble))}
    return json.dumps({**beside, "response": {"data": json.loads(frame.to_json(orient="records"))}}).encode()


def saved(folder, content, name="load.dat"):
    (folder / name).write_bytes(as_text(content) if isinstance(content, pd.DataFrame) else content)
    return folder / name


def as_counter(frame, periods, shift=1):
    """What a counter shows that starts again with each of the rows' `periods`, stamped `shift` steps after the row."""
    step = frame["time"].diff().mode()[0]
    return frame.assign(time=frame["time"] + shift * step, load=frame["load"].groupby(periods).cumsum().round(6))


def as_register(frame, start, limit=1e9):
    """What a meter shows at the start of the first row, and at the end of each."""
    edges = pd.concat([frame[:1], frame.assign(time=frame["time"] + frame["time"].diff().mode()[0])], ignore_index=True)
    return edges.assign(load=((start + np.append(0, frame["load"].cumsum())) % limit).round(6))
