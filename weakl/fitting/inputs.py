"""Read what a job's terms and features need, and describe it so that a change can be named."""

import dataclasses
import functools
import hashlib
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from weakl.compute.search.space import Space
from weakl.data import clock, datasets
from weakl.data.columns import as_names, is_text, to_columns
from weakl.data.counters import refuse_counter
from weakl.data.features import (
    KINDS,
    derive,
    refuse_lags_cut_by_clock_changes,
    refuse_late_inputs,
    refuse_odd_regressions,
    refuse_unknown_hours,
    upstream,
)
from weakl.data.features.feature import Feature
from weakl.data.layout import Layout, Span, instants
from weakl.errors import InputError, suggest
from weakl.job.schema import Data, Job
from weakl.numerics.terms import Term, term_from_dict
from weakl.reading.request import Request
from weakl.reading.table import MissingColumnError, Table, read_table
from weakl.settings import parse_kind
from weakl.storage.run_folder import DATA_ROWS


def build_term(name: str, settings: dict[str, Any], where: str) -> Term:
    """A term reads the column of its own name unless it says otherwise."""
    if "name" in settings:
        raise InputError(f"{where}: a term's key is its name. Remove `name`; to read another column, use `column`.")
    return term_from_dict({"column": name, **settings, "name": name}, where)


def job_features(job: Job) -> dict[str, Feature]:
    features = {name: parse_kind(KINDS, table, f"features.{name}") for name, table in job.features.items()}
    for position, (name, feature) in enumerate(features.items()):
        for column in set(feature.inputs).intersection(list(features)[position:]):
            raise InputError(f"features.{name}: it reads `{column}`, which is not defined above it. Reorder or rename.")
    return features


def used_features(features: Mapping[str, Feature], names: Iterable[str]) -> dict[str, Feature]:
    """The named features and those that they read."""
    needed = upstream(features, names)
    return {name: feature for name, feature in features.items() if name in needed}


@dataclass(frozen=True)
class JobData:
    """A job's table as it was read. `request` says how the table's raw columns are read."""

    table: Table
    layout: Layout
    features: dict[str, Feature]
    request: Request

    @functools.cached_property
    def frame(self) -> pd.DataFrame:
        """The table with its features, as they are without screening."""
        # A site column may itself be derived, as a weekday is.
        return derive(
            self.table.frame, self.features, dataclasses.replace(self.layout, split_by=tuple(self.request.sites))
        )

    def ticks(self, span: Span) -> tuple[int, int]:
        start, end = clock.ticks(instants(span, self.table.frame[self.layout.time].dt.tz)).tolist()
        return start, end

    def checksums(
        self, names: Iterable[str], start: int | None, end: int, frame: pd.DataFrame | None = None
    ) -> dict[str, str]:
        """A checksum of the rows between two ticks, and one of each named column on them."""
        frame = self.frame if frame is None else frame
        ticks = clock.ticks(self.layout.times(frame))
        rows = (ticks < end) & (ticks >= (ticks[0] if start is None else start))
        columns = {f"column `{name}`": checksum(values) for name, values in to_columns(frame[rows], names).items()}
        return {DATA_ROWS: checksum(ticks[rows]), **columns}


def checksum(values: np.ndarray) -> str:
    # One spelling for each value: text without its padding, one NaN and one zero.
    plain = (
        "\0".join(values.ravel().tolist()).encode()
        if is_text(values)
        else np.nan_to_num(values + 0, nan=np.inf).tobytes()
    )
    return hashlib.sha256(plain).hexdigest()[:16]


def resolved_source(data: Data, given: pd.DataFrame | None) -> Data:
    if given is not None or data.path:
        return data
    if data.dataset is None:
        raise InputError("data: the key `path` is missing. Name the data there, or pass --data.")
    return data.model_copy(update={"path": str(datasets.fetch(data.dataset))})


