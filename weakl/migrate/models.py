"""Open a model of any format. An earlier one is migrated in memory, and its first commit stores today's."""

import contextlib
import dataclasses
import functools
import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from weakl.data import clock
from weakl.data.fleet.donors import Donors
from weakl.errors import InputError, warn
from weakl.fitting.site_job import Content, shared_content
from weakl.job.schema import Job
from weakl.job.service_tables import ServiceTables
from weakl.migrate.blocks import OldBlock
from weakl.migrate.jobs import current_job
from weakl.migrate.manifests import OldManifest
from weakl.migrate.reading import current_habits
from weakl.model.index import FLEET, KINDS, ONLY_SITE, SERIES, Block, Index, donors_file
from weakl.model.journal import Entry, Journal
from weakl.model.model import Model, in_order
from weakl.model.tuning import FALLBACK
from weakl.settings import parse
from weakl.storage import run_folder
from weakl.storage.commits import INDEX, Commit, Place, stored_commit
from weakl.storage.estimator_files import read_estimator
from weakl.storage.fleet_folder import BLOCKS, block_name, file_name
from weakl.storage.location import Location
from weakl.storage.stored_files import UnreadableFileError, unpacked

SITES = "sites"
"""The folder of the sites that were stored alone."""
_ADDED: dict[str, Any] = {"blocks": (), "dormant": (), "journal": None, "service": {}, "shapes": None, "sums": None}
_ADDED |= {name: {} for name in ("keys", "started_at", "renamed", "staged")}
_ADDED |= dict.fromkeys(("ceiling", "grid", "table_place"))
"""The keys of a fleet's index that the first fleets lacked."""


def open_model(place: Place) -> Model:
    """The series or the fleet in a folder, or in the run folder that holds it."""
    return model_of(stored_commit(place))


def model_of(commit: Commit) -> Model:
    if (kind := kind_of(commit)) not in KINDS:
        raise InputError(
            f"{commit.folder} holds an estimator of kind `{kind}`. Use it from Python: "
            "weakl.load_model(…).predict(frame)."
        )
    if commit.number:
        model = Model.of_commit(commit)
    else:
        model = (_fleet if kind == FLEET else _series)(commit, OldManifest(commit.folder, commit.content))
    return dataclasses.replace(model, reopen=functools.partial(open_model, commit.folder))


def kind_of(commit: Commit) -> str | None:
    return SERIES if commit.kind == "fallback" else commit.kind


def estimator_of(commit: Commit) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """An estimator's settings and arrays."""
    old = OldManifest(commit.folder, commit.content)
    return read_estimator(commit) if commit.number else (old.settings, old.arrays)


def first_fleets_searches(folder: Location, site: str) -> tuple[Content, dict[str, Any]] | None:
    """A site's job and the sections on its searches, from the run folder of a first fleet."""
    with contextlib.suppress(FileNotFoundError, InputError):
        stored = (folder / SITES / f"{file_name(site)}.json").read_json()
        return stored["job"], {
            name: own for name, own in stored["summary"].items() if isinstance(own, dict) and "best" in own
        }
    return None


def _series(commit: Commit, stored: OldManifest) -> Model:
    journal = _journal(stored)
    model = OldBlock(commit.folder, INDEX, [entry.number for entry in journal.entries], name=ONLY_SITE)()
    step, job = str(model.layout.step), stored.settings.get("job") or _job_beside(commit.folder)
    index = Index.of_series(
        model,
        content=job and current_job(job, step),
        service=parse(ServiceTables, stored.settings.get("service", {})),
        blocks=[Block.in_memory(block_name([ONLY_SITE], stored.content), model)],
        runs=[run_folder.fingerprint(stored.settings.get("job"), model.ledger.batches[0].rows.checksum)],
    )
    refusal, above = "", commit.folder.parent
    if above.name == SITES and (above.parent / INDEX).is_file():
        refusal = f"{commit.folder} is one site of a fleet. Change it through the fleet, with `weakl update --site`."
    found = Model(index, commit, commit.new_tag(), refusal=refusal)
    return found.with_journal(_with_earlier_updates(journal, stored, [stored]))


def _job_beside(folder: Location) -> Content:
    """A model of format 1 or 2 does not hold its job, but its run folder does."""
    if not (folder.parent / run_folder.MANIFEST).is_file():
        return {}
    return shared_content(parse(Job, run_folder.read_manifest(folder.parent)["job"]))


