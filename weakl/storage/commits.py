"""The commits of a model's folder: numbered records in `ledger/`, and `model.json`, which caches their sum.

To commit is to create the next record, which fails if it exists. No record is ever deleted, so a second writer fails
by itself however late it comes.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import secrets
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import pyarrow as pa
from filelock import Timeout

from weakl.errors import InputError, StoreError, warn
from weakl.file_lock import file_lock
from weakl.storage.location import Location, PathLike
from weakl.storage.stored_files import UnreadableFileError, as_parquet, commit_of, from_parquet_row

FORMAT = 4
INDEX, LEDGER, LOCK, ARCHIVE, BLOCKS = "model.json", "ledger", ".lock", "archive", "blocks"
IN_A_RUN = "model"
WAIT_SECONDS, ATTEMPTS = 60, 6
WHOLE_EVERY = 28
"""A record holds the keys that changed, and one in so many holds them all."""

T = TypeVar("T")
Place = PathLike | Location
Record = dict[str, Any]


class OvertakenError(InputError):
    """Another command has committed to the folder since this one read it."""

    @staticmethod
    def of(folder: Location) -> OvertakenError:
        return OvertakenError(
            f"another command has changed {folder} meanwhile, so this one stored nothing. Run it again."
        )


@dataclass(frozen=True)
class Commit:
    """A folder as of the commit `number`. `content` describes its model, and is empty if it has none.

    Number 0 is before any commit. Its `content` is then the model.json of an earlier format, if there is one.
    With `is_cached`, model.json is sound and up to date.
    """

    folder: Location
    number: int = 0
    content: Mapping[str, Any] = field(default_factory=dict)
    is_cached: bool = True

    @property
    def kind(self) -> str | None:
        return self.content.get("kind")

    def new_tag(self) -> str:
        """What one writer puts into the names of its files for the next commit."""
        return f"{self.number + 1:08}{secrets.token_hex(4)}"

    def is_overtaken(self) -> bool:
        return _record_file(self.folder, self.number + 1).is_file()

    def followed_by(
        self, tag: str, content: Mapping[str, Any], entries: Sequence[Record] = (), starts: bool = False
    ) -> Commit:
        """Commit a new `content`, and the journal's new `entries`. One that `starts` is of another model."""
        number, content = self.number + 1, json.loads(json.dumps(content, allow_nan=False))
        is_whole = starts or self.number % WHOLE_EVERY == 0
        changes = {key: value for key, value in content.items() if is_whole or self.content[key] != value}
        record = {"tag": tag, "starts": starts, "entries": entries, "is_whole": is_whole, "changes": changes}
        if not self.number:
            self.folder.require_conditional_writes()
        try:
            _record_file(self.folder, number).create(as_parquet(_sealed(record)))
        except FileExistsError:
            raise OvertakenError.of(self.folder) from None
        after = Commit(self.folder, number, content)
        with self.tidying():
            cached = _sealed({"kind": after.kind, "commit": number, "content": content})
            (self.folder / INDEX).write_json(cached, compact=True)
            return after
        return replace(after, is_cached=False)

    @contextlib.contextmanager
    def tidying(self) -> Iterator[None]:
        """Around what follows a commit. If that fails, the change is stored all the same, and must not be repeated."""
        try:
            yield
        except (OSError, StoreError) as error:
            warn(f"The change is stored, but {self.folder} could not be tidied ({error}). The next one will do that.")

    def is_unused(self, name: str, used: Collection[str]) -> bool:
        """Whether a file can go. One for a later commit may be that of a writer who has read this one."""
        number = commit_of(name)
        return number is not None and number <= self.number and name not in used

    def remove_unused(self, used: Collection[str]) -> list[str]:
        """Delete the files of the folder itself that this commit does not name. Returns all that the folder held."""
        for name in (names := self.folder.names()):
            if self.is_unused(name, used):
                (self.folder / name).delete()
        for place in (self.folder, self.folder / LEDGER):
            place.remove_unfinished_writes()
        return names

    def entries(self) -> list[Record]:
        """The journal, from the records themselves."""
        found: dict[int, Record] = {}
        for _, record in _readable_records(self.folder, self.number):
            found = {entry["number"]: entry for entry in record["entries"]} | found
            if record["starts"]:
                break
        return [found[number] for number in sorted(found)]

    def has_tag(self, tag: str) -> bool:
        """Whether a file with this tag was committed, and is not the leftover of a writer who failed."""
        number = int(tag[:8] or 0)
        with contextlib.suppress(UnreadableFileError):
            if 0 < number <= self.number:
                return _record(self.folder, number)["tag"] == tag
        return number <= self.number


