"""Read a fleet's table of sites again: labels and ratings change, and sites are retired or renamed."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping, Sequence

from weakl.data import clock
from weakl.errors import InputError, RunError, listing, warn
from weakl.fleet.site_table import SiteSettings, SiteTable, read_site_table
from weakl.fleet.sums import Total
from weakl.runtime.tasks import Each
from weakl.search.worker import Workspace
from weakl.service import rewriting
from weakl.service.cohort_model import CohortModel
from weakl.service.fleets import leftovers
from weakl.service.fleets.block_pool import block_pool
from weakl.service.fleets.index import Block, Index, distinct, remove_model
from weakl.service.fleets.state import FleetState, refuse_failures
from weakl.service.fleets.tasks import BlockTask
from weakl.service.fleets.totals import StoredTotals
from weakl.service.fleets.updating import Updated
from weakl.storage.fleet_folder import morning_block_name, site_model
from weakl.storage.location import Location, PathLike


@dataclasses.dataclass
class Relisted(Updated):
    """If it `has_other_sums`, the totals hold the forecasts of a fallback that a site has since outgrown."""

    has_other_sums: bool = False


def relisted(folder: Location, index: Index, given: PathLike | None, is_dry_run: bool, each: Each) -> Index:
    """The index once the table's changes are committed. A dry run's reads the names as they would be.

    A table that is gone or broken must not cost the morning's rows, unless the user has just `given` it.
    """
    if given:
        table = read_site_table(index.fleet.model_copy(update={"sites": str(given)}))
        after = dataclasses.replace(index, table_place=table.place_from(folder, given))
        return _taken_up(folder, index, after, table, is_dry_run, each)
    if index.table_place is None:
        return index
    try:
        table = read_site_table(index.fleet, index.table_place.find(folder))
        return _taken_up(folder, index, index, table, is_dry_run, each)
    except (InputError, RunError, OSError) as error:
        warn(f"The table of sites stays as it was last read: {error}")
        return Index.read(folder)


def with_renames(folder: Location, index: Index, table: SiteTable, each: Each) -> Index:
    """As `relisted`, for nothing but the table's new names."""
    table = table.taking_back(index.renamed)
    renames = {old: new for old, new in table.renamed.items() if old in index.sites}
    rows = {site: settings for site, settings in index.table.items() if site not in renames}
    rows |= {
        new: dataclasses.replace(index.settings_of(old), formerly=table.of(new).formerly)
        for old, new in renames.items()
    }
    return _taken_up(folder, index, index, SiteTable(rows=rows), False, each)


def _taken_up(folder: Location, index: Index, after: Index, table: SiteTable, is_dry_run: bool, each: Each) -> Index:
    table = table.taking_back(index.renamed)
    after = dataclasses.replace(
        after, table=_usable_rows(index, table), renamed=table.with_earlier_names(index.renamed)
    )
    new_names = {old: table.renamed[old] for old in sorted(table.renamed.keys() & set(index.sites))}
    if after == index and not new_names:
        return index
    if is_dry_run:
        _describe(index, after, new_names, "would be")
        today = {new: old for old, new in new_names.items()}
        others = {old: today.get(new, new) for old, new in after.renamed.items() if old not in new_names}
        return dataclasses.replace(after, renamed=others | today)
    with leftovers.marked(folder, index):
        _commit(FleetState.of(folder, index), _with_names(after, new_names), new_names, each)
    _describe(index, after, new_names, "are now")
    return Index.read(folder)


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


def _with_names(index: Index, new_names: Mapping[str, str]) -> Index:
    """A new name that an update had started as a site of its own is that no longer."""

    def renamed(sites: Sequence[str]) -> list[str]:
        return [new_names.get(site, site) for site in sites if site in new_names or site not in touched]

    touched = {*new_names, *new_names.values()}
    return dataclasses.replace(
        index,
        sites=sorted(set(renamed(index.sites))),
        started=list(dict.fromkeys(renamed(index.started))),
        odd_steps=renamed(index.odd_steps),
        keys={site: key for site, key in index.keys.items() if site not in touched},
        started_at={site: tick for site, tick in index.started_at.items() if site not in touched},
    )


