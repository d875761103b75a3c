"""What a fleet's run knows of one site, beside its tables and its model."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from typing import Any

from weakl.errors import InputError
from weakl.storage.fleet_folder import SiteFiles

ERRORS = ("rmse", "mae", "mape", "skill", "coverage")


@dataclass(frozen=True, kw_only=True)
class Record:
    """`key` stands for its rows and its job. `model` is "fitted", "fallback" or "none".

    A site that others may borrow from has a `shape` and a `kind`. `donors` gives the key of each that it borrows from.
    """

    site: str
    key: str = ""
    status: str
    reason: str = ""
    model: str = "none"
    errors: dict[str, float | None] = field(default_factory=dict)
    stages: dict[str, dict[str, Any]] = field(default_factory=dict)
    weather_ahead: list[str] = field(default_factory=list)
    counts: dict[str, int] = field(default_factory=dict)
    readings: int = 0
    first: str | None = None
    last: str | None = None
    last_change: str | None = None
    death: str = ""
    test_start: str | None = None
    step: str | None = None
    zone: str | None = None
    habits: list[dict[str, str]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    shape: Any = None
    kind: str = ""
    donors: dict[str, str] = field(default_factory=dict)
    tables: list[str] = field(default_factory=list)
    seconds: float = 0.0
    lost_updates: bool = False
    is_refusal: bool = False
    is_reused: bool = False

    def write(self, files: SiteFiles, details: dict[str, Any]) -> None:
        """The `details` are for the site's report."""
        files.record.write_json({"record": dataclasses.asdict(self), **details}, compact=True)

    @staticmethod
    def read(files: SiteFiles) -> Record | None:
        try:
            return Record(**files.record.read_json()["record"])
        except (FileNotFoundError, InputError, KeyError, TypeError):
            return None
