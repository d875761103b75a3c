"""Rebuild a block's model from its ledger and its tuning, when any of its files is missing or damaged."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass

from weakl.errors import warn
from weakl.model.block_files import count_parts, ledger_in, read_manifest, tunings_in
from weakl.model.block_model import BlockModel
from weakl.model.ledger import Batch, Ledger, numbers_in
from weakl.model.tuning import KeptTuning, number_in
from weakl.storage.commits import Commit
from weakl.storage.location import Location
from weakl.storage.stored_files import StoredFile, UnreadableFileError, files_in, first_problem

_RUN_AGAIN = "Restore it from a copy, or run the job again: that keeps the updates."


@dataclass(frozen=True, kw_only=True)
class Remains:
    """What is left of the block of some `sites`, in a `folder` whose `manifest` may be lost too.

    As of the model's `commit`, it has so many `parts`, these entries are `undone`, and its sites are settled before
    the tick `since`. It `is_complete` if it is known to have had all its updates until now.
    """

    folder: Location
    manifest: str | None
    sites: tuple[str, ...]
    parts: int
    is_complete: bool
    commit: Commit
    undone: frozenset[int]
    since: int

    def rebuilt(self, problem: str) -> BlockModel:
        """The model, after a warning of the `problem` that called for this."""
        ledger, tunings = self._found()
        whole = [own for own in tunings if not _problem_of(own)]
        wanted = [own for own in tunings if own.number not in self.undone][-1:]
        if not wanted or wanted[0] not in whole:
            raise UnreadableFileError(_problem_of(*wanted) or f"the tuning in {self.folder} is missing", _RUN_AGAIN)
        # Only the manifest could name the lost file, so that it counts again when it is back. It may be on its way.
        if count_parts(ledger, tunings) < self.parts:
            raise UnreadableFileError(f"{problem}, and a file of its rows or its tuning is lost", _RUN_AGAIN)
        model = rebuilt(ledger, whole, wanted[0].number, problem, self.is_complete)
        return model.of_sites(self.sites).settled_within(self.since)

    def under(self, other: BlockModel) -> BlockModel | None:
        """Its rows under the tuning of another model of its sites, for when its own is lost. None if it has no rows."""
        other = other.of_sites(self.sites)
        ledger, tunings = self._found(other.ledger)
        if count_parts(ledger, tunings) < self.parts:
            _warn(f"A file of {self.folder} is lost. If it had an update, give that to `weakl update` again.")
        if any(own.number and own.number not in self.undone for own in tunings):
            _warn(f"The new model is without the retunes in {self.folder}, which is damaged. Run `weakl retune` again.")
        ledger = _without_lost(ledger.of_sites(self.sites))
        rows = ledger.rows()
        return BlockModel.of(ledger, other.tunings, other.tuned_by, rows) if rows else None

    def _found(self, like: Ledger | None = None) -> tuple[Ledger, list[KeptTuning]]:
        try:
            manifest = read_manifest(self.folder, self.manifest)
        except UnreadableFileError:
            return self._from_listing(like)
        get = functools.partial(StoredFile.at, self.folder)
        return ledger_in(manifest, get), tunings_in(manifest, get)

    def _from_listing(self, like: Ledger | None) -> tuple[Ledger, list[KeptTuning]]:
        """Each file says what it is. Where two have the same entry, the one of the later commit counts."""
        has_tag = functools.cache(self.commit.has_tag)
        files = [file for file in files_in(self.folder) if file.suffix == ".parquet" and has_tag(file.tag)]
        by_stem: dict[str, list[StoredFile]] = {"rows": [], "vintages": [], "tuning": [], "fits": []}
        for file in sorted(files, key=lambda file: file.tag):
            if file.stem in by_stem and not file.problem():
                by_stem[file.stem].append(file)
        settings, final = ({number_in(file): file for file in by_stem[stem]} for stem in ("tuning", "fits"))
        tunings = [KeptTuning.of_files(number, settings[number], final.get(number)) for number in sorted(settings)]
        if tunings:
            tuning = tunings[-1].settings.value
            like = Ledger(tuning.sites, (tuning.columns[0], *tuning.spec.preparation.sites), register=tuning.register)
        if like is None:
            raise UnreadableFileError(f"the tuning in {self.folder} is missing", _RUN_AGAIN)
        batches = _batches(by_stem["rows"], by_stem["vintages"])
        ledger = Ledger(like.sites, like.keys, batches, self.undone, has_others=True, register=like.register)
        # A block that waits for an undo to be undone has nothing but undone rows.
        return ledger if ledger.rows() else dataclasses.replace(ledger, undone=frozenset()), tunings


def rebuilt(
    ledger: Ledger, tunings: Sequence[KeptTuning], tuned_by: int, problem: str, is_complete: bool = True
) -> BlockModel:
    """A model without state, on the batches that can be read. It cannot do without its run's.

    Unless the ledger is known to be complete, nothing is promised.
    """
    ledger = dataclasses.replace(ledger, batches=tuple(batch.restored() for batch in ledger.batches))
    of_run = [file for batch in ledger.batches if not batch.first for file in batch.files]
    if lost := first_problem(of_run):
        raise UnreadableFileError(lost, _RUN_AGAIN)
    readable = _without_lost(ledger)
    if not (rows := readable.rows()) or not rows.is_read.any():
        raise UnreadableFileError(problem, _RUN_AGAIN)
    if is_complete and not readable.lost:
        _warn(f"{problem}, so its state is rebuilt from the ledger. Nothing is lost.")
    return BlockModel.of(readable, tunings, tuned_by)


def _without_lost(ledger: Ledger) -> Ledger:
    """With the batches that can be read, among them any that were lost and are back."""
    earlier = [batch.restored() for batch in ledger.lost]
    back = [batch for batch in earlier if not first_problem(batch.files)]
    readable, lost = list(back), [batch for batch in earlier if batch not in back]
    for batch in ledger.batches:
        if not (problem := batch.rows.problem()):
            problem = batch.vintages.problem() if batch.vintages else None
            readable.append(dataclasses.replace(batch, vintages=None) if problem else batch)
        lost += [batch] if problem else []
    for batch in lost:
        _warn_of_loss(batch)
    found = dataclasses.replace(ledger, batches=tuple(readable), lost=tuple(lost), spans=())
    if not back:
        return found
    # One that is back may belong inside a batch that was joined while it was away, and have sites that have left.
    return found.with_contents(dataclasses.replace(found, has_others=True).contents(), found.sites)


def _warn_of_loss(batch: Batch) -> None:
    problem = first_problem(batch.files)
    what = "rows" if batch.rows.problem() else "weather forecasts"
    if not batch.last:
        _warn(f"{problem}, so the new model has none of the earlier run's {what} that its own data lacks.")
        return
    numbers = f"updates {batch.first} to {batch.last}" if batch.last > batch.first else f"update {batch.first}"
    _warn(
        f"{problem}, so the model does without the {what} of {numbers}. "
        "Restore it from a copy, or give them to `weakl update` again."
    )


def _batches(rows: Sequence[StoredFile], vintages: Sequence[StoredFile]) -> tuple[Batch, ...]:
    """From files in the order of their commits."""
    issued = {tuple(numbers_in(file)): file for file in vintages}
    batches, seen = [], set[int]()
    for file in reversed(rows):
        if seen.isdisjoint(numbers := numbers_in(file)):
            batches.append(Batch(min(numbers), max(numbers), file, issued.get(tuple(numbers))))
            seen.update(numbers)
    return tuple(sorted(batches, key=lambda batch: batch.first))


def _problem_of(*tunings: KeptTuning) -> str | None:
    """Why one of them cannot be used, if it cannot."""
    for own in tunings:
        if problem := first_problem(own.files()):
            return problem
        if own.settings.value.spec.has_final_fits and own.final is None:
            return f"the final fits of {own.files()[0].place} are missing"
    return None


def _warn(message: str) -> None:
    """It concerns a file, so it is no part of any site's report."""
    warn(message, is_about_machines=True)
