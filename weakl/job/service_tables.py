"""The tables of a job that concern its model in service. They change no forecast, so no key depends on them."""

from typing import Annotated, Any

import pandas as pd
from pydantic import Field

from weakl.data import clock
from weakl.data.availability import Duration
from weakl.settings import Section

Rating = Annotated[float, Field(ge=0, allow_inf_nan=False)]


class ArchiveTable(Section):
    """With it, `forecast` keeps what it issues: for ever, or for so long."""

    keep: Duration | None = None


class HistoryTable(Section):
    """For how long `updates` can be undone, and how many of its `rows` a model keeps when it is tuned again."""

    updates: Duration | None = None
    rows: Duration | None = None

    @property
    def final_after(self) -> pd.Timedelta | None:
        """Rows are deleted only once the retune that dropped them is final."""
        return min(map(clock.duration, filter(None, [self.updates, self.rows])), default=None)


class RatingsTable(Section):
    """The most that a site may draw, and the most that it may feed in, in the target's units."""

    import_rating: Rating | None = None
    export_rating: Rating | None = None


class ServiceTables(Section):
    archive: ArchiveTable | None = None
    history: HistoryTable | None = None
    ratings: RatingsTable | None = None

    def in_service(self) -> "ServiceTables":
        """These tables alone, of a whole job."""
        return ServiceTables(**{name: getattr(self, name) for name in SERVICE_TABLES})

    @property
    def history_limits(self) -> HistoryTable:
        return self.history or HistoryTable()

    @property
    def usual_ratings(self) -> dict[str, float]:
        return self.ratings.model_dump(exclude_none=True) if self.ratings else {}

    def to_stored(self) -> dict[str, Any]:
        return self.in_service().model_dump(mode="json", exclude_none=True)


SERVICE_TABLES = tuple(ServiceTables.model_fields)