def _commit(state: FleetState, index: Index, new_names: Mapping[str, str], each: Each) -> None:
    if len(set(new_names.values())) < len(new_names):
        raise InputError("the table of sites makes one site of several that are in the fleet. Rename one at a time.")
    absorbed = {new: state.serving[new].only([new]) for new in new_names.values() if new in state.serving}
    totals = {site: [] if site in absorbed else index.totals_of(new_names.get(site, site)) for site in state.serving}
    touched = {site for site in state.serving if site in new_names or totals[site] != state.index.totals_of(site)}
    tasks = state.tasks(distinct({site: state.serving[site] for site in sorted(touched)}))
    work = functools.partial(
        _relist_block, new_names=new_names, absorbed=absorbed, totals={site: totals[site] for site in touched}
    )
    with block_pool(each) as pool:
        results = pool.results(work, tasks, Relisted)
        refuse_failures(results, "no site was renamed or moved")
        # A site's own folder comes before any block. One of a name that is not in use is left from an earlier rename.
        for site in set(new_names.values()).difference(state.serving):
            remove_model(site_model(state.folder, site))
        after = dataclasses.replace(state, index=index).after(results, gone=new_names)
        if any(result.has_other_sums for result in results):  # The next update sums all sites again.
            state.commit(after.with_index(totals=StoredTotals()), pool)
        else:
            state.commit(after.with_totals(pool, results, index.totals.since), pool)
    for site in (site for site in (*absorbed, *new_names) if not state.serving[site].manifest):
        remove_model(site_model(state.folder, site))


def _relist_block(
    task: BlockTask,
    workspace: Workspace,
    *,
    new_names: Mapping[str, str],
    absorbed: Mapping[str, Block],
    totals: Mapping[str, Sequence[Total]],
) -> Relisted:
    """`totals` are the new ones of the sites that change, by their old names. `absorbed` are new names with a model."""
    result = Relisted()
    assert task.block
    with result.about(task.sites):
        before = task.block.opened(task.models)
        names = [site for site in before.names if site not in absorbed]
        parts = [before.of_sites(names)] if names else []
        if any(site in new_names for site in names):
            parts = _renamed(task, parts[0], new_names, absorbed, result)
        moving = [
            site
            for site in before.names
            if site in totals and (totals[site] != task.totals[site] or new_names.get(site) in absorbed)
        ]
        if moving:
            result.has_other_sums = before.fitted_at is not None
            result.totals_gain(-task.sums_between(before.of_sites(moving), clock.BEGINNING, task.since), before)
        new = dataclasses.replace(
            task, totals={new_names.get(site, site): totals[site] for site in moving if site in names}
        )
        for part in parts:
            if own := [site for site in part.names if site in new.totals]:
                result.totals_gain(new.sums_between(part.of_sites(own), clock.BEGINNING, task.since), part)
    return result


def _renamed(
    task: BlockTask, model: CohortModel, new_names: Mapping[str, str], absorbed: Mapping[str, Block], result: Updated
) -> list[CohortModel]:
    """Stores a block under its new names, with the rows that have come under those."""
    assert task.block
    model, rank = rewriting.renamed(model, new_names), task.block.rank_of(model)
    others = [absorbed[site].opened(task.models) for site in model.names if site in absorbed]
    if apart := [site for other in others for site in rewriting.other_meters(model, other)]:
        raise InputError(
            f"{listing(apart)} and its former name have had different readings for weeks, so they are two meters. Mark "
            "the old one `retired` instead."
        )
    parts = [task.settled(part) for part in rewriting.with_updates_of(model, others, None)]
    for part in parts:
        name = morning_block_name(part.names, task.block.manifest, "renamed")
        result.blocks.append(Block.stored(task.models, name, part, rank))
    return parts
