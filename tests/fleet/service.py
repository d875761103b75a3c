"""A stored model in daily service, of one series or of a fleet."""

import shutil

import weakl
from tests.fleet.fleets import job, long, site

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
            model.save(self.folder / "model")
        return next(iter(self.model.history()["number"][before:]), None)

    def update(self, rows, **flags):
        return self.change(lambda model: model.update(self.own(rows), **flags))

    def undo(self, number=None):
        return self.change(lambda model: model.undo(number))

    def files(self):
        return {file: file.read_bytes() for file in (self.folder / "model").rglob("*") if file.is_file()}
