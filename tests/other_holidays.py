"""Another release of the `holidays` package, as a test's stand-in for an upgrade."""

import contextlib
import datetime
from unittest import mock

import holidays
import pandas as pd

from weakl.data import feasts, public_holidays


@contextlib.contextmanager
def other_release():
    """Every Sunday is a holiday, each holiday has a new name, Thanksgiving is a week early, and Friday is weekend."""
    installed = holidays.country_holidays

    def changed(country, region, years, **options):
        calendar = installed(country, region, years, **options)
        named = dict(calendar)
        calendar.clear()
        calendar.weekend = {4, 5}
        for date, name in named.items():
            calendar[date - datetime.timedelta(7 * name.startswith("Thanksgiving"))] = f"{name} anew"
        for year in years:
            calendar.update(dict.fromkeys(pd.date_range(f"{year}", f"{year}-12-31", freq="W-SUN").date, "Sunday"))
        return calendar

    _forget()
    try:
        with mock.patch.object(holidays, "country_holidays", changed):
            yield
    finally:
        _forget()


def _forget():
    for function in (*vars(public_holidays).values(), *vars(feasts).values()):
        if hasattr(function, "cache_clear"):
            function.cache_clear()
