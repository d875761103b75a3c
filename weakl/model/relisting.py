"""Read a fleet's table of sites again: labels and ratings change, and sites are retired or renamed."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping, Sequence

from weakl.chain.sums import Total
from weakl.compute.search.worker import Workspace
from weakl.data import clock
from weakl.errors import InputError, RunError, listing, warn
from weakl.model import rewriting
from weakl.model.block_model import BlockModel
from weakl.model.committing import commit
from weakl.model.index import Block, Index
from weakl.model.model import Model
from weakl.model.pool import BlockPool
from weakl.model.settling import with_totals
from weakl.model.tasks import BlockTask, TaskResult, refuse_failures
from weakl.model.totals import StoredTotals
from weakl.model.tuning import YOUNG
from weakl.reading.fleet.site_table import SiteSettings, SiteTable, read_site_table
from weakl.storage.commits import OvertakenError
from weakl.storage.location import PathLike


@dataclasses.dataclass
class _Relisted(TaskResult):
    """The totals hold other rows than the models of the `outgrown` sites give: a fallback's, or only tested ones."""

    outgrown: list[str] = dataclasses.field(default_factory=list)


def relisted(model: Model, pool: BlockPool, given: PathLike | None, is_dry_run: bool) -> Model:
    """The model once the table's changes are committed. A dry run's reads the names as they would be.

    A table that is gone or broken must not cost the morning's rows, unless the user has just `given` it.
    """
    index, folder = model.index, model.folder
    if given and folder:
        table = read_site_table(index.fleet.model_copy(update={"sites": str(given)}))
        after = dataclasses.replace(index, table_place=table.place_from(folder, given))
        return _with_table(model, pool, after, table, is_dry_run)
    if index.table_place is None or folder is None:
        return model
    try:
        return _with_table(model, pool, index, read_site_table(index.fleet, index.table_place.find(folder)), is_dry_run)
    except OvertakenError:
        raise
    except (InputError, RunError, OSError) as error:
        warn(f"The table of sites stays as it was last read: {error}")
        return model


def with_renames(model: Model, pool: BlockPool, table: SiteTable) -> Model:
    """As `relisted`, for nothing but the table's new names."""
    index = model.index
    table = table.taking_back(index.renamed)
    renames = {old: new for old, new in table.renamed.items() if old in index.serving}
    if not renames:
        return model
    rows = {site: settings for site, settings in index.table.items() if site not in renames}
    rows |= {
        new: dataclasses.replace(index.settings_of(old), formerly=table.of(new).formerly)
        for old, new in renames.items()
    }
    return _with_table(model, pool, index, SiteTable(rows=rows), False)


def _with_table(model: Model, pool: BlockPool, after: Index, table: SiteTable, is_dry_run: bool) -> Model:
    index = model.index
    table = table.taking_back(index.renamed)
    after = dataclasses.replace(
        after, table=_usable_rows(index, table), renamed=table.with_earlier_names(index.renamed)
    )
    new_names = {old: table.renamed[old] for old in sorted(table.renamed.keys() & set(index.sites))}
    if after == index and not new_names:
        return model
    if is_dry_run:
        _describe(index, after, new_names, "would be")
        today = {new: old for old, new in new_names.items()}
        others = {old: today.get(new, new) for old, new in after.renamed.items() if old not in new_names}
        return dataclasses.replace(model, index=dataclasses.replace(after, renamed=others | today))
    committed = commit(model, _moved(model, pool, after, new_names), pool)
    _describe(index, after, new_names, "are now")
    return committed


def _usable_rows(index: Index, table: SiteTable) -> dict[str, SiteSettings]:
    """A site that has a model keeps the clock, calendar and stations that it was fitted with."""
    rows, stale, sites = {}, [], set(index.sites)
    for site in dict.fromkeys([*table.rows, *sites.intersection(index.table).difference(table.renamed)]):
        new = table.of(site)
        if name := next((name for name in (*new.formerly, site) if name in sites), None):
            old = index.settings_of(name)
            data, stations = old.data, old.stations
        else:
            data, stations = (
                {key: text for key, text in new.data.items() if key != "timezone" or index.in_utc},
                new.stations,
            )
        rows[site] = dataclasses.replace(new, data=data, stations=stations)
        stale += [site] if site in table.rows and rows[site] != new else []
    if stale:
        warn(
            f"The table of sites gives {listing(stale)} another clock, calendar or stations. Only a run takes those up."
        )
    return rows


