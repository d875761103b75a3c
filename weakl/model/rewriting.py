"""What writes a ledger anew: making old updates final, renaming sites, and carrying updates over to another model."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.cohort_rows import CohortRows
from weakl.data.fleet.cohorts import agree
from weakl.data.vintages import SENT
from weakl.model import journal
from weakl.model.block_model import BlockModel
from weakl.model.journal import Entry
from weakl.model.ledger import LOAD, TRUSTED, UPDATE, Contents, described_update

LEAST_AGREEMENT = 0.5
"""A run's data continues a site's history if this share of the readings that both have is the same."""
LIKE_SIZES = 5.0
"""With no reading in common, it does so if their sizes are within this factor."""
LONGEST_HANDOVER = pd.Timedelta(days=14)
"""An old meter and its successor may both report for so long."""
SAME = 1e-6
"""Numbers count as the same within this, since one export may have fewer digits than another."""


def with_final_updates(model: BlockModel, last: int) -> BlockModel:
    """With the batches up to a number added up into one, and without what only their undo would need."""
    ledger = model.ledger
    if not any(0 < number <= last for number in (*ledger.numbers(), *(own.number for own in model.tunings))):
        return model
    standing = [own for own in model.tunings if own.number <= last and own.number not in ledger.undone]
    tunings = (*standing[-1:], *(own for own in model.tunings if own.number > last))
    first_row = min(own.settings.value.first_row for own in tunings)
    old = ledger.contents()
    number = max({update["number"] for update in old.updates if update["number"] <= last} - ledger.undone, default=0)

    def folded(frame: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
        is_final = frame[UPDATE].between(1, last)
        frame = frame.assign(**{UPDATE: frame[UPDATE].mask(is_final, number)})[
            ~(is_final & frame[UPDATE].isin(ledger.undone)) & (_ticks(frame) >= first_row)
        ]
        return once_each(frame, keys)

    updates = [update for update in old.updates if not 0 < update["number"] <= last]
    contents = Contents(
        folded(old.rows, ledger.keys),
        None if old.vintages is None else folded(old.vintages, old.vintages.columns[:2]),
        [*updates, *([described_update(Entry(number=number, kind=journal.FINAL))] if number else [])],
    )
    ledger = dataclasses.replace(ledger, undone=frozenset(own for own in ledger.undone if own > last))
    ledger = ledger.with_contents(contents, model.names)
    return dataclasses.replace(model, ledger=ledger, tunings=tunings, state_file=None)


def renamed(model: BlockModel, new_names: Mapping[str, str]) -> BlockModel:
    names = [new_names.get(site, site) for site in model.names]
    ledger = model.ledger.with_contents(model.ledger.contents(names), names)
    tunings = tuple(own.changed(sites=tuple(names)) for own in model.tunings)
    # A lost file that came back would have the old names.
    return dataclasses.replace(model, ledger=dataclasses.replace(ledger, lost=()), tunings=tunings, state_file=None)


def continued_sites(new: BlockModel, old: BlockModel) -> list[str]:
    """An old model's sites of which a run's model has the same series: not another meter's, nor in other units."""
    if changed_form(new, old):
        return []
    found = []
    for site, same, own, load in _agreement(new, old):
        is_alike = (
            same.mean() >= LEAST_AGREEMENT if len(same) else 1 / LIKE_SIZES <= _size(own) / _size(load) <= LIKE_SIZES
        )
        found += [site] if is_alike else []
    return found


def changed_form(new: BlockModel, old: BlockModel) -> str:
    """What keeps an old model's rows from going with a new one's, whatever their readings. Empty if nothing does."""
    ours, theirs = new.rows.frame, old.rows.frame
    forms = {
        "the time zone": (str(new.zone), str(old.zone)),
        "the step": (new.layout.step, old.layout.step),
        "the name of the time, or `split_by`": (new.ledger.keys, old.ledger.keys),
        **{
            f"the type of `{name}`": (ours[name].dtype.kind, theirs[name].dtype.kind) for name in ours if name in theirs
        },
    }
    return next((name for name, (one, other) in forms.items() if one != other), "")


def other_meters(model: BlockModel, other: BlockModel) -> list[str]:
    """The other's sites that have had readings of their own for long, beside those of the same name in a model."""
    most = LONGEST_HANDOVER / clock.duration(str(model.layout.step))
    return [site for site, same, *_ in _agreement(model, other) if (~same).sum() > most]


def _agreement(model: BlockModel, other: BlockModel) -> Iterator[tuple[str, np.ndarray, np.ndarray, np.ndarray]]:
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


