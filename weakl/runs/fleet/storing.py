"""Put a run's models into service, without losing what the mornings have taught the earlier ones."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Mapping, Sequence

from weakl.data import clock
from weakl.errors import InputError, listing, warn
from weakl.fleet import status
from weakl.runs.fleet.carrying import with_updates_carried
from weakl.runs.fleet.earlier import RELEASED, stored_index
from weakl.runs.fleet.rounds import Outcome
from weakl.runtime.tasks import Each, in_order
from weakl.search.worker import Workspace
from weakl.service import stored
from weakl.service.fleets.index import FULL, NO_MODEL, Block, Index, distinct, remove_model
from weakl.service.fleets.starting import rank_of
from weakl.service.fleets.tasks import last_actuals
from weakl.service.fleets.totals import StoredTotals
from weakl.storage import fleet_folder, run_folder
from weakl.storage.fleet_folder import file_name
from weakl.storage.location import Location
from weakl.storage.model_file import MANIFEST, are_intact, sole_writer, write_model
from weakl.storage.run_folder import RunFolder


class Handover:
    """The switch from the models that serve to a run's. `index` is the run's, as yet without its sites' models.

    The run's data ends at the tick `end`.
    """

    def __init__(self, folder: RunFolder, index: Index, outcomes: Mapping[str, Outcome], end: int, each: Each) -> None:
        self._folder, self._models = folder, folder.location / run_folder.MODEL
        self._index, self._outcomes, self._end, self._each = index, outcomes, end, each
        self._before: Index | None = None
        self._serving: dict[str, Block] = {}
        self._ranks: dict[str, int] = {}
        self._intact: dict[str, bool] = {}

    def commit(self) -> bool:
        """Returns whether any model has taken the place of an earlier one."""
        with sole_writer(self._models):
            self._before = stored_index(self._models)
            replaces_another_kind = self._before is None and (self._models / MANIFEST).is_file()
            self._serving = (self._before or self._index).serving(self._models, self._outcomes)
            kept = self._kept()
            replaced = {site: block for site, block in self._serving.items() if site not in kept}
            intact = {site: block for site, block in replaced.items() if self._is_intact(block)}
            index, unrelated = with_updates_carried(self._with_models(kept), intact, self._models, self._each)
            self._set_aside(replaced, index, unrelated)
            if not replaces_another_kind:
                self._write(
                    index, [block for site, block in replaced.items() if not block.manifest and site in self._outcomes]
                )
        if replaces_another_kind:
            self._folder.store_model(index.write, run_folder.fingerprint(index.keys))
        return not replaced.keys().isdisjoint(self._outcomes)

    def _kept(self) -> set[str]:
        """The sites that go on with the model that they have."""
        before, outcomes = self._before, self._outcomes
        started = [site for site in (before.started if before else ()) if self._is_still_to_come(site)]
        unchanged = [
            site for site, outcome in outcomes.items() if site in self._serving and self._is_unchanged(site, outcome)
        ]
        changed = sorted(outcomes.keys() & self._serving.keys() - set(unchanged))
        better = [site for site in changed if self._would_be_worse(site)]
        if better:
            warn(
                f"{listing(better)} got a poorer model from this data, or none, so the fleet goes on with the "
                "earlier one."
            )
        kept = {*started, *unchanged, *better} & self._serving.keys()
        if gone := sorted(self._serving.keys() - kept - outcomes.keys()):
            warn(f"The data no longer has {listing(gone)}, so the fleet no longer forecasts them.")
        return kept

    def _is_still_to_come(self, site: str) -> bool:
        """Whether a site that an update started may be too young for the data, and is no slip of long ago."""
        if site in self._outcomes or site not in self._serving:
            return False
        newest = self._serving[site].only([site]).newest
        return not newest or newest[0] >= self._end - status.DEAD_AFTER

    def _is_unchanged(self, site: str, outcome: Outcome) -> bool:
        if outcome.record is None:
            return False
        has_key = self._before is not None and self._before.keys.get(site) == outcome.key
        return outcome.record.context == RELEASED or (
            has_key and (outcome.is_reused or self._opens(self._serving[site]))
        )

    def _would_be_worse(self, site: str) -> bool:
        """A job that has changed may well give a simpler model. A failure never does."""
        outcome = self._outcomes[site]
        rank = rank_of(outcome.choice) if outcome.record else NO_MODEL
        is_same_job = self._before is not None and self._before.content == self._index.content
        if rank == FULL or not (is_same_job or outcome.choice.status in status.FAILURES):
            return False
        return self._rank(self._serving[site]) > rank

    def _opens(self, block: Block) -> bool:
        return self._rank(block) > NO_MODEL

    def _rank(self, block: Block) -> int:
        if block.name not in self._ranks:
            self._ranks[block.name] = _stored_rank(block, self._models)
        return self._ranks[block.name]

    def _with_models(self, kept: set[str]) -> Index:
        before, outcomes = self._before, self._outcomes
        old = {site: self._serving[site] for site in kept}
        new = {site: outcome.record.model for site, outcome in outcomes.items() if outcome.record and site not in kept}
        blocks = [block.only(old) for block in distinct(old)] + [block.only(new) for block in distinct(new)]
        keys = {site: before.keys[site] for site in kept if before and site in before.keys}
        keys |= {
            site: own.key
            for site, own in outcomes.items()
            if site not in kept or (own.record and own.record.context == RELEASED)
        }
        started = [site for site in (before.started if before else ()) if site in kept and site not in outcomes]
        odd = [site for site in (before.odd_steps if before else ()) if site in started]
        index = dataclasses.replace(
            self._index,
            sites=sorted([*old, *new]),
            blocks=sorted((block for block in blocks if block.manifest), key=lambda block: block.name),
            keys=keys,
            started=started,
            odd_steps=[*self._index.odd_steps, *odd],
            journal=before.journal if before and are_intact(filter(None, [before.journal])) else None,
            dormant=before.dormant if before else (),
            staged={site: own for site, own in (before.staged if before else {}).items() if site in kept},
            started_at={site: tick for site, tick in (before.started_at if before else {}).items() if site in started},
        )
        return dataclasses.replace(index, totals=self._totals(index, old, bool(new)))

    def _is_intact(self, block: Block) -> bool:
        if block.name not in self._intact:
            self._intact[block.name] = block.is_intact(self._models)
        return self._intact[block.name]

    def _totals(self, index: Index, old: Mapping[str, Block], has_new: bool) -> StoredTotals:
        """The backtest's hold only for the backtest's models. Otherwise the next update sums the sites again."""
        before = self._before
        has_same_sites = before is not None and not has_new and list(before.sites) == list(index.sites)
        is_same = (
            before and has_same_sites and all(before.totals_of(site) == index.totals_of(site) for site in index.sites)
        )
        if before and is_same and are_intact(before.totals.files):
            return before.totals
        return index.totals if all(self._is_as_run(site, block) for site, block in old.items()) else StoredTotals()

    def _is_as_run(self, site: str, block: Block) -> bool:
        """Whether the block that serves a site is the very one that its backtest left."""
        record = self._outcomes[site].record if site in self._outcomes else None
        return record is not None and block.manifest is not None and block.manifest == record.model.manifest

    def _set_aside(self, replaced: Mapping[str, Block], index: Index, unrelated: Collection[str]) -> None:
        """A model that has what its successor lacks, or a site that is gone, is kept under earlier/."""
        outcomes, requests = self._outcomes, []
        newest = {site: own.survey.newest or clock.BEGINNING for site, own in outcomes.items()}
        newest |= {site: tick for block in index.blocks for site, tick in zip(block.sites, block.newest, strict=True)}
        newest |= dict.fromkeys(unrelated, clock.BEGINNING)
        for block in distinct(replaced):
            if not self._is_intact(block):
                self._keep_damaged(block)
                continue
            # A site that is stored apart must be opened to tell. If it is gone, its folder simply stays.
            ticks = block.newest or [clock.FOREVER if block.sites[0] in outcomes else clock.BEGINNING]
            successors = {site: newest.get(site, clock.BEGINNING) for site in block.sites}
            pairs = zip(block.sites, ticks, strict=True)
            if sites := {
                site: successors[site] for site, tick in pairs if site in replaced and tick > successors[site]
            }:
                requests.append((self._folder.location, block, sites))
        problem = "the earlier models still serve, as they could not be set aside"
        found = in_order(self._each(_set_aside, requests), problem)
        if lost := sorted(site for sites in found for site in sites if site in outcomes and site not in unrelated):
            warn(
                f"The models of {listing(lost)} had later actuals than the data, and are now in earlier/sites. "
                "Give those rows to `weakl update` again."
            )

    def _keep_damaged(self, block: Block) -> None:
        """Its other files may hold rows that no other copy has."""
        folder = block.folder(self._models)
        aside = self._folder.location / "earlier" / "damaged" / block.name
        for name in folder.names():
            (aside / name).write((folder / name).read())
        warn(
            f"The model of {listing(block.sites)} was damaged, and what is left of it is now in {aside}. "
            "Give `weakl update` any rows that came after this run's."
        )

    def _write(self, index: Index, replaced_apart: Sequence[Block]) -> None:
        """A site's own folder comes before any block, so the index vouches for its key only once that is gone."""
        if replaced_apart:
            sites = {block.sites[0] for block in replaced_apart}
            dataclasses.replace(index, keys={site: key for site, key in index.keys.items() if site not in sites}).write(
                self._models
            )
            for block in replaced_apart:
                remove_model(block.folder(self._models))
        index.write(self._models)
        current = {block.name: block for block in index.stored_blocks}
        made = {own.record.name for own in self._outcomes.values() if own.record and not own.is_reused}
        for name in (self._models / fleet_folder.BLOCKS).names():
            if name not in current:
                remove_model(self._models / fleet_folder.BLOCKS / name)
            elif name in made:
                current[name].remove_other_versions(self._models)