def _describe(before: Index, after: Index, new_names: Mapping[str, str], are: str) -> None:
    names = sorted(set(before.sites).difference(new_names.values()))
    sites = [(site, before.settings_of(site), after.settings_of(new_names.get(site, site))) for site in names]
    changes = {
        "renamed": [f"`{old}` as `{new}`" for old, new in new_names.items()],
        "retired": [site for site, old, new in sites if new.is_retired and not old.is_retired],
        "back in service": [site for site, old, new in sites if old.is_retired and not new.is_retired],
        "in other totals": [
            site
            for site, old, new in sites
            if not (old.is_retired or new.is_retired)
            and old.totals(site, before.fleet) != new.totals(site, before.fleet)
        ],
    }
    for change, changed in changes.items():
        if changed:
            warn(f"By the table of sites, {len(changed):,} site(s) {are} {change}: {listing(changed, 20)}.")


def _moved(model: Model, pool: BlockPool, index: Index, new_names: Mapping[str, str]) -> Model:
    """With a new index, whose sites have their new names, and lie in their new totals."""
    if len(set(new_names.values())) < len(new_names):
        raise InputError("the table of sites makes one site of several that are in the fleet. Rename one at a time.")
    serving, renaming = index.serving, {*new_names, *new_names.values()}
    # A new name that an update had started as a site of its own is that no longer.
    absorbed = {new: model.checked(serving[new].only([new])) for new in new_names.values() if new in serving}
    odd = [new_names.get(site, site) for site in index.odd_steps if site not in absorbed]
    keys = {site: key for site, key in index.keys.items() if site not in renaming}
    index = dataclasses.replace(index, odd_steps=odd, keys=keys)
    totals = {site: [] if site in absorbed else index.totals_of(new_names.get(site, site)) for site in serving}
    totals = {site: own for site, own in totals.items() if site in new_names or own != model.index.totals_of(site)}
    tasks = model.tasks(block for block in index.blocks if not totals.keys().isdisjoint(block.sites))
    work = functools.partial(_relist_block, new_names=new_names, absorbed=absorbed, totals=totals)
    results = pool.results(model, work, tasks, _Relisted)
    refuse_failures(results, "no site was renamed or moved")
    started = {new_names.get(site, site): tick for site, tick in index.started_at.items() if site not in absorbed}
    after = dataclasses.replace(model, index=index).after(results, gone=new_names).with_index(started_at=started)
    if any(result.outgrown for result in results):  # The next update sums all sites again.
        return after.with_index(totals=StoredTotals())
    return with_totals(after, pool, results, index.totals.since)


def _relist_block(
    task: BlockTask,
    result: _Relisted,
    workspace: Workspace,
    *,
    new_names: Mapping[str, str],
    absorbed: Mapping[str, Block],
    totals: Mapping[str, Sequence[Total]],
) -> None:
    """`totals` are the new ones of the sites that change, by their old names. `absorbed` are new names with a model."""
    before = task.opened()
    names = [site for site in before.names if site not in absorbed]
    parts = [before.of_sites(names)] if names else []
    if any(site in new_names for site in names):
        parts = _renamed(task, parts[0], new_names, absorbed)
        result.blocks += [task.stored(part, apart="renamed") for part in parts]
    moving = [
        site
        for site in before.names
        if site in totals and (totals[site] != task.totals[site] or new_names.get(site) in absorbed)
    ]
    if moving:
        result.outgrown += moving if before.tuning.fitted_at is not None or before.tuning.rank == YOUNG else []
        result.add_to_totals(-task.sums_between(before.of_sites(moving), clock.BEGINNING, task.since), before)
    new_totals = {new_names.get(site, site): totals[site] for site in moving if site in names}
    new = dataclasses.replace(task, totals=new_totals)
    for part in parts:
        if own := [site for site in part.names if site in new_totals]:
            result.add_to_totals(new.sums_between(part.of_sites(own), clock.BEGINNING, task.since), part)


def _renamed(
    task: BlockTask, model: BlockModel, new_names: Mapping[str, str], absorbed: Mapping[str, Block]
) -> list[BlockModel]:
    """A block under its new names, with the rows that have come under those."""
    model = rewriting.renamed(model, new_names)
    others = [absorbed[site].opened(task.folder) for site in model.names if site in absorbed]
    if apart := [site for other in others for site in rewriting.other_meters(model, other)]:
        raise InputError(
            f"{listing(apart)} and its former name have had different readings for weeks, so they are two meters. Mark "
            "the old one `retired` instead."
        )
    return [part.settled_within(task.since) for part in rewriting.with_updates_of(model, others, None)]
