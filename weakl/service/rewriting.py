"""What writes a ledger anew: making old updates final, renaming sites, and carrying updates over to another model."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.cohort_rows import CohortRows
from weakl.fleet.cohorts import agree
from weakl.service import journal
from weakl.service.cohort_model import CohortModel
from weakl.service.journal import Entry
from weakl.service.ledger import LOAD, TRUSTED, UPDATE, Contents, described_update
from weakl.service.tunings import first_row_of

LEAST_AGREEMENT = 0.5
"""A run's data continues a site's history if this share of the readings that both have is the same."""
SAME = 1e-6
"""Numbers count as the same within this, since one export may have fewer digits than another."""


def with_final_updates(model: CohortModel, last: int) -> CohortModel:
    """With the batches up to a number added up into one, and without what only their undo would need."""
    ledger = model.ledger
    if not any(0 < number <= last for number in ledger.numbers()):
        return model
    standing = [own for own in model.tunings if own.number <= last and own.number not in ledger.undone]
    tunings = (*standing[-1:], *(own for own in model.tunings if own.number > last))
    first_row = min(map(first_row_of, tunings), default=ledger.first_row)
    old = ledger.contents()
    number = max(update["number"] for update in old.updates if update["number"] <= last)

    def folded(frame: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
        is_final = frame[UPDATE].between(1, last)
        frame = frame.assign(**{UPDATE: frame[UPDATE].mask(is_final, number)})[
            ~(is_final & frame[UPDATE].isin(ledger.undone)) & (_ticks(frame) >= first_row)
        ]
        return _once_each(frame, keys)

    updates = [update for update in old.updates if not 0 < update["number"] <= last]
    contents = Contents(
        folded(old.rows, ledger.keys),
        None if old.vintages is None else folded(old.vintages, old.vintages.columns[:2]),
        [*updates, described_update(number, Entry(number=number, kind="final updates"))],
    )
    ledger = dataclasses.replace(ledger, undone=frozenset(own for own in ledger.undone if own > last))
    return _rewritten(dataclasses.replace(model, ledger=ledger, tunings=tunings), contents, model.names)


def renamed(model: CohortModel, new_names: Mapping[str, str]) -> CohortModel:
    names = [new_names.get(site, site) for site in model.names]
    return _rewritten(model, model.ledger.contents(names), names)


def _rewritten(model: CohortModel, contents: Contents, names: Sequence[str]) -> CohortModel:
    """With the same rows as before, in other batches or under other names."""
    by_old = dict(zip(model.ledger.sites, names, strict=True))
    # A site that has left the block may have had one of these names.
    tunings = tuple(
        dataclasses.replace(own, sites=tuple(by_old.get(site, "\0") for site in own.sites)) for own in model.tunings
    )
    return dataclasses.replace(model, ledger=model.ledger.with_contents(contents, names), tunings=tunings, state=None)


def continued_sites(new: CohortModel, old: CohortModel) -> list[str]:
    """An old model's sites of which a run's model has the same series: not another meter's, nor in other units."""
    ours, theirs = new.rows, old.rows
    common = [name for name in ours.frame if name in theirs.frame]
    if (
        (new.ledger.keys, new.layout.step) != (old.ledger.keys, old.layout.step)
        or str(new.zone) != str(old.zone)
        or any(ours.frame[name].dtype.kind != theirs.frame[name].dtype.kind for name in common)
    ):
        return []
    places, found = _places(ours.frame, theirs.frame, new.ledger.keys), []
    for site, load in zip(old.names, theirs.loads[:, places >= 0], strict=True):
        own = ours.loads[new.names.index(site), places[places >= 0]]
        both = ~np.isnan(own + load)
        if both.any() and _are_same(own[both], load[both]).mean() >= LEAST_AGREEMENT:
            found.append(site)
    return found


def with_updates_of(model: CohortModel, others: Sequence[CohortModel], run: Entry | None) -> Iterator[CohortModel]:
    """A model with the updates of other models of some of its sites. Those whose weather differs go apart.

    A `run`'s model keeps the values of its data that the others never had: those are corrections.
    """
    taken = {site for other in others for site in other.names}
    for number, group in enumerate(_by_weather(model, others, whole=run is None)):
        sites = {site for other in group for site in other.names}
        if names := [site for site in model.names if site in sites or (number == 0 and site not in taken)]:
            yield _taking(model.of_sites(names), group, run) if group else model.of_sites(names)


def _by_weather(model: CohortModel, others: Sequence[CohortModel], whole: bool) -> list[list[CohortModel]]:
    """Groups whose updates agree, or their `whole` ledgers. The first agrees with the model's own, and may be empty."""
    if len(model.names) == 1:
        return [list(others)]
    groups: list[tuple[list[CohortModel], list[CohortRows]]] = [([], _update_rows(model, whole))]
    apart = []
    for other in sorted(others, key=lambda other: -len(other.names)):
        if other.journal or other.ledger.renumbered:  # Its numbers are not the fleet's.
            apart.append([other])
            continue
        rows = _update_rows(other, whole)
        fitting = [group for group in groups if all(agree(one, own) for one in group[1] for own in rows)]
        if not fitting:
            groups.append(([], []))
        members, known = fitting[0] if fitting else groups[-1]
        members.append(other)
        known += rows
    return [*(members for members, _ in groups), *apart]


