"""Copy a fleet's model to another folder."""

import contextlib
import dataclasses

from weakl.errors import InputError, listing
from weakl.service import stored
from weakl.service.archive import DAYS, FORECASTS, TOTALS, Archive
from weakl.service.fleets.index import Block, Index, distinct, remove_model
from weakl.service.fleets.leftovers import remove_unused
from weakl.service.journal import Journal
from weakl.storage import fleet_folder
from weakl.storage.location import Location
from weakl.storage.model_file import (
    MANIFEST,
    model_kind,
    open_model,
    sole_writer,
    write_model,
    write_version,
)


def copy_fleet(source: Location, index: Index, target: Location) -> None:
    """Its index comes after its blocks, so a reader of the target sees the fleet that was there until then."""
    if source.is_same_as(target):
        return
    if (target / "model" / MANIFEST).is_file():
        raise InputError(f"{target} is a run's folder. Save the fleet to a folder of its own.")
    with sole_writer(target):
        _refuse_unseen_updates(target, Journal.read(index.journal))
        replaced = _stored_blocks(target, index)
        apart = [block for block in distinct(index.serving(source)) if not block.manifest]
        for block in apart:
            write_model(block.folder(target), block.stored_apart(source))
        for block in index.stored_blocks:
            write_version(block.folder(target), open_model(block.folder(source), str(block.manifest)))
        # A path that is relative to the old folder might lead to another table from the new one.
        place = index.table_place and dataclasses.replace(index.table_place, relative=None)
        dataclasses.replace(index, table_place=place, staged={}).write(target)
        copied = {block.name for block in apart}
        for block in (block for block in replaced if not block.manifest and block.name not in copied):
            remove_model(block.folder(target))
        remove_unused(target, index, {block.name for block in replaced if block.manifest})
        for kind in (FORECASTS, TOTALS, DAYS):
            for file in set(Archive(source).files(kind)) - set(Archive(target).files(kind)):
                with contextlib.suppress(FileNotFoundError):  # It has just grown too old.
                    content = (Archive(source).folder / kind / file.name).read()
                    (Archive(target).folder / kind / file.name).write(content)


def _stored_blocks(target: Location, index: Index) -> list[Block]:
    """Those of the fleet that is there, and any that would hide one of ours. All other files are the user's."""
    is_fleet = (target / MANIFEST).is_file() and model_kind(target) == fleet_folder.KIND
    there = Index.read(target) if is_fleet else dataclasses.replace(index, sites=(), blocks=(), dormant=())
    return [*there.stored_blocks, *distinct(there.serving(target, index.sites))]


def _refuse_unseen_updates(target: Location, journal: Journal) -> None:
    if not (target / MANIFEST).is_file():
        return
    if unseen := stored.unseen_updates(open_model(target), journal):
        raise InputError(
            f"the model in {target} has the updates {listing(unseen)}, which this fleet lacks. Choose another folder."
        )