def latest_commit(*folders: Location) -> Commit:
    """That of the first of some folders that has a model. Without any, it is the last folder's, and empty."""
    for folder in folders:
        try:
            return _caught_up(_cached(folder))
        except FileNotFoundError:
            continue
        except UnreadableFileError as error:
            if found := _replayed(folder, error.problem):
                return found
            raise
    replayed = (_replayed(folder, f"{folder / INDEX} is missing") for folder in folders)
    return next(filter(None, replayed), Commit(folders[-1]))


def stored_commit(place: Place) -> Commit:
    """The latest commit of the model in a folder, or in the run folder that holds it."""
    folder = Location.of(place)
    found = latest_commit(folder, folder / IN_A_RUN)
    if not found.content:
        raise InputError(f"{folder} holds no {INDEX}. Give the `model` folder of a finished run.")
    return found


def commit_past_damage(folder: Location) -> tuple[Commit, str | None]:
    """The latest commit, and what is wrong if its model cannot be read. The commit is then empty."""
    try:
        found = latest_commit(folder)
    except UnreadableFileError as error:
        return Commit(folder, _last_number(folder)), error.problem
    if found.number or found.content:
        return found, None
    # Files for the first commit are usually of a writer who has yet to make it. With a journal, they hold updates.
    last, names = _last_tag(folder), folder.names()
    if (last > 1 or (last and any(name.startswith("journal") for name in names))) and not _last_number(folder):
        return Commit(folder, last), f"{folder / INDEX} and {folder / LEDGER} are missing"
    has_earlier_format = 0 in map(commit_of, names)
    return found, f"{folder / INDEX} is missing" if has_earlier_format else None


def retried(change: Callable[[], T]) -> T:
    """Make a change again, from the start, while other commands overtake it."""
    for _ in range(ATTEMPTS - 1):
        with contextlib.suppress(OvertakenError):
            return change()
    return change()


def folder_to_save_in(place: Place) -> Location:
    """A run folder stands for its model's, as it does when one is opened."""
    folder = Location.of(place)
    names, inner = folder.names(), folder / IN_A_RUN
    is_run = IN_A_RUN in names and not {INDEX, LEDGER} & set(names) and bool({INDEX, LEDGER} & set(inner.names()))
    return inner if is_run else folder


def commit_to_replace(folder: Location, has_all_of: Callable[[Commit], bool] = lambda _: False) -> Commit:
    """The latest commit of a save's folder. A damaged one is refused, unless the saved model `has_all_of` it."""
    found, damage = commit_past_damage(folder)
    if damage and not has_all_of(found):
        raise InputError(f"{damage}, and a save would delete what is left of that model. Choose another folder.")
    return found


@contextlib.contextmanager
def sole_writer(folder: Location) -> Iterator[None]:
    """Writers of a local model take turns, so that none works in vain. It is the commit that makes them safe."""
    if not folder.is_local:
        yield
        return
    os.makedirs(folder.path, exist_ok=True)
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(file_lock(os.path.join(folder.path, LOCK), WAIT_SECONDS))
        except Timeout:
            raise InputError(f"another command is writing {folder}. Run this one again when it has finished.") from None
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(folder)) from None
        yield


