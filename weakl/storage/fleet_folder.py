"""Where a fleet's run folder keeps what belongs to each site."""

import hashlib
import re
import unicodedata
from dataclasses import dataclass

from weakl.storage import run_folder
from weakl.storage.location import Location

KIND = "fleet"
SITES, SPOOL, PROGRESS = "sites", "spool", "fleet.json"
NO_ROWS = "none.parquet"
TABLES = (run_folder.FORECASTS, run_folder.SUSPECT, run_folder.DAYS)
"""Folders with a file for each site, which pandas opens as one table."""


def file_name(site: str) -> str:
    """Safe on any file system, whatever the site's name holds, and the same for no two names."""
    letters = unicodedata.normalize("NFKD", site).encode("ascii", "ignore").decode()
    readable = re.sub(r"[^a-z0-9]+", "-", letters.lower())[:40].strip("-") or "site"
    return f"{readable}-{hashlib.sha256(site.encode(errors='backslashreplace')).hexdigest()[:12]}"


def site_model(models: Location, site: str) -> Location:
    return models / SITES / file_name(site)


@dataclass(frozen=True)
class SiteFiles:
    """The `record` is written last: a site that has one is finished."""

    folder: Location
    site: str

    @property
    def record(self) -> Location:
        return self.folder / SITES / f"{file_name(self.site)}.json"

    @property
    def track(self) -> Location:
        return self.folder / SITES / f"{file_name(self.site)}.track"

    @property
    def model(self) -> Location:
        return site_model(self.folder / run_folder.MODEL, self.site)

    def table(self, name: str) -> Location:
        return self.folder / name / f"{file_name(self.site)}.parquet"
