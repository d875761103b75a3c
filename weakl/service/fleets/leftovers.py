"""Clear the files of a fleet's update that was killed, or that came to nothing."""

import contextlib
import json
from collections.abc import Iterable, Iterator

from weakl.service.fleets.index import Index, remove_model
from weakl.storage import fleet_folder
from weakl.storage.location import Location

MARK = "unfinished.json"
"""It is there while an update writes, and lists the blocks that the fleet had before."""


@contextlib.contextmanager
def marked(folder: Location, index: Index) -> Iterator[None]:
    """Around an update. If an earlier one has left its mark, all its files go once this one has ended well.

    A run's new blocks stay, since it may not have finished.
    """
    mark = folder / MARK
    earlier = json.loads(mark.read()) if mark.is_file() else None
    names = {block.name for block in index.stored_blocks}.union(earlier or ())
    mark.write_json(sorted(names), compact=True)
    yield
    if not folder.is_local and Index.read(folder) == index:
        return  # An object store has no lock. Only a commit makes sure that no other writer's files will be used.
    if earlier is not None:
        present = (folder / fleet_folder.BLOCKS).names()
        ours = {name for name in present if name in names or name.endswith(fleet_folder.OF_A_MORNING)}
        for place in (folder, *(folder / fleet_folder.BLOCKS / name for name in ours)):
            place.remove_unfinished_writes()
        remove_unused(folder, Index.read(folder), ours)
    mark.delete()


def remove_unused(folder: Location, index: Index, names: Iterable[str]) -> None:
    """Of the blocks with these names, delete the versions that the index does not name."""
    current = {block.name: block for block in index.stored_blocks}
    for name in names:
        if name in current:
            current[name].remove_other_versions(folder)
        else:
            remove_model(folder / fleet_folder.BLOCKS / name)
