"""What a fleet's run keeps of each finished block, so that the next run need not fit it again."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from weakl.chain.days import Ratings
from weakl.chain.sums import Total
from weakl.errors import InputError
from weakl.model.index import Block
from weakl.storage import fleet_folder
from weakl.storage.fleet_folder import BlockFiles
from weakl.storage.location import Location
from weakl.storage.run_folder import fingerprint

ERRORS = (
    "rmse",
    "mae",
    "mape",
    "skill",
    "coverage",
    "scaled_mae",
    "weekly_skill",
    "weekly_skill_with_suspect",
    "q50_mae",
    "rmse_with_suspect",
    "mae_with_suspect",
)
COUNTS = ("test_rows", "substituted_rows", "suspect_readings", "profile_rows", "breaks")


@dataclass(frozen=True, kw_only=True)
class SiteResult:
    """One site's backtest. `key` stands for its rows, its job and the way that it is modelled."""

    key: str
    errors: dict[str, float | None]
    stages: dict[str, dict[str, Any]]
    counts: dict[str, int]
    warnings: list[str]
    is_on_profile: bool = False


@dataclass(frozen=True, kw_only=True)
class BlockRecord:
    """A finished block: its model, its sites' results, and the names of its tables.

    `context` stands for what else its tables and sums depend on, and `since` is the tick at which it settled.
    `job` is its sites' own, `sections` describe its searches, and `tuning` has the settings that a cohort shares.
    """

    model: Block
    results: dict[str, SiteResult]
    context: str
    since: int
    tables: list[str]
    job: dict[str, Any]
    zone: str | None
    sections: dict[str, Any] = field(default_factory=dict)
    tuning: dict[str, Any] | None = None
    lacking: list[str] = field(default_factory=list)
    donors: list[str] = field(default_factory=list)
    weather_ahead: list[str] = field(default_factory=list)
    seconds: float = 0.0

    @property
    def name(self) -> str:
        return self.model.name

    @staticmethod
    def context_of(of_fleet: str, totals: Mapping[str, Sequence[Total]], ratings: Ratings) -> str:
        given = ratings.of(sorted(totals))
        return fingerprint(of_fleet, totals, *([] if given is None else [given.tolist()]))

    def write(self, folder: Location) -> None:
        described = dataclasses.asdict(self) | {"model": self.model.described()}
        BlockFiles(folder, self.name).record.write_json(described, compact=True)

    @staticmethod
    def of(content: Mapping[str, Any]) -> BlockRecord:
        results = {site: SiteResult(**result) for site, result in content["results"].items()}
        return BlockRecord(**{**content, "model": Block.from_described(content["model"]), "results": results})


def stored_records(folder: Location) -> list[BlockRecord]:
    """One that is damaged is left out, and its sites are fitted again."""
    records = []
    for name in (folder / fleet_folder.BLOCKS).names():
        if name.endswith(".json"):
            with contextlib.suppress(FileNotFoundError, InputError, KeyError, TypeError):
                records.append(BlockRecord.of((folder / fleet_folder.BLOCKS / name).read_json()))
    return records