def _stored_rank(block: Block, models: Location) -> int:
    if not block.is_intact(models):
        return NO_MODEL
    try:
        return block.rank_of(block.opened(models))
    except InputError:
        return NO_MODEL


def _set_aside(workspace: Workspace) -> list[str]:
    """A task: copy a block's sites to earlier/, if they have later actuals than the ticks given. Returns those."""
    folder, block, sites = workspace.data
    try:
        model = block.opened(folder / run_folder.MODEL)
    except InputError:  # It is of another kind.
        return []
    later = [site for site, tick in zip(model.names, model.newest, strict=True) if site in sites and tick > sites[site]]
    for site in later:
        own = model.of_sites([site])
        aside = folder / "earlier" / fleet_folder.SITES / file_name(site) / f"{last_actuals(own)[0]:%Y-%m-%dT%H%M}"
        write_model(aside, stored.to_stored(own, stored.FORECASTER))
    return later


def remove_other_results(folder: Location, outcomes: Mapping[str, Outcome]) -> None:
    """Those of blocks that this run has no use for. Records go first: a block that has one counts as finished."""
    ours = {outcome.record.name for outcome in outcomes.values() if outcome.record}
    for place in (folder / name for name in (fleet_folder.BLOCKS, fleet_folder.SITES, *fleet_folder.TABLES)):
        for name in place.names():
            if name.partition(".")[0] not in ours and name != fleet_folder.NO_ROWS:
                (place / name).delete()
