"""Where a fleet's run folder keeps what belongs to each block of sites."""

import hashlib
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from weakl.storage import commits, run_folder
from weakl.storage.location import Location

BLOCKS, SPOOL, PROGRESS = commits.BLOCKS, "spool", "fleet.json"
OF_A_MORNING = "-update"
NO_ROWS = "none.parquet"
TABLES = (run_folder.FORECASTS, run_folder.SUSPECT, run_folder.DAYS)
"""Folders with a file for each block, which pandas opens as one table."""


def file_name(site: str) -> str:
    """Safe on any file system, whatever the site's name holds, and the same for no two names."""
    letters = unicodedata.normalize("NFKD", site).encode("ascii", "ignore").decode()
    readable = re.sub(r"[^a-z0-9]+", "-", letters.lower())[:40].strip("-") or "site"
    return f"{readable}-{hashlib.sha256(site.encode(errors='backslashreplace')).hexdigest()[:12]}"


def block_name(sites: Sequence[str], *version: object) -> str:
    """A block is named after its first site, and by all that it stands for."""
    return f"{file_name(sites[0]).rpartition('-')[0]}-{run_folder.fingerprint(list(sites), *version)}"


def morning_block_name(sites: Sequence[str], *version: object) -> str:
    """As `block_name`, for one that an update makes. No run has any use for it."""
    return block_name(sites, *version) + OF_A_MORNING


@dataclass(frozen=True)
class BlockFiles:
    """A block's results. The `record` is written last: a block that has one is finished."""

    folder: Location
    name: str

    @property
    def record(self) -> Location:
        return self.folder / BLOCKS / f"{self.name}.json"

    @property
    def sums(self) -> Location:
        return self.folder / BLOCKS / f"{self.name}.sums"

    def table(self, name: str) -> Location:
        return self.folder / name / f"{self.name}.parquet"
