"""The run folder: what its scores were computed from, which searches it holds, and its results."""

import contextlib
import hashlib
import json
import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from weakl.errors import InputError, listing, warn
from weakl.storage import estimator_files
from weakl.storage.commits import ARCHIVE, BLOCKS, IN_A_RUN, LOCK, commit_past_damage, sole_writer
from weakl.storage.location import Location

FORMAT = 4
ARITHMETIC = 2
"""Raise it whenever the same settings and rows would give other scores or forecasts than before."""
MANIFEST, SUMMARY, FORECASTS, EFFECTS, REPORT, MODEL = (
    "run.json",
    "summary.json",
    "forecasts.parquet",
    "effects.json",
    "report.html",
    IN_A_RUN,
)
SUSPECT, DAYS = "suspect.parquet", "days.parquet"
SITES, TOTALS, TOTAL_DAYS = "sites.parquet", "totals.parquet", "total_days.parquet"
RESULTS = (SUMMARY, FORECASTS, SUSPECT, DAYS, SITES, TOTALS, TOTAL_DAYS, EFFECTS, REPORT, MODEL, "models")
EARLIER = "earlier"
DATA_ROWS = "the rows of the data"

Dependencies = Mapping[str, Any]
"""Everything that a stage's scores depend on, by a name that means something to the user."""


def fingerprint(*content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True, default=str).encode()).hexdigest()[:16]


def read_manifest(folder: Location) -> dict[str, Any]:
    try:
        if not (folder / MANIFEST).at_first().is_file():
            raise InputError(f"{folder} is not a run folder: it has no {MANIFEST}. Give the --out of a run.")
    except OSError as error:
        raise InputError(f"{folder} cannot be reached ({error}). Check the path and your access to it.") from None
    manifest = (folder / MANIFEST).read_json()
    if not isinstance(manifest, dict) or not isinstance(manifest.get("format"), int):
        raise InputError(f"{folder / MANIFEST} is damaged. Delete it and run the job again; the scores are kept.")
    if manifest["format"] > FORMAT:
        raise InputError(
            f"{folder} has format version {manifest['format']}, from a newer release. Upgrade weakl-sweep."
        )
    return manifest


def scores_folder(folder: Location, name: str, key: str) -> Location:
    return folder / "scores" / name / key


