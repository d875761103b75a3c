"""Save a model to a folder. A save adds what the stored ledger lacks, or is refused."""

import contextlib
import dataclasses
from collections.abc import Callable, Collection

import pandas as pd

from weakl.data.quality import stamps
from weakl.errors import InputError, listing, warn
from weakl.model.committing import commit
from weakl.model.index import Index, blocks_of
from weakl.model.model import Model
from weakl.model.pool import BlockPool
from weakl.model.salvaging import salvaged
from weakl.model.totals import StoredTotals
from weakl.storage import estimator_files
from weakl.storage.commits import Commit, commit_to_replace, sole_writer
from weakl.storage.location import Location
from weakl.storage.run_folder import fingerprint
from weakl.storage.stored_files import UnreadableFileError

REPLACED = "replaced"


def save(model: Model, folder: Location, pool: BlockPool, read: Callable[[Commit], Model]) -> None:
    """`read` gives the model of the folder's commit."""

    def has_all_of(damaged: Commit) -> bool:
        left = salvaged(damaged, model.index.kind).journal
        return bool(left.entries) and not model.journal.lacks(left)

    def set_aside(why: str) -> None:
        aside = folder / REPLACED / f"{pd.Timestamp(stamps.now(), unit='us'):%Y%m%dT%H%M%S%f}-{found.number}"
        save(there, aside, pool, read)
        warn(f"{folder} held {why}. That is now in {aside}.")

    def keep_the_last_copy(index: Index) -> None:
        """The folder may be the backup from which a lost file is to be restored."""
        if lost := _still_held(there, set(index.ever_lost) - set(there.index.ever_lost)):
            set_aside(f"a copy with rows that this model has lost, of these updates: {listing(lost)}")

    with sole_writer(folder):
        found = commit_to_replace(folder, has_all_of)
        if found.kind in (None, *estimator_files.KINDS):
            commit(vacant(found), model, pool, starts=True)
            return
        there = read(found)
        is_other = list(there.index.runs) != list(model.index.runs[: len(there.index.runs)])
        _refuse_to_replace(there, model, folder, is_other)
        if is_other:
            set_aside("another model")
        if is_other or not _has_nothing_to_add(model, there):
            commit(there, model, pool, starts=is_other, beforehand=keep_the_last_copy)


def vacant(found: Commit) -> Model:
    """Stands for a folder that has no model with a ledger, for a commit that starts one there."""
    return Model(Index(kind="", content={}), found, found.new_tag())


def with_only(model: Model, sites: Collection[str]) -> Model:
    """The part of a model that serves some of its sites."""
    if len(sites) == len(model.index.sites):
        return model
    blocks = blocks_of({site: block for site, block in model.index.serving.items() if site in sites})
    runs = [fingerprint(model.index.runs, sorted(sites))]  # No save takes a part for the whole.
    return model.with_index(blocks=blocks, dormant=(), absent=(), totals=StoredTotals(), runs=runs)


def elsewhere(model: Model) -> Model:
    """For a copy: a path that is relative to the old folder might lead to another table of sites from the new one."""
    place = model.index.table_place
    return model.with_index(table_place=place and dataclasses.replace(place, relative=None))


def _refuse_to_replace(there: Model, model: Model, folder: Location, is_other: bool) -> None:
    if there.index.kind != model.index.kind:
        raise InputError(
            f"{folder} holds a {there.index.kind}, which this {model.index.kind} would replace. Choose another folder."
        )
    remedy = "Load that model and repeat your changes on it, or choose another folder."
    if unseen := model.journal.lacks(there.journal):
        updates = f"the entries {listing(filter(None, unseen))} in its history" if any(unseen) else "updates"
        raise InputError(f"the model in {folder} has {updates}, which this one lacks. {remedy}")
    if is_other and there.journal.entries:
        raise InputError(f"the model in {folder} has updates, and comes from another run or site. {remedy}")


def _still_held(there: Model, updates: set[int]) -> list[int]:
    """Those of some updates that a stored model has had, and can still read."""
    held = {number for number in updates if there.journal.entry(number)}
    for block in there.index.blocks if held else ():
        with contextlib.suppress(UnreadableFileError):
            held -= set(there.checked(block).opened(there.folder).ledger.lost_numbers)
    return sorted(held)


def _has_nothing_to_add(model: Model, there: Model) -> bool:
    """A fleet may also have a newer table of sites. And a save mends what is damaged, or of an earlier format."""
    assert there.commit
    if not model.index.is_series or there.journal.lacks(model.journal) or not there.commit.number:
        return False
    if list(there.index.runs) != list(model.index.runs):
        return False
    return there.commit.is_cached and not any(block.problem(there.commit.folder) for block in there.index.blocks)