@dataclass(frozen=True)
class Wanted:
    """What a job asks of its data. `keys` gives, for each column, the job key that names it."""

    request: Request
    keys: Mapping[str, str]
    features: dict[str, Feature]

    def read(self, source: Data, request: Request | None = None, **options: Any) -> Table:
        """As `read_table`, with the job's key in the message for a column that is not there."""
        try:
            return read_table(source, request or self.request, **options)
        except MissingColumnError as error:
            advice = suggest(error.column, [*error.header, *self.features])
            raise InputError(
                f"{self.keys[error.column]}: there is no column `{error.column}` in {error.origins}. {advice}"
            ) from None


def read_inputs(job: Job, layout: Layout, wanted: Wanted, given: pd.DataFrame | None) -> JobData:
    table = wanted.read(resolved_source(job.data, given), given=given)
    if "cumulative" not in job.data.model_fields_set:
        refuse_counter(layout.target, layout.times(table.frame), table.frame[layout.target].to_numpy(float))
    layout = layout_on(layout, table.step, table.frame[layout.time].dt.tz)
    refuse_lags_cut_by_clock_changes(wanted.features, layout, table.frame[layout.time].max())
    return JobData(table, layout, wanted.features, wanted.request)


def layout_on(layout: Layout, step: str, zone: object) -> Layout:
    """A job's layout, with the step and the clock that its data has."""
    return dataclasses.replace(layout, step=step, timezone=layout.timezone or getattr(zone, "key", None))


def wanted_columns(job: Job, layout: Layout, uses: Mapping[str, str], numeric: Collection[str]) -> Wanted:
    """`uses` gives, for each column or feature that is needed, the job key that names it."""
    features = job_features(job)
    keys = {layout.target: "data.target", **dict.fromkeys(layout.site_columns, "data.split_by")}
    keys |= dict.fromkeys(layout.observed, "data.observed") | dict.fromkeys(
        filter(None, [layout.weight]), "data.weight"
    )
    if layout.time in keys:
        raise InputError(f"{keys[layout.time]}: `{layout.time}` is the time column. Name another.")
    refuse_late_inputs(layout.site_columns, features, layout, "data.split_by")
    refuse_unknown_hours(features, layout)
    refuse_odd_regressions(features, layout)
    for name in set(keys).intersection(features).difference(layout.site_columns):
        raise InputError(f"features.{name}: {keys[name]} names a column of the data so. Choose another name.")
    read_by_features = {column: f"features.{name}" for name, feature in features.items() for column in feature.inputs}
    keys = {**uses, **read_by_features, **keys}
    raw = [name for name in keys if name not in features and name != layout.time]
    numbers = {*numeric, *read_by_features, layout.target, layout.weight}
    sites = [name for name in layout.site_columns if name in raw]
    request = Request(
        raw,
        layout.target,
        sites,
        [name for name in raw if name in numbers],
        [name for name in raw if name not in numbers],
        observed=layout.observed,
    )
    if layout.time in features:
        raise InputError(f"features.{layout.time}: the time column has this name. Choose another.")
    return Wanted(request, keys, features)


def term_uses(space: Space, where: str) -> tuple[dict[str, str], set[str]]:
    """The job key that names each input of the terms, and the inputs that must be numbers."""
    uses = {name: f"{where}.{term.name}" for term in reversed(space.members) for name in term.inputs}
    numeric = {name for term in space.members if term.kind != "categorical" for name in term.own_inputs}
    return uses, numeric | {name for term in space.members if term.by_kind == "numeric" for name in as_names(term.by)}


def member_dependencies(space: Space, where: str) -> dict[str, Any]:
    """What defines each term or drift, less the settings that are axes."""
    described = {
        f"{where}.{member.name}": {
            "kind": getattr(member, "kind", "drift"),
            "group": space.groups.get(member.name),
            **{
                key: value
                for key, value in dataclasses.asdict(member).items()
                if key not in ("penalty", "modes", "smoothness", "shape") and value
            },
        }
        for member in space.members
    }
    return described | {f"the list of [{where}]": list(described)}
