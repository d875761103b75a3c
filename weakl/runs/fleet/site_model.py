"""A site's stored model, opened with what a fleet needs of it beyond forecasts."""

from __future__ import annotations

import numpy as np
import pandas as pd

from weakl.chain.days import day_table
from weakl.chain.outputs import limited
from weakl.chain.replay import Replay
from weakl.chain.spec import FORECAST, ModelSpec
from weakl.data import clock
from weakl.data.layout import Layout
from weakl.errors import InputError
from weakl.service.forecaster import Forecaster
from weakl.service.new_rows import NewData, Paths, Reading
from weakl.service.sums.fallback import RECALLED_DAYS, Fallback
from weakl.service.sums.tracks import Track
from weakl.storage.location import Location
from weakl.storage.model_file import read_model


class SiteForecaster(Forecaster):
    _last_issue: tuple[Replay, np.ndarray]

    @property
    def reading(self) -> Reading:
        return self._reading

    @property
    def spec(self) -> ModelSpec:
        return self._spec

    @property
    def rows(self) -> pd.DataFrame:
        return self._past.rows

    @property
    def vintages(self) -> pd.DataFrame | None:
        return self._past.vintages

    @property
    def layout(self) -> Layout:
        return self._spec.preparation.layout

    @staticmethod
    def of(model: Forecaster) -> SiteForecaster:
        return SiteForecaster(model._reading, model._spec, model._past)

    def reading_as(self, reading: Reading) -> SiteForecaster:
        return SiteForecaster(reading, self._spec, self._past)

    def last_days(self) -> pd.DataFrame:
        """As `forecast_days`, for the last call of `forecast`."""
        if not self.layout.availability.clocks:
            raise InputError("peaks and energy need whole days. Give the job an `issue_time` or `ahead`.")
        return day_table(*self._last_issue)

    def last_track(self) -> tuple[Track, np.ndarray]:
        """The recent track as the last call of `forecast` saw it, and which of its rows that call returned."""
        replay, wanted = self._last_issue
        track = Track.of(replay.timeline, replay.asked, limited(replay, replay.column(FORECAST)))
        recent = track.ticks >= track.ticks[wanted].min() - RECALLED_DAYS * clock.TICKS_PER_DAY
        return track[recent], wanted[recent]

    def _issued(self, data: NewData | None, join: Paths, at: object, explains: bool) -> tuple[Replay, np.ndarray]:
        self._last_issue = super()._issued(data, join, at, explains)
        return self._last_issue


SiteModel = SiteForecaster | Fallback


def open_site(folder: Location) -> SiteModel:
    stored = read_model(folder)
    if stored.kind == Fallback.kind:
        return Fallback._from_stored(stored.settings, stored.arrays)
    if stored.kind != Forecaster.kind:
        raise InputError(f"{folder} holds a model of kind `{stored.kind}`, not a site's. Run the job again.")
    model = SiteForecaster._from_stored(stored.settings, stored.arrays)
    assert isinstance(model, SiteForecaster)
    return model
