"""What a caller asks of a source."""

from collections.abc import Collection
from dataclasses import dataclass


@dataclass(frozen=True)
class Request:
    """What the caller needs. `columns=None` asks for all; `optional` ones may be absent.

    `observed` columns are known only after the fact, so a join gives them nothing from a later time.
    """

    columns: Collection[str] | None = None
    target: str | None = None
    sites: Collection[str] = ()
    numeric: Collection[str] = ()
    labels: Collection[str] = ()
    optional: Collection[str] = ()
    observed: Collection[str] = ()
