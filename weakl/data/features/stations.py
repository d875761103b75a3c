"""One weather column from several stations."""

from dataclasses import dataclass

import numpy as np

from weakl.data.features.feature import Feature, Series
from weakl.errors import InputError

ROUNDS = 4
DEGREE = 4
PULL_TO_EQUAL = 0.01
"""The cost of giving one station all the weight, as a share of the squared error."""
MOST_PHASES = 12


@dataclass(frozen=True)
class Stations(Feature):
    """The weighted mean of several weather stations, or of those that have a value.

    Parameters
    ----------
    columns
        One column for each station.
    weights
        One for each column. Without them a job learns them from its train period, and `add_features` takes equal ones.
    offsets
        How far each station usually reads above the mean. They keep the mean from jumping when a station is missing.

    Examples
    --------
    >>> import weakl
    >>> frame = weakl.simulated_load(2).assign(north=10.0, south=20.0)
    >>> feature = weakl.Stations(["north", "south"], weights=[3, 1])
    >>> float(weakl.add_features(frame, {"mean": feature})["mean"].iloc[0])
    12.5
    """

    kind = "stations"

    columns: tuple[str, ...]
    weights: tuple[float, ...] = ()
    offsets: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "columns", tuple(self.columns))
        if not self.columns:
            raise InputError("`columns` must name the stations' columns.")
        for key in ("weights", "offsets"):
            object.__setattr__(self, key, tuple(map(float, getattr(self, key))))
            if len(getattr(self, key)) not in (0, len(self.columns)):
                raise InputError(f"`{key}` needs one number for each of the {len(self.columns)} `columns`.")
        if self.weights and not (min(self.weights) >= 0 and sum(self.weights) > 0):
            raise InputError("`weights` must be zero or more, and not all zero.")

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.columns

    def values(self, series: Series | None, *inputs: np.ndarray) -> np.ndarray:
        readings = np.stack(inputs, axis=-1) - (self.offsets or 0.0)
        # A station without weight still stands in when all the others are missing.
        weights = np.where(np.isnan(readings), 0, np.maximum(self.weights or 1.0, 1e-12))
        totals = weights.sum(axis=-1)
        return (weights * np.nan_to_num(readings)).sum(axis=-1) / np.where(totals > 0, totals, np.nan)

    def learnt(self, readings: np.ndarray, load: np.ndarray, controls: np.ndarray, phases: np.ndarray) -> "Stations":
        """With the weights under which a curve for each time of day explains the load best, beside the `controls`."""
        usable = _well_covered(readings)
        complete = ~np.isnan(readings[:, usable]).any(axis=1) & ~np.isnan(load) & ~np.isnan(controls).any(axis=1)
        if not usable.any() or complete.sum() < 10 * (controls.shape[1] + DEGREE):
            return Stations(self.columns, (1.0,) * len(self.columns))
        kept = readings[complete][:, usable]
        weights = np.zeros(len(usable))
        weights[usable] = _station_weights(kept, load[complete], controls[complete], phases[complete]).round(4)
        # A late station's offset comes from the few rows that it has.
        has_late = (~usable & ~np.isnan(readings).all(axis=0)).any()
        return self.weighted(weights / weights.sum(), readings if has_late else readings[complete])

    def weighted(self, weights: np.ndarray, readings: np.ndarray) -> "Stations":
        """With these weights, and the offsets that some readings show."""
        usable, offsets = _well_covered(readings), np.zeros(len(weights))
        kept = readings[~np.isnan(readings[:, usable]).any(axis=1)]
        if len(kept) and weights[usable].any():
            mean = kept[:, usable] @ weights[usable] / weights[usable].sum()
            gaps = kept - mean[:, None]
            offsets = np.nansum(gaps, axis=0) / (~np.isnan(gaps)).sum(axis=0).clip(1)
        return Stations(self.columns, tuple(weights), tuple(offsets))


@dataclass(frozen=True)
class Departure(Feature):
    """A feature: how far one station lies above a mean of stations. It is 0 where that station has no value.

    Parameters
    ----------
    column
        The station.
    mean
        The feature that pools the stations.
    offset
        How far the station usually lies above it, which is taken off. In a job it is that which `mean` has for it.

    Examples
    --------
    >>> import weakl
    >>> frame = weakl.simulated_load(2).assign(north=10.0, south=20.0)
    >>> features = {"mean": weakl.Stations(["north", "south"]), "x": weakl.Departure("south", "mean")}
    >>> float(weakl.add_features(frame, features)["x"].iloc[0])
    5.0
    """

    kind = "departure"

    column: str
    mean: str
    offset: float | None = None

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.column, self.mean

    @property
    def needed_inputs(self) -> tuple[str, ...]:
        return (self.mean,)

    def values(self, series: Series, *inputs: np.ndarray) -> np.ndarray:
        station, mean = inputs
        # Rounded, so that a station with all the weight departs by exactly nothing.
        departures = (station - (self.offset or 0.0) - mean).round(8) + 0.0
        return np.where(np.isnan(station) & ~np.isnan(mean), 0, departures)

    def among(self, stations: Stations) -> "Departure":
        """With the offset that the mean has for its station."""
        if self.offset is not None or not stations.offsets or self.column not in stations.columns:
            return self
        return Departure(self.column, self.mean, stations.offsets[stations.columns.index(self.column)])


def _well_covered(readings: np.ndarray) -> np.ndarray:
    """The stations that together leave half of the best one's rows complete. The sparsest are left out first."""
    present = ~np.isnan(readings)
    counts, complete = present.sum(axis=0), np.ones(len(readings), bool)
    usable = np.zeros(len(counts), bool)
    for station in np.argsort(-counts, kind="stable"):
        if 2 * (complete & present[:, station]).sum() >= max(counts.max(), 1):
            usable[station] = True
            complete &= present[:, station]
    return usable


def _station_weights(readings: np.ndarray, load: np.ndarray, controls: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """Gauss-Newton steps, each a non-negative least squares problem whose weights sum to one."""
    from scipy.optimize import nnls

    count = readings.shape[1]
    readings = (readings - readings.mean(axis=0)) / (readings.std() or 1)
    distinct = np.unique(phases)
    groups = [np.flatnonzero(phases == phase) for phase in distinct[:: -(-len(distinct) // MOST_PHASES)]]
    weights = equal = np.full(count, 1 / count)
    for _ in range(ROUNDS):
        gram = np.zeros((count + 1, count + 1))
        for rows in groups:
            mean = readings[rows] @ weights
            powers = np.vander(mean, DEGREE + 1, increasing=True)
            matrix = np.column_stack([powers, controls[rows]])
            inverse = np.linalg.pinv(matrix.T @ matrix, hermitian=True) @ matrix.T
            slopes = powers[:, :-1] @ (np.arange(1, DEGREE + 1) * (inverse @ load[rows])[1 : DEGREE + 1])
            linearised = np.column_stack([slopes[:, None] * (readings[rows] - mean[:, None]), load[rows]])
            residuals = linearised - matrix @ (inverse @ linearised)
            gram += residuals.T @ residuals
        if not gram[-1, -1] > 1e-12 * load @ load:
            break
        gram /= gram[-1, -1]
        sum_to_one = 1e4
        normal = gram[:-1, :-1] + PULL_TO_EQUAL * np.eye(count) + sum_to_one
        lower = np.linalg.cholesky(normal)
        weights = nnls(lower.T, np.linalg.solve(lower, gram[:-1, -1] + PULL_TO_EQUAL * equal + sum_to_one))[0]
        weights /= weights.sum()
    return weights
