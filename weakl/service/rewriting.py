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
LIKE_SIZES = 5.0
"""With no reading in common, it does so if their sizes are within this factor."""
LONGEST_HANDOVER = pd.Timedelta(days=14)
"""An old meter and its successor may both report for so long."""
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
    number = max({update["number"] for update in old.updates if update["number"] <= last} - ledger.undone, default=0)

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
        [*updates, *([described_update(number, Entry(number=number, kind="final updates"))] if number else [])],
    )
    ledger = dataclasses.replace(ledger, undone=frozenset(own for own in ledger.undone if own > last))
    return _rewritten(dataclasses.replace(model, ledger=ledger, tunings=tunings), contents, model.names)


def renamed(model: CohortModel, new_names: Mapping[str, str]) -> CohortModel:
    names = [new_names.get(site, site) for site in model.names]
    return _rewritten(model, model.ledger.contents(names), names)


def _rewritten(model: CohortModel, contents: Contents, names: Sequence[str]) -> CohortModel:
    """With the same rows as before, in other batches or under other names."""
    by_old: dict[str | None, str] = dict(zip(model.ledger.sites, names, strict=True))
    # A site that has left the block may have had one of the new names.
    tunings = tuple(
        dataclasses.replace(own, sites=tuple(by_old.get(site) for site in own.sites)) for own in model.tunings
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
    found = []
    for site, same, own, load in _agreement(new, old):
        is_alike = (
            same.mean() >= LEAST_AGREEMENT if len(same) else 1 / LIKE_SIZES <= _size(own) / _size(load) <= LIKE_SIZES
        )
        found += [site] if is_alike else []
    return found


def other_meters(model: CohortModel, other: CohortModel) -> list[str]:
    """The other's sites that have had readings of their own for long, beside those of the same name in a model."""
    most = LONGEST_HANDOVER / clock.duration(str(model.layout.step))
    return [site for site, same, *_ in _agreement(model, other) if (~same).sum() > most]


def _agreement(model: CohortModel, other: CohortModel) -> Iterator[tuple[str, np.ndarray, np.ndarray, np.ndarray]]:
    """For each of the other's sites: which readings that both have are the same, and then all those of each."""
    ours, theirs = model.rows, other.rows
    places = _places(ours.frame, theirs.frame, model.ledger.keys)
    for site, load in zip(other.names, theirs.loads, strict=True):
        own = ours.loads[model.names.index(site)]
        one, two = own[places[places >= 0]], load[places >= 0]
        telling = ~np.isnan(one + two) & ((one != 0) | (two != 0))  # A zero is the same in any unit.
        yield site, _are_same(one[telling], two[telling]), own, load


def _size(load: np.ndarray) -> float:
    return float(np.abs(load[~np.isnan(load)]).mean()) or 1.0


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
        runs = [update["number"] for update in updates if update.get("kind") == journal.RUN and update["number"]]
        rows += [given[given[UPDATE] > 0], _as_in_run(own.rows, given[given[UPDATE].isin(runs)], ledger.keys)]
        rows.append(_corrections(own.rows, given, ledger.keys).assign(**{UPDATE: run.number}))
        updates = [*(one for one in updates if one.get("kind") != journal.RETUNE), described_update(run.number, run)]
        issued = [part[(part[UPDATE] > 0) | bool(migrated)] for part in issued]
    vintages = None
    if own.vintages is not None:
        issued = [part for part in issued if list(part)[:2] == list(own.vintages)[:2]]
        parts = [own.vintages[:0], *issued, own.vintages]
        vintages = _once_each(pd.concat(parts, ignore_index=True), own.vintages.columns[:2])
    contents = Contents(_once_each(pd.concat(rows, ignore_index=True), ledger.keys), vintages, updates)
    ledger = dataclasses.replace(
        ledger.with_contents(contents, model.names),
        columns=ledger.columns or model.recent.columns,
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


def _as_in_run(run: pd.DataFrame, corrections: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    """The cells that earlier runs have corrected, with this one's values: no undo could take a wrong one out."""
    places = _places(run, corrections, keys)
    corrections, ours = corrections[places >= 0], run.iloc[places[places >= 0]]
    names = run.columns.intersection(corrections.columns).difference([*keys, UPDATE])
    cells = ours[names].set_axis(corrections.index).where(corrections[names].notna())
    return pd.concat([corrections[[*keys, UPDATE]], cells], axis=1)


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
