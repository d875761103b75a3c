"""The settings by which rows become a model's inputs."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from weakl.data import features
from weakl.data.features.calendar import Bridge, Feast, Holiday, HolidayName, SpecialDays, YearlySpan
from weakl.data.features.feature import Feature
from weakl.data.features.stations import Stations
from weakl.data.layout import Layout
from weakl.data.quality.screening import Screening

MOST_LABELS = 12


@dataclass(frozen=True, kw_only=True)
class Preparation:
    """How rows become inputs. `sites` are the columns of `split_by` that tell rows of one instant apart.

    `measured` are the numbers that are no labels. `forecasts` gives a weather column the column of its forecast.
    With `log`, the chain runs on the target's logarithm. Screening sets aside any load beyond the `ceiling`.
    """

    layout: Layout
    sites: tuple[str, ...] = ()
    features: Mapping[str, Feature] = field(default_factory=dict)
    measured: tuple[str, ...] = ()
    screening: Screening | None = None
    forecasts: Mapping[str, str] = field(default_factory=dict)
    log: bool = False
    ceiling: float | None = None

    @functools.cached_property
    def pooled(self) -> dict[str, Stations]:
        """A mean of stations is screened by station, but filled and forecast as one column."""
        return {
            name: feature
            for name, feature in self.features.items()
            if isinstance(feature, Stations) and not set(feature.inputs).intersection(self.features)
        }

    @functools.cached_property
    def derived(self) -> dict[str, Feature]:
        return {name: feature for name, feature in self.features.items() if name not in self.pooled}

    @functools.cached_property
    def late(self) -> frozenset[str]:
        return features.late_columns(self.features, self.layout)

    @functools.cached_property
    def by_site(self) -> frozenset[str]:
        """The target and the features that follow from it. A cohort's sites share all other columns."""
        return frozenset([self.layout.target, *features.downstream(self.features, [self.layout.target])])

    @functools.cached_property
    def rare_days(self) -> list[str]:
        """The features that mark holidays and the like, of which a fit may have seen none."""
        kinds = (Holiday, HolidayName, Bridge, Feast, SpecialDays, YearlySpan)
        return [name for name, feature in self.features.items() if isinstance(feature, kinds)]

    def restored(self, values: np.ndarray) -> np.ndarray:
        """From the chain's scale to the target's units."""
        return np.exp(values) if self.log else values


def measured_columns(rows: pd.DataFrame, names: list[str]) -> tuple[str, ...]:
    return tuple(name for name in names if rows[name].dtype == float and not 0 < rows[name].nunique() <= MOST_LABELS)
