"""Sites in folders of their own, such as all of the first fleets', which change in the same one step as the blocks.

A task stores a new version beside the folder's model, and the index commits it. Only then does it become that model.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable

from weakl.errors import listing, warn
from weakl.runtime.tasks import Each
from weakl.search.worker import Workspace
from weakl.service import stored
from weakl.service.cohort_model import CohortModel
from weakl.service.fleets.index import Block
from weakl.storage import model_file
from weakl.storage.location import Location

SITES_A_TASK, SECONDS_A_SITE = 128, 0.005


def as_found(block: Block, models: Location) -> Block:
    """A site's block with the checksum that its folder's model has, before a task opens it."""
    if block.manifest:
        return block
    checksum = model_file.checksum(block.folder(models))
    if checksum == block.replaces:
        return block
    if block.newest:  # This very command has staged it.
        _warn_of_other_writers(block.sites)
    return dataclasses.replace(block, staged=None, replaces=checksum)


def staged(block: Block, models: Location, model: CohortModel) -> Block:
    """`block` is `as_found`."""
    version = model_file.write_version(block.folder(models), stored.to_stored(model, stored.FORECASTER))
    return dataclasses.replace(block, staged=version, newest=tuple(model.newest.tolist()))


def publish(block: Block, models: Location) -> bool:
    """Make a staged version its folder's model. Returns False if another writer's is there by now."""
    folder = block.folder(models)
    with model_file.sole_writer(folder):
        checksum = model_file.checksum(folder)
        if block.staged and checksum == block.replaces and (folder / block.staged).is_file():
            model_file.adopt_version(folder, block.staged)
            return True
    return not block.staged or model_file.is_version(checksum, block.staged)


def publish_all(blocks: Iterable[Block], models: Location, each: Each, are_new: set[str]) -> None:
    """A crash here loses nothing: a version that is committed serves until it is published."""
    waiting = [block for block in blocks if block.staged]
    requests = [(waiting[first : first + SITES_A_TASK], models) for first in range(0, len(waiting), SITES_A_TASK)]
    found = each(_publish, requests, [SECONDS_A_SITE * len(own) for own, _ in requests])
    if overtaken := sorted(site for _, sites in found if isinstance(sites, list) for site in sites if site in are_new):
        _warn_of_other_writers(overtaken)


def _warn_of_other_writers(sites: Iterable[str]) -> None:
    warn(f"Another command wrote the folders of {listing(sites)} meanwhile, and its models stay. Repeat this one.")


def _publish(workspace: Workspace) -> list[str]:
    blocks, models = workspace.data
    return [block.sites[0] for block in blocks if not publish(block, models)]
