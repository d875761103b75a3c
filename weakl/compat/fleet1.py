"""The first fleet folders, in which every site had a record, a track of its forecasts and a model of its own."""

import contextlib
import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from weakl.data.text import from_parquet
from weakl.errors import InputError
from weakl.fleet.shares import SiteCells
from weakl.fleet.sums import Sums, Total
from weakl.storage.fleet_folder import SITES, file_name
from weakl.storage.location import Location
from weakl.storage.run_folder import fingerprint

MINUTE = 60 * 10**6


def has_records(folder: Location) -> bool:
    return bool((folder / SITES).names())


def files_of(folder: Location, site: str) -> tuple[Location, Location]:
    """A site's record and its track."""
    return folder / SITES / f"{file_name(site)}.json", folder / SITES / f"{file_name(site)}.track"


def stored_record(folder: Location, site: str) -> dict[str, Any] | None:
    """Its `record` and, if the site is fitted, its `summary` and its `job`."""
    with contextlib.suppress(FileNotFoundError, InputError):
        return files_of(folder, site)[0].read_json()
    return None


def checksum(site: SiteCells) -> str:
    digest = hashlib.sha256()
    for files in site.opened():
        for cells in files:
            kinds = ["number" if pd.api.types.is_numeric_dtype(dtype) else str(dtype) for dtype in cells.frame.dtypes]
            digest.update(repr([list(cells.frame), kinds]).encode())
            digest.update(repr([list(row) for row in cells.preamble]).encode())
            numbers = dict.fromkeys(cells.frame.select_dtypes("number"), float)
            digest.update(pd.util.hash_pandas_object(cells.frame.astype(numbers), index=False).to_numpy().tobytes())
        digest.update(b"\0")
    return digest.hexdigest()[:16]


def key(content: Mapping[str, Any], cells: str, in_utc: bool) -> str:
    """Of a site's job and the checksum of its cells."""
    return fingerprint(1, content, list(content.get("terms", ())), cells, in_utc)


def sums(folder: Location, site: str, totals: list[Total], has_leads: bool) -> Sums:
    """From its track, which did not say how wide its intervals were or which days were hard."""
    track = from_parquet(files_of(folder, site)[1].read()).dropna(subset="forecast")
    keys, ticks, issued, forecast, actual = (
        track[name].to_numpy() for name in ("keys", "ticks", "issued", "forecast", "actual")
    )
    nothing = np.zeros((1, len(track)))
    found = np.array([ticks, (keys >> 32) * MINUTE * has_leads])
    return Sums.of_columns(found, issued, [totals], forecast[None], actual[None], nothing, nothing > 0)
