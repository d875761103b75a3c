"""Which series sum to which."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from weakl.data.columns import as_names, label, require_columns
from weakl.data.frames import Frame, as_frame
from weakl.data.plain import plain
from weakl.errors import InputError, listing, warn

TOTAL, BOTTOM, ALL_LEVELS = "total", "bottom", "all"


@dataclass(frozen=True)
class Hierarchy:
    """Which series sum to which. Build one with `from_prefixes`, `from_labels` or `from_matrix`.

    Parameters
    ----------
    bottom
        The names of the series that are measured.
    upper
        Each other node as (name, level, {bottom series: share}), top level first.

    Attributes
    ----------
    nodes, node_levels
        The upper nodes and then the bottom series, and the level of each.
    levels
        The levels, top first.
    summation
        The sparse matrix S, (nodes, bottom series).

    Examples
    --------
    >>> import weakl
    >>> hierarchy = weakl.Hierarchy.from_prefixes(["AA", "AB", "BA"], {"state": 1})
    >>> hierarchy.nodes
    ['total', 'A', 'B', 'AA', 'AB', 'BA']
    >>> hierarchy.levels
    ['total', 'state', 'bottom']
    """

    bottom: tuple[str, ...]
    upper: tuple[tuple[str, str, dict[str, float]], ...]

    def __post_init__(self) -> None:
        upper = tuple(
            (label(name), label(level), {label(series): share for series, share in shares.items()})
            for name, level, shares in plain(self.upper)
        )
        object.__setattr__(self, "bottom", tuple(map(label, plain(self.bottom))))
        object.__setattr__(self, "upper", upper)
        unknown = {series for _, _, shares in upper for series in shares}.difference(self.bottom)
        if unknown:
            raise InputError(f"upper nodes sum {listing(sorted(unknown))}, which are no bottom series. Add them.")
        repeated = pd.Index(self.nodes)[pd.Index(self.nodes).duplicated()]
        if len(repeated):
            raise InputError(f"the hierarchy has several nodes named {listing(repeated.unique())}. Rename them.")
        if not self.upper:
            raise InputError("the hierarchy has no node that sums others. Add one.")
        for _, level, _ in upper:
            if level in (BOTTOM, ALL_LEVELS):
                raise InputError(f"an upper level cannot be named `{level}`. Rename it.")

    @staticmethod
    def from_prefixes(series: Iterable[str], levels: Mapping[str, int]) -> Hierarchy:
        """Each level groups the names by their first letters: {"state": 1, "zone": 2}."""
        names = list(map(label, series))
        labels = {
            level: [name[:length] for name in names]
            for level, length in sorted(levels.items(), key=lambda item: item[1])
        }
        return Hierarchy._grouped(names, labels)

    @staticmethod
    def from_labels(frame: Frame, levels: Sequence[str], series: str) -> Hierarchy:
        """Label columns, top level first, and the column that names each bottom series. Rows may repeat."""
        frame = as_frame(frame)
        levels = list(as_names(levels))
        if len({*levels, series}) <= len(levels):
            raise InputError(f"the levels ({listing(levels)}) and the series (`{series}`) must be different columns.")
        require_columns(frame, [*levels, series], "hierarchy")
        table = frame[[*levels, series]].drop_duplicates()
        if table.isna().any(axis=None):
            raise InputError(f"the label `{table.columns[table.isna().any()][0]}` is empty in some rows. Fill it in.")
        table = table.map(label).sort_values(series)
        if table[series].duplicated().any():
            repeated = listing(table[series][table[series].duplicated()].unique())
            raise InputError(f"the series {repeated} have several parents. Give each series a name of its own.")
        levels = _top_first(table, levels)
        labels: dict[str, list[str]] = {}
        for depth, level in enumerate(levels):
            paths = table[levels[: depth + 1]]
            nodes = len(paths.drop_duplicates())
            # One label under two parents is two nodes.
            labels[level] = list(paths.agg("/".join, axis=1) if nodes > table[level].nunique() else table[level])
            if len(set(labels[level])) < nodes:
                raise InputError(
                    f"joined by `/`, the labels down to `{level}` give two nodes one name. Remove the `/`."
                )
        return Hierarchy._grouped(list(table[series]), labels)

    @staticmethod
    def from_matrix(summation: Frame, levels: Mapping[str, str] | None = None) -> Hierarchy:
        """Rows are nodes and columns bottom series. Unless `levels` names each node's, it is its depth.

        The index names the nodes or, in a table that has none, the first column.
        """
        table = as_frame(summation)
        if not isinstance(summation, pd.DataFrame):
            table = table.set_index(table.columns[0])
        table = table.rename(index=label, columns=label).fillna(0).astype(float)
        for name, shares in table[table.index.isin(table.columns)].iterrows():
            if shares.drop(name).any():
                raise InputError(f"`{name}` names both a bottom series and a node that sums others. Rename the node.")
        upper = table.drop(index=table.columns, errors="ignore")
        named = {label(node): level for node, level in (plain(levels) or {}).items()}
        present = (upper != 0).to_numpy()
        if not present.any(axis=1).all():
            raise InputError(f"the nodes {listing(upper.index[~present.any(axis=1)])} sum no series. Remove them.")
        sizes = present.sum(axis=1)
        support = sparse.csr_array(present.astype(float))
        depths = (((support @ support.T).toarray() == sizes[:, None]) & (sizes[None, :] > sizes[:, None])).sum(axis=1)
        nodes = [
            (name, named.get(name, f"level_{depth}" if depth else TOTAL), shares[shares != 0].to_dict())
            for depth, (name, shares) in sorted(
                zip(depths, upper.iterrows(), strict=True), key=lambda pair: (pair[0], pair[1][0])
            )
        ]
        return Hierarchy(tuple(sorted(table.columns)), tuple(nodes))

    @staticmethod
    def _grouped(series: list[str], labels: Mapping[str, list[str]]) -> Hierarchy:
        if TOTAL in labels:
            raise InputError(f"the sum of all series is always there, as the level `{TOTAL}`. Rename or drop yours.")
        upper = [(TOTAL, TOTAL, dict.fromkeys(sorted(series), 1.0))]
        taken = {TOTAL, *series}
        for level, parents in labels.items():
            children: dict[str, dict[str, float]] = {}
            for parent, name in sorted(zip(parents, series, strict=True)):
                children.setdefault(parent, {})[name] = 1.0
            for name, shares in children.items():
                upper.append((f"{level} {name}" if name in taken else name, level, shares))
            taken.update(children)
        return Hierarchy(tuple(sorted(series)), tuple(upper))

    @property
    def nodes(self) -> list[str]:
        return [*(name for name, _, _ in self.upper), *self.bottom]

    @property
    def node_levels(self) -> list[str]:
        return [*(level for _, level, _ in self.upper), *[BOTTOM] * len(self.bottom)]

    @property
    def levels(self) -> list[str]:
        return list(dict.fromkeys(self.node_levels))

    @functools.cached_property
    def summation(self) -> sparse.csr_array:
        """S, (nodes, bottom series)."""
        position = {name: number for number, name in enumerate(self.bottom)}
        sums = [*(shares for _, _, shares in self.upper), *({name: 1.0} for name in self.bottom)]
        entries = [(share, row, position[name]) for row, shares in enumerate(sums) for name, share in shares.items()]
        values, rows, columns = zip(*entries, strict=True)
        return sparse.csr_array((np.array(values), (rows, columns)), shape=(len(sums), len(self.bottom)))

    def to_dict(self) -> dict[str, Any]:
        return {"bottom": list(self.bottom), "upper": [list(node) for node in self.upper]}

    @staticmethod
    def from_dict(stored: Mapping[str, Any]) -> Hierarchy:
        return Hierarchy(
            tuple(stored["bottom"]), tuple((name, level, shares) for name, level, shares in stored["upper"])
        )


def _top_first(table: pd.DataFrame, levels: list[str]) -> list[str]:
    """A level that only groups the nodes of an earlier one belongs above it."""

    def groups(level: str, finer: str) -> bool:
        return table[level].nunique() < table[finer].nunique() == len(table[[level, finer]].drop_duplicates())

    ordered: list[str] = []
    for level in levels:
        position = next((number for number, finer in enumerate(ordered) if groups(level, finer)), len(ordered))
        ordered.insert(position, level)
    if ordered != levels:
        warn(f"The levels were not listed top first, and are taken as {listing(ordered)}. List them in that order.")
    return ordered
