"""A stored model in daily service, of one series or of a fleet."""

import contextlib
import shutil

import pandas as pd
import pytest
from typer.testing import CliRunner

import weakl
from tests.fleet.fleets import in_order, job, long, site
from weakl.cli.commands import app
from weakl.data.quality import stamps
from weakl.storage.location import Location

END = 130
FLEET = job(fleet={"cohorts": True}, data={"ahead": "2d"})
ALONE = {name: table for name, table in FLEET.items() if name != "fleet"}


def days(first, last, names=("north", "south")):
    return long(*(site(name, 1 + len(name) / 10, first, last) for name in names))


class Service:
    """A stored model of either kind, opened anew for each step as the commands do."""

    def __init__(self, folder):
        self.folder = folder
        self.is_fleet = isinstance(self.model, weakl.Fleet)

    @property
    def model(self):
        return weakl.load_model(self.folder)

    def copy(self, folder):
        return Service(shutil.copytree(self.folder, folder))

    def own(self, rows):
        return rows if self.is_fleet else rows[rows["site"] == "north"].drop(columns="site")

    def change(self, work):
        """Returns the number of the entry that it made, if any."""
        model, before = self.model, len(self.model.history())
        work(model)
        if not self.is_fleet:
            model.save(self.folder)
        return next(iter(self.model.history()["number"][before:]), None)

    def update(self, rows, **flags):
        return self.change(lambda model: model.update(self.own(rows), **flags))

    def undo(self, number=None):
        return self.change(lambda model: model.undo(number))

    def retune(self):
        return self.change(lambda model: model.retune())

    def run(self, rows, **tables):
        """Its job again, with other `tables`."""
        usual = FLEET if self.is_fleet else ALONE
        changed = usual | {name: usual.get(name, {}) | table for name, table in tables.items()}
        return weakl.run(changed, self.folder, data=self.own(rows), overwrite=True, workers=1)

    def command(self, name, *arguments, status=0):
        done = CliRunner().invoke(app, [name, str(self.folder), *map(str, arguments)], catch_exceptions=False)
        assert done.exit_code == status, done.output
        return done.stdout

    def files(self):
        return {file: file.read_bytes() for file in (self.folder / "model").rglob("*") if file.is_file()}


def assert_same(found, expected, totals=True):
    weather = found.own(days(END, 210).drop(columns="load"))
    ours, theirs = (in_order(service.model.forecast(weather)) for service in (found, expected))
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-7)
    if found.is_fleet:
        assert found.model.sites == expected.model.sites
        ours, theirs = (service.model.forecast_totals(weather) for service in (found, expected))
        columns = list(ours) if totals else ["time", "sites", "forecast"]
        pd.testing.assert_frame_equal(ours[columns], theirs[columns], rtol=1e-7)


class KilledError(BaseException):
    pass


@contextlib.contextmanager
def killed_at(count):
    """The process dies instead of its `count`th change to a file of a model."""
    change, left = Location._change, iter(range(count))

    def is_of_model(file):
        """A run's other threads, and its lease, would outlive an exception."""
        return "/model/" in f"{file.path}/"

    def dying(self, work):
        if is_of_model(self) and next(left, None) is None:
            raise KilledError
        change(self, work)

    with pytest.MonkeyPatch.context() as patch, contextlib.suppress(KilledError):
        patch.setattr(Location, "_change", dying)
        yield


def later_by(monkeypatch, count):
    """The machine's clock moves on by so many days."""
    now = stamps.now()
    monkeypatch.setattr(stamps, "now", lambda: now + count * 86_400 * 10**6)
