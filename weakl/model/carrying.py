"""Give a block that a run has fitted the updates, and any better retunes, of the models that it replaces."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from weakl.compute.search.worker import Workspace
from weakl.data.cohort_rows import merged
from weakl.errors import InputError
from weakl.model import rewriting
from weakl.model.block_model import BlockModel
from weakl.model.index import Block
from weakl.model.journal import Entry
from weakl.model.new_rows import Reading
from weakl.model.rebuilding import Remains
from weakl.model.retuning import compared, whole_replay
from weakl.storage.fleet_folder import morning_block_name
from weakl.storage.location import Location
from weakl.storage.stored_files import UnreadableFileError


@dataclass(frozen=True, kw_only=True)
class CarryRequest:
    """The `new` block of a model's `folder`, and the `old` ones with just its sites, each with its remains.

    Without the run's `entry`, the model has had no update. `renamed` has today's name for each former one.
    A retune can only stay if it `is_same_job`, its periods aside. `corrects` is as for `with_updates_of`.
    """

    folder: Location
    tag: str
    new: Block
    old: Sequence[tuple[Block, Remains]]
    entry: Entry | None
    undone: frozenset[int]
    renamed: Mapping[str, str]
    is_same_job: bool
    has_same_periods: bool
    corrects: bool


@dataclass
class Carried:
    """The `blocks` that serve in place of the new one, if any had updates.

    By old block, `taken` are the sites whose series the run's data continues, and `unrelated` the others, perhaps for
    a `changed_form`. By site, `revised` counts the readings that stay as an update had them, and `corrected` those
    that the run replaces. `moves_totals` says whether any settled row differs from the run's. By site, `had_retunes`
    says whether one served. Some are still `retuned`. The `unread` lose their updates, and the updates
    that are `lost` lack a file.
    """

    blocks: list[Block] = field(default_factory=list)
    taken: dict[str, list[str]] = field(default_factory=dict)
    unrelated: dict[str, list[str]] = field(default_factory=dict)
    changed_form: str = ""
    revised: dict[str, int] = field(default_factory=dict)
    corrected: dict[str, int] = field(default_factory=dict)
    moves_totals: bool = False
    had_retunes: dict[str, bool] = field(default_factory=dict)
    retuned: list[str] = field(default_factory=list)
    unread: list[str] = field(default_factory=list)
    lost: list[int] = field(default_factory=list)


def carry_updates(workspace: Workspace) -> Carried:
    request: CarryRequest = workspace.data
    found, model, others = Carried(), request.new.opened(request.folder), []
    for block, remains in request.old:
        if not (old := _opened(request, block, remains, model)):
            found.unread += block.sites
            continue
        found.lost += old.ledger.lost_numbers
        sites = rewriting.continued_sites(model, old)
        found.changed_form = found.changed_form or rewriting.changed_form(model, old)
        for site, name in zip(block.sites, old.names, strict=True):
            (found.taken if name in sites else found.unrelated).setdefault(block.name, []).append(site)
        others += [old.of_sites(sites)] if sites else []
    if request.entry is None or not others:
        return found
    found.had_retunes = {site: _is_retuned(old) for old in others if old.tunings[-1].number for site in old.names}
    since, retuned = model.checkpoint.since, [old for old in others if request.is_same_job and _is_retuned(old)]
    repeated = {site for old in retuned if request.has_same_periods for site in _with_same_run(model, old)}
    for part in rewriting.with_updates_of(model, others, request.entry, request.corrects):
        as_run = model.of_sites(part.names)
        found.revised |= rewriting.describe_carried(as_run, part)
        if corrections := part.ledger.rows(after=request.entry.number - 1):
            found.corrected |= dict(zip(part.names, corrections.is_read.sum(axis=1).tolist(), strict=True))
        found.moves_totals |= bool(as_run.differences(part.rows)[1].min() < since)
        for own in _with_better_retunes(part.settled(since), retuned, repeated):
            name = morning_block_name(own.names, request.new.name, request.tag)
            found.blocks.append(Block.stored(name, own.settled(since), request.folder, request.tag))
            found.retuned += own.names if own.tuned_by else []
    return found


def _opened(request: CarryRequest, block: Block, remains: Remains, new: BlockModel) -> BlockModel | None:
    """Under today's names. A block that was absent has missed the undos since."""
    try:
        old: BlockModel | None = block.opened(request.folder)
    except UnreadableFileError:
        old = remains.under(new) if set(block.sites) <= set(new.names) else None
    if old is None:
        return None
    if not set(old.names) <= set(new.names):
        old = rewriting.renamed(old, request.renamed)
    return dataclasses.replace(old, ledger=dataclasses.replace(old.ledger, undone=request.undone))


def _is_retuned(model: BlockModel) -> bool:
    return any(own.number and own.number not in model.ledger.undone for own in model.tunings)


def _with_same_run(new: BlockModel, old: BlockModel) -> list[str]:
    """The old model's sites to which the run's data brings nothing that their own run lacked."""
    rows = dataclasses.replace(
        old.ledger, undone=frozenset(old.ledger.numbers()) - {0}, columns=new.rows.columns
    ).rows()
    if not rows or rows.columns != new.rows.columns:
        return []
    counts = merged(rows, new.of_sites(old.names).rows, new.spec.preparation.sites).counts
    return [site for site, count in zip(old.names, counts, strict=True) if not count]


def _with_better_retunes(
    model: BlockModel, olds: Sequence[BlockModel], repeated: Collection[str]
) -> Iterator[BlockModel]:
    """The run's model, but for the sites on whose newest rows their retune does better.

    That of a site whose run is only `repeated` has been compared with it before, and stays.
    """
    left = list(model.names)
    for old in olds:
        if not (names := [site for site in left if site in old.names]):
            continue
        with contextlib.suppress(InputError):  # The data may no longer have what the retune reads.
            own = model.of_sites(names)
            retuned = _under_retunes(own, old.of_sites(names))
            errors = (
                {} if set(names) <= set(repeated) else compared(whole_replay(own), names, whole_replay(retuned), names)
            )
            if better := [
                site for site in names if site in repeated or (errors[site].new_mae or 0) < (errors[site].old_mae or 0)
            ]:
                left = [site for site in left if site not in better]
                yield retuned.of_sites(better)
    if left:
        yield model.of_sites(left)


def _under_retunes(model: BlockModel, old: BlockModel) -> BlockModel:
    """A run's model with an old one's retunes. They read their files as the run has found them."""
    source, detected_format = model.reading.source, model.reading.detected_format
    retunes = [
        own.changed(reading=Reading(source, detected_format, own.settings.value.reading.request))
        for own in old.tunings
        if own.number
    ]
    return BlockModel.of(model.ledger, [*model.tunings, *retunes], old.standing_tuning(model.ledger.undone))