class RunFolder:
    """The writer's view. It needs the folder's lease."""

    def __init__(
        self,
        location: Location,
        dependencies: Mapping[str, Dependencies],
        overwrite: bool,
        upgrade: Callable[[dict[str, Any]], dict[str, Any]],
    ) -> None:
        """Refuses a folder whose scores or results came from other data or settings. It writes nothing yet.

        `upgrade` gives the manifest that is found there today's form.
        """
        self.location, self.overwrites = location, overwrite
        dependencies = json.loads(json.dumps(dependencies))
        present = location.names()
        self._before = upgrade(read_manifest(location)) if MANIFEST in present else {"dependencies": {}}
        foreign = [name for name in present if name in RESULTS and MANIFEST not in present and "scores" not in present]
        if foreign and not overwrite:
            raise InputError(f"{location} already holds {listing(foreign)}. Choose another --out, or pass --overwrite.")
        stored = self._before["dependencies"]
        changed = dict.fromkeys(
            name for stage, own in dependencies.items() for name in _changes(stored.get(stage, own), own)
        )
        if changed and not overwrite:
            raise InputError(
                f"{location} holds a search from before a change to {listing(changed)}. Its scores do not apply. "
                "Choose another --out, or pass --overwrite to search again here; earlier results move to earlier/."
            )
        self.manifest: dict[str, Any] = {"format": FORMAT, "dependencies": stored | dependencies, "searches": {}}

    def begin(self, job: Mapping[str, Any], result: str) -> None:
        """`result` differs whenever the results may. If it does, those of the last run are moved aside."""
        repeats = self._before.get("result") == result
        kept: dict[str, Any] = {key: self._before[key] for key in ("model_result", "earlier") if key in self._before}
        self.manifest |= {**kept, "result": result, "job": job, "searches": self._before["searches"] if repeats else {}}
        present = self.location.names()
        if not repeats and SUMMARY in present:
            self.manifest["earlier"] = self._next_earlier()
            (self._earlier() / MANIFEST).write(json.dumps(self._before, indent=2).encode())
        if not repeats:
            # The model stays until its successor is ready: someone may be forecasting from it every morning.
            # All else is copied before anything is deleted, and the summary, which marks a finished run, goes first.
            for name in self._copy_aside([name for name in RESULTS if name in present and name != MODEL]):
                (self.location / name).delete()
            for name in (FORECASTS, SUSPECT, DAYS) if self.location.is_local else ():
                with contextlib.suppress(OSError):  # A fleet's tables are folders, where one series' are files.
                    os.rmdir((self.location / name).path)
        self._save()

    def register(self, name: str, search: Mapping[str, Any]) -> Location:
        self.manifest["searches"][name] = search
        self._save()
        return scores_folder(self.location, name, search["key"])

    def store_estimator(self, save: Callable[[Location], None], key: str) -> None:
        """One of the same `key` stays. Any other model is copied to earlier/ first."""
        folder = self.location / MODEL
        with sole_writer(folder):
            found, damage = commit_past_damage(folder)
            if self.manifest.get("model_result") == key and found.number and estimator_files.is_intact(found):
                return
            if found.content or damage:
                self.copy_model_aside()
            if damage or found.kind not in (None, *estimator_files.KINDS):  # No save would replace that.
                warn(f"The earlier model, with any updates, is now in {self._earlier() / MODEL}.")
                found.followed_by(found.new_tag(), {}, starts=True).remove_unused(())
                (folder / BLOCKS).empty()
        save(folder)
        self.manifest["model_result"] = key
        self._save()

    def place_for_model(self) -> Location:
        """A free one under earlier/, beside the results that this run has replaced."""
        if "earlier" not in self.manifest or MODEL in self._earlier().names():
            self.manifest["earlier"] = self._next_earlier()
            self._save()
        return self._earlier() / MODEL

    def copy_model_aside(self) -> Location:
        """File by file, whatever it is. What was issued stays with whichever model serves."""
        folder, aside = self.location / MODEL, self.place_for_model()
        for path in (path for path in folder.files_below() if path.partition("/")[0] not in (LOCK, ARCHIVE)):
            (aside / path).write((folder / path).read())
        return aside

    def _save(self) -> None:
        (self.location / MANIFEST).write_json(self.manifest)

    def _next_earlier(self) -> int:
        return 1 + max((int(name) for name in (self.location / EARLIER).names() if name.isdigit()), default=0)

    def _earlier(self) -> Location:
        return self.location / EARLIER / str(self.manifest["earlier"])

    def _copy_aside(self, names: list[str]) -> list[str]:
        files = [file for name in names for file in _files(self.location, name)]
        if files and ("earlier" not in self.manifest or set(names) & set(self._earlier().names())):
            self.manifest["earlier"] = self._next_earlier()
        for name in files:
            (self._earlier() / name).write((self.location / name).read())
        return files


def _files(folder: Location, name: str) -> Iterator[str]:
    if (folder / name).is_file():
        yield name
    else:
        yield from (file for inner in (folder / name).names() for file in _files(folder, f"{name}/{inner}"))


def _changes(before: Dependencies, after: Dependencies) -> list[str]:
    changed = [name for name in dict.fromkeys([*after, *before]) if before.get(name) != after.get(name)]
    settings = [name for name in changed if not name.startswith("column ") and name != DATA_ROWS]
    # Other periods or rows change every column, which it would not help to list.
    if any(name.startswith("periods.") for name in settings):
        return settings
    return [*settings, DATA_ROWS] if DATA_ROWS in changed else changed