def unsealed(file: Location, content: Any) -> Record:
    """A JSON object that has its format's number and its own checksum, without the checksum."""
    if not isinstance(content, dict) or not isinstance(content.get("format"), int):
        raise UnreadableFileError(f"{file} is damaged: it has no format version")
    if content.pop("sha256", None) != _digest(content):
        raise UnreadableFileError(f"{file} is damaged: it fails its checksum")
    if content["format"] > FORMAT:
        raise InputError(
            f"{file} has format version {content['format']}, from a newer release; this one reads up to {FORMAT}. "
            "Upgrade weakl-sweep."
        )
    return content


def read_sealed(file: Location) -> Record:
    try:
        content = json.loads(file.read())
    except ValueError:
        raise UnreadableFileError(f"{file} is damaged: it is not JSON") from None
    return unsealed(file, content)


def _sealed(content: Record) -> Record:
    content = {"format": FORMAT, **content}
    return {**content, "sha256": _digest(content)}


def _digest(content: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _cached(folder: Location) -> Commit:
    cached = read_sealed(folder / INDEX)
    folder = folder.with_mode_of(folder / INDEX)
    if "commit" not in cached:
        return Commit(folder, 0, cached)
    return Commit(folder, cached["commit"], cached["content"])


def _caught_up(found: Commit) -> Commit:
    """A writer may have died before it wrote model.json, or have written it late."""
    for number in range(found.number + 1, _last_number(found.folder) + 1):
        try:
            record = _record(found.folder, number)
        except UnreadableFileError as error:
            warn(f"{error.problem}, so the model does without what it said.")
            record = {"is_whole": False, "changes": {}}
        content = record["changes"] if record["is_whole"] else {**found.content, **record["changes"]}
        found = Commit(found.folder, number, content, is_cached=False)
    return found


def _replayed(folder: Location, problem: str) -> Commit | None:
    """From the records alone, if the folder has any."""
    if not (last := _last_number(folder)):
        return None
    content: Record = {}
    # A later record may have deleted the files that an earlier one names, so the last must be there.
    _record(folder, last)
    for count, (number, record) in enumerate(_readable_records(folder, last)):
        content = record["changes"] | content
        if record["is_whole"]:
            # A later file is that of a writer who failed before its commit, or of a commit whose record is lost.
            is_complete = last - number == count and all((commit_of(name) or 0) <= last for name in folder.names())
            doubt = "A record may be lost too: if `weakl history` lacks an update, give that again."
            warn(f"{problem}, so it is rebuilt from the ledger. {'Nothing is lost.' if is_complete else doubt}")
            return Commit(folder.with_mode_of(_record_file(folder, last)), last, content, is_cached=False)
    raise UnreadableFileError(f"{problem}, and the start of {folder / LEDGER} is lost")


def _last_number(folder: Location) -> int:
    stems = (name.removesuffix(".parquet") for name in (folder / LEDGER).names())
    return max((int(stem) for stem in stems if stem.isdecimal()), default=0)


def _last_tag(folder: Location) -> int:
    """The latest commit that any file was written for."""
    paths = [*folder.names(), *(folder / BLOCKS).files_below()]
    return max((commit_of(path.rpartition("/")[2]) or 0 for path in paths), default=0)


def _readable_records(folder: Location, last: int) -> Iterator[tuple[int, Record]]:
    """Each with its number, newest first."""
    for number in range(last, 0, -1):
        with contextlib.suppress(UnreadableFileError):
            yield number, _record(folder, number)


def _record(folder: Location, number: int) -> Record:
    file = _record_file(folder, number)
    try:
        content = file.read()
    except FileNotFoundError:
        raise UnreadableFileError(f"{file} is missing") from None
    try:
        return unsealed(file, from_parquet_row(content)[0])
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, LookupError, TypeError):
        raise UnreadableFileError(f"{file} is damaged") from None


def _record_file(folder: Location, number: int) -> Location:
    return folder / LEDGER / f"{number:08}.parquet"