def with_updates_of(
    model: BlockModel, others: Sequence[BlockModel], run: Entry | None, corrects: bool = True
) -> Iterator[BlockModel]:
    """A model with the updates of other models of some of its sites. Those whose weather differs go apart.

    A `run`'s model keeps the values of its data that the others never had: those are corrections. Unless it
    `corrects`, they do not replace those of the others' own run.
    """
    taken = {site for other in others for site in other.names}
    for number, group in enumerate(_by_weather(model, others, whole=run is None)):
        sites = {site for other in group for site in other.names}
        if names := [site for site in model.names if site in sites or (number == 0 and site not in taken)]:
            yield _merge_ledgers(model.of_sites(names), group, run, corrects) if group else model.of_sites(names)


def _by_weather(model: BlockModel, others: Sequence[BlockModel], whole: bool) -> list[list[BlockModel]]:
    """Groups whose updates agree, or their `whole` ledgers. The first agrees with the model's own, and may be empty."""
    if len(model.names) == 1:
        return [list(others)]
    groups: list[tuple[list[BlockModel], list[CohortRows]]] = [([], _update_rows(model, whole))]
    for other in sorted(others, key=lambda other: -len(other.names)):
        rows = _update_rows(other, whole)
        # A site that was absent for a while has two earlier models, which must stay together.
        fitting = [group for group in groups if any(set(one.names) & set(other.names) for one in group[0])]
        fitting += [group for group in groups if all(agree(one, own) for one in group[1] for own in rows)]
        if not fitting:
            groups.append(([], []))
        members, known = fitting[0] if fitting else groups[-1]
        members.append(other)
        known += rows
    return [members for members, _ in groups]


def _update_rows(model: BlockModel, whole: bool) -> list[CohortRows]:
    rows = model.ledger.rows(after=-1 if whole else 0)
    return [rows] if rows else []


def _merge_ledgers(model: BlockModel, others: Sequence[BlockModel], run: Entry | None, corrects: bool) -> BlockModel:
    ledger, own = model.ledger, model.ledger.contents()
    theirs = [other.ledger.contents() for other in others]
    given = pd.concat([part.rows for part in theirs], ignore_index=True)
    rows, updates = [own.rows, given], [update for part in (*theirs, own) for update in part.updates]
    issued = [part.vintages for part in theirs if part.vintages is not None]
    if run:
        rows = [own.rows, *(_beyond(own.rows, part.rows[part.rows[UPDATE] == 0], ledger.keys) for part in theirs)]
        rows += [] if corrects else [given[given[UPDATE] == 0]]
        runs = [update["number"] for update in updates if update["kind"] == journal.RUN and update["number"]]
        rows += [given[given[UPDATE] > 0], _as_in_run(own.rows, given[given[UPDATE].isin(runs)], ledger.keys)]
        rows.append(_corrections(own.rows, given, ledger.keys).assign(**{UPDATE: run.number}))
        updates.append(described_update(run))
        last = clock.FOREVER if own.vintages is None else _ticks(own.vintages).max(initial=clock.BEGINNING)
        issued = [part[(part[UPDATE] > 0) | (_ticks(part) > last)] for part in issued]
    vintages = None
    if own.vintages is not None:
        issued = [part for part in issued if list(part)[:2] == list(own.vintages)[:2]]
        parts = [own.vintages[:0], *issued, own.vintages]
    else:  # The weather that forecasts were sent with is no source's.
        names = [[name for name in part if name.startswith(SENT)] for part in issued]
        parts = [part[[*part.columns[:2], *sent, UPDATE]] for part, sent in zip(issued, names, strict=True) if sent]
    if parts:
        vintages = once_each(pd.concat(parts, ignore_index=True), parts[0].columns[:2])
    contents = Contents(once_each(pd.concat(rows, ignore_index=True), ledger.keys), vintages, updates)
    undone = ledger.undone.union(*(other.ledger.undone for other in others))
    return model.with_ledger(dataclasses.replace(ledger.with_contents(contents, model.names), undone=undone, spans=()))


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
    """What an earlier run had that this one's data lacks: the rows after its readings, and any trust."""
    loads = [name for name in old if name.startswith(LOAD)]
    is_later = _ticks(old) > _ticks(run)[run[loads].notna().any(axis=1)].max(initial=clock.BEGINNING)
    marks = old[[*keys, UPDATE, *(name for name in old if name.startswith(TRUSTED))]]
    return pd.concat([old[is_later], marks[~is_later & (_places(run, old, keys) >= 0)]])


def once_each(frame: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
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


def describe_carried(run: BlockModel, carried: BlockModel) -> dict[str, int]:
    """By site, how many readings of a run's data stay as an update had revised them."""
    ours, theirs = run.rows, carried.rows
    places, counts = _places(theirs.frame, ours.frame, run.ledger.keys), {}
    for site, load in zip(carried.names, theirs.loads, strict=True):
        own = ours.loads[run.names.index(site)]
        counts[site] = int((~np.isnan(own) & ~_are_same(own, load[places])).sum())
    return counts
