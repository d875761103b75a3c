"""Which series sum to which."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from weakl.data.columns import label, require_columns
from weakl.errors import InputError, listing

TOTAL, BOTTOM, ALL_LEVELS = "total", "bottom", "all"


@dataclass(frozen=True)
class Hierarchy:
    """The bottom series, and each upper node as (name, level, {bottom series: share}), top level first."""

    bottom: tuple[str, ...]
    upper: tuple[tuple[str, str, dict[str, float]], ...]

    def __post_init__(self) -> None:
        repeated = pd.Index(self.nodes)[pd.Index(self.nodes).duplicated()]
        if len(repeated):
            raise InputError(f"the hierarchy has several nodes named {listing(repeated.unique())}. Rename them.")
        if not self.upper:
            raise InputError("the hierarchy has no node that sums others. Add one.")
        for reserved in {BOTTOM, ALL_LEVELS}.intersection(level for _, level, _ in self.upper):
            raise InputError(f"an upper level cannot be named `{reserved}`. Rename it.")

    @staticmethod
    def from_prefixes(series: Iterable[str], levels: Mapping[str, int]) -> Hierarchy:
        """Each level groups the names by their first letters: {"state": 1, "zone": 2}."""
        names = list(series)
        labels = {
            level: [name[:length] for name in names]
            for level, length in sorted(levels.items(), key=lambda item: item[1])
        }
        return Hierarchy._grouped(names, labels)

    @staticmethod
    def from_labels(frame: pd.DataFrame, levels: Sequence[str], series: str) -> Hierarchy:
        """Label columns, top level first, and the column that names each bottom series. Rows may repeat."""
        require_columns(frame, [*levels, series], "hierarchy")
        table = frame[[*levels, series]].drop_duplicates()
        if table.isna().any(axis=None):
            raise InputError(f"the label `{table.columns[table.isna().any()][0]}` is empty in some rows. Fill it in.")
        table = table.map(label).sort_values(series)
        if table[series].duplicated().any():
            repeated = listing(table[series][table[series].duplicated()].unique())
            raise InputError(f"the series {repeated} have several parents. Give each series a name of its own.")
        labels: dict[str, list[str]] = {}
        for depth, level in enumerate(levels):
            # One label under two parents is two nodes.
            nested = len(table[list(levels[: depth + 1])].drop_duplicates()) > table[level].nunique()
            labels[level] = list(table[list(levels[: depth + 1])].agg("/".join, axis=1) if nested else table[level])
        return Hierarchy._grouped(list(table[series]), labels)

    @staticmethod
    def from_matrix(summation: pd.DataFrame, levels: Mapping[str, str] | None = None) -> Hierarchy:
        """Rows are nodes and columns bottom series. Unless `levels` names each node's, it is its depth."""
        summation = summation.rename(index=label, columns=label)
        upper = summation.drop(index=summation.columns, errors="ignore").fillna(0).astype(float)
        present = (upper != 0).to_numpy()
        if not present.any(axis=1).all():
            raise InputError(f"the nodes {listing(upper.index[~present.any(axis=1)])} sum no series. Remove them.")
        sizes, support = present.sum(axis=1), sparse.csr_array(present.astype(float))
        depths = (((support @ support.T).toarray() == sizes[:, None]) & (sizes[None, :] > sizes[:, None])).sum(axis=1)
        nodes = [
            (name, (levels or {}).get(name, f"level_{depth}" if depth else TOTAL), shares[shares != 0].to_dict())
            for depth, (name, shares) in sorted(
                zip(depths, upper.iterrows(), strict=True), key=lambda pair: (pair[0], pair[1][0])
            )
        ]
        return Hierarchy(tuple(sorted(summation.columns)), tuple(nodes))

    @staticmethod
    def _grouped(series: list[str], labels: Mapping[str, list[str]]) -> Hierarchy:
        upper = [(TOTAL, TOTAL, dict.fromkeys(sorted(series), 1.0))]
        taken = {TOTAL, *series}
        for level, parents in labels.items():
            children: dict[str, dict[str, float]] = {}
            for parent, name in sorted(zip(parents, series, strict=True)):
                children.setdefault(parent, {})[name] = 1.0
            upper += [(f"{level} {name}" if name in taken else name, level, own) for name, own in children.items()]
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
