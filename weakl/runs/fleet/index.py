"""The model file of a fleet: its job, and which sites it has. Their models lie beside it."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from weakl.errors import InputError
from weakl.fleet.settings import FleetSection
from weakl.fleet.site_table import SiteFacts
from weakl.runs.fleet.donors import Donors
from weakl.runs.fleet.modelling import Usual
from weakl.runs.fleet.site_job import Content
from weakl.settings import parse
from weakl.storage.fleet_folder import KIND
from weakl.storage.location import Location
from weakl.storage.model_file import StoredModel, read_model, write_model


@dataclass(frozen=True, kw_only=True)
class Index:
    """`sites` have a model; an update `started` some of them. `table` may also know sites that are yet to come.

    `odd_steps` are the sites whose step is not the usual one, and which no total includes.
    """

    content: Content
    fleet: FleetSection
    in_utc: bool
    table: dict[str, SiteFacts]
    sites: list[str]
    started: list[str]
    odd_steps: list[str]
    usual: Usual | None
    donors: Donors

    def write(self, folder: Location) -> None:
        settings = {
            "job": self.content,
            "fleet": self.fleet.model_dump(mode="json", exclude={"sites", "totals"}),
            "totals": self.fleet.totals,
            "in_utc": self.in_utc,
            "table": {name: dataclasses.asdict(facts) for name, facts in self.table.items()},
            "sites": self.sites,
            "started": self.started,
            "odd_steps": self.odd_steps,
            "usual": self.usual and dataclasses.asdict(self.usual),
            "donors": [list(self.donors.names), list(self.donors.kinds)],
        }
        write_model(folder, StoredModel(KIND, settings, {"shapes": np.asarray(self.donors.shapes)}))

    @staticmethod
    def read(folder: Location) -> Index:
        stored = read_model(folder)
        if stored.kind != KIND:
            raise InputError(f"{folder} holds the model of one series, not of a fleet. Give another folder.")
        settings = stored.settings
        names, kinds = settings["donors"]
        return Index(
            content=settings["job"],
            fleet=parse(FleetSection, settings["fleet"]).model_copy(update={"totals": tuple(settings["totals"])}),
            in_utc=settings["in_utc"],
            table={name: SiteFacts(**facts) for name, facts in settings["table"].items()},
            sites=settings["sites"],
            started=settings["started"],
            odd_steps=settings["odd_steps"],
            usual=settings["usual"] and Usual(**settings["usual"]),
            donors=Donors(folder, names, kinds, stored.arrays["shapes"]),
        )
