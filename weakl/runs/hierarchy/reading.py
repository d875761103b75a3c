"""Read a hierarchy's series, and which of them sum to which."""

import pandas as pd

from weakl.data.columns import label
from weakl.errors import InputError
from weakl.fitting.inputs import resolved_source
from weakl.job.schema import HierarchySection, Job
from weakl.numerics.models.hierarchy.structure import Hierarchy
from weakl.reading.cells import read_cells
from weakl.reading.files import find_files
from weakl.reading.header import refuse_repeated
from weakl.reading.request import Request
from weakl.reading.source import Format
from weakl.reading.table import Table, read_table
from weakl.reading.values import parse_values
from weakl.storage.location import Location


def read_series(job: Job, section: HierarchySection, shared: list[str], given: pd.DataFrame | None) -> Table:
    if (section.series is None) != (job.data.target is None):
        raise InputError("hierarchy.series: long data needs both it and data.target; wide data needs neither.")
    if section.series and job.data.target:
        labels = [section.series, *(section.labels or ())]
        request = Request(
            [*labels, job.data.target, *shared], job.data.target, [section.series], [job.data.target], labels
        )
    else:
        request = Request([*section.columns, *shared] if section.columns else None, numeric=section.columns or ())
    source = resolved_source(job.data, given)
    if not section.series:  # Its columns are series, even if they are named as hours are.
        source = source.model_copy(update={"wide": False})
    table = read_table(source, request, given)
    if repeated := [name for name in table.frame if name.endswith(" #2")] if request.columns is None else []:
        raise InputError(f"the data has several columns named `{repeated[0][:-3]}`. Rename or drop all but one.")
    return table


def read_hierarchy(section: HierarchySection, frame: pd.DataFrame, others: list[str]) -> Hierarchy:
    if sum(form is not None for form in (section.prefixes, section.labels, section.matrix)) != 1:
        raise InputError("hierarchy: give exactly one of `prefixes`, `labels` and `matrix`.")
    if section.matrix:
        return _read_matrix(find_files([section.matrix])[0])
    if section.labels is not None:
        if not section.series:
            raise InputError(
                "hierarchy.labels: label columns need long data. Name the column of the series with `series`."
            )
        return Hierarchy.from_labels(frame, section.labels, section.series)
    wide = section.columns or [name for name in frame if name not in others]
    names = frame[section.series].map(label).unique() if section.series else wide
    return Hierarchy.from_prefixes(names, section.prefixes or {})


def _read_matrix(file: Location) -> Hierarchy:
    """The first column names the nodes, an optional `level` column their levels, and the others the bottom series."""
    cells = read_cells(file, Format(), None)
    refuse_repeated(cells.origin, cells.header, Format(), filter(None, cells.header))
    first, *others = cells.frame.columns
    if not cells.header[0].strip():
        raise InputError(f"{file}: the column of the nodes has no header. Name it, for example `node`.")
    series = [name for name in others if name != "level"]
    table = (
        parse_values(cells, list(cells.frame), Format(), {}, series, [first, "level"])
        .set_index(first)
        .rename(index=label)
    )
    return Hierarchy.from_matrix(table[series], table["level"].to_dict() if "level" in table else None)
