"""A run's folder in any store, and what can befall it."""

import contextlib

import pytest

from tests.fleet.service import END, Service, days
from weakl.storage import commits
from weakl.storage.location import Location
from weakl.storage.stored_files import commit_of

FIRST, SECOND, THIRD = days(END, END + 9), days(END + 9, END + 10), days(END + 10, END + 11)


class Stored(Service):
    """`place` gives the path or URI of a name beside it."""

    def __init__(self, place, name):
        self.place, self.root = place, Location.of(place(name))
        super().__init__(place(name))

    @staticmethod
    def copy_of(service, place, name):
        source, target = Location.of(service.folder), Location.of(place(name))
        for path in source.files_below():
            (target / path).write((source / path).read())
        return Stored(place, name)

    def model_files(self):
        """Without the archive, and without models that were set aside."""
        paths = (self.root / "model").files_below()
        return [self.root / "model" / path for path in paths if not path.startswith(("archive", "replaced", "."))]

    def caches(self):
        return [file for file in self.model_files() if not file.name.endswith(".parquet")]

    def file(self, stem):
        """The newest with this stem."""
        files = [file for file in self.model_files() if file.name.startswith(stem)]
        return max(files, key=lambda file: commit_of(file.name))


def kinds(service):
    return service.model.history()["kind"].tolist()


def lacks(service, rows):
    """How many of some rows it does not have."""
    found = service.model.update(service.own(rows), dry_run=True)
    return found["changed"].sum() if service.is_fleet else found


def damage(file):
    content = bytearray(file.read())
    content[len(content) // 2] ^= 1
    file.write(bytes(content))


def lose(file):
    file.delete()


@contextlib.contextmanager
def overtaken_by(other, step="create"):
    """Another writer comes just before the first `step` on a file. The lock has lapsed, as a frozen holder's does."""
    usual, waiting = getattr(Location, step), [other]

    def late(file, *arguments, **options):
        if waiting and "/model/" in file.path and not file.name.startswith("."):
            waiting.pop()()
        return usual(file, *arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(commits, "file_lock", lambda *_: contextlib.nullcontext())
        patch.setattr(Location, step, late)
        yield
