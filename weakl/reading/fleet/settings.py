"""The job's [fleet] table."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from weakl.data.columns import as_names
from weakl.errors import InputError
from weakl.reading.source import SiteFiles
from weakl.settings import Section

SITE = "site"
"""The column that names the site in a fleet's results, and by default in its data."""


class FleetSection(Section):
    """The sites are the values of the column or columns `site`, the `columns` of a wide file, or the `files`.

    `sums` are the sites that add up others, and so belong to no total.
    """

    site: str | Annotated[tuple[str, ...], Field(min_length=1)] | None = None
    columns: str | tuple[str, ...] | None = None
    files: SiteFiles = False
    timezone_column: str | None = None
    sites: str | None = None
    totals: tuple[str, ...] = ()
    sums: tuple[str, ...] = ()
    borrow: bool = True
    cohorts: bool = False
    keep: Literal["forecasts", "scores"] = "forecasts"
    max_failed: float = Field(default=0.5, ge=0, le=1)

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if self.columns and self.files:
            raise InputError("give `columns` or `files`, not both.")
        if self.totals and not self.sites:
            raise InputError("`totals` names columns of the table of sites. Give that table with `sites`.")
        return self

    @property
    def site_columns(self) -> tuple[str, ...]:
        return as_names(self.site or SITE)
