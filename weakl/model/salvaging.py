"""What is left of a model whose index cannot be rebuilt. A run takes its updates from that."""

import json
from typing import Any

from weakl.data import clock
from weakl.model.index import Block, Index
from weakl.model.journal import FINAL, UPDATE, Journal
from weakl.model.ledger import described_in, sites_in
from weakl.model.model import Model
from weakl.model.tuning import NO_MODEL
from weakl.storage.commits import Commit
from weakl.storage.fleet_folder import BLOCKS
from weakl.storage.stored_files import StoredFile, files_in


def salvaged(commit: Commit, kind: str) -> Model:
    """A model of this `kind` that serves no site. Each block that has updates is `absent`, and has no manifest.

    Its `ever_lost` updates are those that no file has.
    """
    blocks, entries = [], dict[int, dict[str, Any]]()
    for name in (commit.folder / BLOCKS).names():
        files = _readable(commit, "rows", files_in(commit.folder / BLOCKS / name))
        if updates := {own["number"]: own for file in files for own in described_in(file) if own["number"]}:
            sites, entries = sites_in(files[-1]), entries | updates
            blocks.append(Block(name=name, sites=sites, newest=(clock.BEGINNING,) * len(sites), rank=NO_MODEL))
    held = set(entries)
    final_until = max((number for number, own in entries.items() if own["kind"] == FINAL), default=0)
    # Only these know of the undos.
    journals = _readable(commit, "journal", files_in(commit.folder))
    listed = [*commit.entries(), *(json.loads(journals[-1].read()) if journals else ())]
    entries |= {entry["number"]: entry for entry in listed}
    journal = Journal.of([entries[number] for number in sorted(entries)], final_until)
    lost = [own.number for own in journal.entries if own.kind == UPDATE and own.number > final_until]
    lost = sorted(set(lost) - held - journal.undone)
    index = Index(kind=kind, content={}, absent=blocks, ever_lost=lost)
    return Model(index, commit, commit.new_tag()).with_journal(journal)


def _readable(commit: Commit, stem: str, files: list[StoredFile]) -> list[StoredFile]:
    """Those of one kind that commits have written, in their order."""
    own = (file for file in files if file.stem == stem and file.tag and commit.has_tag(file.tag))
    return sorted((file for file in own if not file.problem()), key=lambda file: file.tag)
