"""Give the blocks that a run has fitted the updates of the models that they replace."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from weakl.errors import InputError, listing, warn
from weakl.runs.reruns import warn_of_standing_revisions
from weakl.runtime.tasks import Each, in_order
from weakl.search.worker import Workspace
from weakl.service import rewriting
from weakl.service.cohort_model import CohortModel
from weakl.service.fleets.index import Block, Index, distinct
from weakl.service.fleets.totals import StoredTotals
from weakl.service.journal import Entry, Journal
from weakl.storage.fleet_folder import morning_block_name
from weakl.storage.location import Location


@dataclass(frozen=True)
class CarryRequest:
    """The `new` block, and the `old` ones with just its sites."""

    models: Location
    new: Block
    old: Sequence[Block]
    entry: Entry


@dataclass
class Carried:
    """The `blocks` that serve in place of the new one, if any had updates. They have those of these `sites`.

    Sites are `unrelated` if the run's data is not theirs. `revised` counts the readings that stay as an update had
    them, and `moves_totals` says whether any settled row differs from the run's.
    """

    blocks: list[Block] = field(default_factory=list)
    sites: list[str] = field(default_factory=list)
    unrelated: list[str] = field(default_factory=list)
    revised: dict[str, int] = field(default_factory=dict)
    moves_totals: bool = False


def with_updates_carried(
    index: Index, replaced: Mapping[str, Block], models: Location, each: Each
) -> tuple[Index, list[str]]:
    """A run's index with those updates, and the sites whose earlier models are of other data."""
    journal, blocks = Journal.read(index.journal), {site: block for block in index.blocks for site in block.sites}
    entry, by_successor = rewriting.run_entry(journal), dict[str, dict[str, Block]]()
    for site, block in replaced.items():
        if (successor := blocks.get(site)) and (journal.entries or not block.manifest):
            by_successor.setdefault(successor.name, {})[site] = block
    requests = [
        CarryRequest(models, new, [block.only(old) for block in distinct(old)], entry)
        for new in index.blocks
        if (old := by_successor.get(new.name))
    ]
    problem = "the earlier models still serve, as their updates could not be carried over"
    found = in_order(each(_carry_updates, requests), problem)
    carried: dict[str, Carried] = {request.new.name: own for request, own in zip(requests, found, strict=True)}
    if unrelated := sorted(site for own in carried.values() for site in own.unrelated):
        warn(
            f"The data is not that of the earlier models of {listing(unrelated)}. Those are now in earlier/sites, "
            "with their updates."
        )
    if not (count := sum(len(own.sites) for own in carried.values())):
        return index, unrelated
    warn_of_standing_revisions({site: count for own in carried.values() for site, count in own.revised.items()})
    serving = [own for block in index.blocks for own in (carried.get(block.name, Carried()).blocks or [block])]
    index = dataclasses.replace(
        index,
        blocks=sorted(serving, key=lambda block: block.name),
        journal=journal.with_entry(dataclasses.replace(entry, sites=count)).file(),
        totals=StoredTotals() if any(own.moves_totals for own in carried.values()) else index.totals,
    )
    return index, unrelated


def _carry_updates(workspace: Workspace) -> Carried:
    request: CarryRequest = workspace.data
    found, olds = Carried(), _with_updates(request)
    if not olds:
        return found
    model, others = request.new.opened(request.models), []
    for old in olds:
        sites = rewriting.continued_sites(model, old)
        found.unrelated += [site for site in old.names if site not in sites]
        found.sites += sites
        others += [old.of_sites(sites)] if sites else []
    for part in rewriting.with_updates_of(model, others, request.entry) if others else ():
        as_run = model.of_sites(part.names)
        found.revised |= rewriting.describe_carried(as_run, part)
        found.moves_totals |= bool(as_run.differences(part.rows)[1].min() < model.checkpoint.since)
        name = morning_block_name(part.names, request.new.manifest, request.entry.number)
        found.blocks.append(Block.stored(request.models, name, part.settled(model.checkpoint.since), request.new.rank))
    return found


def _with_updates(request: CarryRequest) -> list[CohortModel]:
    found = []
    for block in request.old:
        try:
            model = block.opened(request.models)
        except InputError:  # It is of another kind.
            continue
        if rewriting.has_updates(model):
            found.append(model)
    return found
