"""The working week that a model's features follow, for the steps that go by the weekday themselves."""

import numpy as np

from weakl.chain.preparation import Preparation
from weakl.data.public_holidays import WEEKEND_PLACES, Place, usual_places


def week_places(preparation: Preparation, days: np.ndarray) -> np.ndarray:
    """Each day's place in the week, from 0 for the first working day. Without a country's week, it is the weekday."""
    layout, calendar = preparation.layout, preparation.calendar
    if layout.country and calendar.holds_week(place := Place.of(layout.country, layout.region)):
        return calendar.week_places(place, days)
    return usual_places(WEEKEND_PLACES, days)


def differs_from_last_week(preparation: Preparation, days: np.ndarray) -> np.ndarray:
    """Which days are worked though they were weekend a week before, or the other way round."""
    now, before = (np.isin(week_places(preparation, own), WEEKEND_PLACES) for own in (days, days - 7))
    return now != before
