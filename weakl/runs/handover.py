"""Put a run's models into service, of one series or of a fleet, without losing what the mornings have given."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

from weakl.compute.runtime import tasks
from weakl.data import clock
from weakl.data.fleet import status
from weakl.errors import InputError, RunError, listing, warn
from weakl.fitting.periods import period_spans
from weakl.fitting.site_job import Content, SiteJob
from weakl.job.schema import Job
from weakl.migrate.models import kind_of, model_of
from weakl.model import archive, saving
from weakl.model.archive import Archive
from weakl.model.carrying import Carried, CarryRequest, carry_updates
from weakl.model.committing import commit
from weakl.model.index import FLEET, KINDS, SERIES, Block, Index, blocks_of
from weakl.model.journal import RUN, Entry
from weakl.model.model import Model, in_order
from weakl.model.pool import BlockPool, block_pool
from weakl.model.salvaging import salvaged
from weakl.model.totals import StoredTotals
from weakl.model.tuning import FULL, NO_MODEL
from weakl.storage import estimator_files
from weakl.storage.commits import IN_A_RUN, Commit, commit_past_damage, retried, sole_writer
from weakl.storage.fleet_folder import morning_block_name
from weakl.storage.location import Location
from weakl.storage.run_folder import EARLIER, RunFolder, fingerprint
from weakl.storage.stored_files import UnreadableFileError, first_problem

OLD_PERIODS_DAYS = 31


@dataclass(frozen=True, kw_only=True)
class RunSite:
    """What a run made of one site: its `block`, if any, and a `key` that stands for its rows and its job."""

    key: str
    block: Block | None
    is_reused: bool = False
    is_failure: bool = False


def hand_over(folder: RunFolder, index: Index, sites: Mapping[str, RunSite], end: int, each: tasks.Each) -> None:
    """`index` is the run's, as yet without its blocks. The run's data ends at the tick `end`."""
    models = folder.location / IN_A_RUN
    with sole_writer(models), block_pool(each) as pool:
        retried(lambda: _Handover(folder, index, sites, end, pool).commit())


def refuse_another_kind(folder: Location, job: Job) -> None:
    """Before a run without --overwrite: a job that is given the wrong --out must not take a model out of service."""
    found, _ = commit_past_damage(folder / IN_A_RUN)
    kind = None if job.general or job.hierarchy else FLEET if job.fleet else SERIES
    if kind_of(found) in KINDS and kind_of(found) != kind and model_of(found).journal.entries:
        raise InputError(
            f"{folder} holds a model of another kind, which has had updates. Choose another --out, or pass "
            "--overwrite to move that model to earlier/."
        )


class _Handover:
    def __init__(
        self, folder: RunFolder, index: Index, sites: Mapping[str, RunSite], end: int, pool: BlockPool
    ) -> None:
        self._run, self._index, self._sites, self._end, self._pool = folder, index, sites, end, pool
        self._folder = folder.location / IN_A_RUN
        self._before = self._model_in_service(*commit_past_damage(self._folder))
        self._old = self._before.index
        self._checked, self._opens = functools.cache(self._before.checked), functools.cache(self._can_be_opened)

    def commit(self) -> None:
        before, old, kept = self._before, self._old, self._kept()
        replaced = {site: block for site, block in old.serving.items() if site not in kept}
        after = dataclasses.replace(before, index=self._with_blocks(kept))
        after, carried = self._with_updates(after, replaced)
        unrelated = {site for own in carried for block in old.blocks for site in own.unrelated.get(block.name, ())}
        self._set_aside(after, replaced, unrelated, carried)
        lost = sorted({*old.ever_lost, *(number for own in carried for number in own.lost)})
        after = after.with_index(absent=self._absent(after, replaced, carried), ever_lost=lost)
        if not old.blocks and (waiting := [site for block in after.index.absent for site in block.sites]):
            warn(f"The updates of {_models_of(waiting)} wait for a run on data that continues them.")
        commit(before, after, self._pool, starts=not old.blocks, is_run=True)
        if not replaced.keys().isdisjoint(self._sites) and not any(own.retuned for own in carried):
            _warn_of_old_periods(after.index)

    def _model_in_service(self, found: Commit, damage: str | None) -> Model:
        """One that is of another kind, or damaged beyond repair, is copied to earlier/ as it is."""
        try:
            if kind_of(found) == self._index.kind:
                return model_of(found)
        except UnreadableFileError as error:
            damage = error.problem
        if found.content or damage:
            aside = self._run.copy_model_aside()
            if damage and (left := salvaged(found, self._index.kind)).index.absent:
                warn(
                    f"{damage}, so the run looks for the updates in their own files, and keeps no retune. "
                    f"Check the result with `weakl history`. A copy of what was left is in {aside}."
                )
                if lost := left.index.ever_lost:
                    warn(f"No file has the rows of these updates: {listing(lost)}. Give them to `weakl update` again.")
                return left
            Archive(self._folder).move_to(Archive(aside), None)
            if damage:
                warn(f"{damage}, so the new model has none of the earlier one's updates. What is left is in {aside}.")
            elif found.kind not in estimator_files.KINDS:
                warn(f"The earlier model is of another kind. It is now in {aside}, with any updates.")
        return saving.vacant(found)

    def _kept(self) -> set[str]:
        """The sites that go on with the model that they have."""
        old, sites = self._old, self._sites
        newest = old.newest
        # A site that an update started may be too young for the data, unless it is a slip of long ago.
        started = {
            site
            for site in old.started_at.keys() - sites.keys()
            if newest[site] >= self._end - status.DEAD_AFTER and self._opens(old.serving[site])
        }
        both = sorted(sites.keys() & old.serving.keys())
        unchanged = {site for site in both if self._is_unchanged(site)}
        if better := [site for site in both if site not in unchanged and self._would_be_worse(site)]:
            warn(
                f"{listing(better)} got a poorer model from this data, or none, so the fleet goes on with the "
                "earlier one."
            )
        kept = {*started, *unchanged, *better}
        if gone := sorted(old.serving.keys() - kept - sites.keys()):
            warn(f"The data no longer has {listing(gone)}, so the fleet no longer forecasts them.")
        return kept

    def _is_unchanged(self, site: str) -> bool:
        own = self._sites[site]
        has_key = own.block is not None and self._old.keys.get(site) == own.key
        return has_key and (own.is_reused or self._opens(self._old.serving[site]))

    def _would_be_worse(self, site: str) -> bool:
        """A job that has changed may well give a simpler model. A failure never does."""
        own, block = self._sites[site], self._old.serving[site]
        rank = own.block.rank if own.block else NO_MODEL
        return (
            rank < min(FULL, block.rank)
            and (own.is_failure or self._old.content == self._index.content)
            and self._opens(block)
        )

    def _is_intact(self, block: Block) -> bool:
        return self._checked(block) == block

    def _can_be_opened(self, block: Block) -> bool:
        try:
            return self._is_intact(block) or bool(self._checked(block).opened(self._folder))
        except UnreadableFileError:
            return False

    def _as_kept(self, site: str) -> Block:
        """Its block, mended if need be. One that the run has reused is known to be intact."""
        block = self._old.serving[site]
        return block if site in self._sites and self._sites[site].is_reused else self._checked(block)

    def _readable(self, blocks: Sequence[Block]) -> list[Block]:
        """Of some that serve no site, those that can still come back. The others are copied to earlier/."""
        for block in (block for block in blocks if not self._opens(block)):
            self._copy_damaged(block, block.sites)
        return [self._checked(block) for block in blocks if self._opens(block)]

    def _runs(self) -> list[str]:
        index, runs = self._index, list(self._old.runs)
        own = fingerprint(
            index.content, index.service.to_stored(), {site: own.key for site, own in self._sites.items()}
        )
        return runs if runs[-1:] == [own] else [*runs, own]

    def _with_blocks(self, kept: set[str]) -> Index:
        old, sites = self._old, self._sites
        new = {site: own.block for site, own in sites.items() if own.block and site not in kept}
        reused = blocks_of({site: block for site, block in new.items() if sites[site].is_reused})
        if any(block.problem(self._folder) for block in reused):  # A rename has replaced their files.
            raise RunError(f"another command has changed {self._folder} meanwhile. Run the job again.")
        started = {site: tick for site, tick in old.started_at.items() if site in kept and site not in sites}
        index = dataclasses.replace(
            self._index,
            blocks=in_order([*blocks_of({site: self._as_kept(site) for site in kept}), *blocks_of(new)]),
            dormant=self._readable(old.dormant),
            runs=self._runs(),
            keys={site: key for site, key in old.keys.items() if site in kept}
            | {site: own.key for site, own in sites.items() if site not in kept or not own.is_failure},
            journal=old.journal,
            held=old.held,
            final_until=old.final_until,
            started_at=started,
            odd_steps=[*self._index.odd_steps, *(site for site in old.odd_steps if site in started)],
        )
        # The backtest's totals hold only for the backtest's models. Otherwise the next update sums the sites again.
        is_same = (
            not new and old.sites == index.sites and all(old.totals_of(own) == index.totals_of(own) for own in kept)
        )
        if is_same and not first_problem(old.totals.files):
            return dataclasses.replace(index, totals=old.totals)
        are_as_run = all(
            site in sites and (block := sites[site].block) and block.manifest == old.serving[site].manifest
            for site in kept
        )
        return index if are_as_run else dataclasses.replace(index, totals=StoredTotals())

    def _with_updates(self, after: Model, replaced: Mapping[str, Block]) -> tuple[Model, list[Carried]]:
        """Without any update or archive, there is nothing to carry over, and no need to compare the data."""
        before, index, journal = self._before, after.index, self._before.journal
        entry = Entry.of_kind(journal.last + 1, RUN) if journal.entries else None
        if not entry and not Archive(self._folder).files(archive.FORECASTS):
            return after, []
        # Updates that no entry lists lie among the run's rows, where they cannot be told from corrections.
        corrects = self._run.overwrites or all(own.number for own in journal.entries)
        olds: dict[str, dict[Block, list[str]]] = {}
        for block in (*self._old.blocks, *self._old.absent):
            is_absent = block in self._old.absent
            for site in (site for site in block.sites if is_absent or site in replaced):
                name = index.renamed.get(site, site)
                if (new := index.serving.get(name)) and (name in replaced or name not in self._old.serving):
                    olds.setdefault(new.name, {}).setdefault(block, []).append(site)
        requests = [
            CarryRequest(
                folder=self._folder,
                tag=before.tag,
                new=new,
                old=[
                    (self._checked(own).only(sites), before.remains(own.only(sites)))
                    for own, sites in olds[new.name].items()
                ],
                entry=entry,
                undone=journal.undone,
                renamed=index.renamed,
                corrects=corrects,
                has_same_periods=self._old.content.get("periods") == index.content["periods"],
                is_same_job=_without_periods(self._old.content) == _without_periods(index.content),
            )
            for new in index.blocks
            if new.name in olds
        ]
        problem = "the earlier models still serve, as their updates could not be carried over"
        carried: list[Carried] = tasks.in_order(self._pool.each(carry_updates, requests), problem)
        successors = {request.new.name: own.blocks for request, own in zip(requests, carried, strict=True)}
        if not entry or not any(successors.values()):
            return after, carried
        _warn_of_standing_revisions({site: count for own in carried for site, count in own.revised.items()}, corrects)
        corrected = {site: count for own in carried for site, count in own.corrected.items()}
        if readings := _readings(corrected):
            warn(
                f"The data has other values for {readings} that updates had given, and those now count. "
                "If the updates were right, give their files to `weakl update` again."
            )
        count = len({site for own in carried for sites in own.taken.values() for site in sites})
        entry = dataclasses.replace(entry, changed=sum(corrected.values()), sites=count)
        after = after.with_index(
            blocks=in_order(own for block in index.blocks for own in successors.get(block.name) or [block]),
            totals=StoredTotals() if any(own.moves_totals for own in carried) else index.totals,
        )
        return after.with_journal(journal.with_entry(entry)), carried

    def _set_aside(
        self, after: Model, replaced: Mapping[str, Block], unrelated: Collection[str], carried: Sequence[Carried]
    ) -> None:
        """A model that has what its successor lacks is copied to earlier/. That of one series always is."""
        old, newest = self._old.newest, after.index.newest
        unread = {site for own in carried for site in own.unread}
        damaged = [
            block
            for block in self._old.blocks
            if not replaced.keys().isdisjoint(block.sites) and not self._is_intact(block)
        ]
        for block in damaged:
            self._copy_damaged(block, unread)
        whole = replaced.keys() - {site for block in damaged for site in block.sites}
        behind = {site for site in whole if old[site] > newest.get(site, clock.BEGINNING)}
        untuned = {
            site: served for own in carried for site, served in own.had_retunes.items() if site not in own.retuned
        }
        sites = whole if self._old.is_series else whole & {*behind, *unrelated, *untuned}
        if not sites and not unrelated:
            return
        aside = self._run.place_for_model()
        if sites:
            saving.save(saving.elsewhere(saving.with_only(self._before, sites)), aside, self._pool, model_of)
        if unrelated:
            is_all = set(unrelated) >= after.index.serving.keys()
            Archive(self._folder).move_to(Archive(aside), None if is_all else unrelated)
            form = next(filter(None, (own.changed_form for own in carried)), None)
            why = f"{form} has changed" if form else "most readings differ"
            warn(
                f"The data is not that of {_models_of(unrelated)}, since {why}. That is now in {aside} with its "
                "updates and its archive. Give `weakl update` the rows since the data's end, or run the earlier job."
            )
        if behind := behind.intersection(self._sites).difference(unrelated):
            warn(
                f"The data ends before the actuals of {_models_of(behind)}, which is now in {aside}. "
                "Give those rows to `weakl update` again."
            )
        if served := [site for site in untuned if untuned[site]]:
            why = "the run's tuning does as well on the newest rows, or the job has changed"
            warn(f"The retunes of {_models_of(served)} no longer serve, since {why}. It is now in {aside}.")

    def _copy_damaged(self, block: Block, unread: Collection[str]) -> None:
        """Its files may hold rows that no other copy has."""
        folder, aside = block.folder(self._folder), self._run.location / EARLIER / "damaged" / block.name
        for name in (names := folder.names()):
            (aside / name).write((folder / name).read())
        if sites := [site for site in block.sites if site in unread]:
            place = f"is now in {aside}" if names else f"stays in {self._folder}"
            warn(
                f"What is left of {_models_of(sites)}, which was damaged, {place}. "
                "Give `weakl update` any rows that came after this run's."
            )

    def _absent(self, after: Model, replaced: Mapping[str, Block], carried: Sequence[Carried]) -> list[Block]:
        """The blocks whose updates no successor has taken. They wait for a run on data that continues them."""
        if not self._before.journal.entries:
            return []
        found, serving = [], {block.name for block in after.index.blocks}
        for block in (*self._old.blocks, *self._old.absent):
            gone = {site for own in carried for site in (*own.taken.get(block.name, ()), *own.unread)}
            is_absent = block in self._old.absent
            left = [site for site in block.sites if site not in gone and (is_absent or site in replaced)]
            if left and not self._readable([block]):
                continue
            if left and block.name in serving:  # Its folder goes on with its other sites.
                source = functools.partial(self._checked(block).opened, self._folder)
                name = morning_block_name(left, block.name, after.tag, "absent")
                found.append(dataclasses.replace(block.only(left), name=name, manifest=None, source=source))
            elif left:
                found.append(self._checked(block).only(left))
        return found


def _models_of(sites: Iterable[str]) -> str:
    names = listing(sorted(sites))
    return f"the earlier model of {names}" if names else "the earlier model"


def _without_periods(content: Content) -> Content:
    """What a retune would make of a job: it moves the periods, and has no report."""
    return content | {"periods": content.get("periods", {}).get("exclude"), "evaluation": None}


def _warn_of_old_periods(index: Index) -> None:
    end = period_spans(SiteJob(index.content).job, index.grid and index.grid.zone)["test"][1]
    if (days := (max(index.newest.values(), default=end) + 1 - end) // clock.TICKS_PER_DAY) >= OLD_PERIODS_DAYS:
        warn(
            f"The job's periods end {days:,} days before the newest actual, and a run tunes on those periods alone. "
            "Run `weakl retune` to tune on all the rows."
        )


def _warn_of_standing_revisions(counts: Mapping[str, int], can_undo: bool) -> None:
    """`counts` has, by site, the readings of the run's data for which an update has other values."""
    if readings := _readings(counts):
        remedy = "undo that update" if can_undo else "give it to `weakl update`"
        warn(
            f"{readings} stay as an update had revised them, although the data has their earlier values. "
            f"If the data is right, {remedy}."
        )


def _readings(counts: Mapping[str, int]) -> str:
    """Their count and their sites, if there are any."""
    total, sites = sum(counts.values()), listing(site for site, count in counts.items() if count and site)
    return f"{total:,} readings{f' of {sites}' if sites else ''}" if total else ""