def _fleet(commit: Commit, stored: OldManifest) -> Model:
    """Each site that was stored alone becomes a block, and its own entries join the end of the journal."""
    folder, settings, journal = commit.folder, _ADDED | stored.settings, _journal(stored)
    known = frozenset(entry.number for entry in journal.entries)

    def in_blocks(described: Sequence[Mapping[str, Any]]) -> list[Block]:
        blocks = map(Block.from_described, described)
        return [
            dataclasses.replace(own, source=OldBlock(own.folder(folder), str(own.manifest), known, own.rank))
            for own in blocks
        ]

    blocks, folders = in_blocks(settings["blocks"]), set((folder / SITES).names())
    served = {site for block in blocks for site in block.sites}
    apart = [site for site in settings["sites"] if site not in served or _has_own_folder(folder, folders, site)]
    leftovers = ["unfinished.json"]
    leftovers += [
        f"{BLOCKS}/{own.name}/{name}"
        for own in blocks
        if set(own.sites) <= set(apart)
        for name in own.folder(folder).names()
    ]
    blocks = [block.only(set(block.sites).difference(apart)) for block in blocks]
    blocks += [_block_apart(folder, site, settings["staged"].get(site), known) for site in apart]
    manifests = []
    for place, block in enumerate(blocks):
        if len(block.sites) == 1 and isinstance(old := block.source, OldBlock):
            with contextlib.suppress(UnreadableFileError):  # Only that site fails.
                manifest = OldManifest.read(old.folder, old.manifest)
                journal, old = _with_own_entries(journal, old, manifest)
                blocks[place] = dataclasses.replace(block, source=old)
                if old.name is not None:
                    blocks[place] = dataclasses.replace(Block.in_memory(block.name, old()), source=old)
                    leftovers += [f"{SITES}/{old.folder.name}/{name}" for name in old.folder.names() if "." in name]
                manifests.append(manifest)
    index = dataclasses.replace(
        _fleets_index(stored, settings), blocks=in_order(blocks), dormant=in_blocks(settings["dormant"])
    )
    newest = index.newest
    started = {site: settings["started_at"].get(site, newest[site]) for site in settings["started"] if site in newest}
    model = Model(dataclasses.replace(index, started_at=started), commit, commit.new_tag(), leftovers=leftovers)
    return model.with_journal(_with_earlier_updates(journal, stored, manifests))


def _fleets_index(stored: OldManifest, settings: Mapping[str, Any]) -> Index:
    """Without its blocks."""
    usual, sums = settings["usual"], settings["sums"]
    described = {name: settings[name] for name in ("keys", "in_utc", "renamed", "odd_steps", "ceiling", "grid")} | {
        **{name: settings[name] for name in ("table", "table_place", "service")},
        "blocks": (),
        "dormant": (),
        "absent": (),
        "started_at": {},
        "journal": None,
        "donors": None,
        "held": (),
        "kind": FLEET,
        "content": current_job(settings["job"], usual["step"]) if usual else settings["job"],
        "usual": usual and {"step": usual["step"], "detected_format": current_habits(usual["habits"])},
        "fleet": settings["fleet"] | {"totals": settings["totals"]},
        "totals": sums | {"version": 1} if sums else {"version": None},
        "final_until": 0,
        "ever_lost": (),
        "runs": [run_folder.fingerprint(settings["job"], settings["keys"])],
    }
    index = Index.from_described(described, stored.file)
    try:
        arrays = unpacked(stored.file(settings["shapes"]).read()) if settings["shapes"] else stored.arrays
    except UnreadableFileError as error:
        warn(f"{error.problem}, so no new site borrows from the others until the job is run again.")
        return index
    return dataclasses.replace(index, donors=donors_file(Donors(*settings["donors"], arrays["shapes"])))  # type: ignore[call-arg]


def _has_own_folder(folder: Location, folders: set[str], site: str) -> bool:
    return bool(folders) and file_name(site) in folders and (folder / SITES / file_name(site) / INDEX).is_file()


def _block_apart(folder: Location, site: str, staged: Sequence[str] | None, known: frozenset[int]) -> Block:
    """A fleet's command may have `staged` a version that has yet to replace the folder's own."""
    own, manifest = folder / SITES / file_name(site), INDEX
    with contextlib.suppress(FileNotFoundError):
        if staged and hashlib.sha256((own / INDEX).read()).hexdigest() == staged[1] and (own / staged[0]).is_file():
            manifest = staged[0]
    source = OldBlock(own, manifest, known, name=site)
    return Block(name=file_name(site), sites=(site,), newest=(clock.BEGINNING,), rank=FALLBACK, source=source)


def _with_own_entries(journal: Journal, block: OldBlock, stored: OldManifest) -> tuple[Journal, OldBlock]:
    own = _journal(stored).entries
    numbers = {entry.number: journal.last + 1 + place for place, entry in enumerate(own)}
    for entry in own:
        undoes = entry.undoes and numbers[entry.undoes]
        journal = journal.with_entry(dataclasses.replace(entry, number=numbers[entry.number], undoes=undoes))
    return journal, dataclasses.replace(block, own_numbers=numbers)


def _journal(stored: OldManifest) -> Journal:
    try:
        described = json.loads(stored.file(name).read()) if (name := stored.settings.get("journal")) else []
    except UnreadableFileError as error:
        warn(f"{error.problem}, so the updates that it listed stay as they are, and can no longer be undone.")
        return Journal((_earlier_updates(stored),))
    final = [entry["number"] for entry in described if entry.pop("is_final", False)]
    entries = [entry | {"id": run_folder.fingerprint(entry)} for entry in described]
    return Journal.of(entries, max(final, default=0))


def _with_earlier_updates(journal: Journal, stored: OldManifest, blocks: Sequence[OldManifest]) -> Journal:
    """Rows that no entry lists may be those of updates. An entry says so, and then no save or run drops them."""
    has_unlisted = any(
        own.content["format"] < 3 or own.settings.get("is_migrated") or own.settings["ledger"][-1][1] > journal.last
        for own in blocks
    )
    if not has_unlisted or (journal.entries and not journal.entries[0].number):
        return journal
    return dataclasses.replace(journal, entries=(_earlier_updates(stored), *journal.entries))


def _earlier_updates(stored: OldManifest) -> Entry:
    return Entry(number=0, id=run_folder.fingerprint(stored.content))