def _update_rows(model: CohortModel, whole: bool) -> list[CohortRows]:
    rows = model.ledger.rows(after=-1 if whole or model.ledger.is_migrated else 0)
    return [rows] if rows else []


def _taking(model: CohortModel, others: Sequence[CohortModel], run: Entry | None) -> CohortModel:
    ledger, own = model.ledger, model.ledger.contents()
    theirs = [other.ledger.contents() for other in others]
    given = pd.concat([part.rows for part in theirs], ignore_index=True)
    rows, updates = [own.rows, given], [update for part in (*theirs, own) for update in part.updates]
    issued = [part.vintages for part in theirs if part.vintages is not None]
    if run:
        migrated = [part.rows for part, other in zip(theirs, others, strict=True) if other.ledger.is_migrated]
        rows = [own.rows, *(_beyond(own.rows, part[part[UPDATE] == 0], ledger.keys) for part in migrated)]
        rows += [given[given[UPDATE] > 0], _corrections(own.rows, given, ledger.keys).assign(**{UPDATE: run.number})]
        updates.append(described_update(run.number, run))
        issued = [part[(part[UPDATE] > 0) | bool(migrated)] for part in issued]
    vintages = None
    if own.vintages is not None:
        issued = [part for part in issued if list(part)[:2] == list(own.vintages)[:2]]
        parts = [own.vintages[:0], *issued, own.vintages]
        vintages = _once_each(pd.concat(parts, ignore_index=True), own.vintages.columns[:2])
    contents = Contents(_once_each(pd.concat(rows, ignore_index=True), ledger.keys), vintages, updates)
    read = (*model.recent.frame, *(() if model.recent.vintages is None else model.recent.vintages))
    ledger = dataclasses.replace(
        ledger.with_contents(contents, model.names),
        columns=ledger.columns or read,
        undone=ledger.undone.union(*(other.ledger.undone for other in others)),
        renumbered=ledger.renumbered or others[0].ledger.renumbered,
        is_migrated=any(one.ledger.is_migrated for one in (model, *others)),
        spans=(),
    )
    return dataclasses.replace(model.with_ledger(ledger), journal=model.journal or others[0].journal)


def _corrections(run: pd.DataFrame, given: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    """The run's cells that an update would replace, although no batch has ever had their values."""
    places = _places(run, given, keys)
    given, places = given[places >= 0], places[places >= 0]
    is_update, found = given[UPDATE].to_numpy() > 0, {}
    for name in run.columns.intersection(given.columns).difference([*keys, UPDATE]):
        ours, theirs = run[name].to_numpy()[places], given[name].to_numpy()
        is_new = np.zeros(len(run), bool)
        is_new[places[is_update & pd.notna(theirs)]] = True
        is_new[places[_are_same(ours, theirs)]] = False
        found[name] = run[name].where(is_new)
    cells = pd.DataFrame(found, index=run.index)
    return pd.concat([run[list(keys)], cells], axis=1)[cells.notna().any(axis=1)]


def _beyond(run: pd.DataFrame, old: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    """What the updates of an earlier format must have given: the rows after the run's readings, and any trust."""
    loads = [name for name in old if name.startswith(LOAD)]
    is_later = _ticks(old) > _ticks(run)[run[loads].notna().any(axis=1)].max(initial=clock.BEGINNING)
    marks = old[[*keys, UPDATE, *(name for name in old if name.startswith(TRUSTED))]]
    return pd.concat([old[is_later], marks[~is_later & (_places(run, old, keys) >= 0)]])


def _once_each(frame: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    """One row for each update and key, with the last value that each cell was given."""
    return frame.groupby([UPDATE, *keys], sort=True, dropna=False).last().copy().reset_index()[list(frame)]


def _places(frame: pd.DataFrame, wanted: pd.DataFrame, keys: Sequence[str]) -> np.ndarray:
    """Where each of the wanted rows is in a frame, or -1."""
    ours, theirs = (pd.MultiIndex.from_frame(own[list(keys)]) for own in (frame, wanted))
    return ours.get_indexer(theirs)


def _are_same(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    if ours.dtype == theirs.dtype == float:
        return np.isclose(ours, theirs, rtol=SAME, atol=0)
    return ours == theirs


def _ticks(frame: pd.DataFrame) -> np.ndarray:
    return clock.ticks(pd.DatetimeIndex(frame.iloc[:, 0]))


def describe_carried(run: CohortModel, carried: CohortModel) -> dict[str, int]:
    """By site, how many readings of a run's data stay as an update had revised them."""
    ours, theirs = run.rows, carried.rows
    places, counts = _places(theirs.frame, ours.frame, run.ledger.keys), {}
    for site, load in zip(carried.names, theirs.loads, strict=True):
        own = ours.loads[run.names.index(site)]
        counts[site] = int((~np.isnan(own) & ~_are_same(own, load[places])).sum())
    return counts


def has_updates(model: CohortModel) -> bool:
    """Whether its ledger may hold anything that its run's data did not."""
    return model.ledger.last > 0 or model.ledger.is_migrated


def run_entry(entries: journal.Journal, last: int = 0) -> Entry:
    return Entry.of_kind(1 + max(entries.last, last), journal.RUN)
